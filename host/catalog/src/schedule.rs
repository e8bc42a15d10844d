//! The delays and cron schedules of timers, and the time until a timer next fires.

use std::{str::FromStr, time::Duration};

use chrono::{DateTime, FixedOffset, TimeZone, Utc};
use chrono_tz::Tz;
use croner::{
    Cron,
    parser::{CronParser, Seconds},
};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_with::skip_serializing_none;

use crate::{RoutingEntry, SyntaxError, text_type};

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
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
    #[inline]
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
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Schedule {
    zone: Option<Zone>,
    cron: CronText,
}

#[derive(Debug, Clone, PartialEq)]
struct CronText(Box<str>, Box<Cron>);

impl CronText {
    fn wait_from<Z: TimeZone>(&self, now: DateTime<Z>) -> Option<Duration> {
        (self.1.find_next_occurrence(&now, false).ok()? - now).to_std().ok()
    }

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

/// A zone's name, or an offset as Java writes them: `Z`, `+02:00`, `GMT+2`, `UTC-0530`.
#[derive(Debug, Clone, PartialEq)]
struct Zone(Box<str>, Rules);

#[derive(Debug, Clone, PartialEq)]
enum Rules {
    Named(Tz),
    Fixed(FixedOffset),
}

impl Zone {
    fn as_str(&self) -> &str {
        &self.0
    }
}

impl FromStr for Zone {
    type Err = SyntaxError;

    fn from_str(text: &str) -> Result<Self, SyntaxError> {
        let offset = ["UTC", "GMT", "UT"]
            .iter()
            .find_map(|prefix| text.strip_prefix(prefix))
            .unwrap_or(text);
        let full_message = match offset.as_bytes() {
            b"Z" => "+00:00".into(),
            [sign, hour] => format!("{}0{}:00", char::from(*sign), char::from(*hour)),
            [_, _, _] => format!("{offset}:00"),
            _ => offset.into(),
        };
        let fixed = || {
            full_message
                .parse()
                .ok()
                .filter(|_| full_message.len() <= "+00:00".len())
                .map(Rules::Fixed)
        };
        let rules = text.parse().ok().map(Rules::Named).or_else(fixed);
        rules
            .map(|rules| Self(text.into(), rules))
            .ok_or_else(|| SyntaxError::new(text, format!("Unknown time-zone ID: {text}")))
    }
}

text_type!(Zone);

/// The fields of a routing entry that a timer's PATCH replaces together.
#[skip_serializing_none]
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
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
        match zone {
            Some(Zone(_, Rules::Named(zone))) => cron.wait_from(now.with_timezone(zone)),
            Some(Zone(_, Rules::Fixed(offset))) => cron.wait_from(now.with_timezone(offset)),
            None => cron.wait_from(now),
        }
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
        for (zone, hours) in [("Z", 12), ("+02:00", 10), ("GMT+2", 10), ("UTC-05", 17)] {
            let timing = noon.replace("Europe/Copenhagen", zone);
            assert_eq!(wait(&timing, "2026-07-01T00:00:00Z"), Some(hours * 3600), "{zone}");
        }
        assert_eq!(
            wait(r#"{"schedule":{"cron":"*/5 * * * *"}}"#, "2026-01-01T00:05:00Z"),
            Some(300)
        );
    }
}
