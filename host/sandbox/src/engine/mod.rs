//! wasmtime: the one engine that all filters run in, and the calls into their instances.

mod code_cache;
mod compiler;
mod exports;
pub(crate) mod instance;
pub(crate) mod instance_limit;
mod packing;
pub(crate) mod supervise;
mod ticker;

use std::{
    path::{Path, PathBuf},
    sync::Arc,
};

use aws_lc_rs::digest::SHA256;
use rustix::process::{Resource, getrlimit};
use wasmtime::{
    Config, Engine,
    component::{Component, HasSelf, InstancePre, Linker},
};

pub(crate) use self::compiler::CompileError;
pub use self::compiler::{CompilerCommand, serve_one_compile};
use self::{code_cache::CodeCache, instance_limit::InstanceLimit, ticker::Ticker};
use crate::{bindings, limits::STACK_BYTES, state::HostState};

/// Under a limit on address space, a memory has this much room to grow before it is moved.
const SMALL_RESERVATION_BYTES: u64 = 2 << 20;
const SMALL_GUARD_BYTES: u64 = 64 << 10;

#[derive(Debug, thiserror::Error)]
pub enum RuntimeError {
    #[error("cannot start the Wasm engine: {0:#}")]
    Engine(wasmtime::Error),
    #[error("cannot set up the Wasm engine's cache or thread: {0}")]
    Io(#[from] std::io::Error),
    #[error(
        "--max-instances is more than the {0} that the system has room for. Lower it, or raise vm.max_map_count"
    )]
    TooManyInstances(u32),
}

/// Compiled code, linked and ready to be instantiated.
pub(crate) struct Code {
    pub runtime: Arc<Runtime>,
    pub linked: InstancePre<HostState>,
    /// How many times one instance counts against the instance limit: once for each linear memory.
    pub weight: u32,
}

#[derive(Default)]
pub struct RuntimeSettings {
    /// Compiled code is kept here. Nobody else may be able to write the folder.
    pub cache_folder: Option<PathBuf>,
    /// Without this, components are compiled in this process, where no timeout can stop a compile.
    pub compiler: Option<CompilerCommand>,
    /// The default is as many as the system has room for.
    pub max_instances: Option<u32>,
}

pub struct Runtime {
    pub(crate) linker: Linker<HostState>,
    pub(crate) ticker: Ticker,
    pub(crate) instance_limit: Arc<InstanceLimit>,
    code_cache: Option<CodeCache>,
    compiler: Option<CompilerCommand>,
}

impl Runtime {
    /// A runtime with the default settings, but for the folder of its compiled code.
    pub fn new(cache_folder: Option<&Path>) -> Result<Arc<Self>, RuntimeError> {
        Self::with(RuntimeSettings {
            cache_folder: cache_folder.map(Into::into),
            ..RuntimeSettings::default()
        })
    }

    pub fn with(settings: RuntimeSettings) -> Result<Arc<Self>, RuntimeError> {
        let RuntimeSettings { cache_folder, compiler, max_instances } = settings;
        let system_max = instance_limit::system_maximum();
        let max = Some(max_instances.unwrap_or(system_max)).filter(|max| *max <= system_max);
        let instance_limit =
            InstanceLimit::new(max.ok_or(RuntimeError::TooManyInstances(system_max))?);
        let linker = linker().map_err(RuntimeError::Engine)?;
        let code_cache =
            cache_folder.map(|folder| CodeCache::new(&folder, linker.engine())).transpose()?;
        let ticker = Ticker::start(linker.engine())?;
        Ok(Arc::new(Self { linker, ticker, instance_limit, code_cache, compiler }))
    }

