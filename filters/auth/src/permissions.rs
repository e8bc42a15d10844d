//! Stores and searches the permissions that a caller holds.

use std::{borrow::Cow, cmp::Ordering, collections::BTreeSet};

use oribi_sdk::Needs;

/// A caller's permissions, as one or more lists in the form that the cache keeps them in. A cache hit needs
/// no parsing, and a name is found by binary search.
#[derive(Default)]
pub struct HeldPermissions(Vec<Lines>);

/// Permission names, sorted by their bytes and joined by line feeds.
pub type Lines = Vec<u8>;

/// Sorts and joins names. A name with a line feed is dropped: it would be read as two names, and no route
/// can require it.
pub fn join(names: &[impl AsRef<str>]) -> Lines {
    let mut names: Vec<_> = names.iter().map(|name| name.as_ref().as_bytes()).collect();
    names.retain(|name| !name.iter().fold(false, |is_found, byte| is_found | (*byte == b'\n')));
    names.sort_by(|a, b| compare(a, b));
    names.join(&b'\n')
}

/// Compares in the usual byte order, eight bytes at a time. In Wasm the standard comparison takes them one
/// by one, and permission names share long prefixes.
fn compare(mut a: &[u8], mut b: &[u8]) -> Ordering {
    while let Some(((start_a, rest_a), (start_b, rest_b))) =
        a.split_first_chunk().zip(b.split_first_chunk())
    {
        let (start_a, start_b) = (u64::from_le_bytes(*start_a), u64::from_le_bytes(*start_b));
        if start_a != start_b {
            let first_different_byte = 0xFF << ((start_a ^ start_b).trailing_zeros() / 8 * 8);
            return (start_a & first_different_byte).cmp(&(start_b & first_different_byte));
        }
        (a, b) = (rest_a, rest_b);
    }
    a.cmp(b)
}

pub fn split(lines: &[u8]) -> impl Iterator<Item = &str> {
    str::from_utf8(lines).unwrap_or_default().split('\n').filter(|name| !name.is_empty())
}

/// The entries for `cache::find_lines` that find every name which `needs` asks for. A pattern is cut
/// after its first `*`, so it may find more.
pub fn searches_for(needs: &Needs) -> Cow<'_, [String]> {
    if needs.desired.is_empty() {
        return needs.required.as_slice().into();
    }
    let start = |pattern: &String| pattern.split_inclusive('*').next().unwrap_or_default().into();
    needs.required.iter().cloned().chain(needs.desired.iter().map(start)).collect()
}

/// The lines from the first that is not less than `wanted`, by binary search.
fn lines_from<'a>(lines: &'a [u8], wanted: &str) -> impl Iterator<Item = &'a [u8]> {
    let is_break = |byte: &u8| *byte == b'\n';
    let (mut low, mut high) = (0, lines.len());
    while low < high {
        let start = lines[low..low.midpoint(high)]
            .iter()
            .rposition(is_break)
            .map_or(low, |at| low + at + 1);
        let line = lines[start..].split(is_break).next().unwrap_or_default();
        if compare(line, wanted.as_bytes()).is_lt() {
            low = start + line.len() + 1;
        } else {
            high = start;
        }
    }
    lines.get(low..).unwrap_or_default().split(is_break).filter(|line| !line.is_empty())
}

impl HeldPermissions {
    pub fn add(&mut self, lines: Lines) {
        self.0.push(lines);
    }

    pub fn contains(&self, wanted: &str) -> bool {
        let is_wanted = |line| compare(line, wanted.as_bytes()).is_eq();
        self.0.iter().any(|lines| lines_from(lines, wanted).next().is_some_and(is_wanted))
    }

    fn matching<'a>(&'a self, pattern: &'a str) -> impl Iterator<Item = &'a str> {
        let start = pattern.split('*').next().unwrap_or_default();
        let near = self.0.iter().flat_map(|lines| {
            lines_from(lines, start).take_while(|line| line.starts_with(start.as_bytes()))
        });
        near.filter_map(|line| str::from_utf8(line).ok()).filter(|name| matches(pattern, name))
    }

    /// The required names, which the caller is known to hold, and the held ones that are desired.
    pub fn required_and_desired(&self, needs: &Needs) -> Vec<String> {
        if needs.required.len() <= 1 && needs.desired.is_empty() {
            return needs.required.clone();
        }
        let desired = needs.desired.iter().flat_map(|pattern| self.matching(pattern));
        let mut seen = BTreeSet::new();
        needs
            .required
            .iter()
            .map(String::as_str)
            .chain(desired)
            .filter(|name| seen.insert(*name))
            .map(Into::into)
            .collect()
    }
}

/// Whether the pattern matches the whole name. `*` stands for any run of characters.
fn matches(pattern: &str, name: &str) -> bool {
    let Some((start, after_first)) = pattern.split_once('*') else { return pattern == name };
    let (middle, end) = after_first.rsplit_once('*').unwrap_or(("", after_first));
    let between = name.strip_prefix(start).and_then(|rest| rest.strip_suffix(end));
    between
        .and_then(|between| {
            middle.split('*').try_fold(between, |rest, part| Some(rest.split_once(part)?.1))
        })
        .is_some()
}

#[cfg(test)]
mod tests {
    use proptest::{collection::vec, prelude::*};

    use super::*;

    proptest! {
        #[test]
        fn names_are_joined_in_the_order_of_their_bytes(names in vec("a{0,17}[abé.\n]{1,9}", 0..30)) {
            let mut expected = Vec::from_iter(names.iter().filter(|name| !name.contains('\n')).cloned());
            expected.sort();
            prop_assert_eq!(join(&names), expected.join("\n").into_bytes());

            let held = HeldPermissions(vec![join(&names)]);
            for name in &names {
                prop_assert_eq!(held.contains(name), expected.contains(name));
                let longer = format!("{name}c");
                prop_assert!(!held.contains(&longer));
            }
        }
    }

    #[test]
    fn a_pattern_must_match_the_whole_name() {
        let is_match = |pattern| matches(pattern, "users.item.get");
        assert_eq!(["*", "users.*", "*.item.*", "users.item.get"].map(is_match), [true; 4]);
        assert_eq!(["users", "*.item", "item.*", "users.item*item.get"].map(is_match), [false; 4]);
    }
}
