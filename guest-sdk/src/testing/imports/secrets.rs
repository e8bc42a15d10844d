//! The secrets that a test has given to the host.

use crate::testing::state::{Result, invalid, with};

pub fn get(name: &str) -> Result<Option<String>> {
    with(|state| {
        state.need("secrets")?;
        let is_word =
            |word: &str| !word.is_empty() && word.bytes().all(|it| it.is_ascii_alphanumeric());
        let words = name.strip_prefix(&format!("{}-", state.tenant)).unwrap_or(name);
        if name.len() > 200 || !words.split('-').all(is_word) {
            return Err(invalid(
                "a secret's name is up to 200 letters and digits, with single hyphens between words",
            ));
        }
        Ok(state.secrets.get(name).cloned())
    })
}
