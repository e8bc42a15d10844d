//! What the host needs to know of a user, from whichever module serves `/users`.

use std::{
    collections::HashMap,
    sync::Arc,
    time::{Duration, Instant},
};

use http::{HeaderValue, Request, StatusCode, header::ACCEPT};
use oribi_http::Payload;
use parking_lot::Mutex;
use serde_json::Value;

use super::SwitchRefusal;
use crate::{
    Snapshot, Tenant,
    nested::{Cause, path_segment},
};

/// How long a change that did not pass through the gateway may go unnoticed.
const CACHE_TIME: Duration = Duration::from_secs(60);
const MAX_CACHED: usize = 10_000;
const MAX_ANSWER_BYTES: usize = 1 << 20;
/// mod-users desires the last two, to decide which fields to show.
const PERMISSIONS: [&str; 3] =
    ["users.item.get", "users.basic-read.execute", "users.restricted-read.execute"];

#[derive(Clone)]
pub(super) struct Account {
    pub is_active: bool,
    pub is_shadow: bool,
    original_tenant: Option<String>,
}

impl Account {
    pub fn is_shadow_from(&self, home: &str) -> bool {
        self.is_shadow && self.original_tenant.as_deref() == Some(home)
    }
}

/// The accounts of one tenant that were looked up lately.
#[derive(Default)]
pub struct Accounts(Mutex<Known>);

#[derive(Default)]
struct Known {
    by_id: HashMap<String, (Instant, Option<Account>)>,
    /// Rises with each write, so that a look-up which raced one is not kept.
    generation: u64,
}

impl Accounts {
    pub fn forget(&self) {
        let mut known = self.0.lock();
        *known = Known { by_id: HashMap::new(), generation: known.generation + 1 };
    }
}

impl Snapshot {
    pub(super) async fn account(
        self: &Arc<Self>,
        cause: Cause<'_>,
        tenant: &Tenant,
        id: &str,
    ) -> Result<Option<Account>, SwitchRefusal> {
        let generation = {
            let known = tenant.running.accounts.0.lock();
            match known.by_id.get(id) {
                Some((since, account)) if since.elapsed() < CACHE_TIME => {
                    return Ok(account.clone());
                }
                _ => known.generation,
            }
        };
        let path = format!("/users/{}", path_segment(id));
        let account = self.look_up(cause, tenant, &path, &PERMISSIONS).await?.map(|user| Account {
            is_active: user["active"] == true,
            is_shadow: user["type"] == "shadow",
            original_tenant: user["customFields"]["originaltenantid"].as_str().map(Into::into),
        });
        if self.rehearsal.is_some() {
            return Ok(account);
        }
        let mut known = tenant.running.accounts.0.lock();
        if known.by_id.len() >= MAX_CACHED {
            known.by_id.clear();
        }
        if known.generation == generation {
            known.by_id.insert(id.into(), (Instant::now(), account.clone()));
        }
        Ok(account)
    }

    /// `None` only if the record is known to be absent: its module says so, or there is no module.
    pub(crate) async fn look_up(
        self: &Arc<Self>,
        cause: Cause<'_>,
        tenant: &Tenant,
        target: &str,
        permissions: &[&str],
    ) -> Result<Option<Value>, SwitchRefusal> {
        let failed = || SwitchRefusal::LookUp(tenant.id.to_string());
        let mut request = Request::get(target).body(Payload::default()).map_err(|_| failed())?;
        request
            .headers_mut()
            .insert(ACCEPT, HeaderValue::from_static("application/json, text/plain"));
        let Ok(chain) = tenant.routes.chain("GET", request.uri().path(), None) else {
            return Ok(None);
        };
        // The gateway's own answer for a module that is down is a 404 too.
        if self.first_unserved(tenant, &chain).is_some() {
            return Err(failed());
        }
        let mut reply = self.call_as_host(cause, &tenant.id, permissions, request).await;
        let body = reply.body.read(MAX_ANSWER_BYTES).await.map_err(|_| failed())?;
        match reply.status {
            StatusCode::OK => serde_json::from_slice(&body).map(Some).map_err(|_| failed()),
            StatusCode::NOT_FOUND => Ok(None),
            _ => Err(failed()),
        }
    }
}
