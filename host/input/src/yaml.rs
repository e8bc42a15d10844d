//! Reads YAML, within limits that keep aliases from making a small text into a huge value.

use serde_json::Value;
use serde_saphyr::{budget, options};

use crate::{InputError, MAX_DEPTH};

/// A text of several megabytes has about this many keys and values.
const MAX_NODES: usize = 2_000_000;

pub(crate) fn to_value(text: &str) -> Result<Value, InputError> {
    let options = options! {
        budget: budget! { max_depth: MAX_DEPTH, max_nodes: MAX_NODES, max_events: 2 * MAX_NODES },
        // As in YAML 1.2, `on` and `no` are words.
        strict_booleans: true,
        // An error is one line, and quotes none of the text.
        with_snippet: false,
    };
    serde_saphyr::from_str_with_options(text, options).map_err(InputError::new)
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn keys_that_look_like_numbers_and_aliases_are_read() {
        let value = to_value("200: &ok {on: no}\n404: *ok").unwrap();
        assert_eq!(value, json!({ "200": { "on": "no" }, "404": { "on": "no" } }));
    }

    #[test]
    fn aliases_cannot_multiply_without_end() {
        let level =
            |n: usize| format!("a{n}: &a{n} [{}]\n", vec![format!("*a{}", n - 1); 9].join(","));
        let text: String = ["a0: &a0 x\n".into()].into_iter().chain((1..12).map(level)).collect();
        assert!(to_value(&text).is_err());
    }
}
