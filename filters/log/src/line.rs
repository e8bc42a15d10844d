//! Writes the JSON of one log line by hand. This runs for every request, so text that needs no escaping is
//! just copied.

use std::time::{Duration, UNIX_EPOCH};

use oribi_sdk::Summary;

/// Each text field is cut to this size, which keeps a line under the host's limit even after escaping.
const MAX_FIELD_BYTES: usize = 2000;

/// Reuses its buffer, and the formatted current second, from one line to the next.
#[derive(Default)]
pub struct LineWriter {
    line: String,
    second: Option<u64>,
    second_text: String,
}

impl LineWriter {
    pub fn write(&mut self, summary: &Summary, query: Option<&str>) -> &str {
        self.line.clear();
        self.add_time(summary.time_ms);
        self.add_text(r#","requestId":"#, Some(&summary.request_id));
        self.add_text(r#","tenant":"#, Some(&summary.tenant));
        self.add_text(r#","user":"#, summary.user.as_deref());
        self.add_text(r#","method":"#, Some(&summary.method));
        self.add_text(r#","path":"#, Some(&summary.path));
        if query.is_some() {
            self.add_text(r#","query":"#, query);
        }
        self.add_text(r#","module":"#, summary.module.as_deref());
        self.add_number(r#","status":"#, summary.status.into());
        self.add_number(r#","bytes":"#, summary.bytes);
        self.add_number(r#","durationMs":"#, summary.duration_us / 1000);
        self.add_thousandths(summary.duration_us);
        while self.line.ends_with('0') && !self.line.ends_with(".0") {
            self.line.pop();
        }
        self.line.push_str(if summary.aborted { r#","aborted":true}"# } else { "}" });
        &self.line
    }

    fn add_time(&mut self, time_ms: u64) {
        let second = time_ms / 1000;
        if self.second.replace(second) != Some(second) {
            let time = humantime::format_rfc3339_seconds(UNIX_EPOCH + Duration::from_secs(second));
            self.second_text = format!(r#"{{"time":"{time}"#).trim_end_matches('Z').into();
        }
        self.line.push_str(&self.second_text);
        self.add_thousandths(time_ms);
        self.line.push_str("Z\"");
    }

    /// Adds a point and the last three digits of `number`.
    fn add_thousandths(&mut self, number: u64) {
        self.line.push('.');
        for place in [100, 10, 1] {
            self.line.push(char::from(b'0' + (number / place % 10) as u8));
        }
    }

    fn add_number(&mut self, key: &str, number: u64) {
        self.line.push_str(key);
        self.line.push_str(itoa::Buffer::new().format(number));
    }

    fn add_text(&mut self, key: &str, text: Option<&str>) {
        self.line.push_str(key);
        let Some(text) = text else { return self.line.push_str("null") };
        let text = &text[..text.floor_char_boundary(MAX_FIELD_BYTES)];
        let is_special =
            |byte: u8| (byte < b' ') | (byte == b'"') | (byte == b'\\') | (byte >= 0x7F);
        if text.bytes().fold(false, |is_found, byte| is_found | is_special(byte)) {
            // JSON lets DEL and the later control characters through, and terminals act on those.
            for character in serde_json::json!(text).to_string().chars() {
                match character.is_control() {
                    true => self.line.push_str(&format!("\\u{:04x}", u32::from(character))),
                    false => self.line.push(character),
                }
            }
        } else {
            self.line.push('"');
            self.line.push_str(text);
            self.line.push('"');
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn quotes_and_control_characters_are_escaped() {
        let mut writer = LineWriter::default();
        writer.add_text("", Some("a\"\n\u{7f}\u{9b}é"));
        assert_eq!(writer.line, r#""a\"\n\u007f\u009bé""#);
    }

    #[test]
    fn a_long_field_is_cut_between_characters() {
        let (mut writer, start) = (LineWriter::default(), "a".repeat(MAX_FIELD_BYTES - 1));
        writer.add_text("", Some(&format!("{start}é")));
        assert_eq!(writer.line, format!("\"{start}\""));
    }
}
