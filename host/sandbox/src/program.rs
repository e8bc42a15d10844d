//! From the bytes of a file to a checked, compiled filter.

use std::sync::Arc;

use oribi_catalog::{
    Grant, Grants, Hook, InterfaceType, InvalidDescriptor, Manifest, ModuleId, Pattern, list,
};
use oribi_input::InputError;
use sha2::{Digest, Sha256};
use wasmtime::component::InstancePre;

use crate::{
    ConfigSchema, Fault, Runtime,
    context::one_line,
    instance::{Guest, Instance},
};

/// The most that any setting allows.
pub const MAX_COMPONENT_BYTES: usize = 256 << 20;
const MAX_MANIFEST_BYTES: usize = 1 << 20;
const MAX_PATTERNS: usize = 256;

/// Why a file is no filter, and what to do about it.
#[derive(Debug, thiserror::Error)]
pub enum LoadError {
    #[error("It is larger than the limit of {} MiB. Build it with --release.", .0 >> 20)]
    TooLarge(usize),
    #[error("It took longer to compile than the limit of {} s (--compile-timeout).", .0.as_secs_f32())]
    TooSlow(std::time::Duration),
    #[error("It is not WebAssembly. Use the .wasm file that `oribi filter build` names.")]
    NotWasm,
    #[error(
        "It is a core module, not a component. Build it for wasm32-wasip2, or with `cargo component`."
    )]
    CoreModule,
    #[error("It is truncated or damaged ({0}). Copy or build it again.")]
    Damaged(String),
    #[error(
        "It does not fit the WIT package oribi:filter@1 ({0}). Build it against this gateway's wit folder."
    )]
    WrongWit(String),
    #[error(
        "It has no manifest. Export the `manifest` interface, or put a JSON file of the same name beside it."
    )]
    NoManifest,
    #[error("It failed on starting: {0}. Try it with `oribi filter inspect`.")]
    Start(Fault),
    #[error("Its manifest is faulty: {0}. Correct it and build again.")]
    Manifest(String),
}

impl From<InputError> for LoadError {
    fn from(error: InputError) -> Self {
        Self::Manifest(one_line(&error.to_string()))
    }
}

impl From<InvalidDescriptor> for LoadError {
    fn from(error: InvalidDescriptor) -> Self {
        Self::Manifest(one_line(&error.to_string()))
    }
}

pub enum ManifestSource {
    /// Ask the component, and if it cannot say, read this JSON.
    Component { fallback: Option<Vec<u8>> },
    /// What it said when it was registered. It does not get to say something else now.
    Known(Box<Manifest>),
}

/// Compiled code, linked and ready to be instantiated.
pub(crate) struct Code {
    pub runtime: Arc<Runtime>,
    pub linked: InstancePre<Guest>,
}

/// One version of a filter, shared by all tenants.
pub struct Program {
    pub manifest: Manifest,
    pub config_schema: ConfigSchema,
    pub hooks: Vec<Hook>,
    pub digest: String,
    pub size: usize,
    pub(crate) code: Code,
}

pub fn digest(bytes: &[u8]) -> String {
    format!("sha256:{}", hex::encode(Sha256::digest(bytes)))
}

impl Program {
    pub async fn load(
        runtime: &Arc<Runtime>,
        bytes: Arc<[u8]>,
        source: ManifestSource,
    ) -> Result<Arc<Self>, LoadError> {
        let (runtime, size) = (runtime.clone(), bytes.len());
        let compiled = tokio::task::spawn_blocking(move || compile(runtime, &bytes)).await;
        let (code, digest) = compiled.map_err(|error| LoadError::Damaged(error.to_string()))??;

        let mut instance =
            Instance::for_questions(&code, "{}".into()).await.map_err(|fault| match fault {
                Fault::Unloaded(cause) => LoadError::WrongWit(cause),
                other => LoadError::Start(other),
            })?;
        let hooks = instance.hooks();
        if hooks.is_empty() {
            return Err(LoadError::WrongWit("it exports no hook".into()));
        }
        let manifest = match source {
            ManifestSource::Known(manifest) => *manifest,
            ManifestSource::Component { fallback } => {
                let described = instance.describe(&code).await.map_err(LoadError::Start)?;
                read_manifest(
                    &described.map(String::into_bytes).or(fallback).ok_or(LoadError::NoManifest)?,
                    &hooks,
                )?
            }
        };
        let config_schema = ConfigSchema::new(manifest.config_schema.as_ref())
            .map_err(|cause| LoadError::Manifest(format!("configSchema: {}", one_line(&cause))))?;
        Ok(Arc::new(Self { manifest, config_schema, hooks, digest, size, code }))
    }

