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
    /// Its default level, which orders it among the filters of a hook.
    pub level: Option<String>,
    /// The paths on which `pre` and `post` run. Without this field they run on all paths.
    pub paths: Option<Vec<Pattern>>,
    /// Paths whose `{tenant}` segment names the tenant, provided that the tenant has this filter.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub tenant_paths: Vec<Pattern>,
    /// Paths on which `Authorization` and cookies belong to the filter, and CORS allows no credentials.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub public_paths: Vec<Pattern>,
    /// Whether its `pre` or `post` hook decides who gets in, and so must never be skipped.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub guard: bool,
    /// Request headers that hold its credentials. Other filters need a grant to see them, and no
    /// module gets them.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub credential_headers: Vec<String>,
}

impl Manifest {
    /// How many leading segments of a path are searched for a tenant's name.
    pub const MAX_TENANT_SEGMENT: usize = 8;

    /// The declared grants, and those that its patterns and `modulePermissions` imply.
    pub fn declared_grants(&self) -> Grants {
        let permissions =
            self.descriptor.handlers().flat_map(|handler| list(&handler.module_permissions));
        let of_patterns =
            [(&self.tenant_paths, Grant::Identify), (&self.public_paths, Grant::Credentials)];
        let of_patterns = of_patterns
            .into_iter()
            .filter(|(patterns, _)| !patterns.is_empty())
            .map(|(_, grant)| grant);
        self.grants
            .iter()
            .cloned()
            .chain(of_patterns)
            .chain(permissions.cloned().map(Grant::CallWith))
            .collect()
    }

    /// Whether the filter's `pre` and `post` hooks run on this path.
    pub fn covers(&self, path: &str) -> bool {
        self.paths
            .as_ref()
            .is_none_or(|patterns| patterns.iter().any(|pattern| pattern.matches(path)))
    }
}
