//! A tenant's choices for a filter, and the check that a component can run with them.

use oribi_catalog::{Grant, Grants, ModuleId};
use serde_json::Value;

use crate::{
    Fault, Limits, Program,
    engine::instance::Instance,
    text::{mask, one_line},
};

const MAX_CONFIG_BYTES: usize = 1 << 20;

/// A tenant's choices for a filter.
#[derive(Debug, Clone, PartialEq)]
pub struct Settings {
    pub config: Value,
    pub grants: Grants,
    pub limits: Limits,
}

#[derive(Debug, thiserror::Error)]
pub enum SetupError {
    #[error("{0}")]
    Config(String),
    #[error("grants: {filter} needs {}", quoted(.missing))]
    Grants { filter: ModuleId, missing: Vec<Grant> },
    #[error("limits.{0}: must be from 1 to {1}")]
    Limit(&'static str, u32),
    #[error("{0} failed on checking its config: {1}")]
    Check(ModuleId, Fault),
}

fn quoted(grants: &[Grant]) -> String {
    grants.iter().map(|grant| format!("`{grant}`")).collect::<Vec<_>>().join(", ")
}

impl Settings {
    /// Checks that `program` can run with these settings. This also runs the filter's own check of its
    /// config.
    pub async fn check(&self, program: &Program) -> Result<(), SetupError> {
        if let Some((name, max)) = self.limits.out_of_range() {
            return Err(SetupError::Limit(name, max));
        }
        if self.config.to_string().len() > MAX_CONFIG_BYTES {
            return Err(SetupError::Config(format!(
                "config: larger than the limit of {MAX_CONFIG_BYTES} bytes"
            )));
        }
        let missing =
            Vec::from_iter(program.grants_for(&self.config).difference(&self.grants).cloned());
        if !missing.is_empty() {
            return Err(SetupError::Grants { filter: program.id().clone(), missing });
        }
        program.config_schema.check(&self.config).map_err(SetupError::Config)?;
        let config = program.config_schema.for_guest(&self.config);
        let asked = async {
            let code = program.code.get().await?;
            Instance::for_inspection(code, config).await?.check_config(code).await
        };
        asked.await.map_err(|fault| SetupError::Check(program.id().clone(), fault))?.map_err(
            |cause| {
                let secrets = program.config_schema.secrets(&self.config);
                SetupError::Config(format!("config: {}", one_line(&mask(&cause, &secrets))))
            },
        )
    }
}
