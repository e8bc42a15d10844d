//! Reads from the store what this node has not applied yet: at startup, and after another node's commit.

use std::sync::Arc;

use oribi_catalog::Module;
use oribi_sandbox::Eviction;
use oribi_store::{Document, Store};
use serde::de::DeserializeOwned;

use super::{
    Change, Component, Instance, State,
    change::{EUREKA_CATALOG, MODULE_PORTS, NODE_NAME, SIGNING_KEY},
    publish::Dirty,
    records::{ComponentRecord, Deployment, Job, TenantRecord, kind},
    services::stored_service,
};
use crate::StartError;

fn parse<T: DeserializeOwned>(document: &Document, json: &str) -> Result<T, StartError> {
    serde_json::from_str(json).map_err(|error| StartError::Record {
        kind: document.kind.clone(),
        key: document.key.clone(),
        cause: error.to_string(),
    })
}

/// The order in which changes are applied. A module is deleted before another takes its id, and modules
/// are added before the tenants that enable them.
fn rank(change: &Change) -> (u8, &str) {
    match change {
        Change::DeleteModule(_) => (0, ""),
        Change::PutTenant(_) => (2, ""),
        Change::PutJob { job, .. } => (3, &job.start_date),
        _ => (1, ""),
    }
}

fn newest(documents: &[Document]) -> Option<i64> {
    documents.iter().map(|document| document.revision).max()
}

impl State {
    /// Applies the documents that have changed since this node's revision.
    pub async fn catch_up(&mut self) -> Result<(), StartError> {
        let documents = self.services.store.changes_since(self.revision).await?;
        match newest(&documents) {
            Some(newest) => self.apply_documents(documents, newest).await,
            None => Ok(()),
        }
    }

    /// Like [`Self::catch_up`], but compares every document, because the store may have lost commits.
    pub async fn compare_with_store(&mut self) -> Result<(), StartError> {
        let all = self.services.store.changes_since(0).await?;
        let newest = newest(&all).ok_or_else(|| StartError::Other("the store is empty".into()))?;
        self.apply_documents(self.fingerprints.differences(all), newest).await
    }

    async fn apply_documents(
        &mut self,
        mut documents: Vec<Document>,
        newest: i64,
    ) -> Result<(), StartError> {
        documents.sort_by(|a, b| (a.revision, &a.key).cmp(&(b.revision, &b.key)));
        let mut changes = Vec::new();
        for document in &documents {
            changes.extend(self.change_for(document).await?);
        }
        changes.sort_by(|a, b| rank(a).cmp(&rank(b)));
        let mut dirty = Dirty::default();
        for change in changes {
            let change = match change {
                Change::PutTenant(record) => Change::PutTenant(self.use_current_built_ins(record)?),
                other => other,
            };
            if let (Change::PutComponent(component, _), Some(control)) =
                (&change, self.control.upgrade())
                && component.is_compiling
            {
                tokio::spawn(control.load_in_background(component.record.clone()));
            }
            self.apply(change, &mut dirty);
        }
        documents.iter().for_each(|document| {
            self.fingerprints.update(&document.kind, &document.key, document.body.as_deref())
        });
        self.revision = newest;
        self.publish(&dirty);
        if documents.iter().any(|document| document.kind == Store::REPLACED) {
            self.current().load().evict(&Eviction::Everything);
        }
        Ok(())
    }

