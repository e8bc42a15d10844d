//! Compares what all tenants share with an apply file: descriptors, components and instances.

use std::{collections::BTreeMap, path::Path};

use oribi_catalog::{Grants, Hook, Manifest, ModuleDescriptor, ModuleId, ModuleRef};
use oribi_control::Signatures;
use oribi_harness::Component;
use serde::Deserialize;
use serde_json::{Value, json};
use tokio::sync::OnceCell;

use super::{
    change::{Change, Kind, Operation},
    file::Declaration,
};
use crate::{
    client::{Client, percent_encoded},
    component_files::read_signatures,
    error::{Error, Result, file_error},
    remote::eureka::EurekaState,
    remote::modules::{instance_path, new_instance, read_descriptor},
};

/// The registry as it will be once the file's descriptors and components are in it.
pub struct Registry<'a> {
    client: &'a Client,
    /// A descriptor is fetched when it is first needed.
    modules: BTreeMap<ModuleId, OnceCell<ModuleDescriptor>>,
    components: BTreeMap<String, ComponentInfo>,
    pub eureka: EurekaState,
}

/// A component, as `/_/filters` lists it. A file that failed to load has no id.
#[derive(Default, Deserialize)]
#[serde(default)]
struct ComponentInfo {
    id: String,
    digest: String,
    hooks: Vec<Hook>,
    guard: bool,
    grants: Grants,
    signatures: Option<Signatures>,
}

impl<'a> Registry<'a> {
    pub async fn compare(client: &'a Client, wanted: &Declaration) -> Result<(Self, Vec<Change>)> {
        let listed: Vec<ModuleDescriptor> = client.read("/_/proxy/modules").await?;
        let filters: Vec<ComponentInfo> = client.read("/_/filters").await?;
        let components = filters.into_iter().map(|known| (known.id.clone(), known)).collect();
        let modules = listed.into_iter().map(|module| (module.id, OnceCell::new())).collect();
        let (mut registry, mut changes) = (
            Self { client, modules, components, eureka: EurekaState::read(client).await? },
            Vec::new(),
        );
        for file in &wanted.descriptor_files {
            changes.extend(registry.add_descriptor(file).await?);
        }
        for file in &wanted.component_files {
            // Loading a component blocks on the harness's own Tokio runtime.
            changes.extend(tokio::task::block_in_place(|| registry.add_component(file))?);
        }
        Ok((registry, changes))
    }

    async fn add_descriptor(&mut self, file: &Path) -> Result<Option<Change>> {
        let descriptor = read_descriptor(file)?;
        let id = descriptor.id.clone();
        if self.modules.contains_key(&id) {
            let is_same = *self.descriptor(&id).await? == descriptor;
            return if is_same { Ok(None) } else { Err(id_conflict(file, &id)) };
        }
        // Installs check dependencies, so the order of the files does not matter.
        let operation =
            Operation::Send("POST", "/_/proxy/modules?check=false".into(), json!(descriptor));
        self.modules.insert(id.clone(), descriptor.into());
        Ok(Some(Change { kind: Kind::Add, subject: format!("module {id}"), operation }))
    }

    fn add_component(&mut self, file: &Path) -> Result<Option<Change>> {
        let component = Component::from_file(file)?;
        let Manifest { descriptor, guard, .. } =
            serde_json::from_value(json!(component.manifest())).map_err(file_error(file))?;
        let (id, signatures) = (descriptor.id.clone(), read_signatures(file)?);
        if self.modules.contains_key(&id) {
            let known =
                self.components.get(id.as_str()).filter(|it| it.digest == component.digest());
            let known = known.ok_or_else(|| id_conflict(file, &id))?;
            return Ok((!Signatures::are_among(signatures.as_ref(), known.signatures.as_ref()))
                .then(|| Change {
                    kind: Kind::Change,
                    subject: format!("filter {id}: signatures"),
                    operation: Operation::Upload(file.into()),
                }));
        }
        let known = ComponentInfo {
            id: id.to_string(),
            digest: component.digest().into(),
            hooks: component.hooks().into(),
            guard,
            grants: Grants::new(),
            signatures,
        };
        self.components.insert(id.to_string(), known);
        self.modules.insert(id.clone(), descriptor.into());
        Ok(Some(Change {
            kind: Kind::Add,
            subject: format!("filter {id}"),
            operation: Operation::Upload(file.into()),
        }))
    }

