//! The host's rules for header names, so that a config which breaks one is refused at once.

/// Refuses the name of a header that a filter without
/// [`Grant::Credentials`](crate::Grant::Credentials) cannot write.
///
/// ```
/// # use oribi_sdk::headers::check_writable;
/// assert_eq!(check_writable("X-Frame-Options"), Ok(()));
/// assert_eq!(check_writable("Host").unwrap_err(), "the header `host` belongs to the host");
/// ```
pub fn check_writable(name: &str) -> Result<(), String> {
    let name = parse_name(name)?;
    if belongs_to_host(&name) {
        return Err(format!("the header `{name}` belongs to the host"));
    }
    if is_credential(&name) {
        return Err(format!("the header `{name}` needs the grant `credentials`"));
    }
    Ok(())
}

/// Whether a header can have this value.
pub fn is_value(value: &[u8]) -> bool {
    value.iter().all(|byte| !byte.is_ascii_control() || *byte == b'\t')
}

/// Checks a header's name, and returns it in lower case, as the functions below expect it.
pub(crate) fn parse_name(name: &str) -> Result<String, String> {
    let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"!#$%&'*+-.^_`|~".contains(&byte);
    match !name.is_empty() && name.bytes().all(is_allowed) {
        true => Ok(name.to_ascii_lowercase()),
        false => Err("a header name holds a forbidden character".into()),
    }
}

pub(crate) fn is_framing(name: &str) -> bool {
    matches!(
        name,
        "connection"
            | "content-length"
            | "keep-alive"
            | "proxy-authenticate"
            | "proxy-authorization"
            | "proxy-connection"
            | "te"
            | "trailer"
            | "transfer-encoding"
            | "upgrade"
    )
}

/// Whether the name is an `X-Okapi-*` one. Any punctuation counts as a hyphen, because some servers read it
/// so.
pub(crate) fn is_okapi(name: &str) -> bool {
    name.replace(|c: char| c.is_ascii_punctuation(), "-").starts_with("x-okapi-")
}

pub(crate) fn belongs_to_host(name: &str) -> bool {
    is_okapi(name) || is_framing(name) || matches!(name, "host" | "expect")
}

pub(crate) fn is_credential(name: &str) -> bool {
    matches!(name, "authorization" | "proxy-authorization" | "cookie" | "set-cookie")
        || (is_okapi(name) && name.contains("token"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_okapi_header_cannot_be_written_with_other_punctuation() {
        let cause = "the header `x_okapi.tenant` belongs to the host";
        assert_eq!(check_writable("X_Okapi.Tenant").unwrap_err(), cause);
    }

    #[test]
    fn a_credential_header_needs_its_grant() {
        let cause = "the header `cookie` needs the grant `credentials`";
        assert_eq!(check_writable("Cookie").unwrap_err(), cause);
    }
}
