//! The result of `/_/explain`, and the observer that builds it from a dry run's events.

use std::mem;

use oribi_catalog::{ModuleId, Route};
use parking_lot::Mutex;
use schemars::JsonSchema;
use serde::Serialize;
use serde_json::Value;

use super::{
    details::RequestDetails,
    observer::{Event, Observer},
};

#[derive(Default, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Explanation {
    pub outcome: Verdict,
    pub tenant: Option<FoundTenant>,
    pub route: Option<MatchedRoute>,
    pub caller: Option<Caller>,
    /// The filters that the request reached, in running order.
    pub filters: Vec<FilterCall>,
    /// The audit record of the tenant switch, if one was proposed.
    pub switch: Option<Value>,
    pub permissions: Vec<RequiredPermission>,
    /// Routes of the tenant that nearly match, if none does.
    pub near_misses: Vec<MatchedRoute>,
    /// Routes that match in modules which are registered, but not enabled.
    pub not_enabled: Vec<MatchedRoute>,
    /// What else the reader should know, in sentences.
    pub notes: Vec<String>,
    /// The request that was asked about, before any filter edited it.
    pub details: RequestDetails,
}

#[derive(Default, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Verdict {
    pub reaches_handler: bool,
    /// The final tenant, after any switch. `path` is the path that was routed there.
    pub tenant: String,
    pub path: String,
    /// The status that the client would get, if the request does not reach its handler.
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
    /// The chain of permission sets, from one that the caller was given down to the permission.
    pub through: Vec<String>,
    /// The sets that would grant the permission, if the caller lacks it. Visible sets come first.
    pub given_by: Vec<String>,
}

impl MatchedRoute {
    pub fn of(route: &Route) -> Self {
        let pattern = route.pattern().into();
        Self { module: route.module.clone(), methods: route.methods(), pattern }
    }
}

#[derive(Default)]
pub(crate) struct Recorder(Mutex<Explanation>);

impl Recorder {
    pub fn take(&self) -> Explanation {
        mem::take(&mut self.0.lock())
    }
}

impl Observer for Recorder {
    fn observe(&self, event: Event) {
        let mut explanation = self.0.lock();
        match event {
            Event::TenantNamed { id, found_by } => {
                explanation.tenant = Some(FoundTenant { id: id.into(), found_by: found_by.into() });
            }
            Event::Routing => explanation.route = None,
            Event::Routed(route) => explanation.route = Some(MatchedRoute::of(route)),
            Event::PermissionsRequired(names) => {
                let not_held =
                    |name: &String| RequiredPermission { name: name.clone(), ..Default::default() };
                explanation.permissions = names.iter().map(not_held).collect();
            }
            Event::Granted => {
                explanation.permissions.iter_mut().for_each(|required| required.held = true)
            }
            Event::FilterCalled { filter, tenant, hook, decision, time } => {
                explanation.filters.push(FilterCall {
                    filter: filter.clone(),
                    tenant: tenant.into(),
                    hook: hook.into(),
                    decision: decision.to_string(),
                    microseconds: time.map(|time| time.as_micros() as u64),
                });
            }
            Event::SwitchChecked(record) => explanation.switch = Some(record.clone()),
            Event::HandlerReached => explanation.outcome.reaches_handler = true,
        }
    }
}