    pub fn id(&self) -> &ModuleId {
        &self.manifest.descriptor.id
    }

    pub fn has(&self, hook: Hook) -> bool {
        self.hooks.contains(&hook)
    }

    /// The grants without which it cannot be enabled.
    pub fn needed_grants(&self) -> Grants {
        let of_hooks = self.hooks.iter().filter_map(|hook| hook.grant());
        self.manifest.declared_grants().into_iter().chain(of_hooks).collect()
    }

    pub fn missing_grants(&self, given: &Grants) -> Vec<Grant> {
        self.needed_grants().difference(given).cloned().collect()
    }
}

fn compile(runtime: Arc<Runtime>, bytes: &[u8]) -> Result<(Code, String), LoadError> {
    match bytes {
        _ if bytes.len() > MAX_COMPONENT_BYTES => {
            return Err(LoadError::TooLarge(MAX_COMPONENT_BYTES));
        }
        [0, b'a', b's', b'm', _, _, 0, 0, ..] => return Err(LoadError::CoreModule),
        [0, b'a', b's', b'm', ..] => {}
        [] => return Err(LoadError::Damaged("it is empty".into())),
        _ => return Err(LoadError::NotWasm),
    }
    let digest = digest(bytes);
    let cause = |error: wasmtime::Error| one_line(&format!("{error:#}"));
    let component = runtime.compile(bytes, &digest).map_err(cause).map_err(LoadError::Damaged)?;
    let linked =
        runtime.linker.instantiate_pre(&component).map_err(cause).map_err(LoadError::WrongWit)?;
    Ok((Code { runtime, linked }, digest))
}

fn read_manifest(json: &[u8], hooks: &[Hook]) -> Result<Manifest, LoadError> {
    let fail = |cause: &str| Err(LoadError::Manifest(cause.into()));
    if json.len() > MAX_MANIFEST_BYTES {
        return fail(&format!("larger than the limit of {MAX_MANIFEST_BYTES} bytes"));
    }
    let manifest: Manifest = oribi_input::from_json(json)?;
    let descriptor = &manifest.descriptor;
    descriptor.validate()?;
    if !list(&descriptor.filters).is_empty() || descriptor.launch_descriptor.is_some() {
        return fail("`filters` and `launchDescriptor` are for HTTP modules");
    }
    if list(&descriptor.provides)
        .iter()
        .any(|interface| interface.kind() == InterfaceType::System && interface.id != "_timer")
    {
        return fail("`_timer` is the only system interface that a filter can provide");
    }
    if descriptor.handlers().any(|handler| handler.phase.is_some()) {
        return fail("a filter's routes have no `phase`");
    }
    // The host matches these on its workers, so each must take one pass over a path.
    let patterns: Vec<_> = descriptor
        .handlers()
        .filter_map(|handler| handler.path_pattern.as_ref())
        .chain(list(&manifest.paths))
        .chain(&manifest.tenant_paths)
        .chain(&manifest.public_paths)
        .collect();
    if patterns.len() > MAX_PATTERNS
        || patterns.iter().any(|pattern| pattern.as_str().trim_end_matches('*').contains('*'))
    {
        return fail(&format!(
            "a filter may have {MAX_PATTERNS} path patterns, with `*` only at their ends"
        ));
    }
    let names_a_tenant = |pattern: &Pattern| {
        let before = pattern
            .as_str()
            .split('/')
            .take(Manifest::MAX_TENANT_SEGMENT + 1)
            .position(|part| part == "{tenant}");
        before.is_some()
            && !pattern.as_str().starts_with("/_/")
            && !pattern.as_str().starts_with("/{")
    };
    if !manifest.tenant_paths.iter().all(names_a_tenant) {
        return fail(
            "each of `tenantPaths` must start with a fixed segment other than `_`, and have `{tenant}` among its first eight",
        );
    }
    if descriptor.handlers().next().is_some() && !hooks.contains(&Hook::Serve) {
        return fail("it provides routes, but does not export `serve`");
    }
    Ok(manifest)
}
