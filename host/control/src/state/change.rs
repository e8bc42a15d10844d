//! The changes to the state. Each is written to the store, applied in memory, and then published to
//! requests.

use std::sync::Arc;

use oribi_catalog::{Consortium, EnvEntry, Module, ModuleDescriptor, ModuleId};
use oribi_store::{StoreError, Write};
use serde::Serialize;

use super::{
    Component, Instance, SigningKey, State,
    eureka::Catalog,
    publish::Dirty,
    records::{Job, TenantRecord, kind},
};
use crate::{
    addresses::ModulePorts,
    error::{ApiError, Result},
};

pub enum Change {
    PutModule(Arc<Module>),
    PutComponent(Box<Component>, Arc<[u8]>),
    /// A service as a module, and its instances.
    PutService(Arc<Module>, oribi_gateway::Instances),
    /// Removes a module, a Wasm filter or a service.
    DeleteModule(ModuleId),
    PutTenant(TenantRecord),
    DeleteTenant(String),
    /// A write to a filter's own stored data, which the state does not hold in memory.
    FilterState(Write),
    PutConsortium(Consortium),
    DeleteConsortium(String),
    PutInstance(String, Box<Instance>),
    DeleteInstance(String),
    PutEnv(String, EnvEntry),
    DeleteEnv(String),
    PutJob {
        tenant: String,
        job: Job,
    },
    DeleteJob {
        tenant: String,
        id: String,
    },
    NameNode(Option<String>),
    PutSigningKey(String),
    PutModulePorts(ModulePorts),
    PutEurekaCatalog(Catalog),
    PutEurekaModule(Arc<Module>),
    DeleteEurekaModule(ModuleId),
}

pub(super) const EUREKA_CATALOG: &str = "eureka";
pub const MODULE_PORTS: &str = "module-ports";
pub(super) const NODE_NAME: &str = "node-name";
pub(super) const SIGNING_KEY: &str = "signing-key";

fn put(kind: &'static str, key: impl ToString, body: &impl Serialize) -> Result<Write> {
    let body = serde_json::to_string(body).map_err(|error| ApiError::Failed(error.to_string()))?;
    Ok(Write::Put { kind, key: key.to_string(), body })
}

fn delete(kind: &'static str, key: impl ToString) -> Write {
    Write::Delete { kind, key: key.to_string() }
}

impl State {
    /// Makes all of the changes, durably and visibly to the next request, or none of them.
    pub async fn commit(&mut self, changes: impl IntoIterator<Item = Change>) -> Result<()> {
        let changes: Vec<_> = changes.into_iter().collect();
        let mut writes = Vec::new();
        for change in &changes {
            self.add_writes(change, &mut writes)?;
        }
        let write_lock = self.write_lock.take();
        if writes.is_empty() {
            return Ok(());
        }
        let write_lock = match write_lock {
            Some(write_lock) => write_lock,
            None if self.is_store_unreachable => return Err(StoreError::Down.into()),
            None => self.services.store.lock_documents().await?,
        };
        self.revision = write_lock.commit(self.revision, &writes).await?;
        for write in &writes {
            match write {
                Write::Put { kind, key, body } => self.fingerprints.update(kind, key, Some(body)),
                Write::Delete { kind, key } => self.fingerprints.update(kind, key, None),
                _ => {}
            }
        }

        let mut dirty = Dirty::default();
        for change in changes {
            self.apply(change, &mut dirty);
        }
        self.publish(&dirty);
        Ok(())
    }

