//! What a Wasm filter says about itself.

use serde::{Deserialize, Serialize};
use serde_json::Value;
use serde_with::skip_serializing_none;

use crate::{Grant, Grants, ModuleDescriptor, Pattern, list};

#[skip_serializing_none]
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Manifest {
    pub descriptor: ModuleDescriptor,
    /// A JSON Schema. Without one the filter takes no config.
    pub config_schema: Option<Value>,
    /// The grants that it cannot run without, besides those of its hooks.
    #[serde(default)]
    pub grants: Grants,
    /// Its default place among the filters of a hook.
    pub level: Option<String>,
    /// The paths on which `pre` and `post` run. Without any, all.
    pub paths: Option<Vec<Pattern>>,
}

impl Manifest {
    /// The declared grants, and one `call` grant for each of the descriptor's `modulePermissions`.
    pub fn declared_grants(&self) -> Grants {
        let permissions =
            self.descriptor.handlers().flat_map(|handler| list(&handler.module_permissions));
        self.grants.iter().cloned().chain(permissions.cloned().map(Grant::CallWith)).collect()
    }

    pub fn covers(&self, path: &str) -> bool {
        self.paths
            .as_ref()
            .is_none_or(|patterns| patterns.iter().any(|pattern| pattern.matches(path)))
    }
}
