//! Turns bytes into plain JSON text: decodes them, blanks out comments, and enforces the limits.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use crate::InputError;

/// The deepest nesting of arrays and objects.
pub const MAX_DEPTH: usize = 64;
const MAX_NUMBER_DIGITS: usize = 100;

static DEPTH_LIMIT: AtomicUsize = AtomicUsize::new(MAX_DEPTH);

/// Sets the limit on JSON's nesting for the whole process, in place of [`MAX_DEPTH`].
pub fn set_max_depth(limit: usize) {
    DEPTH_LIMIT.store(limit, Relaxed);
}

/// Decodes UTF-8 or UTF-16, with or without a byte-order mark.
pub fn decode(bytes: &[u8]) -> Result<String, InputError> {
    match bytes {
        [0xFF, 0xFE, 0, 0, ..] | [0, 0, 0xFE, 0xFF, ..] => {
            Err(InputError::new("UTF-32 is not supported: save it as UTF-8"))
        }
        [0xEF, 0xBB, 0xBF, rest @ ..] => utf8(rest),
        [0xFF, 0xFE, rest @ ..] => utf16(rest, u16::from_le_bytes),
        [0xFE, 0xFF, rest @ ..] => utf16(rest, u16::from_be_bytes),
        [1..=0x7F, 0, ..] => utf16(bytes, u16::from_le_bytes),
        [0, 1..=0x7F, ..] => utf16(bytes, u16::from_be_bytes),
        _ => utf8(bytes),
    }
}

fn utf8(bytes: &[u8]) -> Result<String, InputError> {
    str::from_utf8(bytes).map(str::to_owned).map_err(|error| {
        let cause = "not UTF-8 (a legacy code page? save it as UTF-8)";
        InputError::at(&String::from_utf8_lossy(bytes), error.valid_up_to(), cause)
    })
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, InputError> {
    let (pairs, odd_byte) = bytes.as_chunks();
    let mut text = String::with_capacity(pairs.len());
    for decoded in char::decode_utf16(pairs.iter().copied().map(unit)) {
        match decoded {
            Ok(character) => text.push(character),
            Err(_) => return Err(InputError::at(&text, text.len(), "broken UTF-16")),
        }
    }
    match odd_byte {
        [] => Ok(text),
        _ => Err(InputError::at(&text, text.len(), "UTF-16 cut off inside a character")),
    }
}

/// Overwrites comments with spaces, so that positions stay the same. The same pass checks the limits on
/// nesting and on the length of numbers.
pub(crate) fn blank_comments(mut text: String) -> Result<String, InputError> {
    let mut comments = Vec::new();
    let (mut at, mut depth, mut digits) = (0, 0_usize, 0);
    while let Some(rest @ [byte, ..]) = text.as_bytes().get(at..) {
        digits = if byte.is_ascii_digit() { digits + 1 } else { 0 };
        let fail = |cause: String| Err(InputError::at(&text, at, cause));
        let mut length = 1;
        match rest {
            [b'"', ..] => length = string_length(rest),
            [b'/', b'/', ..] => {
                length = rest.iter().take_while(|byte| !matches!(byte, b'\n' | b'\r')).count();
                comments.push(at..at + length);
            }
            [b'/', b'*', inside @ ..] => {
                let Some(end) = inside.windows(2).position(|pair| pair == b"*/") else {
                    return fail("a comment is never closed".into());
                };
                length = end + 4;
                comments.push(at..at + length);
            }
            [b'$', b'{', ..] => return fail("an unfilled ${…} placeholder".into()),
            [b'[' | b'{', ..] if depth == DEPTH_LIMIT.load(Relaxed) => {
                return fail(format!("nested deeper than the limit of {depth}"));
            }
            [b'[' | b'{', ..] => depth += 1,
            [b']' | b'}', ..] => depth = depth.saturating_sub(1),
            _ if digits > MAX_NUMBER_DIGITS => {
                return fail(format!("a number exceeds the limit of {MAX_NUMBER_DIGITS} digits"));
            }
            _ => {}
        }
        at += length;
    }
    for comment in comments {
        let blank = |byte| if byte == b'\n' { '\n' } else { ' ' };
        let spaces: String = text[comment.clone()].bytes().map(blank).collect();
        text.replace_range(comment, &spaces);
    }
    Ok(text)
}

/// The length of the string that opens `bytes`, quotes included.
fn string_length(bytes: &[u8]) -> usize {
    let mut at = 1;
    while let Some(byte) = bytes.get(at) {
        match byte {
            b'"' => return at + 1,
            b'\\' => at += 2,
            _ => at += 1,
        }
    }
    bytes.len()
}
