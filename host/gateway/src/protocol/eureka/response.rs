//! The headers that Kong gives to every response, and its CORS.

use http::{HeaderMap, HeaderValue, StatusCode, header::*};
use oribi_http::Reply;

pub(super) fn forbid_caching(response: &mut HeaderMap) {
    response.insert(
        CACHE_CONTROL,
        const { HeaderValue::from_static("private, no-cache, no-store, max-age=0") },
    );
    response.insert(PRAGMA, const { HeaderValue::from_static("no-cache") });
    response.insert(EXPIRES, const { HeaderValue::from_static("0") });
    let a_year = const { HeaderValue::from_static("max-age=31536000; includeSubDomains; preload") };
    response.entry(STRICT_TRANSPORT_SECURITY).or_insert(a_year);
}

pub(crate) fn answer_preflight(request: &HeaderMap) -> Reply {
    let mut reply = Reply::empty(StatusCode::OK);
    reply.headers.insert(
        ACCESS_CONTROL_ALLOW_METHODS,
        HeaderValue::from_static("GET,PUT,POST,DELETE,PATCH"),
    );
    let asked = request.get(ACCESS_CONTROL_REQUEST_HEADERS).cloned();
    reply.headers.extend(asked.map(|names| (ACCESS_CONTROL_ALLOW_HEADERS, names)));
    reply
}

/// Only a listed origin may use the user's cookies. With no list, any may call without them.
pub(super) fn allow_origin(
    listed: Option<&[String]>,
    origin: Option<HeaderValue>,
    response: &mut HeaderMap,
) {
    let Some(origin) = origin else { return };
    // What a module allows by itself must not add to the setting.
    response.remove(ACCESS_CONTROL_ALLOW_ORIGIN);
    response.remove(ACCESS_CONTROL_ALLOW_CREDENTIALS);
    match listed {
        None => {
            _ = response
                .insert(ACCESS_CONTROL_ALLOW_ORIGIN, const { HeaderValue::from_static("*") })
        }
        Some(listed) if listed.iter().any(|allowed| *allowed == origin) => {
            response.insert(ACCESS_CONTROL_ALLOW_ORIGIN, origin);
            response.insert(
                ACCESS_CONTROL_ALLOW_CREDENTIALS,
                const { HeaderValue::from_static("true") },
            );
            response.append(VARY, const { HeaderValue::from_static("origin") });
        }
        Some(_) => {}
    }
}
