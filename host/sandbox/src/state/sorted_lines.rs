//! Searches a cached value that is a sorted list of lines, such as a user's permissions.

use std::ops::Range;

use memchr::{memchr, memrchr};

use crate::Error;

/// With these two limits, a search takes a bounded time however large the value is.
const MAX_WANTED: usize = 256;
const MAX_LINE_BYTES: usize = 1024;

/// The lines that `wanted` names, each once and in their order. An entry that ends in `*` names every
/// line that starts with what comes before the `*`.
pub(crate) fn find(lines: &[u8], wanted: &[String]) -> Result<Vec<u8>, Error> {
    if wanted.len() > MAX_WANTED {
        return Err(Error::limit(format_args!(
            "more lines are wanted than the limit of {MAX_WANTED}"
        )));
    }
    let mut ranges =
        wanted.iter().map(|name| range_of(lines, name)).collect::<Result<Vec<_>, _>>()?;
    ranges.sort_unstable_by_key(|range| range.start);
    let (mut found, mut copied_until) = (Vec::new(), 0);
    for Range { start, end } in ranges {
        found.extend_from_slice(lines.get(start.max(copied_until)..end).unwrap_or_default());
        copied_until = copied_until.max(end);
    }
    found.pop_if(|last| *last == b'\n');
    Ok(found)
}

/// The bytes of the lines that one entry names, with their line breaks.
fn range_of(lines: &[u8], wanted: &str) -> Result<Range<usize>, Error> {
    let prefix = wanted.strip_suffix('*').map(str::as_bytes);
    let first = prefix.unwrap_or(wanted.as_bytes());
    let start = end_of_run(lines, 0, |line| line < first)?;
    let end = match prefix {
        Some(prefix) => end_of_run(lines, start, |line| line.starts_with(prefix))?,
        None => {
            let (line, end) = line_at(lines, start)?;
            if line == first { end } else { start }
        }
    };
    Ok(start..end)
}

/// The start of the first line from `low` on for which `is_in_run` is false, by binary search.
fn end_of_run(
    lines: &[u8],
    mut low: usize,
    is_in_run: impl Fn(&[u8]) -> bool,
) -> Result<usize, Error> {
    let mut high = lines.len();
    while low < high {
        let middle = low.midpoint(high);
        let earliest = low.max(middle.saturating_sub(MAX_LINE_BYTES + 1));
        let start =
            memrchr(b'\n', &lines[earliest..middle]).map_or(earliest, |at| earliest + at + 1);
        // If `start` is inside a longer line, then the rest of that line is over the limit too.
        let (line, end) = line_at(lines, start)?;
        if is_in_run(line) { low = end } else { high = start }
    }
    Ok(low)
}

/// The line that starts at `start`, and the start of the next one.
fn line_at(lines: &[u8], start: usize) -> Result<(&[u8], usize), Error> {
    let rest = &lines[start..lines.len().min(start + MAX_LINE_BYTES + 1)];
    match memchr(b'\n', rest) {
        Some(length) => Ok((&rest[..length], start + length + 1)),
        None if rest.len() <= MAX_LINE_BYTES => Ok((rest, lines.len())),
        None => Err(Error::limit(format_args!(
            "a line is longer than the limit of {MAX_LINE_BYTES} bytes"
        ))),
    }
}

#[cfg(test)]
mod tests {
    use proptest::{
        collection::{btree_set, vec},
        prelude::*,
    };

    use super::*;

    proptest! {
        #[test]
        fn it_finds_what_reading_every_line_would(
            lines in btree_set("[ab.]{1,4}", 0..40),
            wanted in vec("[ab.]{0,3}[*]?", 0..6),
        ) {
            let is_wanted = |line: &&str| {
                wanted.iter().any(|name| name.strip_suffix('*').map_or(name == line, |start| line.starts_with(start)))
            };
            let lines = Vec::from_iter(lines.iter().map(String::as_str));
            let expected = Vec::from_iter(lines.iter().copied().filter(is_wanted)).join("\n");
            prop_assert_eq!(find(lines.join("\n").as_bytes(), &wanted).unwrap(), expected.as_bytes());
        }

        #[test]
        fn a_value_that_is_not_sorted_gives_no_more_than_itself(
            value in "[ab\n]{0,60}",
            wanted in vec("[ab\n]{0,3}[*]?", 0..6),
        ) {
            prop_assert!(find(value.as_bytes(), &wanted).unwrap().len() <= value.len());
        }
    }

    #[test]
    fn a_search_beyond_a_limit_names_it() {
        let message = |lines: &str, count| {
            find(lines.as_bytes(), &vec!["m".into(); count]).unwrap_err().message
        };
        assert_eq!(message("a", 257), "more lines are wanted than the limit of 256");
        for length in [1025, 5000] {
            let lines = format!("a\n{}\nz", "m".repeat(length));
            assert_eq!(message(&lines, 1), "a line is longer than the limit of 1024 bytes");
        }
        assert_eq!(
            find(format!("{}\nm", "a".repeat(1024)).as_bytes(), &["m".into()]).unwrap(),
            b"m"
        );
    }
}
