//! Refusals in the JSON of Eureka's sidecars and managers.

use http::{
    HeaderValue, StatusCode,
    header::{CONTENT_LENGTH, CONTENT_TYPE, RETRY_AFTER},
};
use oribi_catalog::RouteError;
use oribi_http::{Payload, Reply};
use oribi_sandbox::Exchange;
use serde_json::json;

use crate::protocol::Refusal;

fn kind_and_code(status: StatusCode) -> (&'static str, &'static str) {
    match status.as_u16() {
        401 => ("UnauthorizedException", "authorization_error"),
        403 => ("ForbiddenException", "authorization_error"),
        404 => ("NotFoundException", "route_not_found_error"),
        408 | 504 => ("TimeoutException", "read_timeout_error"),
        503 => ("ServiceUnavailableException", "service_error"),
        500.. => ("InternalServerErrorException", "service_error"),
        _ => ("BadRequestException", "service_error"),
    }
}

/// What a sidecar says for these statuses, whatever the cause.
fn fixed_message(status: StatusCode) -> Option<&'static str> {
    match status {
        StatusCode::UNAUTHORIZED => Some("Unauthorized"),
        StatusCode::FORBIDDEN => Some("Access Denied"),
        _ => None,
    }
}

/// Replaces a reply's body, and keeps its status and its other headers.
fn with_error(mut reply: Reply, (kind, code): (&str, &str), message: &str) -> Reply {
    let error = json!({ "type": kind, "code": code, "message": message });
    reply.body.discard();
    reply.body = Payload::whole(json!({ "errors": [error], "total_records": 1 }).to_string());
    reply.headers.insert(CONTENT_TYPE, HeaderValue::from_static("application/json"));
    reply.headers.remove(CONTENT_LENGTH);
    if reply.status == StatusCode::SERVICE_UNAVAILABLE {
        reply.headers.entry(RETRY_AFTER).or_insert(HeaderValue::from_static("1"));
    }
    reply
}

pub(super) fn reply_for(refusal: Refusal) -> Reply {
    let status = match refusal {
        Refusal::ByFilter(reply) => return *reply,
        Refusal::NoInstance(_) => StatusCode::SERVICE_UNAVAILABLE,
        _ => refusal.status(),
    };
    let mut kind = kind_and_code(status);
    let message = match &refusal {
        Refusal::NoSuchTenant(id) | Refusal::NotEnabledFor(id) => {
            kind = ("TenantNotEnabledException", "tenant_not_enabled");
            format!("Application is not enabled for tenant: {id}")
        }
        Refusal::Route(RouteError::NotFound) => "Route is not found".into(),
        Refusal::DifferentTokens => {
            "X-Okapi-Token, Authorization and the cookie hold different tokens".into()
        }
        // The address and the cause are for the operator, who finds them in the log.
        Refusal::Upstream { module, .. } if status.is_server_error() => {
            format!("Failed to proxy request to {module}")
        }
        // An operator who declares a consortium's edges needs to know which rule has refused.
        Refusal::Switch(_) => refusal.to_string(),
        _ => fixed_message(status).map_or_else(|| refusal.to_string(), Into::into),
    };
    with_error(Reply { status, headers: refusal.headers(), ..Reply::default() }, kind, &message)
}

/// Converts a bundled filter's plain-text refusal to Eureka's JSON. The cause of a 401 or 403 is kept
/// only in a dry run.
pub(super) fn from_text(exchange: &Exchange, refusal: Reply) -> Reply {
    let is_text = refusal
        .headers
        .get(CONTENT_TYPE)
        .is_some_and(|it| it.as_bytes().starts_with(b"text/plain"));
    if refusal.status < StatusCode::BAD_REQUEST || !is_text {
        return refusal;
    }
    let own = refusal.body.as_whole().map(|body| String::from_utf8_lossy(body).into_owned());
    let fixed = fixed_message(refusal.status).filter(|_| !exchange.is_dry_run());
    let kind = kind_and_code(refusal.status);
    with_error(refusal, kind, fixed.or(own.as_deref()).unwrap_or_default())
}
