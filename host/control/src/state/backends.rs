//! Builds the parts of the snapshot that say where modules listen, and which gateway port belongs to
//! which module.

use std::{
    collections::{BTreeSet, HashMap},
    sync::Arc,
};

use oribi_catalog::{Module, ModuleId};
use oribi_gateway::{Instances, ModuleAddresses, upstream::Endpoint};

use super::{Change, State, publish::Dirty};
use crate::addresses::{AddressSettings, ModuleListeners, UrlTemplate};

pub struct Backends {
    listeners: Option<ModuleListeners>,
    install_url: Option<String>,
    template: Option<UrlTemplate>,
    /// Eureka's managers as modules, if their routes are served.
    pub(super) managers: Vec<(Arc<Module>, Arc<Endpoint>)>,
    /// The instances that come from `--module-url` or Eureka's discovery, by URL. They are reused between
    /// snapshots, so that their health is not forgotten.
    derived: HashMap<String, Arc<Endpoint>>,
    /// The modules that have already been logged as having no port.
    without_port: BTreeSet<ModuleId>,
}

impl Backends {
    pub fn new(settings: AddressSettings, managers: Vec<(Arc<Module>, Arc<Endpoint>)>) -> Self {
        let AddressSettings { listen, install_url, template } = settings;
        let listeners = listen.map(ModuleListeners::new);
        Self {
            listeners,
            install_url,
            template,
            managers,
            derived: HashMap::new(),
            without_port: BTreeSet::new(),
        }
    }

    /// Whether registering or removing a module can change the instances or the addresses.
    pub(super) fn depend_on_modules(&self) -> bool {
        self.listeners.is_some() || self.template.is_some()
    }

    /// The URL to register for a module in Eureka's discovery.
    pub fn location_of(&self, module: &ModuleId) -> Option<String> {
        Some(format!("{}/{}", self.install_url.as_ref()?, crate::eureka::escaped(module.as_str())))
    }
}

impl State {
    /// The registered modules that are servers of their own.
    fn http_modules(&self) -> impl Iterator<Item = &ModuleId> {
        let is_http = |module: &&Arc<Module>| {
            module.is_back_end()
                && module.service().is_none()
                && !module.id.is_reserved()
                && !self.components.contains_key(&module.id)
        };
        self.registry.iter().filter(is_http).map(|module| &module.id)
    }

    /// The registered HTTP modules, and the ones that Eureka's managers know.
    pub fn back_end_modules(&self) -> BTreeSet<&ModuleId> {
        self.http_modules()
            .chain(&self.eureka.catalog.registered)
            .chain(self.eureka.modules.keys())
            .collect()
    }

    /// Every module's instances. Registered ones take precedence over `--module-url`, and that over
    /// Eureka's discovery.
    pub(super) fn all_instances(&mut self) -> Instances {
        let mut instances = Instances::default();
        for instance in self.instances.values() {
            let module = instance.record.srvc_id.clone().unwrap_or_default();
            instances.entry(module).or_default().extend(instance.endpoint.clone());
        }
        instances.extend(
            self.service_instances.values().flatten().map(|(key, own)| (key.clone(), own.clone())),
        );

        let (template, mut derived) = (self.backends.template.as_ref(), HashMap::new());
        let of_okapi = template.iter().flat_map(|_| self.http_modules());
        for module in of_okapi.chain(self.eureka.modules.keys()) {
            let url = match template {
                _ if instances.contains_key(module.as_str()) => continue,
                Some(template) => template.url_of(module),
                None => self.eureka.catalog.locations.get(module).cloned(),
            };
            let Some(url) = url else { continue };
            let kept = derived.get(&url).or(self.backends.derived.get(&url)).cloned();
            if let Some(endpoint) = kept.or_else(|| url.parse().ok().map(Arc::new)) {
                instances.insert(module.to_string(), vec![Arc::clone(&endpoint)]);
                derived.insert(url, endpoint);
            }
        }
        self.backends.derived = derived;
        instances.extend(
            self.backends.managers.iter().map(|(it, at)| (it.id.to_string(), vec![at.clone()])),
        );
        instances
    }

    /// The change that gives ports to the modules that lack one, if any does.
    pub fn port_assignment_change(&mut self, about_to_run: &[ModuleId]) -> Option<Change> {
        let mut listeners = self.backends.listeners.take()?;
        let known = self.back_end_modules();
        let enabled = self.tenants.values().flat_map(|tenant| &tenant.record.enabled);
        let with_instance =
            self.instances.values().filter_map(|it| it.record.srvc_id.as_ref()?.parse().ok());
        let with_instance = Vec::<ModuleId>::from_iter(with_instance);
        let in_use = enabled
            .chain(&with_instance)
            .chain(self.eureka.modules.keys())
            .filter(|id| known.contains(id));
        // Filters and services need no port. A module of Eureka's may be new in this very commit.
        let upcoming =
            about_to_run.iter().filter(|id| known.contains(id) || self.registry.get(id).is_none());
        let needed = BTreeSet::from_iter(in_use.chain(upcoming));
        // Versions older than those in use keep their ports, but do not use up the share of newer
        // versions.
        let oldest_in_use =
            HashMap::<_, _>::from_iter(needed.iter().rev().map(|id| (id.product(), *id)));
        let mut known = known.clone();
        known.retain(|id| oldest_in_use.get(id.product()).is_none_or(|oldest| id >= oldest));

        let (mut ports, count) = (self.module_ports.clone(), listeners.settings.count);
        let left_out =
            ports.assign(&needed, &known, count, |offset| listeners.open(offset).is_ok());
        let left_out = BTreeSet::from_iter(left_out.into_iter().cloned());
        for module in left_out.difference(&self.backends.without_port) {
            tracing::error!(
                "{module} has no address of its own, since all {count} of --module-ports are taken"
            );
        }
        (self.backends.listeners, self.backends.without_port) = (Some(listeners), left_out);
        (ports != self.module_ports).then_some(Change::PutModulePorts(ports))
    }

    /// Opens the ports of all known modules.
    pub(super) fn open_addresses(&mut self) -> ModuleAddresses {
        let mut addresses = ModuleAddresses::default();
        let Some(mut listeners) = self.backends.listeners.take() else { return addresses };
        let (known, had_failed) = (self.back_end_modules(), std::mem::take(&mut listeners.failed));
        for (offset, module) in
            self.module_ports.modules.iter().filter(|(_, id)| known.contains(id))
        {
            let Some(url) = listeners.url(*offset) else { continue };
            match listeners.open(*offset) {
                // Another program has the port. The module is not told this address, or it would send its
                // users' tokens there.
                Err(error) => {
                    listeners.failed.insert(*offset);
                    if !had_failed.contains(offset) {
                        tracing::error!(
                            "cannot listen on {url}, which is the address of {module}: {error}"
                        );
                    }
                }
                Ok(()) => url
                    .parse()
                    .into_iter()
                    .for_each(|url| addresses.add(module.clone(), *offset, url)),
            }
        }
        self.backends.listeners = Some(listeners);
        addresses
    }

    /// Tries again to open the ports that failed, and publishes a snapshot if one opens.
    pub fn retry_failed_ports(&mut self) {
        let Some(listeners) = &mut self.backends.listeners else { return };
        if listeners.failed.clone().into_iter().any(|offset| listeners.open(offset).is_ok()) {
            self.publish(&Dirty { backends: true, ..Dirty::default() });
        }
    }
}
