//! The admin API: the handlers of the built-in module `okapi`.

mod access_check;
mod bootstrap;
mod call;
mod console;
mod consortia;
mod deployment;
mod descriptor;
mod discovery;
mod env;
mod explain;
mod filters;
mod flags;
mod import;
mod installs;
mod json;
mod metrics;
mod modules;
mod openapi;
mod rights;
mod routes;
mod tenant_filters;
mod tenant_modules;
mod tenants;
mod timers;

use std::sync::Arc;

use async_trait::async_trait;
use http::{StatusCode, header::LOCATION};
use oribi_gateway::{
    LocalModule, LocalRequest,
    telemetry::diagnostics::{self, ADMIN_AUDIT_TARGET},
};
use oribi_http::Reply;
use serde_json::{Value, json};

use self::{call::Call, routes::ROUTES};
use crate::{
    Control,
    error::{ApiError, not_found},
};

pub use call::versions;
pub use descriptor::descriptor;
pub use json::pretty;

/// The release of Okapi whose API this is. Scripts and clients choose their calls by it.
const OKAPI_VERSION: &str = "7.2.0";

pub struct Api(pub Arc<Control>);

#[async_trait]
impl LocalModule for Api {
    async fn handle(&self, request: LocalRequest) -> Reply {
        let Some(route) = ROUTES
            .iter()
            .find(|route| route.pattern == request.pattern && request.method == route.method)
        else {
            return not_found("No such admin route").into();
        };
        let audit = (!request.method.is_safe()).then(|| audit_line(&request));
        if audit.is_some() && !diagnostics::can_audit() {
            let cause =
                "Nobody is reading the gateway's stderr, so this change could not be audited";
            return Reply::text(StatusCode::SERVICE_UNAVAILABLE, cause);
        }
        let work = (route.handler)(Call { control: self.0.clone(), request });
        // As a task of its own, a change runs to its end even if the client leaves.
        let task = self.0.tasks.spawn(async move {
            let reply = work.await.unwrap_or_else(Reply::from);
            if let Some(mut line) = audit {
                line["status"] = reply.status.as_u16().into();
                line["created"] =
                    reply.headers.get(LOCATION).and_then(|location| location.to_str().ok()).into();
                tracing::info!(target: ADMIN_AUDIT_TARGET, "admin {line}");
            }
            reply
        });
        task.await.unwrap_or_else(|error| ApiError::Failed(error.to_string()).into())
    }
}

/// It has neither the query nor the body, which may hold secrets.
fn audit_line(request: &LocalRequest) -> Value {
    let auth = &request.auth;
    let user = match &auth.caller {
        Some(caller) => Some(caller.subject.as_str()),
        None if auth.is_operator && request.snapshot.settings.admin_token.is_some() => {
            Some("the admin token")
        }
        None => None,
    };
    json!({
        "requestId": request.id,
        "tenant": request.tenant,
        "user": user,
        "userId": auth.user_id,
        "peer": request.peer,
        "method": request.method.as_str(),
        "path": request.path,
    })
}
