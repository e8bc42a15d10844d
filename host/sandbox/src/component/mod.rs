//! Turns the bytes of a Wasm component into a [`Program`]: a compiled filter with a checked manifest.

mod code;
mod config_schema;
mod error;
mod formats;
mod manifest;

use std::sync::Arc;

use oribi_catalog::{Grant, Grants, Hook, Manifest, ModuleId, Origin};
use serde_json::Value;

use self::code::{Bundled, ProgramCode, compile};
pub use self::{config_schema::ConfigSchema, error::LoadError};
use crate::{
    Fault, Runtime,
    engine::{Code, instance::Instance},
    text::one_line,
};

/// The hard limit on a component's size. No setting can raise it.
pub const MAX_COMPONENT_BYTES: usize = 256 << 20;

/// Where [`Program::load`] gets the manifest.
pub enum ManifestSource {
    /// The component's own manifest is used. If it exports none, `fallback` is read as JSON.
    Component { fallback: Option<Vec<u8>> },
    /// The manifest from when the filter was registered. The component is not asked again, so it cannot
    /// change its manifest later.
    Known(Box<Manifest>),
}

/// One version of a filter, shared by all tenants.
pub struct Program {
    pub manifest: Manifest,
    pub config_schema: ConfigSchema,
    pub hooks: Vec<Hook>,
    /// Whether the component exports its manifest, and so needs no JSON file beside it.
    pub describes_itself: bool,
    pub can_transform: bool,
    pub can_tick: bool,
    pub digest: String,
    pub size: usize,
    /// The names of the interfaces that it imports, and of those that it exports.
    pub interfaces: [Vec<String>; 2],
    pub(crate) code: ProgramCode,
}

impl Program {
    pub async fn load(
        runtime: &Arc<Runtime>,
        bytes: Arc<[u8]>,
        source: ManifestSource,
    ) -> Result<Arc<Self>, LoadError> {
        let size = bytes.len();
        let (code, digest) = compile(runtime.clone(), bytes).await?;
        Self::inspect(code, digest, size, source).await.map(Arc::new)
    }

    /// Loads a component that is part of the binary, and whose `digest` is known. Most gateways use few of
    /// these, so if the cache has its compiled code, that is dropped from memory until it is needed.
    pub async fn load_bundled(
        runtime: &Arc<Runtime>,
        component: &'static [u8],
        digest: String,
    ) -> Result<Arc<Self>, LoadError> {
        let bundled = Bundled::new(runtime.clone(), component, digest.clone());
        let source = ManifestSource::Component { fallback: None };
        let mut program =
            Self::inspect(bundled.load().await?, digest, component.len(), source).await?;
        if runtime.has_cached(&program.digest) {
            program.code = ProgramCode::OnDemand(Arc::new(bundled));
        }
        Ok(Arc::new(program))
    }

    async fn inspect(
        code: Code,
        digest: String,
        size: usize,
        source: ManifestSource,
    ) -> Result<Self, LoadError> {
        let mut instance =
            Instance::for_inspection(&code, "{}".into()).await.map_err(|fault| match fault {
                Fault::Unloaded(cause) => LoadError::WrongWit(cause),
                other => LoadError::Start(other),
            })?;
        let hooks = instance.hooks();
        let (can_transform, can_tick) = (instance.can_transform(), instance.can_tick());
        if hooks.is_empty() && !can_tick {
            return Err(LoadError::WrongWit("it exports no hook".into()));
        }
        let describes_itself = instance.describes_itself();
        let manifest = match source {
            ManifestSource::Known(manifest) => *manifest,
            ManifestSource::Component { fallback } => {
                let described = instance.describe(&code).await.map_err(LoadError::Start)?;
                manifest::read(
                    &described.map(String::into_bytes).or(fallback).ok_or(LoadError::NoManifest)?,
                    &hooks,
                )?
            }
        };
        let config_schema = ConfigSchema::new(manifest.config_schema.as_ref())
            .map_err(|cause| LoadError::Manifest(format!("configSchema: {}", one_line(&cause))))?;
        Ok(Self {
            manifest,
            config_schema,
            hooks,
            describes_itself,
            can_transform,
            can_tick,
            digest,
            size,
            interfaces: interfaces_of(&code),
            code: ProgramCode::Loaded(code),
        })
    }

    pub fn id(&self) -> &ModuleId {
        &self.manifest.descriptor.id
    }

    pub fn has(&self, hook: Hook) -> bool {
        self.hooks.contains(&hook)
    }

    /// The grants that the filter needs in order to be enabled, whatever its config.
    pub fn needed_grants(&self) -> Grants {
        let of_hooks = self.hooks.iter().filter_map(|hook| hook.grant());
        let of_ticks = self.can_tick.then_some(Grant::Tick);
        self.manifest.declared_grants().into_iter().chain(of_hooks).chain(of_ticks).collect()
    }

    /// The [`Self::needed_grants`], plus an `http:` grant for each URL in `config` that the schema
    /// marks with `x-oribi-http`.
    pub fn grants_for(&self, config: &Value) -> Grants {
        let origins =
            self.config_schema.called_urls(config).filter_map(|(_, url)| Origin::of_url(url));
        self.needed_grants().into_iter().chain(origins.map(Grant::Http)).collect()
    }
}

fn interfaces_of(code: &Code) -> [Vec<String>; 2] {
    let component = code.linked.component();
    let (own, engine) = (component.component_type(), component.engine());
    let imports = own.imports(engine).map(|(name, _)| name.into()).collect();
    [imports, own.exports(engine).map(|(name, _)| name.into()).collect()]
}
