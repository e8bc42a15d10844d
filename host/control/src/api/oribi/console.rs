//! The console's files. They hold no data: its pages call the admin API with the operator's token.

use http::{HeaderName, HeaderValue, StatusCode, header::LOCATION};
use include_dir::{Dir, include_dir};
use oribi_http::Reply;

use crate::{
    api::call::Call,
    error::{Result, not_found},
};

static FILES: Dir = include_dir!("$CARGO_MANIFEST_DIR/console");

const HEADERS: [(&str, &str); 5] = [
    (
        "content-security-policy",
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; \
        base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'",
    ),
    ("x-content-type-options", "nosniff"),
    // A module's or filter's page has the same origin, and must get no handle on this one.
    ("cross-origin-opener-policy", "noopener-allow-popups"),
    ("referrer-policy", "same-origin"),
    ("cache-control", "no-cache"),
];

/// The page finds its files and the admin API by relative URLs, which a final slash would change.
pub async fn without_slash(_: Call) -> Result<Reply> {
    let mut reply = Reply::empty(StatusCode::PERMANENT_REDIRECT);
    reply.headers.insert(LOCATION, HeaderValue::from_static("../console"));
    Ok(reply)
}

pub async fn file(call: Call) -> Result<Reply> {
    let name = call.optional_param("file").unwrap_or("index.html".into());
    let file = FILES
        .files()
        .find(|file| file.path().as_os_str() == &*name)
        .ok_or_else(|| not_found("No such file"))?;
    let media_type = match name.rsplit('.').next() {
        Some("js") => "text/javascript; charset=utf-8",
        Some("css") => "text/css; charset=utf-8",
        Some("svg") => "image/svg+xml",
        _ => "text/html; charset=utf-8",
    };
    let mut reply = Reply::new(StatusCode::OK, media_type, file.contents());
    reply.headers.extend(
        HEADERS
            .map(|(name, value)| (HeaderName::from_static(name), HeaderValue::from_static(value))),
    );
    Ok(reply)
}
