//! Texts in several languages, and the choice among them by `Accept-Language`.

use std::collections::BTreeMap;

use oribi_sdk::prelude::*;

/// The key of a text that is in no language.
const NO_LANGUAGE: &str = "none";
const MAX_PREFERENCES: usize = 32;

/// A IIIF language map: for each language, one or more strings.
#[derive(Clone, Serialize, Deserialize)]
#[serde(try_from = "BTreeMap<String, Vec<String>>")]
pub struct Text(BTreeMap<String, Vec<String>>);

impl TryFrom<BTreeMap<String, Vec<String>>> for Text {
    type Error = &'static str;

    fn try_from(map: BTreeMap<String, Vec<String>>) -> Result<Self, Self::Error> {
        let is_tag = |tag: &str| {
            !tag.is_empty() && tag.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-')
        };
        let is_valid =
            !map.is_empty() && map.iter().all(|(tag, strings)| is_tag(tag) && !strings.is_empty());
        is_valid
            .then_some(Self(map))
            .ok_or(r#"a text must be a language map, such as {"en": ["Hello"]}"#)
    }
}

/// The languages that a browser asks for, best first.
#[derive(Default)]
pub struct Languages(Vec<String>);

impl Languages {
    pub fn of(request: &Request) -> Self {
        let header = request.header("accept-language").unwrap_or_default();
        let weighed = header.split(',').take(MAX_PREFERENCES).map(|entry| {
            let (tag, weight) = entry.split_once(';').unwrap_or((entry, "q=1"));
            let weight = weight.trim().trim_start_matches("q=").parse().unwrap_or(0.0_f32);
            (tag.trim().to_ascii_lowercase(), weight)
        });
        let mut weighed: Vec<_> = weighed.filter(|(_, weight)| *weight > 0.0).collect();
        weighed.sort_by(|(_, a), (_, b)| b.total_cmp(a));
        Self(weighed.into_iter().map(|(tag, _)| tag).collect())
    }
}

impl Text {
    pub fn english(text: &str) -> Self {
        Self([("en".into(), vec![text.into()])].into())
    }

    /// Returns the best language and its strings. The language is empty for a text that is in no language.
    pub fn choose(&self, languages: &Languages) -> (&str, &[String]) {
        let primary = |tag: &str| tag.split('-').next().unwrap_or_default().to_ascii_lowercase();
        let closest = |wanted: &str| {
            let exact = self.0.iter().find(|(tag, _)| tag.eq_ignore_ascii_case(wanted));
            exact.or_else(|| self.0.iter().find(|(tag, _)| primary(tag) == primary(wanted)))
        };
        let mut wanted = languages.0.iter().map(String::as_str).chain([NO_LANGUAGE, "en"]);
        match wanted.find_map(closest).or(self.0.first_key_value()) {
            Some((tag, strings)) => (if tag == NO_LANGUAGE { "" } else { tag }, strings),
            None => ("", &[]),
        }
    }

    pub fn plain(&self, languages: &Languages) -> String {
        self.choose(languages).1.join(" ")
    }
}
