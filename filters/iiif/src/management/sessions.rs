//! The management routes that list and revoke sessions. A session's id is the hash of its cookie, so
//! knowing the id gives no access.

use std::time::{Duration, UNIX_EPOCH};

use oribi_sdk::{prelude::*, secret};
use serde_json::Value;

use super::{ApiResult, not_found, page};
use crate::session::{self, Session};

fn to_json(id: &str, stored: &[u8]) -> Result<Option<Value>> {
    let session: Session = serde_json::from_slice(stored)?;
    let time = |seconds| {
        humantime::format_rfc3339_seconds(UNIX_EPOCH + Duration::from_secs(seconds)).to_string()
    };
    Ok(session.is_live().then(|| {
        json!({
            "id": id,
            "roles": session.roles,
            "origins": session.origins,
            "created": time(session.created),
            "lastChecked": time(session.checked),
            "expires": time(session.expires),
        })
    }))
}

pub(super) fn serve(request: &Request, id: Option<&str>) -> ApiResult {
    match (request.method().as_str(), id) {
        ("GET", None) => page(request, session::PREFIX, "sessions", to_json),
        ("DELETE", Some(id)) if secret::is_well_formed(id) && Session::end(id)? => {
            Ok(Answer::empty(204))
        }
        _ => Err(not_found()),
    }
}
