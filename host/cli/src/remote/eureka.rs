//! The tenants and modules that a gateway has read from Eureka's managers. No command adds or removes
//! these.

use std::collections::{BTreeMap, BTreeSet};

use serde::Deserialize;

use crate::{
    client::Client,
    error::{Error, Result},
};

#[derive(Default, Deserialize)]
pub struct EurekaState {
    tenants: BTreeMap<String, Tenant>,
    modules: BTreeSet<String>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Tenant {
    is_deleted: bool,
}

impl EurekaState {
    /// Reads the state from the gateway. It is empty if the gateway is too old to have the route, or if
    /// the caller may not list tenants.
    pub async fn read(client: &Client) -> Result<Self> {
        match client.read("/_/eureka").await {
            Err(
                Error::Refused { status: 403 | 404, .. } | Error::OtherServer { status: 404, .. },
            ) => Ok(Self::default()),
            read => read,
        }
    }

    pub fn has_module(&self, id: &str) -> bool {
        self.modules.contains(id)
    }

    pub fn has_tenant(&self, id: &str) -> bool {
        self.tenants.contains_key(id)
    }

    /// Whether the managers still have the tenant.
    pub fn lists_tenant(&self, id: &str) -> bool {
        self.tenants.get(id).is_some_and(|tenant| !tenant.is_deleted)
    }
}
