//! What `--proxy` and `--filter` set up: one service, and its filters, in the tenant `default`.
//!
//! The flags decide the service's URL and which of their filters are enabled. Whatever else has been
//! set through the admin API stays as it is.

use std::{collections::BTreeSet, fmt::Display, path::PathBuf, sync::Arc};

use oribi_catalog::{Grants, Module, ModuleSet, Service, check_enabled, check_ties};
use oribi_sandbox::{ChosenLimits, Program};
use serde::Deserialize;
use serde_json::Value;

use crate::{
    Control, Signatures, StartError,
    error::{Result, invalid},
    filters::FilterCheck,
    state::{
        Change, Component, State,
        records::{FilterRecord, TenantDescriptor, TenantRecord},
    },
};

/// The name of both the tenant and the service.
pub const PROXY_NAME: &str = "default";

pub struct ProxyFilter {
    pub source: FilterSource,
    pub settings: ProxyFilterSettings,
}

pub enum FilterSource {
    File(PathBuf),
    /// The product of a bundled or registered filter.
    Name(String),
}

/// A filter's settings from `--filter`. Absent fields keep the values that the tenant has.
#[derive(Default, Deserialize)]
pub struct ProxyFilterSettings {
    config: Option<Value>,
    /// Grants in addition to those that the filter declares.
    grants: Option<Grants>,
    limits: Option<ChosenLimits>,
    level: Option<String>,
}

/// A filter that is ready to be enabled. It has bytes, and may have signatures, if it came from a file.
struct Loaded {
    program: Arc<Program>,
    bytes: Option<Arc<[u8]>>,
    signatures: Option<Signatures>,
    settings: ProxyFilterSettings,
}

impl Control {
    /// Sets up the tenant, the service and the filters in one commit, so that a failure changes nothing.
    pub async fn set_up_proxy(
        &self,
        url: &str,
        filters: Vec<ProxyFilter>,
    ) -> Result<(), StartError> {
        let outcome = async {
            let mut loaded = Vec::new();
            for filter in filters {
                loaded.push(self.load_for_proxy(filter).await?);
            }
            self.commit_proxy(url, loaded).await
        };
        outcome.await.map_err(|error| StartError::Other(error.to_string()))
    }

    async fn load_for_proxy(
        &self,
        ProxyFilter { source, settings }: ProxyFilter,
    ) -> Result<Loaded> {
        match source {
            FilterSource::File(file) => {
                let about =
                    |error: &dyn Display| invalid(format!("--filter {}: {error}", file.display()));
                let upload = self.read_component(file.clone()).await.map_err(|it| about(&it))?;
                let bytes = Some(upload.bytes.clone());
                let (program, signatures) = self.compile(upload).await.map_err(|it| about(&it))?;
                Ok(Loaded { program, bytes, signatures, settings })
            }
            FilterSource::Name(name) => {
                let program = registered(&*self.state_to_read().await, &name)?;
                Ok(Loaded { program, bytes: None, signatures: None, settings })
            }
        }
    }

    async fn commit_proxy(&self, url: &str, filters: Vec<Loaded>) -> Result<()> {
        let mut state = self.state().await;
        let old_service = state.service(PROXY_NAME).map(|(_, old)| old.clone());
        let (name, urls) = (PROXY_NAME.into(), vec![url.into()]);
        let service = Service { name, urls, ..old_service.clone().unwrap_or_default() };
        let about_proxy = |error: &dyn ToString| {
            invalid(format!("--proxy: {}", error.to_string().trim_start_matches("urls[0]: ")))
        };
        let service = service.checked().map_err(|error| about_proxy(&error))?;
        let is_new = old_service.as_ref() != Some(&service);
        let (module, change) =
            state.put_service_change(service).map_err(|error| about_proxy(&error))?;
        let mut changes = Vec::from_iter(is_new.then_some(change));

        let old = state.tenants.get(PROXY_NAME);
        let mut modules = old.map(|old| old.modules.clone()).unwrap_or_default();
        let mut record = old.map_or_else(new_tenant, |old| old.record.clone());
        let earlier_flags = std::mem::take(&mut record.from_flags);
        modules.retain(|id, _| !earlier_flags.contains(id.product()));
        modules.insert(module.id.clone(), module);
        for filter in filters {
            changes.extend(self.registration(&state, &filter)?);
            enable(filter, &mut record, &mut modules).await?;
        }
        check_enabled(&modules)?;
        check_ties(modules.values().map(Arc::as_ref)).map_err(invalid)?;
        record.enabled = modules.into_keys().collect();
        let products = BTreeSet::from_iter(record.enabled.iter().map(|id| id.product().to_owned()));
        record.filters.retain(|product, _| products.contains(product));

        let is_added = |id: &&_| old.is_none_or(|old| !old.record.enabled.contains(*id));
        let added = Vec::from_iter(record.enabled.iter().filter(is_added).cloned());
        if old.is_none_or(|old| old.record != record) {
            changes.push(Change::PutTenant(record));
        }
        state.commit(changes).await?;
        // Their permissions are announced once the gateway listens, since that may take a callback.
        state.unannounced.extend(added.into_iter().map(|id| (PROXY_NAME.into(), id)));
        Ok(())
    }

