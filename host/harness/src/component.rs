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
    /// Loads a `.wasm` file. If it describes nothing, its manifest is the `.json` file beside it.
    pub fn from_file(path: impl AsRef<Path>) -> Result<Self, Error> {
        let manifest =
            Some(path.as_ref().with_extension("json")).filter(|manifest| manifest.is_file());
        Self::load(&read(path.as_ref())?, manifest.as_deref().map(read).transpose()?)
    }

    /// Loads a component that describes itself.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self, Error> {
        Self::load(bytes, None)
    }

    fn load(bytes: &[u8], fallback: Option<Vec<u8>>) -> Result<Self, Error> {
        let runtime = Runtime::new(None).map_err(Error::sandbox)?;
        let loading = Program::load(&runtime, bytes.into(), ManifestSource::Component { fallback });
        executor()?.block_on(loading).map(Self).map_err(|error| Error::Load(error.to_string()))
    }

    /// Its module id.
    pub fn id(&self) -> &str {
        self.0.id().as_str()
    }

    /// The hooks that it exports, in the order in which a request meets them.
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
        let [imports, _] = self.0.interfaces();
        imports
    }

    /// The names of the WIT interfaces that it exports.
    pub fn exports(&self) -> Vec<String> {
        let [_, exports] = self.0.interfaces();
        exports
    }

    /// The grants without which it cannot be enabled.
    pub fn needed_grants(&self) -> Vec<String> {
        self.0.needed_grants().iter().map(ToString::to_string).collect()
    }

    /// Its manifest: the descriptor, config schema and so on.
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

    /// Starts from the tenant `test`, an empty config and default limits. The filter has the grants
    /// that it needs, and those for the URLs in its config.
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

/// What an operator would choose on enabling the filter.
#[derive(Clone)]
pub struct Setup {
    component: Component,
    tenant: String,
    config: Value,
    grants: Option<Vec<String>>,
    limits: Limits,
}

impl Setup {
    /// The tenant that it runs in.
    pub fn tenant(self, tenant: &str) -> Self {
        Self { tenant: tenant.into(), ..self }
    }

    /// Its config.
    pub fn config(self, config: Value) -> Self {
        Self { config, ..self }
    }

    /// Replaces its grants. They are written as in the admin API: `store`, `call:users.item.get`.
    pub fn grants(self, grants: impl IntoIterator<Item = impl Into<String>>) -> Self {
        Self { grants: Some(grants.into_iter().map(Into::into).collect()), ..self }
    }

    /// Changes some of its limits.
    pub fn limits(mut self, change: impl FnOnce(&mut Limits)) -> Self {
        change(&mut self.limits);
        self
    }

    /// Checks these choices as a gateway does, and starts with an empty cache and store.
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