    async fn change_for(&self, document: &Document) -> Result<Option<Change>, StartError> {
        let key = document.key.clone();
        let job_key = || {
            key.rsplit_once('/')
                .map(|(tenant, id)| (tenant.to_owned(), id.to_owned()))
                .unwrap_or_default()
        };
        let Some(body) = &document.body else {
            return Ok(match document.kind.as_str() {
                // The id may have passed from a module of one kind to one of another.
                kind::MODULE | kind::COMPONENT | kind::SERVICE => key
                    .parse()
                    .ok()
                    .filter(|id| self.kind_of(id) == document.kind)
                    .map(Change::DeleteModule),
                kind::TENANT => Some(Change::DeleteTenant(key)),
                kind::CONSORTIUM => Some(Change::DeleteConsortium(key)),
                kind::INSTANCE => Some(Change::DeleteInstance(key)),
                kind::ENV => Some(Change::DeleteEnv(key)),
                kind::EUREKA_MODULE => key.parse().ok().map(Change::DeleteEurekaModule),
                // Only a restore removes a setting.
                kind::SETTING if key == EUREKA_CATALOG => {
                    Some(Change::PutEurekaCatalog(Default::default()))
                }
                kind::SETTING if key == MODULE_PORTS => {
                    Some(Change::PutModulePorts(Default::default()))
                }
                kind::JOB => Some(job_key()).map(|(tenant, id)| Change::DeleteJob { tenant, id }),
                _ => None,
            });
        };
        Ok(Some(match (document.kind.as_str(), key.as_str()) {
            (kind::MODULE, _) => Change::PutModule(Module::new(parse(document, body)?)),
            (kind::COMPONENT, _) => Change::PutComponent(
                self.component_for(parse(document, body)?).await?.into(),
                Arc::new([]),
            ),
            (kind::SERVICE, _) => return Ok(stored_service(parse(document, body)?)),
            (kind::TENANT, _) => Change::PutTenant(parse(document, body)?),
            (kind::CONSORTIUM, _) => Change::PutConsortium(parse(document, body)?),
            (kind::INSTANCE, _) => {
                Change::PutInstance(key, self.stored_instance(parse(document, body)?).into())
            }
            (kind::ENV, _) => Change::PutEnv(key, parse(document, body)?),
            (kind::JOB, _) => {
                Change::PutJob { tenant: job_key().0, job: parse::<Job>(document, body)? }
            }
            (kind::SETTING, NODE_NAME) => Change::NameNode(parse(document, body)?),
            (kind::SETTING, SIGNING_KEY) => Change::PutSigningKey(parse(document, body)?),
            (kind::SETTING, MODULE_PORTS) => Change::PutModulePorts(parse(document, body)?),
            (kind::SETTING, EUREKA_CATALOG) => Change::PutEurekaCatalog(parse(document, body)?),
            (kind::EUREKA_MODULE, _) => {
                Change::PutEurekaModule(Module::new(parse(document, body)?))
            }
            _ => return Ok(None),
        }))
    }

    /// A running node compiles a new filter in the background, so that no other change waits for it.
    async fn component_for(&self, record: ComponentRecord) -> Result<Component, StartError> {
        let known = self.components.get(&record.manifest.descriptor.id);
        let known = known.filter(|known| known.record.has_same_contents(&record));
        Ok(match (known.map(|known| &known.program), self.control.strong_count()) {
            (Some(Ok(program)), _) => Component::new(program.clone(), record.signatures),
            (_, 0) => {
                Component::load(&self.services.store, &self.runtime, &self.trusted_keys, record)
                    .await?
            }
            _ => Component::compiling(record),
        })
    }

    /// Replaces a placeholder with its compiled component, unless the filter has changed in the meantime.
    pub fn finish_loading(&mut self, component: Component) {
        let kept = self.components.get(&component.record.manifest.descriptor.id);
        if kept.is_some_and(|kept| kept.is_compiling && kept.record == component.record) {
            let mut dirty = Dirty::default();
            self.apply(Change::PutComponent(component.into(), Arc::new([])), &mut dirty);
            self.publish(&dirty);
        }
    }

    /// Gives a tenant this binary's versions of the built-in and bundled modules.
    fn use_current_built_ins(
        &mut self,
        mut record: TenantRecord,
    ) -> Result<TenantRecord, StartError> {
        let tenant = record.descriptor.id.clone();
        let gone: Vec<_> =
            record.enabled.iter().filter(|id| self.registry.get(id).is_none()).cloned().collect();
        for old in gone {
            let new =
                self.registry.newest_first(old.product()).next().filter(|_| old.is_reserved());
            let new = new
                .ok_or_else(|| StartError::MissingModule(tenant.clone(), old.clone()))?
                .id
                .clone();
            record.enabled.remove(&old);
            record.enabled.insert(new.clone());
            self.unannounced.insert((tenant.clone(), new));
        }
        Ok(record)
    }

    /// An instance that a single node launched ended with that node, so it has no endpoint until it is
    /// launched again. The nodes of a cluster launch nothing.
    fn stored_instance(&self, record: Deployment) -> Instance {
        let url = record
            .url
            .as_ref()
            .filter(|_| record.node_id.is_none() || self.services.store.is_shared());
        Instance {
            endpoint: url.and_then(|url| url.parse().ok()).map(Arc::new),
            record,
            is_stored: true,
        }
    }
}
