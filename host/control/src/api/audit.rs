//! Auditing of admin requests that may change something: each gets a log line and a change log entry.

use http::header::LOCATION;
use oribi_gateway::{LocalRequest, telemetry::diagnostics::ADMIN_AUDIT_TARGET};
use oribi_http::Reply;
use serde_json::{Value, json};

use super::{call::Call, json::ok, routes::Route};
use crate::{
    change_log::{ChangeLog, Entry},
    error::Result,
    state::records::timestamp,
};

/// Clients choose the path and the request id, so both are cut to this length before they are stored.
const MAX_STORED_TEXT_BYTES: usize = 1024;
const MAX_DETAILS: usize = 200;

/// The audit record of one request. It leaves out the query and the body, which may hold secrets.
pub struct Audit {
    entry: Entry,
    user_id: Option<String>,
    /// Whether the request only asks what would happen. Such a request is kept out of the change log.
    is_dry_run: bool,
}

impl Audit {
    pub fn begin(request: &LocalRequest, route: &Route) -> Self {
        let auth = &request.auth;
        let user = match &auth.caller {
            Some(caller) => Some(caller.subject.clone()),
            None if auth.is_operator && request.snapshot.settings.admin_token.is_some() => {
                Some("the admin token".into())
            }
            None => None,
        };
        let entry = Entry {
            time: timestamp(),
            user,
            tenant: request.tenant.to_string(),
            peer: request.peer.to_string(),
            request_id: request.id.clone(),
            method: request.method.to_string(),
            path: request.path.clone(),
            action: route.doc.summary.into(),
            details: Vec::new(),
            status: 0,
        };
        let is_plan = route.pattern.ends_with("/install") || route.pattern.ends_with("/upgrade");
        let is_dry_run = ["/explain", "/access-check"].iter().any(|it| route.pattern.ends_with(it))
            || (is_plan
                && request.method == "POST"
                && request.query.flag("simulate", false).unwrap_or(false));
        Self { entry, user_id: auth.user_id.clone(), is_dry_run }
    }

    pub fn end(self, reply: &Reply, log: &ChangeLog) {
        let Self { mut entry, user_id, is_dry_run } = self;
        let created = reply.headers.get(LOCATION).and_then(|location| location.to_str().ok());
        let line = json!({
            "requestId": entry.request_id,
            "tenant": entry.tenant,
            "user": entry.user,
            "userId": user_id,
            "peer": entry.peer,
            "method": entry.method,
            "path": entry.path,
            "status": reply.status.as_u16(),
            "created": created,
        });
        tracing::info!(target: ADMIN_AUDIT_TARGET, "admin {line}");
        if is_dry_run {
            return;
        }
        let name = created.and_then(|path| path.rsplit('/').next());
        entry.details = steps_in(reply).chain(name.map(Into::into)).take(MAX_DETAILS).collect();
        (entry.status, entry.user) = (reply.status.as_u16(), entry.user.or(user_id));
        for text in [&mut entry.path, &mut entry.request_id] {
            text.truncate(text.floor_char_boundary(MAX_STORED_TEXT_BYTES));
        }
        log.add(entry);
    }
}

/// The steps of an install's answer, such as `enable mod-users-19.5.0`.
fn steps_in(reply: &Reply) -> impl Iterator<Item = String> {
    let body = reply.body.as_whole().filter(|body| body.starts_with(b"["));
    let steps = body.and_then(|body| serde_json::from_slice::<Vec<Value>>(body).ok());
    steps.into_iter().flatten().filter_map(|step| {
        let action = step["action"].as_str().filter(|action| *action != "uptodate")?;
        Some(format!("{action} {}", step["id"].as_str()?))
    })
}

pub async fn changes(call: Call) -> Result<Reply> {
    ok(&call.control.change_log.read(&call.control.services.store).await?)
}
