//! What a rehearsed request met on its way. The real pipeline writes it.

use std::{collections::BTreeMap, time::Duration};

use oribi_catalog::ModuleId;
use oribi_sandbox::{CallChain, Exchange, Remark};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::Snapshot;

/// A request to rehearse.
#[derive(Default, Deserialize, JsonSchema)]
pub struct Question {
    /// Sent as `X-Okapi-Tenant`.
    pub tenant: Option<String>,
    /// The default is GET.
    pub method: Option<String>,
    /// With any query.
    pub path: String,
    pub token: Option<String>,
    /// The name or id of a user of `tenant`, in place of a token.
    pub user: Option<String>,
    #[serde(default)]
    pub headers: BTreeMap<String, String>,
}

#[derive(Default, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Explanation {
    pub outcome: Verdict,
    pub tenant: Option<FoundTenant>,
    pub route: Option<MatchedRoute>,
    pub caller: Option<Caller>,
    /// In running order.
    pub filters: Vec<FilterCall>,
    /// As the audit line of a switch has it.
    pub switch: Option<Value>,
    pub permissions: Vec<RequiredPermission>,
    /// Routes of the tenant that nearly match, if none does.
    pub near_misses: Vec<MatchedRoute>,
    /// Routes that match in modules which are registered, but not enabled.
    pub not_enabled: Vec<MatchedRoute>,
}

#[derive(Default, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Verdict {
    pub reaches_handler: bool,
    /// The tenant and path that counted in the end.
    pub tenant: String,
    pub path: String,
    /// Of the answer that the client would get instead.
    pub status: Option<u16>,
    pub message: Option<String>,
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct FoundTenant {
    pub id: String,
    pub found_by: String,
}

#[derive(Serialize, JsonSchema)]
pub struct MatchedRoute {
    pub module: ModuleId,
    pub methods: Vec<String>,
    pub pattern: String,
}

#[derive(Default, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Caller {
    pub subject: Option<String>,
    pub user_id: Option<String>,
    /// The permissions that the credential or an edge brings.
    pub carries: Vec<String>,
}

#[derive(Serialize, JsonSchema)]
pub struct FilterCall {
    pub filter: ModuleId,
    pub tenant: String,
    pub hook: String,
    pub decision: String,
    /// Absent if it was not called.
    pub microseconds: Option<u64>,
}

#[derive(Default, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct RequiredPermission {
    pub name: String,
    pub held: bool,
    /// From what the caller was given down to the permission.
    pub through: Vec<String>,
    /// The visible sets that would give a missing one.
    pub given_by: Vec<String>,
}

impl MatchedRoute {
    pub fn of(module: &ModuleId, entry: &oribi_catalog::RoutingEntry) -> Self {
        let methods = oribi_catalog::list(&entry.methods).iter().map(ToString::to_string).collect();
        Self { module: module.clone(), methods, pattern: entry.pattern_or_path().into() }
    }
}

impl From<Remark> for FilterCall {
    fn from(Remark { filter, tenant, hook, decision, time }: Remark) -> Self {
        Self {
            filter,
            tenant,
            hook: hook.into(),
            decision,
            microseconds: time.as_ref().map(Duration::as_micros).map(|micros| micros as u64),
        }
    }
}

impl Snapshot {
    /// Whether this is the very request that is being explained, and not a look-up for it.
    pub(crate) fn is_explaining(&self, exchange: &Exchange) -> bool {
        self.rehearsal.is_some() && exchange.call_chain.as_ref().is_some_and(CallChain::is_root)
    }

    pub(crate) fn explain_with(&self, exchange: &Exchange, write: impl FnOnce(&mut Explanation)) {
        if let Some(explanation) = self.rehearsal.as_ref().filter(|_| self.is_explaining(exchange))
        {
            write(&mut explanation.lock());
        }
    }
}
