//! The period in which a token is valid.

use std::{borrow::Cow, collections::BTreeMap};

use serde::Deserialize;
use serde_json::value::RawValue;

/// The claims `nbf` and `exp`, in seconds since 1970.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Validity {
    not_before: f64,
    expires: f64,
}

/// A claim's name, copied only if it holds an escape.
#[derive(Deserialize, PartialEq, Eq, PartialOrd, Ord)]
struct Name<'a>(#[serde(borrow)] Cow<'a, str>);

impl Validity {
    pub const ALWAYS: Self = Self { not_before: f64::MIN, expires: f64::MAX };

    /// Returns `None` if the claims are not a JSON object, or if `nbf` or `exp` is not a number.
    pub fn of(claims: &str) -> Option<Self> {
        let claims = serde_json::from_str::<BTreeMap<Name, &RawValue>>(claims).ok()?;
        let time = |name, absent| {
            let claim = claims.get(&Name(Cow::Borrowed(name)));
            claim.map_or(Some(absent), |time| time.get().parse().ok())
        };
        Some(Self {
            not_before: time("nbf", Self::ALWAYS.not_before)?,
            expires: time("exp", Self::ALWAYS.expires)?,
        })
    }

    pub fn includes(self, now_ms: u64) -> bool {
        (self.not_before..=self.expires).contains(&((now_ms / 1000) as f64))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_token_is_valid_from_nbf_through_the_second_of_exp() {
        let validity = Validity::of(r#"{"nbf":10,"exp":20}"#).unwrap();
        assert_eq!(
            [9_999, 10_000, 20_999, 21_000].map(|ms| validity.includes(ms)),
            [false, true, true, false]
        );
    }

    #[test]
    fn an_escaped_name_is_still_the_expiry() {
        assert!(!Validity::of(r#"{"\u0065xp":1}"#).unwrap().includes(2_000));
    }

    #[test]
    fn a_time_that_is_not_a_number_is_not_taken_for_an_absent_one() {
        assert!(Validity::of("{}").unwrap().includes(u64::MAX));
        for claims in [r#"{"exp":"20"}"#, r#"{"exp":null}"#, r#"{"nbf":[]}"#] {
            assert!(Validity::of(claims).is_none(), "{claims}");
        }
    }
}
