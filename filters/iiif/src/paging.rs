//! Recognises requests for a page, a frame or a smaller copy of an image, so that the image's rule applies
//! to them. No specification says how image servers name these, so the config does.

use oribi_sdk::prelude::*;

use crate::asset::BadPath;

const NUMBER: &str = "{n}";
const MAX_ENTRIES: usize = 8;
const MAX_ENTRY_BYTES: usize = 32;

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Paging {
    /// What may end an id, with `{n}` for each number: `;{n}` allows `book.pdf;2`.
    suffixes: Vec<String>,
    /// The query parameters that go on to the image server. Their values may hold digits and colons.
    parameters: Vec<String>,
}

impl Paging {
    pub fn check(&self) -> Result<()> {
        let is_text = |text: &str| {
            let is_allowed = |c: char| c.is_ascii_alphabetic() || ";:,-_.~!@=".contains(c);
            !text.is_empty() && text.chars().all(is_allowed)
        };
        let is_suffix = |suffix: &&String| {
            suffix.strip_suffix(NUMBER).is_some_and(|start| start.split(NUMBER).all(is_text))
        };
        if let Some(suffix) = self.suffixes.iter().find(|suffix| !is_suffix(suffix)) {
            return Err(Error::new(format!(
                "pages.suffixes: `{suffix}` must end in {NUMBER}, and have letters or some of ;:,-_.~!@= before each {NUMBER}"
            )));
        }
        let is_name = |name: &&String| {
            !name.is_empty() && name.chars().all(|c| c.is_ascii_alphanumeric() || "-_".contains(c))
        };
        if let Some(name) = self.parameters.iter().find(|name| !is_name(name)) {
            return Err(Error::new(format!(
                "pages.parameters: `{name}` may hold only letters, digits, - and _"
            )));
        }
        let is_small = |list: &[String]| {
            list.len() <= MAX_ENTRIES && list.iter().all(|entry| entry.len() <= MAX_ENTRY_BYTES)
        };
        (is_small(&self.suffixes) && is_small(&self.parameters)).then_some(()).ok_or_else(|| {
            Error::new(format!(
                "pages: each list may have {MAX_ENTRIES} entries of {MAX_ENTRY_BYTES} bytes"
            ))
        })
    }

    /// Splits a name into its image's name and a suffix, which may be empty.
    ///
    /// A suffix in the middle of a name is refused. Cantaloupe 4 finds one there, and then cuts
    /// as many characters off the name's end.
    pub fn split<'a>(&self, name: &'a str) -> Result<(&'a str, &'a str), BadPath> {
        for (start, _) in name.char_indices().filter(|_| !self.suffixes.is_empty()) {
            let rests = self.suffixes.iter().filter_map(|suffix| after(suffix, &name[start..]));
            match rests.map(str::len).min() {
                Some(0) => return Ok(name.split_at(start)),
                Some(_) => return Err(BadPath::Malformed),
                None => {}
            }
        }
        Ok((name, ""))
    }

    /// The query parameters that select a page, which are the only ones to forward. Some image servers also
    /// take an image's id from the query.
    pub fn query(&self, request: &Request) -> Result<Option<String>, BadPath> {
        let mut pairs = Vec::new();
        for name in &self.parameters {
            let Some(value) = request.parameter(name) else { continue };
            if value.is_empty() || !value.chars().all(|c| c.is_ascii_digit() || c == ':') {
                return Err(BadPath::Malformed);
            }
            pairs.push(format!("{name}={value}"));
        }
        Ok((!pairs.is_empty()).then(|| pairs.join("&")))
    }
}

/// The rest of `text`, if it starts with a match of the pattern `suffix`.
fn after<'a>(suffix: &str, text: &'a str) -> Option<&'a str> {
    suffix.split_terminator(NUMBER).try_fold(text, |text, before| {
        // Some servers ignore case.
        let (_, number) = text
            .split_at_checked(before.len())
            .filter(|(start, _)| start.eq_ignore_ascii_case(before))?;
        let rest = number.trim_start_matches(|c: char| c.is_ascii_digit());
        (rest.len() < number.len()).then_some(rest)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_page_suffix_is_accepted_only_at_the_end_of_a_name() {
        let paging =
            Paging { suffixes: vec![";{n}".into(), ";{n};{n}".into()], parameters: Vec::new() };
        let split = |name| paging.split(name).map_err(BadPath::status);
        assert_eq!(split("book.pdf"), Ok(("book.pdf", "")));
        assert_eq!(split("book.pdf;2;3"), Ok(("book.pdf", ";2;3")));
        assert_eq!(split("book;2.pdf"), Err(400));
    }
}
