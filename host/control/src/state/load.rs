//! Builds the state from the store and from what is inside the binary.

use std::sync::Arc;

use oribi_catalog::{Module, SUPERTENANT};
use oribi_sandbox::{Keys, ManifestSource, Program, Runtime, Services};
use oribi_store::{Store, Write};
use serde::de::DeserializeOwned;

use super::{
    Change, Component, Instance, State,
    change::NODE_NAME,
    publish::{Publisher, Touched},
    records::{
        ComponentRecord, Deployment, Job, Stage, TenantDescriptor, TenantRecord, kind, timestamp,
    },
};
use crate::{Native, StartError, api, timers::TimerSettings};

const SIGNING_KEY: &str = "signing-key";
const INTERRUPTED: &str = "The gateway stopped before this step ended. Run the install again.";

async fn read<T: DeserializeOwned>(
    store: &Store,
    kind: &'static str,
) -> Result<Vec<(String, T)>, StartError> {
    let parse = |(key, body): (String, String)| match serde_json::from_str(&body) {
        Ok(record) => Ok((key, record)),
        Err(error) => Err(StartError::Record { kind, key, cause: error.to_string() }),
    };
    store.documents(kind).await?.into_iter().map(parse).collect()
}

async fn setting(store: &Store, name: &str) -> Result<Option<String>, StartError> {
    Ok(read::<Option<String>>(store, kind::SETTING)
        .await?
        .into_iter()
        .find(|(key, _)| key == name)
        .and_then(|(_, value)| value))
}

fn other(error: impl ToString) -> StartError {
    StartError::Other(error.to_string())
}

/// The key that is generated on first start.
pub async fn stored_signing_key(store: &Store) -> Result<String, StartError> {
    if let Some(secret) = setting(store, SIGNING_KEY).await? {
        return Ok(secret);
    }
    let secret = Keys::generate_secret().map_err(|error| other(error.message))?;
    let body = serde_json::Value::from(&*secret).to_string();
    store.commit(&[Write::Put { kind: kind::SETTING, key: SIGNING_KEY.into(), body }]).await?;
    Ok(secret)
}

impl State {
    pub async fn load(
        services: Arc<Services>,
        runtime: &Arc<Runtime>,
        gateway: oribi_gateway::Settings,
        timers: TimerSettings,
        natives: Vec<Native>,
    ) -> Result<Self, StartError> {
        let store = &services.store.clone();
        let handlers =
            natives.iter().map(|(descriptor, module)| (descriptor.id.clone(), module.clone()));
        let publisher = Publisher::new(gateway, timers, services.clone(), handlers.collect());
        let mut state = Self {
            services,
            registry: read(store, kind::MODULE)
                .await?
                .into_iter()
                .map(|(_, descriptor)| Module::new(descriptor))
                .collect(),
            components: Default::default(),
            tenants: Default::default(),
            consortia: read(store, kind::CONSORTIUM).await?.into_iter().collect(),
            instances: read(store, kind::INSTANCE)
                .await?
                .into_iter()
                .map(|(id, record)| (id, stored_instance(record)))
                .collect(),
            env: read(store, kind::ENV).await?.into_iter().collect(),
            jobs: Default::default(),
            node_name: setting(store, NODE_NAME).await?,
            moved: Vec::new(),
            publisher,
        };
        let built_in = Module::new(api::descriptor().map_err(other)?);
        state.registry.insert(built_in.clone());
        for (descriptor, _) in natives {
            state.registry.insert(Module::new(descriptor));
        }
        state.load_components(store, runtime).await?;

        let mut touched = Touched { instances: true, consortia: true, ..Touched::default() };
        let mut changes = Vec::new();
        for (_, record) in read::<TenantRecord>(store, kind::TENANT).await? {
            let record = state.follow_the_binary(record, &mut changes)?;
            state.apply(Change::PutTenant(record), &mut touched);
        }
        if !state.tenants.contains_key(SUPERTENANT) {
            let name = Some(SUPERTENANT.to_owned());
            let descriptor = TenantDescriptor {
                id: SUPERTENANT.into(),
                name,
                description: Some("Okapi built-in super tenant".into()),
            };
            changes.push(Change::PutTenant(TenantRecord {
                descriptor,
                enabled: [built_in.id.clone()].into(),
                ..Default::default()
            }));
        }
        state.load_jobs(store, &mut changes).await?;
        state.publish(&touched);
        state.commit(changes).await.map_err(other)?;
        Ok(state)
    }

