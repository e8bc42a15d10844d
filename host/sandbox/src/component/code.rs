//! A program's machine code. If that of a bundled filter is in the cache on disk, it is loaded only when
//! a tenant uses the filter.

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
        loaded: Arc<OnceCell<Code>>,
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
        if let Some(code) = loaded.get() {
            return Ok(code);
        }
        // A task of its own goes on with the load when the request that began it is cancelled.
        let (runtime, cell) = (runtime.clone(), loaded.clone());
        let task = tokio::spawn(async move {
            let load = || async { compile(runtime, component.into()).await.map(|(code, _)| code) };
            cell.get_or_try_init(load).await.map(drop)
        });
        let cause = match task.await {
            Ok(Err(error)) => error.to_string(),
            _ => "the gateway is stopping".into(),
        };
        loaded.get().ok_or(Fault::Unloaded(cause))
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
