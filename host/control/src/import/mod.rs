//! Imports another gateway's records in one commit. No module is called, since the modules keep their
//! data.

mod sessions;

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use oribi_catalog::{
    AUTH_PRODUCT, EnvEntry, Module, ModuleDescriptor, ModuleId, OKAPI_PRODUCT, SUPERTENANT, Timing,
    is_tenant_id,
};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::json;

pub use self::sessions::RefreshToken;
use crate::{
    error::{ApiError, Result, invalid},
    state::{
        Change, Instance, State,
        records::{Deployment, TenantDescriptor, TenantRecord},
    },
};

pub const AUTHTOKEN_PRODUCT: &str = "mod-authtoken";

/// All or part of what a gateway knows.
#[derive(Default, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
pub struct Installation {
    pub modules: Vec<ModuleDescriptor>,
    pub tenants: Vec<ImportedTenant>,
    pub instances: Vec<ImportedInstance>,
    pub env: Vec<EnvEntry>,
    pub replace_authtoken: bool,
}

#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct ImportedTenant {
    pub descriptor: TenantDescriptor,
    pub enabled: BTreeSet<ModuleId>,
    /// The tenant's overrides of timers' timing, by timer id.
    #[serde(default)]
    pub timers: BTreeMap<String, Timing>,
    #[serde(default)]
    pub refresh_tokens: Vec<RefreshToken>,
}

/// The address of a running instance. This gateway does not take over launching or stopping it.
#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct ImportedInstance {
    pub inst_id: String,
    pub srvc_id: String,
    pub url: String,
}

impl Installation {
    pub(crate) async fn commit(self, state: &mut State, has_admin_token: bool) -> Result<()> {
        let mut registry = state.registry.clone();
        let mut changes = Vec::new();
        for descriptor in self.modules {
            if registry.get(&descriptor.id).is_none() && !descriptor.id.is_reserved() {
                descriptor.validate_pulled()?;
                let module = Module::new(descriptor);
                registry.insert(module.clone());
                changes.push(Change::PutModule(module));
            }
        }
        for tenant in self.tenants {
            let record = tenant.record(state, self.replace_authtoken)?;
            let id = &record.descriptor.id;
            let find = |module| {
                registry
                    .get(module)
                    .map(Arc::as_ref)
                    .ok_or_else(|| invalid(format!("Tenant {id}: module {module} not found")))
            };
            let modules = record.enabled.iter().map(find).collect::<Result<Vec<_>>>()?;
            let had_auth = state
                .tenants
                .get(id)
                .is_some_and(|old| old.modules.values().any(|module| state.is_auth(module)));
            match (had_auth, modules.iter().any(|module| state.is_auth(module))) {
                (true, false) => {
                    return Err(ApiError::Conflict(format!(
                        "This would leave tenant {id} with no auth filter"
                    )));
                }
                (false, true) if id == SUPERTENANT && !has_admin_token => {
                    return Err(invalid(
                        "supertenant has auth, which would close the admin API. Start the gateway with ORIBI_ADMIN_TOKEN first",
                    ));
                }
                _ => {}
            }
            if let Some(guard) = lost_guard(state, &record, &modules) {
                return Err(ApiError::Conflict(format!(
                    "This would open what {guard} guards in tenant {id}. Disable it first"
                )));
            }
            changes.extend(sessions::changes(state, id, &tenant.refresh_tokens).await?);
            changes.push(Change::PutTenant(record));
        }
        for instance in self.instances {
            changes.push(instance.change()?);
        }
        for entry in self.env {
            changes.push(Change::PutEnv(
                entry.name.clone().ok_or_else(|| invalid("An env entry has no name"))?,
                entry,
            ));
        }
        state.commit(changes).await
    }
}

/// A guard that the tenant has now, and would not have with this record and its modules.
fn lost_guard<'a>(
    state: &'a State,
    record: &TenantRecord,
    modules: &[&Module],
) -> Option<&'a ModuleId> {
    let old = state.tenants.get(&record.descriptor.id)?;
    let mut guards = old.modules.values().filter(|module| state.is_guard(&old.record, module));
    guards.find(|guard| !state.stays_a_guard(record, guard, modules)).map(|guard| &guard.id)
}

impl ImportedTenant {
    /// The tenant's record after the import: the other gateway's modules, plus the filters and services
    /// that the tenant already has here.
    fn record(&self, state: &State, replace_authtoken: bool) -> Result<TenantRecord> {
        let id = &self.descriptor.id;
        if !is_tenant_id(id) {
            return Err(invalid(format!("The tenant id {id:?} cannot be used")));
        }
        let mut record = state.tenants.get(id).map(|old| old.record.clone()).unwrap_or_default();
        (record.descriptor, record.timers) = (self.descriptor.clone(), self.timers.clone());
        record.enabled.retain(|module| {
            module.is_reserved()
                || state.components.contains_key(module)
                || state.service_instances.contains_key(module)
        });
        let is_replaced = replace_authtoken
            || record.enabled.iter().any(|module| module.product() == AUTH_PRODUCT);
        let own =
            |product| state.registry.newest_first(product).next().map(|module| module.id.clone());
        for module in &self.enabled {
            record.enabled.extend(match module.product() {
                OKAPI_PRODUCT => own(OKAPI_PRODUCT),
                AUTHTOKEN_PRODUCT if is_replaced => {
                    let config = json!({ "inheritModulePermissions": true });
                    record.filters.entry(AUTH_PRODUCT.into()).or_insert(
                        crate::state::records::FilterRecord { config, ..Default::default() },
                    );
                    own(AUTH_PRODUCT)
                }
                _ => Some(module.clone()),
            });
        }
        Ok(record)
    }
}

impl ImportedInstance {
    fn change(self) -> Result<Change> {
        let Self { inst_id, srvc_id, url } = self;
        let endpoint = url
            .parse()
            .map_err(|error| invalid(format!("Instance {inst_id}: its url is {error}")))?;
        let record = Deployment {
            inst_id: Some(inst_id.clone()),
            srvc_id: Some(srvc_id),
            url: Some(url),
            ..Deployment::default()
        };
        Ok(Change::PutInstance(
            inst_id,
            Instance { record, endpoint: Some(Arc::new(endpoint)), is_stored: true }.into(),
        ))
    }
}
