//! Copies a request's query and headers for people to read, leaving out whatever is or may be a secret.

use std::collections::BTreeMap;

use http::{HeaderMap, HeaderName};

use crate::{
    credentials::is_credential,
    headers::{is_digest, is_hop_by_hop, is_okapi},
};

/// A header or parameter with one of these words in its name is left out. A referrer is a whole URL,
/// whose own query may hold a secret.
const SECRET_WORDS: &str = "assertion auth code cookie credential jwt key nonce otp pass pwd referer \
    saml secret session sig srf ticket token";
/// A header or parameter is also left out if its value has a run of this many characters that could be
/// a token or a UUID.
const TOKEN_RUN: usize = 20;
/// What would bring the query, or the headers, past this size is left out.
const MAX_BYTES: usize = 4 << 10;

/// Tells whether a text holds a secret that the caller knows of.
pub type KnownSecrets<'a> = &'a dyn Fn(&str) -> bool;

fn is_secret_name(name: &str) -> bool {
    // The "code" in these names is no secret.
    let name = name.to_ascii_lowercase().replace("encode", "").replace("barcode", "");
    name == "state" || SECRET_WORDS.split(' ').any(|word| name.contains(word))
}

fn may_hold_secret(value: &str) -> bool {
    let is_token = |run: &str| {
        run.len() >= TOKEN_RUN
            && run.contains(|c: char| c.is_ascii_digit() || c.is_ascii_uppercase())
    };
    // A value may be a URL, with a password or with a query of its own.
    let mut inner = value.split(['?', '&', '#', ';']).skip(1).filter_map(|it| it.split_once('='));
    value.split(|c: char| !c.is_ascii_alphanumeric() && !"-_".contains(c)).any(is_token)
        || value.contains("eyJ")
        || value.contains("oribi_")
        || (value.contains("://") && value.contains('@'))
        || inner.any(|(name, _)| is_secret_name(name))
}

/// Whether a header is the gateway's own, or describes the connection or the bytes of the body.
fn is_uninformative(name: &HeaderName) -> bool {
    is_okapi(name)
        || is_hop_by_hop(name)
        || is_digest(name)
        || name == "content-length"
        || name == "content-encoding"
}

fn fits(used: &mut usize, size: usize) -> bool {
    let fits = *used + size <= MAX_BYTES;
    *used += if fits { size } else { 0 };
    fits
}

/// Returns the query without its secrets. The parameters that remain are spelled as they were sent.
pub fn query(query: &str, is_known: KnownSecrets) -> String {
    let mut used = 0;
    let is_harmless = |pair: &str| {
        form_urlencoded::parse(pair.as_bytes()).next().is_some_and(|(name, value)| {
            let texts = [pair, &name, &value];
            !is_secret_name(&name) && !texts.iter().any(|it| may_hold_secret(it) || is_known(it))
        })
    };
    let kept = query.split('&').filter(|pair| is_harmless(pair) && fits(&mut used, pair.len() + 1));
    Vec::from_iter(kept).join("&")
}

/// Returns the headers that hold no secret. The lines of one header are joined with commas.
pub fn headers(all: &HeaderMap, is_known: KnownSecrets) -> BTreeMap<String, String> {
    let mut used = 0;
    let harmless = |name: &HeaderName| {
        let lines = all.get_all(name).iter();
        let texts = lines.map(|value| value.to_str().ok().filter(|_| !is_credential(name, value)));
        let text = texts.collect::<Option<Vec<_>>>()?.join(", ");
        let is_kept = !(is_secret_name(name.as_str()) || may_hold_secret(&text) || is_known(&text))
            && fits(&mut used, name.as_str().len() + text.len());
        is_kept.then(|| (name.to_string(), text))
    };
    all.keys().filter(|name| !is_uninformative(name)).filter_map(harmless).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_parameter_is_left_out_for_its_name_or_for_its_value() {
        let sent = "limit=1&access%5Ftoken=a&barcode=7&x=eyJhbGc.b.c&next=%2Fin%3Fcode%3Dab&q=a+b&\
                    y=0123456789abcdef0123&0123456789abcdef0123&z=1;token=a&id=01234567-89ab-cdef-0123-456789abcdef&\
                    to=https://joe:a@example.org&app=known";
        let query = |text: &str| query(text, &|text| text == "known");
        assert_eq!(query(sent), "limit=1&barcode=7&q=a+b");
        assert_eq!(query(&format!("long={}&b=1", "a-".repeat(MAX_BYTES))), "b=1");
    }

    #[test]
    fn a_header_is_left_out_if_any_of_its_lines_is_a_credential() {
        let lines = [
            ("accept-encoding", "gzip"),
            ("accept-encoding", "br"),
            ("authorization", "a"),
            ("x-api-key", "b"),
            ("x-door", "c"),
            ("x-okapi-tenant", "lib"),
            ("content-length", "3"),
            ("x-original-uri", "/in?password=d"),
            ("x-client", "known"),
        ];
        let mut all = HeaderMap::from_iter(
            lines.map(|(name, value)| (name.parse().unwrap(), value.parse().unwrap())),
        );
        crate::credentials::mark(&mut all, &[HeaderName::from_static("x-door")]);
        assert_eq!(
            headers(&all, &|text| text == "known"),
            [("accept-encoding".into(), "gzip, br".into())].into()
        );
    }
}
