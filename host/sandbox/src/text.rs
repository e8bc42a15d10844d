//! Makes a filter's text safe to put in a log or an error message.

/// Stands for a secret in what is shown. Sent back, it means "as before".
pub const MASK: &str = "********";
pub(crate) const MAX_LINE_BYTES: usize = 4096;

/// Secrets are sought in the given text only: one may be part of another, or of the mask.
pub(crate) fn mask(text: &str, secrets: &[String]) -> String {
    let longest = secrets.iter().map(String::len).max().unwrap_or(0);
    let text = &text[..text.floor_char_boundary(MAX_LINE_BYTES + longest)];
    let mut is_secret = vec![false; text.len()];
    for (start, secret) in secrets.iter().flat_map(|secret| text.match_indices(secret.as_str())) {
        is_secret[start..][..secret.len()].fill(true);
    }
    let mut masked = String::new();
    for (index, character) in text.char_indices().take_while(|(index, _)| *index < MAX_LINE_BYTES) {
        if !is_secret[index] {
            masked.push(character);
        } else if index == 0 || !is_secret[index - 1] {
            masked.push_str(MASK);
        }
    }
    masked
}

pub(crate) fn one_line(text: &str) -> String {
    let mut line = String::new();
    for character in text[..text.floor_char_boundary(MAX_LINE_BYTES)].chars() {
        if character.is_control() {
            line.extend(character.escape_default());
        } else {
            line.push(character);
        }
    }
    line
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn secrets_that_overlap_or_resemble_the_mask_are_masked_once() {
        let masked = |text, secrets: &[&str]| {
            mask(text, &secrets.iter().map(ToString::to_string).collect::<Vec<_>>())
        };
        assert_eq!(masked("å abcde z", &["abc", "bcde"]), "å ******** z");
        assert_eq!(masked("a*b", &["*"; 40]), "a********b");
    }
}
