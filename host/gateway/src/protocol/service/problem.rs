//! Refusals as `application/problem+json` (RFC 9457).

use http::{
    HeaderValue, StatusCode,
    header::{CONTENT_LENGTH, CONTENT_TYPE, WWW_AUTHENTICATE},
};
use oribi_catalog::RouteError;
use oribi_http::{Payload, Reply};
use oribi_sandbox::{CallerKind, Exchange};
use serde_json::json;

use super::PROBLEM_TYPE;
use crate::protocol::Refusal;

/// Turns a reply into a problem with this status, and keeps its other headers.
fn into_problem(mut reply: Reply, status: StatusCode, detail: Option<&str>) -> Reply {
    let title = status.canonical_reason().unwrap_or("Error");
    let problem = json!({
        "type": "about:blank",
        "title": title,
        "status": status.as_u16(),
        "detail": detail.unwrap_or(title),
    });
    reply.body.discard();
    (reply.status, reply.body) = (status, Payload::whole(problem.to_string()));
    reply.headers.insert(CONTENT_TYPE, HeaderValue::from_static(PROBLEM_TYPE));
    reply.headers.remove(CONTENT_LENGTH);
    if status == StatusCode::UNAUTHORIZED {
        // RFC 9110 §15.5.2 requires a challenge.
        reply.headers.entry(WWW_AUTHENTICATE).or_insert(HeaderValue::from_static("Bearer"));
    }
    reply
}

pub(super) fn reply_for(refusal: Refusal) -> Reply {
    let mut status = refusal.status();
    let detail = match &refusal {
        Refusal::Route(RouteError::NotFound) => "No route takes this path".into(),
        Refusal::NoSuchTenant(id) => {
            status = StatusCode::NOT_FOUND;
            format!("There is no tenant {id}")
        }
        Refusal::NoInstance(module) => {
            status = StatusCode::SERVICE_UNAVAILABLE;
            format!("{} has no instance", module.product())
        }
        // The address and the cause are for the operator, who finds them in the log.
        Refusal::Upstream { module, error, .. } => match status {
            StatusCode::GATEWAY_TIMEOUT => format!("{} gave {error}", module.product()),
            StatusCode::BAD_GATEWAY => format!("{} gave no usable answer", module.product()),
            _ => format!("The request could not be passed on: {error}"),
        },
        _ => refusal.to_string(),
    };
    match refusal {
        Refusal::ByFilter(reply) => *reply,
        _ => into_problem(
            Reply { headers: refusal.headers(), ..Reply::default() },
            status,
            Some(&detail),
        ),
    }
}

/// FOLIO's auth answers in plain text, and with 400 or 403 to a caller whom it does not know.
pub(super) fn from_okapi_wording(exchange: &Exchange, refusal: Reply) -> Reply {
    let content_type = refusal.headers.get(CONTENT_TYPE).map(HeaderValue::as_bytes);
    let is_text = content_type.is_none_or(|it| it.starts_with(b"text/plain"));
    if refusal.status < StatusCode::BAD_REQUEST || !is_text {
        return refusal;
    }
    let is_anonymous = exchange.caller.as_ref().is_some_and(|it| it.kind == CallerKind::Anonymous);
    let status = match refusal.status {
        StatusCode::BAD_REQUEST => StatusCode::UNAUTHORIZED,
        StatusCode::FORBIDDEN if is_anonymous => StatusCode::UNAUTHORIZED,
        other => other,
    };
    let text = refusal.body.as_whole().map(|body| String::from_utf8_lossy(body).into_owned());
    into_problem(refusal, status, text.as_deref().filter(|text| !text.is_empty()))
}
