//! The permissions that a caller holds.

use std::collections::BTreeSet;

use oribi_sdk::Needs;

/// Lists of names as the cache keeps them, one on each line, so that a hit needs no parsing.
#[derive(Default)]
pub struct Held(Vec<String>);

/// A name that holds a line break would pass for two, and no route can require one.
pub fn join(names: &[impl AsRef<str>]) -> String {
    names
        .iter()
        .map(AsRef::as_ref)
        .filter(|name| !name.contains('\n'))
        .collect::<Vec<_>>()
        .join("\n")
}

impl Held {
    pub fn add(&mut self, lines: String) {
        self.0.push(lines);
    }

    fn names(&self) -> impl Iterator<Item = &str> {
        self.0.iter().flat_map(|lines| lines.split('\n')).filter(|name| !name.is_empty())
    }

    pub fn contains(&self, wanted: &str) -> bool {
        self.names().any(|name| name == wanted)
    }

    /// The required names, which the caller is known to hold, and the held ones that are desired.
    pub fn asked_for(&self, needs: &Needs) -> Vec<String> {
        let desired = needs
            .desired
            .iter()
            .flat_map(|pattern| self.names().filter(|name| matches(pattern, name)));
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

/// `*` is any run of characters. The pattern must cover the whole name.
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
