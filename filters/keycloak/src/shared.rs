//! Look-ups that requests share when they miss the cache at the same time.

use std::time::Duration;

use oribi_sdk::prelude::*;

/// Long enough for the requests that have waited for an answer to read it, and no longer.
pub const A_MOMENT: Duration = Duration::from_millis(100);

/// The text under a key, or else what `load` gives, which also says how long to keep it. A failure
/// is shared too, so that an outage does not multiply the questions.
pub fn text(key: &str, load: impl FnOnce() -> Result<(String, Duration)>) -> Result<String> {
    text_with_pause(key, A_MOMENT, load)
}

/// The same, with no new attempt for the time of `pause` after a failure.
pub fn text_with_pause(
    key: &str,
    pause: Duration,
    load: impl FnOnce() -> Result<(String, Duration)>,
) -> Result<String> {
    let value = cache::get_or_load_with_ttl(key, || {
        Ok::<_, Error>(match load() {
            Ok((text, time)) => ((text + "+").into_bytes(), time.max(A_MOMENT)),
            Err(error) => (format!("{error}-").into_bytes(), pause),
        })
    })?;
    let mut text = String::from_utf8(value)?;
    if text.pop() == Some('+') { Ok(text) } else { Err(Error::new(text)) }
}

/// What the keys of everything that is known of one user start with. A logout removes those.
pub fn prefix_of(user_id: Option<&str>) -> String {
    // Encoded, no id can start with another's prefix.
    ["user/", &oribi_sdk::outbound::encode(user_id.unwrap_or_default()), "/"].concat()
}
