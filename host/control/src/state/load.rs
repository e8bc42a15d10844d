//! Builds the state from what is inside the binary, and from the store.

use std::{collections::BTreeSet, sync::Arc};

use oribi_catalog::{Module, SUPERTENANT};
use oribi_sandbox::{Keys, Program, Runtime};

use super::{
    Backends, Change, Component, SigningKey, State,
    publish::{Dirty, Publisher},
    records::{TenantDescriptor, TenantRecord},
};
use crate::{Native, StartError, TrustedKeys, api};

fn other(error: impl ToString) -> StartError {
    StartError::Other(error.to_string())
}

impl State {
    pub async fn load(
        runtime: Arc<Runtime>,
        trusted_keys: Arc<TrustedKeys>,
        publisher: Publisher,
        backends: Backends,
        natives: Vec<Native>,
        signing_key: SigningKey,
    ) -> Result<Self, StartError> {
        let services = publisher.current.load().services.clone();
        let built_in = Module::new(api::descriptor().map_err(other)?);
        let natives = natives.into_iter().map(|(descriptor, _)| Module::new(descriptor));
        let mut state = Self {
            services,
            runtime,
            trusted_keys,
            control: Default::default(),
            revision: 0,
            write_lock: None,
            is_store_unreachable: false,
            fingerprints: Default::default(),
            signing_key,
            registry: natives.chain([built_in.clone()]).collect(),
            components: Default::default(),
            service_instances: Default::default(),
            tenants: Default::default(),
            consortia: Default::default(),
            instances: Default::default(),
            env: Default::default(),
            jobs: Default::default(),
            node_name: None,
            unannounced: Default::default(),
            eureka: Default::default(),
            module_ports: Default::default(),
            backends,
            publisher,
        };
        state.publish_managers();
        state.add_bundled().await?;
        // Most documents are read before the write lock is taken, so that other nodes wait only for the
        // rest.
        state.catch_up().await?;
        if state.services.store.is_shared() {
            state.write_lock = Some(state.services.store.lock_documents().await?);
            state.catch_up().await?;
        }
        let changes = state.first_changes(&built_in)?;
        state.commit(changes).await.map_err(other)?;
        let digests = state.components.values().map(|component| component.record.digest.as_str());
        state.runtime.keep_only(digests);
        Ok(state)
    }

    async fn add_bundled(&mut self) -> Result<(), StartError> {
        let loads = oribi_bundled::with_digests()
            .map(|(component, digest)| Program::load_bundled(&self.runtime, component, digest));
        for program in futures_util::future::try_join_all(loads).await? {
            self.apply(
                Change::PutComponent(Component::new(program, None).into(), Arc::new([])),
                &mut Dirty::default(),
            );
        }
        Ok(())
    }

    /// The changes to commit at startup: what a new store lacks, and the tenants whose built-in modules
    /// this binary has upgraded.
    fn first_changes(&self, built_in: &Module) -> Result<Vec<Change>, StartError> {
        let unannounced: BTreeSet<_> = self.unannounced.iter().map(|(tenant, _)| tenant).collect();
        let unannounced = unannounced.into_iter().filter_map(|tenant| self.tenants.get(tenant));
        let mut changes: Vec<_> =
            unannounced.map(|tenant| Change::PutTenant(tenant.record.clone())).collect();
        if self.signing_key == SigningKey::Missing {
            changes.push(Change::PutSigningKey(
                Keys::generate_secret().map_err(|error| other(error.message))?,
            ));
        }
        if !self.tenants.contains_key(SUPERTENANT) {
            let descriptor = TenantDescriptor {
                id: SUPERTENANT.into(),
                name: Some(SUPERTENANT.into()),
                description: Some("Okapi built-in super tenant".into()),
            };
            changes.push(Change::PutTenant(TenantRecord {
                descriptor,
                enabled: [built_in.id.clone()].into(),
                ..Default::default()
            }));
        }
        Ok(changes)
    }
}
