//! Rewrites the URLs in an image server's response headers to public ones. The gateway has already removed
//! the server's own origin from them, so the URLs to rewrite are those that start with `/`.

use oribi_sdk::prelude::*;

use crate::{Iiif, site::Site};

/// An image server that got these headers would build its URLs with another origin than its own.
const FORWARDING_HEADERS: [&str; 7] = [
    "forwarded",
    "x-forwarded-host",
    "x-forwarded-id",
    "x-forwarded-path",
    "x-forwarded-port",
    "x-forwarded-prefix",
    "x-forwarded-proto",
];

pub fn remove_forwarding_headers(request: &Request) -> Result<()> {
    FORWARDING_HEADERS.iter().try_for_each(|name| request.remove_header(name))
}

pub fn make_public(config: &Iiif, request: &Request, response: &Response) -> Result<()> {
    let public = |url: &str| Ok::<_, Error>(Site::of(config, request)?.public_url_of(url));
    let is_own = |url: &str| url.starts_with('/') && !url.starts_with("//");
    for name in ["location", "content-location"] {
        if let Some(url) = response.header(name).filter(|url| is_own(url)) {
            response.set_header(name, public(&url)?.unwrap_or(url))?;
        }
    }
    let lines = response.header_values("link");
    if lines.iter().any(|line| line.contains("</")) {
        response.remove_header("link")?;
        for line in &lines {
            let mut new = String::new();
            for piece in line.split_inclusive(['<', '>']) {
                match piece.strip_suffix('>').filter(|url| is_own(url)).map(public).transpose()? {
                    Some(Some(url)) => new += &format!("{url}>"),
                    _ => new += piece,
                }
            }
            response.append_header("link", new)?;
        }
    }
    Ok(())
}
