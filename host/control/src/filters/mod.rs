//! Registers Wasm filters, from uploads and from the filters folder.

mod arrivals;
mod check;
mod folder;

use std::sync::Arc;

use oribi_catalog::ModuleId;
use oribi_sandbox::{LoadError, ManifestSource, Program};

pub use check::FilterCheck;
pub use folder::Folder;

use crate::{
    Control,
    error::{ApiError, Result, invalid},
    state::{Change, Component, State},
};

impl Control {
    /// Compiles and stores a filter. It runs for nobody until it is enabled.
    pub(crate) async fn register_filter(
        &self,
        bytes: Arc<[u8]>,
        manifest: Option<Vec<u8>>,
    ) -> Result<ModuleId> {
        let digest = oribi_sandbox::digest(&bytes);
        let registered = self.try_register(bytes, manifest).await;
        if registered.is_err() {
            self.forget_unless_used(&*self.state().await, &digest);
        }
        registered
    }

    async fn compile(&self, bytes: Arc<[u8]>, fallback: Option<Vec<u8>>) -> Result<Arc<Program>> {
        if bytes.len() > self.max_component_bytes {
            return Err(LoadError::TooLarge(self.max_component_bytes).into());
        }
        let _turn = self.compiler.lock().await;
        let loading = Program::load(&self.runtime, bytes, ManifestSource::Component { fallback });
        let outcome = tokio::time::timeout(self.compile_timeout, loading).await;
        Ok(outcome.map_err(|_| LoadError::TooSlow(self.compile_timeout))??)
    }

    async fn try_register(&self, bytes: Arc<[u8]>, fallback: Option<Vec<u8>>) -> Result<ModuleId> {
        let program = self.compile(bytes.clone(), fallback).await?;
        let (id, new) = (program.id().clone(), Component::new(program.clone()));
        let mut state = self.state().await;
        let old_digest = match state.components.get(&id) {
            Some(old) if old.record == new.record && old.program.is_ok() => return Ok(id),
            _ if id.is_reserved() => {
                return Err(invalid(format!(
                    "The id {id} is reserved for the gateway's own modules. Rename the filter."
                )));
            }
            Some(old) if old.record == new.record => None,
            Some(old) if self.dev => {
                check_replacement(&state, &program).await?;
                Some(old.record.digest.clone())
            }
            None if state.registry.get(&id).is_none() => None,
            _ => {
                return Err(ApiError::Conflict(format!(
                    "{id} is already registered with other contents. Raise its version, or develop with `oribi serve --dev`."
                )));
            }
        };
        state.commit([Change::PutComponent(new.into(), bytes)]).await?;
        old_digest.inspect(|digest| self.forget_unless_used(&state, digest));
        tracing::info!("registered the filter {id} ({})", program.digest);
        Ok(id)
    }

    pub(crate) fn forget_unless_used(&self, state: &State, digest: &str) {
        if !state.components.values().any(|component| component.record.digest == digest) {
            self.runtime.forget(digest);
        }
    }
}

/// Even in development, new bytes must fit the settings of the tenants that will run them.
async fn check_replacement(state: &State, program: &Arc<Program>) -> Result<()> {
    let id = program.id();
    let was_auth = state.registry.get(id).is_some_and(|old| state.is_auth(old));
    let was_guard = state.components.get(id).is_some_and(|old| old.record.manifest.guard);
    let users: Vec<_> = state.users_of(id).collect();
    for tenant in users {
        let unfit = |cause: &dyn std::fmt::Display| {
            invalid(format!(
                "It does not fit tenant {tenant}: {cause}. Disable it there, then save the file again."
            ))
        };
        if was_auth && !program.hooks.iter().any(|hook| hook.is_auth()) {
            return Err(unfit(&"it is no auth filter any more"));
        }
        if was_guard && !program.manifest.guard {
            return Err(unfit(&"it is no guard any more"));
        }
        let record =
            state.tenant(tenant)?.record.filters.get(id.product()).cloned().unwrap_or_default();
        FilterCheck::of_programs(vec![program.clone()], record)
            .run()
            .await
            .map_err(|error| unfit(&error))?;
    }
    Ok(())
}
