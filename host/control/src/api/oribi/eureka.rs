//! `/_/addresses` lists the modules' own addresses, and `/_/eureka` shows what was read from Eureka's
//! managers.

use std::collections::{BTreeMap, BTreeSet};

use oribi_catalog::ModuleId;
use oribi_http::Reply;
use schemars::JsonSchema;
use serde::Serialize;
use serde_with::skip_serializing_none;

use crate::{
    api::{call::Call, json::ok},
    error::Result,
    eureka::Health,
};

#[skip_serializing_none]
#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Address {
    id: ModuleId,
    /// The module's `OKAPI_URL`. The gateway treats every request to this address as coming from the
    /// module.
    okapi_url: Option<String>,
    /// The URL to register for the module in Eureka's discovery.
    location: Option<String>,
}

pub async fn addresses(call: Call) -> Result<Reply> {
    call.control.assign_ports(&[]).await?;
    let state = call.state().await;
    let snapshot = call.control.current.load();
    let address = |id: &ModuleId| {
        let okapi_url =
            snapshot.module_addresses.url_of(id).and_then(|url| url.to_str().ok()).map(Into::into);
        let location = state.backends.location_of(id);
        (okapi_url.is_some() || location.is_some()).then(|| Address {
            id: id.clone(),
            okapi_url,
            location,
        })
    };
    ok(&Vec::from_iter(state.back_end_modules().into_iter().filter_map(address)))
}

#[skip_serializing_none]
#[derive(Serialize, JsonSchema)]
pub struct Status {
    /// How this node's polls of the managers are going. It is absent if the node does not poll them.
    managers: Option<Health>,
    /// Eureka's tenants, by name.
    tenants: BTreeMap<String, Tenant>,
    /// The back-end modules that the managers know.
    modules: BTreeSet<ModuleId>,
}

#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
struct Tenant {
    applications: BTreeSet<String>,
    installing: Vec<ModuleId>,
    /// Whether the managers have deleted the tenant, which the gateway then keeps for its settings.
    is_deleted: bool,
}

pub async fn status(call: Call) -> Result<Reply> {
    let state = call.state().await;
    let tenants = state.tenants.iter().filter_map(|(name, tenant)| {
        let it = tenant.record.eureka.as_ref()?;
        let installing = it.installing.keys().cloned().collect();
        Some((
            name.clone(),
            Tenant { applications: it.applications.clone(), installing, is_deleted: it.is_deleted },
        ))
    });
    ok(&Status {
        managers: call.control.eureka.as_ref().map(|poller| poller.health.lock().clone()),
        tenants: tenants.collect(),
        modules: state
            .eureka
            .catalog
            .registered
            .iter()
            .chain(state.eureka.modules.keys())
            .cloned()
            .collect(),
    })
}
