//! Registers Wasm filters, from uploads and from the filters folder.

mod background_load;
mod check;
mod folder;

use std::sync::Arc;

use oribi_catalog::ModuleId;
use oribi_sandbox::{LoadError, ManifestSource, Program};

pub use check::FilterCheck;
pub use folder::Folder;

use crate::{
    Control, Signatures,
    error::{ApiError, Result, invalid},
    state::{Change, Component, State},
};

/// A component as it arrives, from a file or in a request.
pub struct Upload {
    pub bytes: Arc<[u8]>,
    /// A manifest in JSON, which is used only if the component does not export one.
    pub manifest: Option<Vec<u8>>,
    pub signatures: Option<Vec<u8>>,
}

impl Control {
    /// Compiles and stores a filter. It does not run until a tenant enables it.
    pub(crate) async fn register_filter(&self, upload: Upload) -> Result<ModuleId> {
        let digest = oribi_sandbox::digest(&upload.bytes);
        let registered = self.try_register(upload).await;
        if registered.is_err() {
            self.forget_unless_used(&*self.state().await, &digest);
        }
        registered
    }

    /// Every new component comes through here, so none is compiled before its signature is checked.
    pub(crate) async fn compile(
        &self,
        upload: Upload,
    ) -> Result<(Arc<Program>, Option<Signatures>)> {
        let Upload { bytes, manifest: fallback, signatures } = upload;
        if bytes.len() > self.max_component_bytes {
            return Err(LoadError::TooLarge(self.max_component_bytes).into());
        }
        let signatures = signatures.as_deref().map(Signatures::parse).transpose()?;
        self.trusted_keys.check(&bytes, signatures.as_ref())?;
        let _one_at_a_time = self.compiler.lock().await;
        let loading = Program::load(&self.runtime, bytes, ManifestSource::Component { fallback });
        let outcome = tokio::time::timeout(self.compile_timeout, loading).await;
        Ok((outcome.map_err(|_| LoadError::TooSlow(self.compile_timeout))??, signatures))
    }

    async fn try_register(&self, upload: Upload) -> Result<ModuleId> {
        let bytes = upload.bytes.clone();
        let (program, signatures) = self.compile(upload).await?;
        let (id, mut new) = (program.id().clone(), Component::new(program.clone(), signatures));
        let mut state = self.state().await;
        let old_digest = match state.components.get(&id) {
            Some(old) if old.record.includes(&new.record) && old.program.is_ok() => return Ok(id),
            _ if id.is_reserved() => {
                return Err(invalid(format!(
                    "The id {id} is reserved for the gateway's own modules. Rename the filter."
                )));
            }
            Some(old) if old.record.has_same_contents(&new.record) => {
                // The running program stays, so that its tenants keep their caches and counts.
                new.program = old.program.clone().or(new.program);
                new.record.keep_signatures_of(&old.record)?;
                None
            }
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

    /// Drops the compiled code with this digest, unless a registered filter still has it.
    pub(crate) fn forget_unless_used(&self, state: &State, digest: &str) {
        if !state.components.values().any(|component| component.record.digest == digest) {
            self.runtime.forget(digest);
        }
    }
}

/// Checks that a rebuilt filter in `--dev` mode still works with the settings of every tenant that runs
/// it.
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
