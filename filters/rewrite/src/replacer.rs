//! Replaces strings in a body that comes in chunks.

use aho_corasick::{AhoCorasick, AhoCorasickKind, MatchKind};
use oribi_sdk::Result;

/// Above this total size of patterns, a slower searcher is used. The fastest one, a DFA, takes up to a
/// kibibyte of memory for each byte of the patterns.
const MAX_DFA_PATTERN_BYTES: usize = 2048;

pub struct Replacer {
    searcher: AhoCorasick,
    replacements: Vec<String>,
    /// The strings to search for, sorted by their bytes.
    sorted: Vec<Vec<u8>>,
    longest: usize,
}

impl Replacer {
    /// Of two rules that match at the same place, the earlier one wins.
    pub fn new<'a>(rules: impl Iterator<Item = (&'a str, &'a str)>) -> Result<Self> {
        let (mut patterns, replacements): (Vec<Vec<u8>>, _) =
            rules.map(|(from, to)| (from.into(), to.to_owned())).unzip();
        let is_large = patterns.iter().map(Vec::len).sum::<usize>() > MAX_DFA_PATTERN_BYTES;
        let searcher = AhoCorasick::builder()
            .match_kind(MatchKind::LeftmostFirst)
            .kind(is_large.then_some(AhoCorasickKind::ContiguousNFA))
            .build(&patterns)?;
        patterns.sort_unstable();
        Ok(Self { longest: searcher.max_pattern_len(), searcher, replacements, sorted: patterns })
    }

    /// Returns what can be sent on. `held` keeps the bytes at the end that may start a match, and
    /// nothing else, so that an event stream is not delayed.
    pub fn replace(&self, held: &mut Vec<u8>, chunk: &[u8], is_last: bool) -> Vec<u8> {
        let joined;
        let text = if held.is_empty() {
            chunk
        } else {
            joined = [held, chunk].concat();
            &joined
        };
        let undecided = |from| if is_last { text.len() } else { self.start_of_partial(text, from) };
        let (mut output, mut copied, mut end) = (Vec::with_capacity(text.len()), 0, undecided(0));
        for found in self.searcher.find_iter(text) {
            if found.start() >= end {
                break;
            }
            output.extend_from_slice(&text[copied..found.start()]);
            output.extend_from_slice(self.replacements[found.pattern()].as_bytes());
            copied = found.end();
            if copied > end {
                end = undecided(copied);
            }
        }
        output.extend_from_slice(&text[copied..end]);
        *held = text[end..].into();
        output
    }

    /// The first position, at or after `from`, where the rest of the text is the start of a longer pattern.
    /// If there is none, it returns the text's length.
    fn start_of_partial(&self, text: &[u8], from: usize) -> usize {
        let may_grow = |start: &usize| {
            let rest = &text[*start..];
            let next = self.sorted.partition_point(|patterns| **patterns <= *rest);
            self.sorted.get(next).is_some_and(|patterns| patterns.starts_with(rest))
        };
        let earliest = from.max(text.len().saturating_sub(self.longest));
        (earliest..text.len()).find(may_grow).unwrap_or(text.len())
    }
}

#[cfg(test)]
mod tests {
    use proptest::{collection::vec, prelude::*};

    use super::*;

    fn replacer(rules: &[(String, String)]) -> Replacer {
        Replacer::new(rules.iter().map(|(from, to)| (&**from, &**to))).unwrap()
    }

    fn replaced_at_once(rules: &[(String, String)], mut text: &str) -> String {
        let mut output = String::new();
        while !text.is_empty() {
            let rule = rules.iter().find(|(from, _)| text.starts_with(from));
            let (from, to) = rule.map_or((&text[..1], &text[..1]), |(from, to)| (from, to));
            output.push_str(to);
            text = &text[from.len()..];
        }
        output
    }

    proptest! {
        #[test]
        fn the_result_is_the_same_wherever_the_chunks_end(
            rules in vec(("[ab]{1,5}", "[aXY]{0,3}"), 1..5),
            chunks in vec("[abc]{1,6}", 0..12),
        ) {
            let (replacer, mut held, mut output) = (replacer(&rules), Vec::new(), Vec::new());
            for chunk in chunks.iter().map(String::as_bytes).chain([&b""[..]]) {
                output.extend(replacer.replace(&mut held, chunk, chunk.is_empty()));
                prop_assert!(held.len() < 5);
            }
            prop_assert_eq!(String::from_utf8(output).unwrap(), replaced_at_once(&rules, &chunks.concat()));
        }
    }

    #[test]
    fn only_what_may_start_a_match_is_held_back() {
        let (replacer, mut held) = (replacer(&[("secret".into(), "X".into())]), Vec::new());
        assert_eq!(replacer.replace(&mut held, b"data: secret\n\n", false), b"data: X\n\n");
        assert_eq!(replacer.replace(&mut held, b"data: sec", false), b"data: ");
        assert_eq!(held, b"sec");
    }
}
