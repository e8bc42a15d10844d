//! Writes one JSON line for each request. It holds no grant to see tokens or cookies.

use std::time::{Duration, UNIX_EPOCH};

use oribi_sdk::prelude::*;

/// Keeps a line under the host's limit however long the request was, escapes included.
const MAX_FIELD_BYTES: usize = 2000;

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
struct AccessLog {
    /// Also log queries. They can hold patrons' data.
    query: bool,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Line<'a> {
    time: String,
    request_id: &'a str,
    tenant: &'a str,
    user: Option<&'a str>,
    method: &'a str,
    path: &'a str,
    #[serde(skip_serializing_if = "Option::is_none")]
    query: Option<&'a str>,
    module: Option<&'a str>,
    status: u16,
    bytes: u64,
    duration_ms: f64,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    aborted: bool,
}

fn cut(text: &str) -> &str {
    &text[..text.floor_char_boundary(MAX_FIELD_BYTES)]
}

impl Filter for AccessLog {
    fn manifest() -> Manifest {
        manifest!().name("Access log").grant(Grant::AccessLog)
    }
}

impl Log for AccessLog {
    fn log(&self, request: &Request, summary: &Summary) -> Result<()> {
        let query = self.query.then(|| request.query()).flatten();
        let line = serde_json::to_string(&Line {
            time: humantime::format_rfc3339_millis(
                UNIX_EPOCH + Duration::from_millis(summary.time_ms),
            )
            .to_string(),
            request_id: cut(&summary.request_id),
            tenant: cut(&summary.tenant),
            user: summary.user.as_deref().map(cut),
            method: cut(&summary.method),
            path: cut(&summary.path),
            query: query.as_deref().map(cut),
            module: summary.module.as_deref(),
            status: summary.status,
            bytes: summary.bytes,
            duration_ms: summary.duration_us as f64 / 1000.0,
            aborted: summary.aborted,
        })?;
        // JSON lets DEL through, and the host does not.
        host::access_log(&line.replace('\x7f', "\\u007f"))
    }
}

export!(AccessLog: log);
