//! The routes that read a tenant's timers and override their timing.

use oribi_catalog::{RoutingEntry, Timing};
use oribi_http::Reply;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{
    api::{
        call::Call,
        json::{no_content, ok},
    },
    error::{Result, not_found},
    state::{Change, TenantState},
    timers,
};

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Timer {
    id: String,
    routing_entry: RoutingEntry,
    modified: bool,
}

impl From<timers::Timer> for Timer {
    fn from(timer: timers::Timer) -> Self {
        let mut routing_entry = timer.entry().clone();
        timer.timing().apply_to(&mut routing_entry);
        Self { id: timer.id(), routing_entry, modified: timer.patch.is_some() }
    }
}

#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Patch {
    id: String,
    routing_entry: RoutingEntry,
    /// This field is ignored. It is accepted so that a client can send back a timer that it has read.
    #[serde(rename = "modified")]
    _modified: Option<bool>,
}

fn find(tenant: &TenantState, id: &str) -> Result<Timer> {
    timers::of(tenant).find(|timer| timer.id() == id).map(Timer::from).ok_or_else(|| not_found(id))
}

pub async fn list(call: Call) -> Result<Reply> {
    let state = call.state().await;
    ok(&timers::of(state.tenant(&call.tenant())?).map(Timer::from).collect::<Vec<_>>())
}

pub async fn get(call: Call) -> Result<Reply> {
    ok(&find(call.state().await.tenant(&call.tenant())?, &call.param("timerId"))?)
}

/// Only the timing is taken from the patch: a tenant cannot change what is called, or with what.
pub async fn patch(call: Call) -> Result<Reply> {
    let (id, entry) = match call.optional_param("timerId") {
        Some(id) => (id, call.json()?),
        None => call.json().map(|patch: Patch| (patch.id, patch.routing_entry))?,
    };
    let mut state = call.state().await;
    let tenant = state.tenant(&call.tenant())?;
    find(tenant, &id)?;
    let mut record = tenant.record.clone();
    match Timing::of(&entry) {
        timing if timing == Timing::default() => record.timers.remove(&id),
        timing => record.timers.insert(id, timing),
    };
    state.commit([Change::PutTenant(record)]).await?;
    no_content()
}
