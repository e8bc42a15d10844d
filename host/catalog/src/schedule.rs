//! When timers fire.

use std::{str::FromStr, time::Duration};

use chrono::{DateTime, Utc};
use chrono_tz::Tz;
use croner::{
    Cron,
    parser::{CronParser, Seconds},
};
use serde::{Deserialize, Serialize};
use serde_with::skip_serializing_none;

use crate::{RoutingEntry, SyntaxError, text_type};

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Unit {
    Millisecond,
    Second,
    Minute,
    Hour,
    Day,
}

impl Unit {
    fn millis(self) -> u64 {
        match self {
            Self::Millisecond => 1,
            Self::Second => 1000,
            Self::Minute => 60_000,
            Self::Hour => 3_600_000,
            Self::Day => 86_400_000,
        }
    }
}

/// A count of units, which Okapi writes as a string.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Delay(Box<str>, u32);

impl Delay {
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl FromStr for Delay {
    type Err = SyntaxError;

    fn from_str(text: &str) -> Result<Self, SyntaxError> {
        let count = text.parse().map_err(|_| {
            SyntaxError::new(text, format!("`{text}` is not a whole number from 0 to {}", u32::MAX))
        })?;
        Ok(Self(text.into(), count))
    }
}

text_type!(Delay);

#[skip_serializing_none]
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Schedule {
    cron: CronText,
    #[serde(default)]
    zone: Zone,
}

#[derive(Debug, Clone, PartialEq)]
struct CronText(Box<str>, Box<Cron>);

impl CronText {
    fn as_str(&self) -> &str {
        &self.0
    }
}

impl FromStr for CronText {
    type Err = SyntaxError;

    fn from_str(text: &str) -> Result<Self, SyntaxError> {
        let parsed = CronParser::builder()
            .seconds(Seconds::Disallowed)
            .sloppy_ranges(true)
            .build()
            .parse(text);
        let cron = parsed.map_err(|error| {
            SyntaxError::new(text, format!("Bad cron expression `{text}`: {error}"))
        })?;
        Ok(Self(text.into(), Box::new(cron)))
    }
}

text_type!(CronText);

#[derive(Debug, Clone, Default, PartialEq)]
struct Zone(Tz);

impl Zone {
    fn as_str(&self) -> &str {
        self.0.name()
    }
}

impl FromStr for Zone {
    type Err = SyntaxError;

    fn from_str(text: &str) -> Result<Self, SyntaxError> {
        text.parse()
            .map(Self)
            .map_err(|_| SyntaxError::new(text, format!("Unknown time-zone ID: {text}")))
    }
}

text_type!(Zone);

/// The fields of a routing entry that a timer's PATCH replaces together.
#[skip_serializing_none]
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Timing {
    unit: Option<Unit>,
    delay: Option<Delay>,
    schedule: Option<Schedule>,
}

impl Timing {
    pub fn of(entry: &RoutingEntry) -> Self {
        Self { unit: entry.unit, delay: entry.delay.clone(), schedule: entry.schedule.clone() }
    }

    pub fn apply_to(self, entry: &mut RoutingEntry) {
        (entry.unit, entry.delay, entry.schedule) = (self.unit, self.delay, self.schedule);
    }

    /// The time to the next run, or `None` for a timer that is off.
    pub fn wait_from(&self, now: DateTime<Utc>) -> Option<Duration> {
        if let (Some(Delay(_, count)), Some(unit)) = (&self.delay, self.unit) {
            return Some(Duration::from_millis(u64::from(*count) * unit.millis()))
                .filter(|wait| !wait.is_zero());
        }
        let Schedule { cron, zone } = self.schedule.as_ref()?;
        let now = now.with_timezone(&zone.0);
        (cron.1.find_next_occurrence(&now, false).ok()? - now).to_std().ok()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn wait(timing: &str, now: &str) -> Option<u64> {
        let timing: Timing = serde_json::from_str(timing).unwrap();
        timing.wait_from(now.parse().unwrap()).map(|wait| wait.as_secs())
    }

    #[test]
    fn a_delay_comes_before_a_schedule_and_zero_is_off() {
        let now = "2026-01-01T00:00:00Z";
        assert_eq!(
            wait(r#"{"delay":"2","unit":"minute","schedule":{"cron":"0 1 * * *"}}"#, now),
            Some(120)
        );
        assert_eq!(wait(r#"{"delay":"0","unit":"minute"}"#, now), None);
        assert_eq!(wait(r#"{"delay":"0"}"#, now), None);
    }

    #[test]
    fn cron_follows_its_zone_through_summer_time() {
        let noon = r#"{"schedule":{"cron":"0 12 * * *","zone":"Europe/Copenhagen"}}"#;
        assert_eq!(wait(noon, "2026-01-01T10:00:00Z"), Some(3600));
        assert_eq!(wait(noon, "2026-07-01T09:30:00Z"), Some(1800));
        assert_eq!(
            wait(r#"{"schedule":{"cron":"*/5 * * * *"}}"#, "2026-01-01T00:05:00Z"),
            Some(300)
        );
    }
}
