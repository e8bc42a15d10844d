//! The file that `oribi apply` reads.

use std::{
    collections::BTreeMap,
    mem::take,
    path::{Path, PathBuf},
};

use oribi_catalog::{Consortium, Grants, InvalidService, ModuleRef, Service, TenantAddresses};
use oribi_gateway::{OnFailure, TenantLimits};
use oribi_sandbox::ChosenLimits;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};
use tempfile::TempDir;

use super::source::Source;
use crate::{
    error::{Error, Result, file_error},
    remote::services::read_text,
    variables,
};

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Declaration {
    descriptors: Vec<Source>,
    components: Vec<Source>,
    /// The paths of the files for `descriptors` and `components`, which [`Declaration::read`] fills in.
    #[serde(skip)]
    pub descriptor_files: Vec<PathBuf>,
    #[serde(skip)]
    pub component_files: Vec<PathBuf>,
    /// A temporary folder for the descriptors and components that are inline or pulled from a registry.
    #[serde(skip)]
    scratch: Option<TempDir>,
    pub services: BTreeMap<String, Service>,
    /// The URLs of each module's instances, by module id.
    pub instances: BTreeMap<String, Vec<String>>,
    pub tenants: BTreeMap<String, Tenant>,
    pub consortia: BTreeMap<String, Consortium>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Tenant {
    pub name: Option<String>,
    pub description: Option<String>,
    hosts: Vec<String>,
    prefixes: Vec<String>,
    /// The modules to enable. [`Declaration::read`] adds the tenant's services to this list.
    pub modules: Vec<ModuleRef>,
    pub services: Vec<String>,
    /// The tenant parameters for the modules' `_tenant` calls.
    pub parameters: Option<String>,
    pub limits: TenantLimits,
    /// The filters to enable, by name without a version.
    pub filters: BTreeMap<String, Filter>,
}

/// A filter's settings, as in the body of its `PUT`. There an absent field keeps its value, but here it
/// returns to its default.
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

impl Tenant {
    pub fn addresses(&self) -> TenantAddresses {
        TenantAddresses { hosts: self.hosts.clone(), prefixes: self.prefixes.clone() }
    }
}

impl Declaration {
    pub async fn read(file: &Path) -> Result<Self> {
        let mut declaration: Self = oribi_input::read_file(file).map_err(file_error(file))?;
        if declaration.is_empty() {
            // A failed export leaves an empty file, with which --prune would remove everything.
            return Err(file_error(file)("it declares nothing"));
        }
        let folder = file.parent().unwrap_or(Path::new(""));
        let (descriptors, components) =
            (take(&mut declaration.descriptors), take(&mut declaration.components));
        declaration.descriptor_files =
            declaration.files_of(descriptors, "descriptors", folder).await?;
        declaration.component_files =
            declaration.files_of(components, "components", folder).await?;
        for (name, service) in &mut declaration.services {
            let completed = complete(name, take(service), folder);
            *service =
                completed.map_err(|error| file_error(file)(format!("services.{name}.{error}")))?;
        }
        for tenant in declaration.tenants.values_mut() {
            tenant.modules.extend(tenant.services.iter().cloned().map(ModuleRef::Product));
            let configs = tenant.filters.values_mut().flat_map(|filter| filter.config.values_mut());
            configs.into_iter().try_for_each(variables::expand_all).map_err(file_error(file))?;
            tenant
                .parameters
                .iter_mut()
                .try_for_each(variables::expand)
                .map_err(file_error(file))?;
        }
        Ok(declaration)
    }

    fn is_empty(&self) -> bool {
        let Self { descriptors, components, services, instances, tenants, consortia, .. } = self;
        let sources = descriptors.len() + components.len();
        sources + services.len() + instances.len() + tenants.len() + consortia.len() == 0
    }

    async fn files_of(
        &mut self,
        sources: Vec<Source>,
        field: &str,
        folder: &Path,
    ) -> Result<Vec<PathBuf>> {
        let has_no_file =
            |it: &Source| matches!(it, Source::Inline(_)) || it.reference(folder).is_some();
        if self.scratch.is_none() && sources.iter().any(has_no_file) {
            self.scratch = Some(TempDir::new()?);
        }
        let scratch = self.scratch.as_ref().map_or(folder, TempDir::path);
        let mut files = Vec::new();
        for (index, source) in sources.into_iter().enumerate() {
            files.push(source.into_file(folder, scratch, &format!("{field}[{index}]")).await?);
        }
        Ok(files)
    }
}

/// Fills in a service's variables and the files that it names, and checks it as the gateway will.
fn complete(name: &str, mut service: Service, folder: &Path) -> Result<Service, InvalidService> {
    if !service.name.is_empty() && service.name != name {
        return Err(InvalidService::new("name", "differs from the table's"));
    }
    let mut urls = service.urls.iter_mut().chain(service.groups.values_mut().flatten());
    urls.try_for_each(variables::expand).map_err(|cause| InvalidService::new("urls", cause))?;
    // Each of these fields holds either the text itself, or the path of a file that has the text.
    let mut texts = Vec::new();
    if let Some(tls) = &mut service.tls {
        texts.push(("tls.roots", tls.roots.as_mut()));
        texts.push(("tls.certificate", tls.certificate.as_mut()));
        texts.push(("tls.key", tls.key.as_mut()));
    }
    if let Some(Value::String(text)) = &mut service.openapi {
        texts.push(("openapi", Some(text)));
    }
    for (field, text) in texts.into_iter().filter_map(|(field, text)| Some((field, text?))) {
        variables::expand(text).map_err(|cause| InvalidService::new(field, cause))?;
        if !text.contains(['\n', '{']) && !text.contains("-----") {
            // The value of `tls.key` may be a mistyped key and not a path, so the error does not quote
            // it.
            *text = read_text(&folder.join(&text)).map_err(|error| match error {
                Error::File { cause, .. } if field == "tls.key" => {
                    InvalidService::new(field, cause)
                }
                other => InvalidService::new(field, other),
            })?;
        }
    }
    let service = Service { name: name.into(), ..service }.checked()?;
    oribi_gateway::upstream::instances_of(&service).map(|_| service)
}
