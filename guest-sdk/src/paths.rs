//! Path patterns for a filter's config. `{name}` takes one segment, and a final `*` the rest.

/// Whether a request's path could hold this text as it stands.
pub fn is_path(text: &str) -> bool {
    text.bytes().all(|byte| byte.is_ascii_graphic() && !b"?#".contains(&byte))
}

/// Refuses a pattern that could never match.
pub fn check_pattern(pattern: &str) -> Result<(), &'static str> {
    match pattern.starts_with('/')
        && is_path(pattern)
        && !pattern.trim_end_matches('*').contains('*')
    {
        true => Ok(()),
        false => {
            Err("must start with /, may have * only at its end, and must be encoded as in a URL")
        }
    }
}

/// Compares the path as it was sent: case-sensitive, and not decoded.
///
/// ```
/// # use oribi_sdk::paths::matches;
/// assert!(matches("/users/{id}/*", "/users/7/loans/1"));
/// assert!(!matches("/users/{id}", "/users/7/loans"));
/// ```
pub fn matches(pattern: &str, path: &str) -> bool {
    let mut segments = path.split('/');
    for part in pattern.split('/') {
        let Some(segment) = segments.next() else { return false };
        let literal = part.trim_end_matches('*');
        let is_variable = literal.starts_with('{') && literal.ends_with('}') && !segment.is_empty();
        if literal != part {
            return is_variable || segment.starts_with(literal);
        }
        if !is_variable && segment != literal {
            return false;
        }
    }
    segments.next().is_none()
}