    /// Compiles a component or loads it from the cache, and returns it with its digest. If a child
    /// process does the compile, dropping the future kills that process.
    pub(crate) async fn compile(
        self: &Arc<Self>,
        bytes: Arc<[u8]>,
    ) -> Result<(Component, String), CompileError> {
        let source = bytes.clone();
        let digest = blocking(move || digest(&source)).await?;
        if let Some(component) = self.read_cached(digest.clone()).await? {
            return Ok((component, digest));
        }
        let (runtime, code) = (self.clone(), self.compile_uncached(bytes).await?);
        blocking(move || {
            let component = runtime.load(&code)?;
            if let Some(Err(error)) =
                runtime.code_cache.as_ref().map(|cache| cache.write(&digest, &code))
            {
                tracing::warn!("cannot cache the compiled code of {digest}: {error}");
            }
            Ok((component, digest))
        })
        .await?
    }

    /// The compiled code of the component with this digest, if the cache has a good copy.
    pub(crate) async fn read_cached(
        self: &Arc<Self>,
        digest: String,
    ) -> Result<Option<Component>, CompileError> {
        let runtime = self.clone();
        blocking(move || runtime.load(&runtime.code_cache.as_ref()?.read(&digest)?).ok()).await
    }

    async fn compile_uncached(&self, bytes: Arc<[u8]>) -> Result<Vec<u8>, CompileError> {
        match self.compiler.as_ref().map(CompilerCommand::start) {
            Some(Ok(process)) => return compiler::compile_in(process, &bytes).await,
            Some(Err(error)) => tracing::warn!(
                "the compiler's process does not start ({error}), so --compile-timeout cannot end this compile"
            ),
            None => {}
        }
        let engine = self.linker.engine().clone();
        blocking(move || compiler::compile(&engine, &bytes)).await?
    }

    fn load(&self, code: &[u8]) -> Result<Component, CompileError> {
        // SAFETY: wasmtime runs these bytes as machine code, so they must be its own output. They come
        // from `compiler`, in this binary, or from the private cache, whose checksum rules out damage.
        #[allow(unsafe_code)]
        let loaded = unsafe { Component::deserialize(self.linker.engine(), code) };
        loaded.map_err(|error| CompileError::Aborted(format!("{error:#}")))
    }

    pub(crate) fn has_cached(&self, digest: &str) -> bool {
        self.code_cache.as_ref().is_some_and(|cache| cache.has(digest))
    }

    /// Drops the compiled code that none of these components can use, as after an upgrade.
    pub fn keep_only<'a>(&self, digests: impl Iterator<Item = &'a str>) {
        if let Some(Err(error)) = self.code_cache.as_ref().map(|cache| cache.keep_only(digests)) {
            tracing::warn!("cannot remove compiled code that is no longer used: {error}");
        }
    }

    /// Drops the compiled code of a component that is no longer wanted.
    pub fn forget(&self, digest: &str) {
        self.code_cache.iter().for_each(|cache| cache.remove(digest));
    }
}

pub fn digest(bytes: &[u8]) -> String {
    format!("sha256:{}", hex::encode(aws_lc_rs::digest::digest(&SHA256, bytes)))
}

async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> T + Send + 'static,
) -> Result<T, CompileError> {
    tokio::task::spawn_blocking(work)
        .await
        .map_err(|error| CompileError::Aborted(error.to_string()))
}

fn engine() -> wasmtime::Result<Engine> {
    let mut config = Config::new();
    config.epoch_interruption(true).max_wasm_stack(STACK_BYTES).wasm_backtrace_max_frames(None);
    // Only backtraces need these tables, which are a seventh of a component's compiled size.
    config.generate_address_map(false).native_unwind_info(false);
    // An instance usually reserves 4 GiB of addresses, which spares its code the bounds checks.
    if getrlimit(Resource::As).current.is_some() {
        config
            .memory_reservation(0)
            .memory_reservation_for_growth(SMALL_RESERVATION_BYTES)
            .memory_guard_size(SMALL_GUARD_BYTES);
    }
    Engine::new(&config)
}

fn linker() -> wasmtime::Result<Linker<HostState>> {
    let mut linker = Linker::new(&engine()?);
    wasmtime_wasi::p2::add_to_linker_async(&mut linker)?;
    bindings::HostView::add_to_linker::<_, HasSelf<_>>(&mut linker, |state| state)?;
    Ok(linker)
}
