//! A program's machine code. If that of a bundled filter is in the cache on disk, it is loaded only when
//! a tenant uses the filter.

use std::sync::Arc;

use tokio::sync::OnceCell;
use wasmtime::component::Component;

use super::{LoadError, MAX_COMPONENT_BYTES};
use crate::{Fault, Runtime, engine::Code, text::one_line};

pub(crate) enum ProgramCode {
    Loaded(Code),
    /// The code is loaded on first use.
    OnDemand(Arc<Bundled>),
}

/// A component that is part of the binary.
pub(crate) struct Bundled {
    runtime: Arc<Runtime>,
    component: &'static [u8],
    digest: String,
    loaded: OnceCell<Code>,
}

impl Bundled {
    pub fn new(runtime: Arc<Runtime>, component: &'static [u8], digest: String) -> Self {
        Self { runtime, component, digest, loaded: OnceCell::new() }
    }

    /// Reads the code from the cache of compiled code, or else compiles the component.
    pub async fn load(&self) -> Result<Code, LoadError> {
        match self.runtime.read_cached(self.digest.clone()).await? {
            Some(compiled) => link(self.runtime.clone(), &compiled),
            None => Ok(compile(self.runtime.clone(), self.component.into()).await?.0),
        }
    }
}

impl ProgramCode {
    pub fn runtime(&self) -> &Runtime {
        match self {
            Self::Loaded(code) => &code.runtime,
            Self::OnDemand(bundled) => &bundled.runtime,
        }
    }

    pub async fn get(&self) -> Result<&Code, Fault> {
        let bundled = match self {
            Self::Loaded(code) => return Ok(code),
            Self::OnDemand(bundled) => bundled,
        };
        if let Some(code) = bundled.loaded.get() {
            return Ok(code);
        }
        // A task of its own goes on with the load when the request that began it is cancelled.
        let shared = bundled.clone();
        let task =
            tokio::spawn(
                async move { shared.loaded.get_or_try_init(|| shared.load()).await.map(drop) },
            );
        let cause = match task.await {
            Ok(Err(error)) => error.to_string(),
            _ => "the gateway is stopping".into(),
        };
        bundled.loaded.get().ok_or(Fault::Unloaded(cause))
    }
}

/// Compiles and links a component, and returns the code with the component's digest.
pub(super) async fn compile(
    runtime: Arc<Runtime>,
    bytes: Arc<[u8]>,
) -> Result<(Code, String), LoadError> {
    match *bytes {
        _ if bytes.len() > MAX_COMPONENT_BYTES => {
            return Err(LoadError::TooLarge(MAX_COMPONENT_BYTES));
        }
        [0, b'a', b's', b'm', _, _, 0, 0, ..] => return Err(LoadError::CoreModule),
        [0, b'a', b's', b'm', ..] => {}
        [] => return Err(LoadError::Damaged("it is empty".into())),
        _ => return Err(LoadError::NotWasm),
    }
    let (component, digest) = runtime.compile(bytes).await?;
    Ok((link(runtime, &component)?, digest))
}

fn link(runtime: Arc<Runtime>, component: &Component) -> Result<Code, LoadError> {
    let cause = |error: wasmtime::Error| one_line(&format!("{error:#}"));
    let weight = component.resources_required().map_or(1, |needs| needs.num_memories.max(1));
    let linked =
        runtime.linker.instantiate_pre(component).map_err(cause).map_err(LoadError::WrongWit)?;
    Ok(Code { runtime, linked, weight })
}