    /// The change that registers a filter from a file, if it needs one. A rebuilt file replaces the
    /// filter of the same version, unless another tenant runs that.
    fn registration(&self, state: &State, filter: &Loaded) -> Result<Option<Change>> {
        let (id, mut new) = (
            filter.program.id(),
            Component::new(filter.program.clone(), filter.signatures.clone()),
        );
        let old = state.components.get(id);
        let is_same = old.is_some_and(|old| old.record.includes(&new.record));
        let is_other_build = old.is_none_or(|old| !old.record.has_same_contents(&new.record));
        let Some(bytes) = filter.bytes.clone().filter(|_| !is_same) else { return Ok(None) };
        old.iter().try_for_each(|old| new.record.keep_signatures_of(&old.record))?;
        let reason = match state.users_of(id).find(|it| is_other_build && *it != PROXY_NAME) {
            _ if id.is_reserved() => "that id is reserved for the gateway's own modules".into(),
            _ if old.is_none() && state.registry.get(id).is_some() => "a module has that id".into(),
            Some(tenant) => format!("the tenant {tenant} runs another build. Raise its version"),
            None => return Ok(Some(Change::PutComponent(new.into(), bytes))),
        };
        Err(invalid(format!("--filter: {id} cannot be registered, since {reason}")))
    }
}

fn new_tenant() -> TenantRecord {
    let descriptor = TenantDescriptor { id: PROXY_NAME.into(), ..TenantDescriptor::default() };
    TenantRecord { descriptor, ..TenantRecord::default() }
}

/// Finds a registered filter by its id, or the newest version of a product.
fn registered(state: &State, name: &str) -> Result<Arc<Program>> {
    let newest =
        state.components.iter().rfind(|(id, _)| id.product() == name || id.as_str() == name);
    let Some((_, component)) = newest else {
        let products = BTreeSet::from_iter(state.components.keys().map(|id| id.product()));
        return Err(invalid(format!(
            "--filter {name}: there is no such file, and no filter of that name. The gateway has {}",
            Vec::from_iter(products).join(", ")
        )));
    };
    component.program.clone().map_err(|cause| invalid(format!("--filter {name}: {cause}")))
}

async fn enable(filter: Loaded, tenant: &mut TenantRecord, modules: &mut ModuleSet) -> Result<()> {
    let Loaded { program, settings, .. } = filter;
    let (id, product) = (program.id(), program.id().product());
    if !tenant.from_flags.insert(product.into()) {
        return Err(invalid(format!("--filter: {product} is named twice")));
    }
    let old = tenant.filters.remove(product).unwrap_or_default();
    let mut grants = settings.grants.unwrap_or(old.grants);
    let config = settings.config.unwrap_or(old.config);
    grants.extend(program.grants_for(&config));
    let record = FilterRecord {
        config,
        grants,
        chosen_limits: settings.limits.unwrap_or(old.chosen_limits),
        level: settings.level.or(old.level),
        shadow: old.shadow.filter(|shadow| shadow != id),
        ..old
    };
    FilterCheck::of_programs(vec![program.clone()], record.clone()).run().await.map_err(|error| {
        invalid(format!("--filter: {error}. Settings come from a file, as in --filter {product}=settings.toml"))
    })?;
    let grants = Vec::from_iter(record.grants.iter().map(ToString::to_string));
    match grants.is_empty() {
        true => tracing::info!("the filter {id} is enabled, with no grants"),
        false => {
            tracing::info!("the filter {id} is enabled, with the grants {}", grants.join(", "))
        }
    }
    tenant.filters.insert(product.into(), record);
    modules.retain(|other, _| other.product() != product);
    modules.insert(id.clone(), Module::new(program.manifest.descriptor.clone()));
    Ok(())
}
