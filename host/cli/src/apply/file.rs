//! The file that `oribi apply` reads.

use std::{
    collections::BTreeMap,
    path::{Path, PathBuf},
};

use oribi_catalog::{Consortium, Grants, ModuleRef};
use oribi_gateway::{OnFailure, TenantLimits};
use oribi_sandbox::ChosenLimits;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use crate::{
    error::{Result, about},
    variables,
};

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Declaration {
    pub descriptors: Vec<PathBuf>,
    pub components: Vec<PathBuf>,
    /// URLs, by module id.
    pub instances: BTreeMap<String, Vec<String>>,
    pub tenants: BTreeMap<String, Tenant>,
    pub consortia: BTreeMap<String, Consortium>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Tenant {
    pub name: Option<String>,
    pub description: Option<String>,
    pub modules: Vec<ModuleRef>,
    /// For the modules' `_tenant` calls.
    pub parameters: Option<String>,
    pub limits: TenantLimits,
    /// By product.
    pub filters: BTreeMap<String, Filter>,
}

/// The body of a filter's `PUT`. Unlike there, what is absent returns to its default.
#[derive(Default, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Filter {
    pub version: Option<String>,
    pub config: Map<String, Value>,
    pub grants: Grants,
    pub limits: ChosenLimits,
    pub level: Option<String>,
    pub on_failure: Option<OnFailure>,
    pub shadow: Option<String>,
}

impl Declaration {
    pub fn read(file: &Path) -> Result<Self> {
        let mut declaration: Self = oribi_input::read_file(file).map_err(about(file))?;
        if declaration.is_empty() {
            // A failed export leaves such a file, and --prune would take it at its word.
            return Err(about(file)("it declares nothing"));
        }
        let folder = file.parent().unwrap_or(Path::new(""));
        for path in declaration.descriptors.iter_mut().chain(&mut declaration.components) {
            *path = folder.join(&path);
        }
        for tenant in declaration.tenants.values_mut() {
            let configs = tenant.filters.values_mut().flat_map(|filter| filter.config.values_mut());
            configs.into_iter().try_for_each(variables::expand_all).map_err(about(file))?;
            tenant.parameters.iter_mut().try_for_each(variables::expand).map_err(about(file))?;
        }
        Ok(declaration)
    }

    fn is_empty(&self) -> bool {
        let Self { descriptors, components, instances, tenants, consortia } = self;
        descriptors.len() + components.len() + instances.len() + tenants.len() + consortia.len()
            == 0
    }
}