    fn add_writes(&self, change: &Change, writes: &mut Vec<Write>) -> Result<()> {
        let write = match change {
            Change::PutModule(module) => {
                self.check_name_not_used_by_service(&module.id)?;
                put(kind::MODULE, &module.id, &**module as &ModuleDescriptor)?
            }
            Change::PutComponent(component, bytes) => {
                let id = &component.record.manifest.descriptor.id;
                self.check_name_not_used_by_service(id)?;
                writes.extend(self.bytes_only_used_by(id));
                writes.push(Write::PutComponent {
                    digest: component.record.digest.clone(),
                    bytes: bytes.clone(),
                });
                put(kind::COMPONENT, id, &component.record)?
            }
            Change::PutService(module, _) => put(kind::SERVICE, &module.id, &module.service())?,
            Change::DeleteModule(id) => {
                writes.extend(self.bytes_only_used_by(id));
                delete(self.kind_of(id), id)
            }
            Change::PutTenant(record) => {
                if record.eureka.is_some() {
                    self.check_for_eureka(&record.descriptor.id, record.enabled.iter())?;
                }
                put(kind::TENANT, &record.descriptor.id, record)?
            }
            Change::DeleteTenant(id) => {
                let jobs = self.jobs.get(id).into_iter().flat_map(|jobs| jobs.keys());
                writes.extend(jobs.map(|job| delete(kind::JOB, format!("{id}/{job}"))));
                writes.push(Write::PurgeFilterState { tenant: id.clone(), product: None });
                writes.push(Write::PurgeRecords { tenant: id.clone() });
                delete(kind::TENANT, id)
            }
            Change::PutConsortium(consortium) => put(kind::CONSORTIUM, &consortium.id, consortium)?,
            Change::DeleteConsortium(id) => delete(kind::CONSORTIUM, id),
            Change::FilterState(write) => write.clone(),
            Change::PutSigningKey(secret) => put(kind::SETTING, SIGNING_KEY, secret)?,
            Change::PutInstance(id, instance) if instance.is_stored => {
                put(kind::INSTANCE, id, &instance.record)?
            }
            Change::PutInstance(id, _) | Change::DeleteInstance(id) => delete(kind::INSTANCE, id),
            Change::PutEnv(name, entry) => put(kind::ENV, name, entry)?,
            Change::DeleteEnv(name) => delete(kind::ENV, name),
            Change::PutJob { tenant, job } => put(kind::JOB, format!("{tenant}/{}", job.id), job)?,
            Change::DeleteJob { tenant, id } => delete(kind::JOB, format!("{tenant}/{id}")),
            Change::NameNode(name) => put(kind::SETTING, NODE_NAME, name)?,
            Change::PutModulePorts(ports) => put(kind::SETTING, MODULE_PORTS, ports)?,
            Change::PutEurekaCatalog(catalog) => put(kind::SETTING, EUREKA_CATALOG, catalog)?,
            Change::PutEurekaModule(module) => {
                put(kind::EUREKA_MODULE, &module.id, &**module as &ModuleDescriptor)?
            }
            Change::DeleteEurekaModule(id) => delete(kind::EUREKA_MODULE, id),
        };
        writes.push(write);
        Ok(())
    }

