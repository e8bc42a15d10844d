//! Reads an installation through Okapi's admin API, which both Okapi and Oribi serve.

use oribi_catalog::{ModuleId, RoutingEntry, Timing};
use oribi_control::{ImportedTenant, Installation, TenantDescriptor};
use serde::Deserialize;
use serde_json::value::RawValue;

use super::usable_module;
use crate::{
    client::{Client, tenant_path},
    error::Result,
};

#[derive(Deserialize)]
struct Enabled {
    id: ModuleId,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Timer {
    pub id: String,
    routing_entry: RoutingEntry,
    #[serde(default)]
    modified: bool,
}

impl Timer {
    pub fn patch(&self) -> Option<Timing> {
        self.modified.then(|| Timing::of(&self.routing_entry))
    }
}

pub async fn read(gateway: &Client) -> Result<Installation> {
    let modules: Vec<Box<RawValue>> = gateway.read("/_/proxy/modules?full=true").await?;
    let mut tenants = Vec::new();
    for descriptor in gateway.read::<Vec<TenantDescriptor>>("/_/proxy/tenants").await? {
        let path = tenant_path(&descriptor.id);
        let enabled: Vec<Enabled> = gateway.read(&format!("{path}/modules")).await?;
        let timers: Vec<Timer> = gateway.read(&format!("{path}/timers")).await?;
        tenants.push(ImportedTenant {
            descriptor,
            enabled: enabled.into_iter().map(|module| module.id).collect(),
            timers: timers
                .iter()
                .filter_map(|timer| Some((timer.id.clone(), timer.patch()?)))
                .collect(),
            refresh_tokens: Vec::new(),
        });
    }
    let instances: Vec<Box<RawValue>> = gateway.read("/_/discovery/modules").await?;
    Ok(Installation {
        modules: modules.iter().filter_map(|json| usable_module(json.get())).collect(),
        tenants,
        instances: instances
            .iter()
            .filter_map(|json| super::reachable_instance(json.get()))
            .collect(),
        env: gateway.read("/_/env").await?,
        replace_authtoken: false,
    })
}
