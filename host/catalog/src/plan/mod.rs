//! Turns requests to enable or disable modules into an ordered plan, after which all of the tenant's
//! dependencies are met.

mod order;
mod resolver;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

pub use order::is_ready;
use resolver::Resolver;

use crate::{ModuleId, ModuleRef, ModuleSet, Registry, VersionFilter};

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Action {
    #[default]
    Enable,
    Disable,
    UpToDate,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Step {
    pub id: ModuleId,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub from: Option<ModuleId>,
    pub action: Action,
}

#[derive(Debug, Clone, Copy, Default)]
pub struct PlanOptions {
    pub versions: VersionFilter,
    /// Whether to enable modules again that are enabled already.
    pub reinstall: bool,
}

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum PlanError {
    #[error("{}", .0.join(". "))]
    Conflicts(Vec<String>),
    #[error("Some modules cannot be topological sorted: {0}")]
    Cycle(String),
    #[error("Dependency resolution not completing in {0} iterations")]
    Endless(usize),
}

pub fn plan(
    registry: &Registry,
    enabled: &ModuleSet,
    requests: &[(ModuleRef, Action)],
    options: PlanOptions,
) -> Result<Vec<Step>, PlanError> {
    let steps = Resolver::new(registry, enabled, options).resolve(requests)?;
    order::sort(steps, registry, enabled)
}

/// Checks that a set of modules has no missing, incompatible or duplicate interface.
pub fn check_enabled(modules: &ModuleSet) -> Result<(), PlanError> {
    let conflicts = resolver::conflicts(modules);
    if conflicts.is_empty() {
        Ok(())
    } else {
        Err(PlanError::Conflicts(conflicts.iter().map(ToString::to_string).collect()))
    }
}
