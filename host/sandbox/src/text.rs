//! Makes a filter's text safe to put in a log or an error message.

/// Replaces a secret in whatever is shown. In a config that is sent back, it means "keep the old
/// value".
pub const MASK: &str = "********";
pub(crate) const MAX_LINE_BYTES: usize = 4096;

/// A shorter secret turns up by chance inside ordinary words.
const MIN_DISTINCT_BYTES: usize = 8;

/// The offsets at which a secret occurs in a text. A short secret matches only as a whole word: masking
/// it inside another word would garble that word, and would reveal the secret to a reader who guesses
/// it.
pub fn find_secret<'a>(text: &'a str, secret: &'a str) -> impl Iterator<Item = usize> + 'a {
    let joins = |before: &str, after: &str| {
        before.ends_with(char::is_alphanumeric) && after.starts_with(char::is_alphanumeric)
    };
    text.match_indices(secret).map(|(start, _)| start).filter(move |start| {
        let (before, after) = (&text[..*start], &text[start + secret.len()..]);
        secret.len() >= MIN_DISTINCT_BYTES || !(joins(before, secret) || joins(secret, after))
    })
}

/// Replaces each secret with [`MASK`]. All secrets are located before any is replaced, since one may be
/// part of another, or of the mask.
pub(crate) fn mask(text: &str, secrets: &[String]) -> String {
    let longest = secrets.iter().map(String::len).max().unwrap_or(0);
    let text = &text[..text.floor_char_boundary(MAX_LINE_BYTES + longest)];
    let mut is_secret = vec![false; text.len()];
    for secret in secrets {
        find_secret(text, secret).for_each(|start| is_secret[start..][..secret.len()].fill(true));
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

/// Truncates a text and escapes its control characters, so that it makes one log line.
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
        assert_eq!(masked("å 0123456789 z", &["01234567", "23456789"]), "å ******** z");
        assert_eq!(masked("a*b", &["*"; 40]), "a********b");
    }

    #[test]
    fn only_a_long_secret_is_masked_inside_a_word() {
        let secrets = ["e".into(), "key".into(), "password".into()];
        assert_eq!(
            mask("the keyboard sent key=e, and mypassword1", &secrets),
            "the keyboard sent ********=********, and my********1"
        );
    }
}