    async fn load_components(
        &mut self,
        store: &Store,
        runtime: &Arc<Runtime>,
    ) -> Result<(), StartError> {
        let load_bundled = |bytes: &[u8]| {
            Program::load(runtime, bytes.into(), ManifestSource::Component { fallback: None })
        };
        let bundled =
            futures_util::future::try_join_all(oribi_bundled::ALL.map(load_bundled)).await?;
        let mut components: Vec<_> = bundled.into_iter().map(Component::new).collect();

        for (id, record) in read::<ComponentRecord>(store, kind::COMPONENT).await? {
            let program = match store.component(&record.digest).await? {
                Some(bytes) if oribi_sandbox::digest(&bytes) == record.digest => {
                    let manifest = ManifestSource::Known(Box::new(record.manifest.clone()));
                    Program::load(runtime, bytes.into(), manifest)
                        .await
                        .map_err(|error| error.to_string())
                }
                _ => Err("Its stored bytes are missing or damaged. Upload it again.".into()),
            };
            if let Err(cause) = &program {
                tracing::error!(
                    "the filter {id} does not load, so requests that need it will fail: {cause}"
                );
            }
            components.push(Component { record, program });
        }
        for component in components {
            self.apply(
                Change::PutComponent(component.into(), Arc::new([])),
                &mut Touched::default(),
            );
        }
        Ok(())
    }

    /// Moves a tenant to this binary's versions of the built-in and bundled modules.
    fn follow_the_binary(
        &mut self,
        mut record: TenantRecord,
        changes: &mut Vec<Change>,
    ) -> Result<TenantRecord, StartError> {
        let tenant = record.descriptor.id.clone();
        let gone: Vec<_> =
            record.enabled.iter().filter(|id| self.registry.get(id).is_none()).cloned().collect();
        for old in &gone {
            let new =
                self.registry.newest_first(old.product()).next().filter(|_| api::is_reserved(old));
            let new = new
                .ok_or_else(|| StartError::MissingModule(tenant.clone(), old.clone()))?
                .id
                .clone();
            record.enabled.remove(old);
            record.enabled.insert(new.clone());
            self.moved.push((tenant.clone(), new));
        }
        if !gone.is_empty() {
            changes.push(Change::PutTenant(record.clone()));
        }
        Ok(record)
    }

    async fn load_jobs(
        &mut self,
        store: &Store,
        changes: &mut Vec<Change>,
    ) -> Result<(), StartError> {
        let mut jobs = read::<Job>(store, kind::JOB).await?;
        jobs.sort_by(|(_, a), (_, b)| a.start_date.cmp(&b.start_date));
        for (key, mut job) in jobs {
            let tenant = key.rsplit_once('/').map_or(&*key, |(tenant, _)| tenant).to_owned();
            if !job.complete {
                (job.complete, job.end_date) = (true, Some(timestamp()));
                for step in job.modules.iter_mut().filter(|step| step.stage != Stage::Done) {
                    step.message.get_or_insert_with(|| INTERRUPTED.into());
                }
                changes.push(Change::PutJob { tenant: tenant.clone(), job: job.clone() });
            }
            self.apply(Change::PutJob { tenant, job }, &mut Touched::default());
        }
        Ok(())
    }
}

fn stored_instance(record: Deployment) -> Instance {
    let url = record.url.as_ref().filter(|_| record.node_id.is_none());
    Instance {
        endpoint: url.and_then(|url| url.parse().ok()).map(Arc::new),
        record,
        is_stored: true,
    }
}
