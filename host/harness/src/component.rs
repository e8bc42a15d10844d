//! Loads a filter's component, and chooses the settings with which a harness runs it.

use std::{fs::File, io::Read, path::Path, sync::Arc};

use oribi_catalog::{Grants, Hook};
use oribi_sandbox::{Limits, MAX_COMPONENT_BYTES, ManifestSource, Program, Runtime, Settings};
use serde_json::{Value, json};

use crate::{Error, Harness};

/// A compiled filter. Compiling takes a while, so share one among tests.
#[derive(Clone)]
pub struct Component(pub(crate) Arc<Program>);

pub(crate) fn executor() -> Result<tokio::runtime::Runtime, Error> {
    tokio::runtime::Builder::new_current_thread().enable_all().build().map_err(Error::sandbox)
}

fn read(path: &Path) -> Result<Vec<u8>, Error> {
    let mut bytes = Vec::new();
    let read = File::open(path)
        .and_then(|file| file.take(MAX_COMPONENT_BYTES as u64 + 1).read_to_end(&mut bytes));
    read.map(|_| bytes).map_err(|error| Error::Read { path: path.into(), cause: error.to_string() })
}

impl Component {
    /// Loads a `.wasm` file. If the component does not export a manifest, the `.json` file of the same
    /// name is used as its manifest.
    pub fn from_file(path: impl AsRef<Path>) -> Result<Self, Error> {
        let manifest =
            Some(path.as_ref().with_extension("json")).filter(|manifest| manifest.is_file());
        Self::load(&read(path.as_ref())?, manifest.as_deref().map(read).transpose()?)
    }

    /// Loads a component from memory. It must export its own manifest.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self, Error> {
        Self::load(bytes, None)
    }

    fn load(bytes: &[u8], fallback: Option<Vec<u8>>) -> Result<Self, Error> {
        let runtime = Runtime::new(None).map_err(Error::sandbox)?;
        let loading = Program::load(&runtime, bytes.into(), ManifestSource::Component { fallback });
        executor()?.block_on(loading).map(Self).map_err(|error| Error::Load(error.to_string()))
    }

    /// The filter's module id, which is its name and version, such as `hello-0.1.0`.
    pub fn id(&self) -> &str {
        self.0.id().as_str()
    }

    /// The hooks that the filter exports, in the order in which they run for a request.
    pub fn hooks(&self) -> &[Hook] {
        &self.0.hooks
    }

    /// Whether it exports `transform`, and so can stream bodies.
    pub fn can_transform(&self) -> bool {
        self.0.can_transform
    }

    /// Whether it exports `tick`.
    pub fn can_tick(&self) -> bool {
        self.0.can_tick
    }

    /// Whether it exports its own manifest, and so needs no JSON file beside it.
    pub fn describes_itself(&self) -> bool {
        self.0.describes_itself
    }

    /// The names of the WIT interfaces that it imports.
    pub fn imports(&self) -> Vec<String> {
        let [imports, _] = &self.0.interfaces;
        imports.clone()
    }

    /// The names of the WIT interfaces that it exports.
    pub fn exports(&self) -> Vec<String> {
        let [_, exports] = &self.0.interfaces;
        exports.clone()
    }

    /// The grants that a tenant must give the filter in order to enable it.
    pub fn needed_grants(&self) -> Vec<String> {
        self.0.needed_grants().iter().map(ToString::to_string).collect()
    }

    /// The filter's manifest as JSON, with its module descriptor and config schema.
    pub fn manifest(&self) -> Value {
        json!(self.0.manifest)
    }

    /// The size of its file, in bytes.
    pub fn size(&self) -> usize {
        self.0.size
    }

    /// The digest under which a gateway stores it.
    pub fn digest(&self) -> &str {
        &self.0.digest
    }

    /// Begins to set up a [`Harness`] for this filter. The defaults are the tenant `test`, an empty
    /// config and default limits. The filter gets the grants that it needs, and those for the URLs in its
    /// config.
    pub fn setup(&self) -> Setup {
        Setup {
            component: self.clone(),
            tenant: "test".into(),
            config: json!({}),
            grants: None,
            limits: Limits::default(),
        }
    }
}

/// A builder for a [`Harness`], with the settings that an operator chooses when enabling a filter.
#[derive(Clone)]
pub struct Setup {
    component: Component,
    tenant: String,
    config: Value,
    grants: Option<Vec<String>>,
    limits: Limits,
}

impl Setup {
    /// Sets the id of the tenant that the filter runs in.
    pub fn tenant(self, tenant: &str) -> Self {
        Self { tenant: tenant.into(), ..self }
    }

    /// Sets the filter's config.
    pub fn config(self, config: Value) -> Self {
        Self { config, ..self }
    }

    /// Replaces the filter's grants. They are written as in the admin API: `store`,
    /// `call:users.item.get`.
    pub fn grants(self, grants: impl IntoIterator<Item = impl Into<String>>) -> Self {
        Self { grants: Some(grants.into_iter().map(Into::into).collect()), ..self }
    }

    /// Changes some of the filter's limits.
    pub fn limits(mut self, change: impl FnOnce(&mut Limits)) -> Self {
        change(&mut self.limits);
        self
    }

    /// Validates the settings as a gateway does, and starts the filter with an empty cache and store.
    pub fn start(self) -> Result<Harness, Error> {
        let grants: Result<Grants, _> = match &self.grants {
            Some(given) => given.iter().map(|grant| grant.parse()).collect(),
            None => Ok(self.component.0.grants_for(&self.config)),
        };
        let grants = grants.map_err(|error| Error::Setup(format!("grants: {error}")))?;
        Harness::start(
            self.component.0,
            &self.tenant,
            Settings { config: self.config, grants, limits: self.limits },
        )
    }
}
