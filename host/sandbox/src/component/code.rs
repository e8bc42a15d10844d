//! A program's machine code. That of a bundled filter is in memory only once a tenant uses the filter.

use std::sync::Arc;

use tokio::sync::OnceCell;

use super::{LoadError, MAX_COMPONENT_BYTES};
use crate::{Fault, Runtime, engine::Code, text::one_line};

pub(crate) enum ProgramCode {
    Loaded(Code),
    /// The code is read from the cache of compiled code on first use, or else compiled again.
    OnDemand {
        runtime: Arc<Runtime>,
        component: &'static [u8],
        loaded: OnceCell<Code>,
    },
}

impl ProgramCode {
    pub fn runtime(&self) -> &Runtime {
        match self {
            Self::Loaded(Code { runtime, .. }) | Self::OnDemand { runtime, .. } => runtime,
        }
    }

    pub async fn get(&self) -> Result<&Code, Fault> {
        let (runtime, component, loaded) = match self {
            Self::Loaded(code) => return Ok(code),
            Self::OnDemand { runtime, component, loaded } => (runtime, *component, loaded),
        };
        let load = || async { compile(runtime.clone(), component.into()).await.map(|it| it.0) };
        loaded.get_or_try_init(load).await.map_err(|error| Fault::Unloaded(error.to_string()))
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
    let cause = |error: wasmtime::Error| one_line(&format!("{error:#}"));
    let (component, digest) = runtime.compile(bytes).await?;
    let weight = component.resources_required().map_or(1, |needs| needs.num_memories.max(1));
    let linked =
        runtime.linker.instantiate_pre(&component).map_err(cause).map_err(LoadError::WrongWit)?;
    Ok((Code { runtime, linked, weight }, digest))
}
