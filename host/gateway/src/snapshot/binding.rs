//! A Wasm filter's place in one tenant's pipeline.

use std::sync::Arc;

use http::HeaderName;
use oribi_catalog::{Grant, Hook, ModuleId, Pattern, Phase};
use oribi_sandbox::{Error, Failure, Fault, Filter, Shadow};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum OnFailure {
    /// The request fails.
    Closed,
    /// The request goes on without the filter.
    Open,
}

/// A Wasm filter as one tenant has enabled it.
pub struct Binding {
    pub id: ModuleId,
    pub hooks: Vec<Hook>,
    pub level: Option<String>,
    pub on_failure: OnFailure,
    pub tenant_paths: Vec<Pattern>,
    pub public_paths: Vec<Pattern>,
    pub credential_headers: Vec<HeaderName>,
    /// A filter that could not be loaded keeps its place, and fails every call.
    pub filter: Result<Arc<Filter>, String>,
    pub shadow: Option<Arc<Shadow>>,
}

impl Binding {
    pub fn level(&self, hook: Hook) -> &str {
        let phase = match hook {
            Hook::Identify | Hook::Authenticate | Hook::Switch | Hook::Authorize => {
                Some(Phase::Auth)
            }
            Hook::Pre => Some(Phase::Pre),
            Hook::Serve => None,
            Hook::Post | Hook::Log => Some(Phase::Post),
        };
        self.level.as_deref().unwrap_or(Phase::default_level(phase))
    }

    /// A shadow may try out a `pre` or `post` hook that the live version lacks.
    pub(crate) fn runs_in(&self, hook: Hook) -> bool {
        let shadow_has_it =
            || self.shadow.as_ref().is_some_and(|shadow| shadow.filter().program().has(hook));
        self.hooks.contains(&hook)
            || (matches!(hook, Hook::Pre | Hook::Post) && self.filter.is_ok() && shadow_has_it())
    }

    /// Whether its `pre` and `post` hooks run on this path.
    pub(crate) fn covers(&self, path: &str) -> bool {
        self.filter.as_ref().map_or(true, |filter| filter.program().manifest.covers(path))
    }

    pub(crate) fn reads_bodies(&self) -> bool {
        self.filter.as_ref().is_ok_and(|filter| filter.settings().grants.contains(&Grant::Body))
    }

    /// Drops a key from the filter's cache, or all keys that start with it.
    pub(crate) fn evict(&self, key: &str, is_prefix: bool) {
        self.filter.iter().for_each(|filter| filter.evict(key, is_prefix));
    }

    /// The failure of a hook whose decision the host cannot carry out.
    pub(crate) fn invalid_decision(&self, hook: Hook, cause: &str) -> Failure {
        Failure { filter: self.id.clone(), hook, fault: Fault::Reported(Error::invalid(cause)) }
    }
}
