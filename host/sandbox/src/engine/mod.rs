//! wasmtime: the one engine that all filters run in, and the calls into their instances.

mod code_cache;
mod exports;
pub(crate) mod instance;
mod packing;
pub(crate) mod supervise;
mod ticker;

use std::{path::Path, sync::Arc};

use rustix::process::{Resource, getrlimit};
use wasmtime::{
    Config, Engine,
    component::{Component, HasSelf, InstancePre, Linker},
};

use self::{code_cache::CodeCache, ticker::Ticker};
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
}

/// Compiled code, linked and ready to be instantiated.
pub(crate) struct Code {
    pub runtime: Arc<Runtime>,
    pub linked: InstancePre<HostState>,
}

pub struct Runtime {
    pub(crate) linker: Linker<HostState>,
    pub(crate) ticker: Ticker,
    code_cache: Option<CodeCache>,
}

impl Runtime {
    /// Compiled code is kept in `cache_folder`, which nobody else may be able to write.
    pub fn new(cache_folder: Option<&Path>) -> Result<Arc<Self>, RuntimeError> {
        let linker = linker().map_err(RuntimeError::Engine)?;
        let code_cache =
            cache_folder.map(|folder| CodeCache::new(folder, linker.engine())).transpose()?;
        Ok(Arc::new(Self { ticker: Ticker::start(linker.engine())?, linker, code_cache }))
    }

    /// Blocks, for seconds if the component is large and new.
    pub(crate) fn compile(&self, bytes: &[u8], digest: &str) -> wasmtime::Result<Component> {
        let engine = self.linker.engine();
        if let Some(component) =
            self.code_cache.as_ref().and_then(|cache| cache.read(engine, digest))
        {
            return Ok(component);
        }
        let component = Component::from_binary(engine, bytes)?;
        if let Some(Err(error)) =
            self.code_cache.as_ref().map(|cache| cache.write(digest, &component))
        {
            tracing::warn!("cannot cache the compiled code of {digest}: {error}");
        }
        Ok(component)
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

fn linker() -> wasmtime::Result<Linker<HostState>> {
    let mut config = Config::new();
    config.epoch_interruption(true).max_wasm_stack(STACK_BYTES).wasm_backtrace_max_frames(None);
    // An instance usually reserves 4 GiB of addresses, which spares its code the bounds checks.
    if getrlimit(Resource::As).current.is_some() {
        config
            .memory_reservation(0)
            .memory_reservation_for_growth(SMALL_RESERVATION_BYTES)
            .memory_guard_size(SMALL_GUARD_BYTES);
    }
    let mut linker = Linker::new(&Engine::new(&config)?);
    wasmtime_wasi::p2::add_to_linker_async(&mut linker)?;
    bindings::HostView::add_to_linker::<_, HasSelf<_>>(&mut linker, |state| state)?;
    Ok(linker)
}
