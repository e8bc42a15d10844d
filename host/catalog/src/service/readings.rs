//! The ways in which backends may normalize a path. Each possible result is called a reading. A request
//! needs the permissions of the routes that its readings match, so that `/ADMIN` or `//admin` does not
//! bypass those of `/admin`.
//!
//! Every reading is decoded and in lower case, and has no empty segments. Readings differ in what
//! servers disagree on: whether `;parameters` are dropped, and whether `\` and `%2F` separate segments.

use percent_encoding::percent_decode_str;

/// When a server drops the `;parameters` of a segment.
#[derive(Clone, Copy, PartialEq)]
enum Parameters {
    AfterDecoding,
    /// Servlet containers do this, so a `%2F` within the parameters is dropped with them.
    BeforeDecoding,
    Never,
}

/// The different readings of a path. There are none if every server reads it as it stands.
pub fn lenient_readings(path: &str) -> Vec<String> {
    let is_plain = |byte: u8| !matches!(byte, b'A'..=b'Z' | b'%' | b'\\' | b';' | 0x80..);
    if path == "/" || (path.bytes().all(is_plain) && !path.ends_with('/') && !path.contains("//")) {
        return Vec::new();
    }
    let mut readings = vec![reading(path, Parameters::AfterDecoding, true)];
    if path.contains(['%', '\\', ';']) {
        for parameters in [Parameters::AfterDecoding, Parameters::BeforeDecoding, Parameters::Never]
        {
            for other in [true, false].map(|splits| reading(path, parameters, splits)) {
                if !readings.contains(&other) {
                    readings.push(other);
                }
            }
        }
    }
    readings
}

/// With `splits`, a backslash and an encoded slash start a new segment.
fn reading(path: &str, parameters: Parameters, splits: bool) -> String {
    let cut = |text, when| if parameters == when { without_parameters(text) } else { text };
    let sent = path.split('/').map(|segment| cut(segment, Parameters::BeforeDecoding));
    let decoded = Vec::from_iter(sent.map(decoded_in_lower_case));
    let segments = decoded
        .iter()
        .flat_map(|segment| segment.split(|it| splits && matches!(it, '/' | '\\')))
        .map(|segment| cut(segment, Parameters::AfterDecoding).replace('/', "%2f"))
        .filter(|segment| !segment.is_empty());
    format!("/{}", Vec::from_iter(segments).join("/"))
}

pub(super) fn decoded_in_lower_case(text: &str) -> String {
    percent_decode_str(text).decode_utf8_lossy().to_lowercase()
}

pub(super) fn without_parameters(segment: &str) -> &str {
    segment.split(';').next().unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn some_reading_undoes_each_spelling_that_some_server_ignores() {
        for path in ["/A/B", "/%61/b/", "//a//b", "/a%2Fb", "/a\\b", "/a;v=1/b;x", "/;%2Fx/a/b"] {
            assert!(lenient_readings(path).contains(&"/a/b".into()), "{path}");
        }
        assert_eq!(lenient_readings("//"), ["/"]);
        assert_eq!(lenient_readings("/A%2Fb;c"), ["/a/b", "/a%2fb", "/a/b;c", "/a%2fb;c"]);
        assert!(lenient_readings("/a/b").is_empty());
    }
}
