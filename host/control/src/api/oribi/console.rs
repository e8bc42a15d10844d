//! Serves the web console's static files. They hold no data: the pages call the admin API with the
//! operator's token.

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
    // Pages of modules and filters share this origin, and must not get a reference to the console's
    // window.
    ("cross-origin-opener-policy", "noopener-allow-popups"),
    ("referrer-policy", "same-origin"),
    ("cache-control", "no-cache"),
];

/// Redirects `/_/console/` to `/_/console`. The page uses relative URLs, which a trailing slash would
/// break.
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