    /// The kind of document in which the module with this id is stored.
    pub(super) fn kind_of(&self, id: &ModuleId) -> &'static str {
        match () {
            () if self.components.contains_key(id) => kind::COMPONENT,
            () if self.service_instances.contains_key(id) => kind::SERVICE,
            () => kind::MODULE,
        }
    }

    /// The write that deletes a filter's component bytes, unless another filter shares them. Two filters
    /// can have the same bytes with different manifest files.
    fn bytes_only_used_by(&self, id: &ModuleId) -> Option<Write> {
        let digest = &self.components.get(id)?.record.digest;
        let users =
            self.components.values().filter(|component| component.record.digest == *digest).count();
        (users == 1).then(|| Write::DeleteComponent { digest: digest.clone() })
    }

    /// Applies a change in memory, and marks in `dirty` what must be published again.
    pub(super) fn apply(&mut self, change: Change, dirty: &mut Dirty) {
        dirty.backends |= match change {
            Change::PutInstance(..) | Change::DeleteInstance(_) | Change::PutModulePorts(_) => true,
            Change::PutModule(_) | Change::DeleteModule(_) => self.backends.depend_on_modules(),
            _ => false,
        };
        dirty.consortia |= matches!(change, Change::PutConsortium(_) | Change::DeleteConsortium(_));
        match change {
            Change::PutModule(module) => {
                // A restore or an edit of a service can give an existing id a new descriptor.
                if self.registry.get(&module.id).is_some() {
                    dirty.tenants.extend(self.users_of(&module.id).map(Into::into));
                    self.publisher.routers.clear();
                }
                self.registry.insert(module);
            }
            Change::PutComponent(component, _) => {
                let descriptor = component.record.manifest.descriptor.clone();
                dirty.tenants.extend(self.users_of(&descriptor.id).map(Into::into));
                self.components.insert(descriptor.id.clone(), *component);
                self.registry.insert(Module::new(descriptor));
                self.publisher.routers.clear();
            }
            Change::PutService(module, instances) => {
                self.service_instances.insert(module.id.clone(), instances);
                dirty.backends = true;
                self.apply(Change::PutModule(module), dirty);
            }
            Change::DeleteModule(id) => {
                dirty.backends |= self.service_instances.remove(&id).is_some();
                self.registry.remove(&id);
                self.components.remove(&id);
                self.publisher.routers.clear();
            }
            Change::PutTenant(mut record) => {
                // Tenants share the registry's copy of each id, which saves most of a record's memory.
                let shared = |id| self.registry.get(id).map_or(id, |module| &module.id).clone();
                record.enabled = record.enabled.iter().map(shared).collect();
                let id = record.descriptor.id.clone();
                let bindings = self.tenants.remove(&id).map(|old| old.bindings).unwrap_or_default();
                self.tenants.insert(
                    id.clone(),
                    super::TenantState { record, modules: Default::default(), bindings },
                );
                dirty.tenants.insert(id);
            }
            Change::DeleteTenant(id) => {
                let bindings =
                    self.tenants.remove(&id).into_iter().flat_map(|it| it.bindings.into_values());
                bindings.for_each(|binding| binding.filter.iter().for_each(|it| it.close_store()));
                self.jobs.remove(&id);
                dirty.tenants.insert(id);
            }
            Change::PutSigningKey(secret) if self.signing_key != SigningKey::Given => {
                self.services.keys.replace(&secret);
                self.signing_key = SigningKey::Stored;
            }
            Change::FilterState(Write::PurgeFilterState { tenant, product: Some(product) }) => {
                let tenant = self.tenants.get(&tenant).filter(|it| !it.record.has(&product));
                let disabled = tenant.and_then(|tenant| tenant.bindings.get(&product));
                disabled.iter().flat_map(|it| &it.filter).for_each(|filter| filter.close_store());
            }
            Change::FilterState(_) | Change::PutSigningKey(_) => {}
            Change::PutConsortium(consortium) => {
                drop(self.consortia.insert(consortium.id.clone(), consortium.into()))
            }
            Change::DeleteConsortium(id) => drop(self.consortia.remove(&id)),
            Change::PutInstance(id, instance) => drop(self.instances.insert(id, *instance)),
            Change::DeleteInstance(id) => drop(self.instances.shift_remove(&id)),
            Change::PutEnv(name, entry) => drop(self.env.insert(name, entry)),
            Change::DeleteEnv(name) => drop(self.env.remove(&name)),
            Change::PutJob { tenant, job } => {
                drop(self.jobs.entry(tenant).or_default().insert(job.id.clone(), job))
            }
            Change::DeleteJob { tenant, id } => {
                drop(self.jobs.get_mut(&tenant).and_then(|jobs| jobs.shift_remove(&id)))
            }
            Change::NameNode(name) => self.node_name = name,
            Change::PutModulePorts(ports) => self.module_ports = ports,
            Change::PutEurekaCatalog(catalog) => self.put_eureka_catalog(catalog, dirty),
            Change::PutEurekaModule(module) => {
                self.put_eureka_module(module.id.clone(), Some(module), dirty)
            }
            Change::DeleteEurekaModule(id) => self.put_eureka_module(id, None, dirty),
        }
    }
}
