//! Prints results as tables, sentences or JSON, and escapes characters that would control the terminal.

use std::io::{Write, stderr, stdout};

use comfy_table::{Table, presets::NOTHING};
use serde_json::Value;

use crate::error::Result;

/// A table column: its heading, and the JSON pointer to its value in each row.
pub type Column = (&'static str, &'static str);

#[derive(clap::Args, Clone, Copy)]
pub struct Format {
    /// Print the result as JSON, for scripts.
    #[arg(long, global = true)]
    pub json: bool,
}

impl Format {
    pub fn table(self, rows: &Value, columns: &[Column]) -> Result<()> {
        self.either(
            rows,
            &[if items(rows).is_empty() { "None.".into() } else { table(rows, columns) }],
        )
    }

    pub fn sentence(self, answer: &Value, sentence: String) -> Result<()> {
        self.either(answer, &[printable(&sentence)])
    }

    /// Prints `answer` with `--json`, and `lines` otherwise.
    pub fn either(self, answer: &Value, lines: &[String]) -> Result<()> {
        let text = if self.json { format!("{answer:#}") } else { lines.join("\n") };
        print(&text)
    }
}

pub fn items(array: &Value) -> &[Value] {
    array.as_array().map_or(&[], Vec::as_slice)
}

/// Whether a terminal would act on the character, or reorder the text around it.
fn is_terminal_control(c: char) -> bool {
    c.is_control() || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// Escapes untrusted text so that it is one line with no terminal control characters.
pub fn printable(text: &str) -> String {
    text.chars()
        .map(|c| if is_terminal_control(c) { c.escape_default().to_string() } else { c.into() })
        .collect()
}

/// Escapes terminal control characters, except for line breaks. It uses JSON's escapes, so that JSON
/// output keeps its meaning.
fn escape_controls(text: &str) -> String {
    let escape = |c: char| format!("\\u{:04x}", u32::from(c));
    text.chars()
        .map(|c| if is_terminal_control(c) && c != '\n' { escape(c) } else { c.into() })
        .collect()
}

/// Writes lines to stdout. All output that may hold untrusted text goes through here to be escaped.
pub fn print(text: &str) -> Result<()> {
    Ok(writeln!(stdout(), "{}", escape_controls(text))?)
}

/// Writes escaped lines to stderr, and ignores a failure to write.
pub fn print_error(text: &str) {
    let _nobody_reads = writeln!(stderr(), "{}", escape_controls(text));
}

/// Formats a JSON value for one cell or line of output.
pub fn text(value: &Value) -> String {
    match value {
        Value::Null => String::new(),
        Value::Bool(holds) => if *holds { "yes" } else { "no" }.into(),
        Value::String(text) => printable(text),
        Value::Array(_) => joined(value, ", "),
        other => printable(&other.to_string()),
    }
}

pub fn joined(array: &Value, separator: &str) -> String {
    items(array).iter().map(text).collect::<Vec<_>>().join(separator)
}

/// Formats a JSON array as a table, leaving out the columns that are empty in every row.
pub fn table(rows: &Value, columns: &[Column]) -> String {
    let cell =
        |row: &Value, (_, pointer): &Column| row.pointer(pointer).map(text).unwrap_or_default();
    let is_used = |column: &&Column| items(rows).iter().any(|row| !cell(row, column).is_empty());
    let columns: Vec<_> = columns.iter().filter(is_used).collect();
    let mut table = Table::new();
    table.load_preset(NOTHING).set_header(columns.iter().map(|(heading, _)| heading));
    table.add_rows(items(rows).iter().map(|row| columns.iter().map(|column| cell(row, column))));
    for column in table.column_iter_mut() {
        column.set_padding((0, 2));
    }
    table.trim_fmt()
}

pub fn progress_bar(length: usize) -> indicatif::ProgressBar {
    let style = indicatif::ProgressStyle::with_template("{wide_bar} {pos}/{len} {msg:40!}");
    indicatif::ProgressBar::new(length as u64)
        .with_style(style.unwrap_or(indicatif::ProgressStyle::default_bar()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn untrusted_text_becomes_one_line_with_no_control_characters() {
        assert_eq!(printable("é\u{1b}[2J\n\u{202e}"), r"é\u{1b}[2J\n\u{202e}");
    }

    #[test]
    fn escaped_json_keeps_its_lines_and_its_meaning() {
        let escaped = escape_controls("[\n\"\u{202e}\"]");
        assert_eq!(escaped, "[\n\"\\u202e\"]");
        assert_eq!(serde_json::from_str::<Vec<String>>(&escaped).unwrap(), ["\u{202e}"]);
    }
}
