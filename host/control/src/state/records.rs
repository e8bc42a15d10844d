//! The records in the store, in their stored form. A release must be able to read what earlier ones
//! wrote.

use std::collections::{BTreeMap, BTreeSet};

use oribi_catalog::{
    Grants, Hook, LaunchDescriptor, Manifest, ModuleId, Step, TenantAddresses, Timing,
};
use oribi_gateway::{OnFailure, TenantLimits};
use oribi_sandbox::{ChosenLimits, Limits, Program};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use serde_with::skip_serializing_none;

use super::eureka::Entitlements;
use crate::{BadSignatures, Signatures};

pub mod kind {
    pub const COMPONENT: &str = "component";
    pub const CONSORTIUM: &str = "consortium";
    pub const ENV: &str = "env";
    pub const EUREKA_MODULE: &str = "eureka-module";
    pub const INSTANCE: &str = "instance";
    pub const JOB: &str = "job";
    pub const MODULE: &str = "module";
    pub const SERVICE: &str = "service";
    pub const SETTING: &str = "setting";
    pub const TENANT: &str = "tenant";
}

#[skip_serializing_none]
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct TenantDescriptor {
    #[serde(default)]
    pub id: String,
    pub name: Option<String>,
    pub description: Option<String>,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct TenantRecord {
    pub descriptor: TenantDescriptor,
    pub enabled: BTreeSet<ModuleId>,
    /// The settings of the tenant's filters, by product.
    pub filters: BTreeMap<String, FilterRecord>,
    /// The tenant's overrides of timers' timing, by timer id.
    pub timers: BTreeMap<String, Timing>,
    pub limits: TenantLimits,
    /// The enabled products that clients cannot reach yet, each with the auth filters and guards that it
    /// waits for. It has entries only while a plan is unfinished.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub withheld: BTreeMap<String, BTreeSet<String>>,
    #[serde(default, skip_serializing_if = "TenantAddresses::is_empty")]
    pub addresses: TenantAddresses,
    /// The products of the filters that `--filter` enabled at the last start.
    #[serde(default, skip_serializing_if = "BTreeSet::is_empty")]
    pub from_flags: BTreeSet<String>,
    /// The tenant's entitlements, if it is a tenant of Eureka's managers.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub eureka: Option<Entitlements>,
}

impl TenantRecord {
    /// Whether some version of the product is enabled.
    pub fn has(&self, product: &str) -> bool {
        self.enabled.iter().any(|id| id.product() == product)
    }
}

/// A tenant's settings for a filter. They outlive a change of its version.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", from = "StoredFilter")]
pub struct FilterRecord {
    pub config: Value,
    pub grants: Grants,
    pub chosen_limits: ChosenLimits,
    pub level: Option<String>,
    pub on_failure: Option<OnFailure>,
    pub shadow: Option<ModuleId>,
}

/// A [`FilterRecord`] as this or any earlier release stored it.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct StoredFilter {
    config: Value,
    grants: Grants,
    chosen_limits: Option<ChosenLimits>,
    /// Format 1 has every limit here, whether it was chosen or not.
    #[serde(default)]
    limits: ChosenLimits,
    level: Option<String>,
    on_failure: Option<OnFailure>,
    shadow: Option<ModuleId>,
}

impl From<StoredFilter> for FilterRecord {
    fn from(stored: StoredFilter) -> Self {
        let StoredFilter { config, grants, level, on_failure, shadow, .. } = stored;
        let chosen_limits =
            stored.chosen_limits.unwrap_or_else(|| stored.limits.without_first_defaults());
        Self { config, grants, chosen_limits, level, on_failure, shadow }
    }
}

impl Default for FilterRecord {
    fn default() -> Self {
        Self {
            config: json!({}),
            grants: Grants::new(),
            chosen_limits: ChosenLimits::default(),
            level: None,
            on_failure: None,
            shadow: None,
        }
    }
}

