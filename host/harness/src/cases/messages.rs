//! What a case expects of a request or a response, and the list of what differs.

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::format::StringMap;
use crate::{Request, Response};

#[derive(Default, PartialEq, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct Message {
    status: Option<u16>,
    method: Option<String>,
    /// The path with its query. For a request to another origin, it is the whole URL.
    path: Option<String>,
    headers: Option<StringMap>,
    absent_headers: Option<Vec<String>>,
    /// A string is compared with the text, and anything else with the body read as JSON.
    body: Option<Value>,
}

impl Message {
    /// The name of a field that is empty and so would match anything. It is `""` if no field is set at
    /// all.
    pub fn empty_part(&self) -> Option<&'static str> {
        [
            ("", *self == Self::default()),
            (".headers", self.headers.as_ref().is_some_and(StringMap::is_empty)),
            (".absentHeaders", self.absent_headers.as_ref().is_some_and(Vec::is_empty)),
        ]
        .into_iter()
        .find_map(|(part, is_empty)| is_empty.then_some(part))
    }
}

#[derive(Default)]
pub(super) struct Differences(pub Vec<String>);

impl Differences {
    pub fn compare(
        &mut self,
        what: &str,
        expected: Option<impl Serialize>,
        actual: impl Serialize,
    ) {
        let shown = |value: &Value| if value.is_null() { "none".into() } else { value.to_string() };
        let Some(expected) = expected else { return };
        let (expected, actual) = (json!(expected), json!(actual));
        if expected != actual {
            self.0.push(format!("{what}: expected {}, got {}", shown(&expected), shown(&actual)));
        }
    }

    pub fn compare_request(&mut self, what: &str, expected: &Message, actual: &Request) {
        self.compare(&format!("{what} status"), expected.status, Value::Null);
        self.compare(&format!("{what} method"), expected.method.as_ref(), &actual.method);
        self.compare(&format!("{what} path"), expected.path.as_ref(), &actual.target);
        self.compare_contents(what, expected, &actual.headers, &actual.body);
    }

    pub fn compare_response(&mut self, what: &str, expected: &Message, actual: &Response) {
        self.compare(&format!("{what} status"), expected.status, actual.status);
        self.compare(&format!("{what} method"), expected.method.as_ref(), Value::Null);
        self.compare(&format!("{what} path"), expected.path.as_ref(), Value::Null);
        self.compare_contents(what, expected, &actual.headers, &actual.body);
    }

    fn compare_contents(
        &mut self,
        what: &str,
        expected: &Message,
        lines: &[(String, Vec<u8>)],
        body: &[u8],
    ) {
        let present = expected.headers.iter().flatten().map(|(name, value)| (name, Some(value)));
        let absent = expected.absent_headers.iter().flatten().map(|name| (name, None));
        for (name, value) in present.chain(absent) {
            let named = lines.iter().filter(|(own, _)| own.eq_ignore_ascii_case(name));
            let values = Vec::from_iter(named.map(|(_, value)| String::from_utf8_lossy(value)));
            let actual = (!values.is_empty()).then(|| values.join(", "));
            self.compare(&format!("{what} header {name}"), Some(value), actual);
        }
        let is_text = matches!(expected.body, Some(Value::String(_)));
        let as_json = serde_json::from_slice(body).ok().filter(|_| !is_text);
        let actual = as_json.unwrap_or_else(|| json!(String::from_utf8_lossy(body)));
        self.compare(&format!("{what} body"), expected.body.as_ref(), actual);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn differences(expected: Value, actual: &Response) -> Vec<String> {
        let mut found = Differences::default();
        found.compare_response("response", &serde_json::from_value(expected).unwrap(), actual);
        found.0
    }

    #[test]
    fn a_repeated_header_is_compared_as_one_list_in_any_case() {
        let response = Response::new(200).header("vary", "a").header("vary", "b");
        assert_eq!(differences(json!({ "headers": { "Vary": "a, b" } }), &response), [""; 0]);
    }

    #[test]
    fn a_header_that_should_be_absent_is_reported() {
        let response = Response::new(200).header("x-key", "1");
        assert_eq!(
            differences(json!({ "absentHeaders": ["x-key"] }), &response),
            [r#"response header x-key: expected none, got "1""#]
        );
    }

    #[test]
    fn a_body_is_compared_as_json_unless_a_string_is_expected() {
        let response = Response::new(200).body("[ 1 ]");
        assert_eq!(differences(json!({ "body": [1] }), &response), [""; 0]);
        assert_eq!(
            differences(json!({ "body": "[1]" }), &response),
            [r#"response body: expected "[1]", got "[ 1 ]""#]
        );
    }
}