    /// Adds a service that the gateway does not have yet, so that the file's tenants can name it.
    pub fn add_service(&mut self, service: &ModuleDescriptor) -> Result<()> {
        let name = service.id.product();
        if let Some(other) = self.modules.keys().find(|id| id.product() == name) {
            return Err(Error::Usage(format!(
                "services.{name}: that is the name of the module {other}"
            )));
        }
        self.modules.insert(service.id.clone(), service.clone().into());
        Ok(())
    }

    pub fn is_component(&self, id: &ModuleId) -> bool {
        self.components.contains_key(id.as_str())
    }

    /// The grants that a filter holds without being given them.
    pub fn implied_grants(&self, id: &ModuleId) -> Grants {
        let bundled = self.components.get(id.as_str()).filter(|_| id.is_bundled());
        bundled.map(|known| known.grants.clone()).unwrap_or_default()
    }

    pub fn is_auth(&self, module: &ModuleDescriptor) -> bool {
        let component = self.components.get(module.id.as_str());
        component.is_some_and(|known| known.hooks.iter().any(|hook| hook.is_auth()))
            || module.auth_filter().is_some()
    }

    pub fn is_guard(&self, module: &ModuleDescriptor) -> bool {
        self.components.get(module.id.as_str()).is_some_and(|known| known.guard)
    }

    /// The newest module of that name.
    pub fn find(&self, name: &ModuleRef) -> Result<&ModuleId> {
        let unknown = || Error::Usage(format!("{name} is neither registered nor in the file"));
        self.modules.keys().rfind(|id| name.names(id)).ok_or_else(unknown)
    }

    pub async fn descriptor(&self, id: &ModuleId) -> Result<&ModuleDescriptor> {
        let unknown =
            || Error::Request(format!("{id} was registered while the file was being compared"));
        let path = format!("/_/proxy/modules/{}", percent_encoded(id.as_str()));
        self.modules.get(id).ok_or_else(unknown)?.get_or_try_init(|| self.client.read(&path)).await
    }
}

fn id_conflict(file: &Path, id: &ModuleId) -> Error {
    file_error(file)(format!("{id} is registered with other contents. Raise its version"))
}

/// Returns the changes that add instances, and then those that remove instances.
pub async fn compare_instances(
    client: &Client,
    registry: &Registry<'_>,
    wanted: &Declaration,
) -> Result<(Vec<Change>, Vec<Change>)> {
    let records: Vec<Value> = client.read("/_/discovery/modules").await?;
    // Instances that the gateway has launched have a launch descriptor, and `apply` leaves them alone.
    let registered = records.iter().filter(|record| record["descriptor"].is_null());
    let mut unwanted: Vec<_> = registered
        .map(|record| {
            ["srvcId", "url", "instId"].map(|name| record[name].as_str().unwrap_or_default())
        })
        .collect();
    let mut added = Vec::new();
    for (module, urls) in &wanted.instances {
        let id = module.parse().map_err(|_| {
            Error::Usage(format!("instances: {module:?} is no module id with a version"))
        })?;
        if !registry.eureka.has_module(module) {
            registry.find(&ModuleRef::Exact(id))?;
        }
        for url in urls {
            match unwanted.iter().position(|record| record[..2] == [module, url]) {
                Some(index) => _ = unwanted.remove(index),
                None => added.push(Change {
                    kind: Kind::Add,
                    subject: format!("instance {url} of {module}"),
                    operation: Operation::Send(
                        "POST",
                        "/_/discovery/modules".into(),
                        new_instance(module, url),
                    ),
                }),
            }
        }
    }
    let removal = |[module, url, id]: [&str; 3]| {
        Change::removal(format!("instance {url} of {module}"), instance_path(module, id))
    };
    Ok((added, unwanted.into_iter().map(removal).collect()))
}