/// The default CPU limit of bundled filters. They are trusted not to spin, and `oribi-auth` needs the
/// time to read all of a user's permissions in one call.
const BUNDLED_CPU_MS: u32 = 250;

impl FilterRecord {
    /// Bundled filters get the grants that they declare. Others get only what they were given.
    pub fn settings_for(&self, program: &Program) -> oribi_sandbox::Settings {
        let mut grants = self.grants.clone();
        if program.id().is_bundled() {
            grants.extend(program.needed_grants());
        }
        oribi_sandbox::Settings {
            config: self.config.clone(),
            grants,
            limits: self.limits_for(program.id()),
        }
    }

    pub fn limits_for(&self, filter: &ModuleId) -> Limits {
        let by_default = filter.is_bundled().then_some(BUNDLED_CPU_MS);
        let cpu_ms = self.chosen_limits.cpu_ms.or(by_default);
        ChosenLimits { cpu_ms, ..self.chosen_limits }.effective()
    }
}

/// A registered Wasm filter. The record says enough to keep the filter's place in its pipelines even if
/// its bytes no longer load.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct ComponentRecord {
    pub manifest: Manifest,
    pub hooks: Vec<Hook>,
    pub digest: String,
    pub size: usize,
    /// The signatures are stored so that every node can check them at every start.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub signatures: Option<Signatures>,
}

impl ComponentRecord {
    /// Whether the two differ in nothing but their signatures.
    pub fn has_same_contents(&self, other: &Self) -> bool {
        (&self.manifest, &self.hooks, &self.digest)
            == (&other.manifest, &other.hooks, &other.digest)
    }

    /// Adds the signatures that are stored for the same contents.
    pub fn keep_signatures_of(&mut self, old: &Self) -> Result<(), BadSignatures> {
        if let Some(stored) = old.signatures.clone().filter(|_| self.has_same_contents(old)) {
            self.signatures = Some(stored.with(&self.signatures.take().unwrap_or_default())?);
        }
        Ok(())
    }

    /// Whether storing `new` would change nothing.
    pub fn includes(&self, new: &Self) -> bool {
        self.has_same_contents(new)
            && Signatures::are_among(new.signatures.as_ref(), self.signatures.as_ref())
    }
}

/// A discovery or deployment record.
#[skip_serializing_none]
#[derive(Debug, Clone, Default, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Deployment {
    pub inst_id: Option<String>,
    pub srvc_id: Option<String>,
    pub node_id: Option<String>,
    pub url: Option<String>,
    pub descriptor: Option<LaunchDescriptor>,
}

#[skip_serializing_none]
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Job {
    pub id: String,
    pub complete: bool,
    pub start_date: String,
    pub end_date: Option<String>,
    pub modules: Vec<JobStep>,
}

#[skip_serializing_none]
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
pub struct JobStep {
    #[serde(flatten)]
    pub step: Step,
    pub message: Option<String>,
    pub stage: Stage,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Stage {
    Pending,
    Deploy,
    Invoke,
    Undeploy,
    Done,
}

pub fn timestamp() -> String {
    chrono::Utc::now().to_rfc3339_opts(chrono::SecondsFormat::Micros, true)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn cpu_ms(field: &str, stored: u32) -> Option<u32> {
        let record = json!({ "config": {}, "grants": [], field: { "cpuMs": stored } });
        serde_json::from_value::<FilterRecord>(record).unwrap().chosen_limits.cpu_ms
    }

    #[test]
    fn a_limit_in_format_1_counts_as_chosen_unless_it_was_the_default() {
        assert_eq!(cpu_ms("limits", 50), None);
        assert_eq!(cpu_ms("limits", 70), Some(70));
    }

    #[test]
    fn a_chosen_limit_is_kept_even_if_it_was_once_the_default() {
        assert_eq!(cpu_ms("chosenLimits", 50), Some(50));
    }
}
