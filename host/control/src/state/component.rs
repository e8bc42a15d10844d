//! A registered Wasm filter, and its code.

use std::sync::Arc;

use oribi_sandbox::{ManifestSource, Program, Runtime};
use oribi_store::{Store, StoreError};

use super::records::ComponentRecord;
use crate::{Signatures, TrustedKeys};

pub struct Component {
    pub record: ComponentRecord,
    pub program: Result<Arc<Program>, String>,
    /// Whether this node is still compiling a filter that another node registered. Until it has finished,
    /// `program` is an error.
    pub is_compiling: bool,
}

impl Component {
    pub fn new(program: Arc<Program>, signatures: Option<Signatures>) -> Self {
        let (manifest, hooks, digest) =
            (program.manifest.clone(), program.hooks.clone(), program.digest.clone());
        Self {
            record: ComponentRecord { manifest, hooks, digest, size: program.size, signatures },
            program: Ok(program),
            is_compiling: false,
        }
    }

    pub fn compiling(record: ComponentRecord) -> Self {
        Self { record, program: Err("This node is still compiling it.".into()), is_compiling: true }
    }

    /// Reads the component's bytes from the store, and compiles them if this node trusts their
    /// signatures.
    pub async fn load(
        store: &Store,
        runtime: &Arc<Runtime>,
        trusted_keys: &TrustedKeys,
        record: ComponentRecord,
    ) -> Result<Self, StoreError> {
        let program = match store.component(&record.digest).await? {
            Some(bytes) if oribi_sandbox::digest(&bytes) == record.digest => {
                let manifest = ManifestSource::Known(Box::new(record.manifest.clone()));
                match trusted_keys.check(&bytes, record.signatures.as_ref()) {
                    Ok(()) => Program::load(runtime, bytes.into(), manifest)
                        .await
                        .map_err(|error| error.to_string()),
                    Err(untrusted) => Err(untrusted.to_string()),
                }
            }
            _ => Err("Its stored bytes are missing or damaged. Upload it again.".into()),
        };
        if let Err(cause) = &program {
            let id = &record.manifest.descriptor.id;
            tracing::error!(
                "the filter {id} does not load, so requests that need it will fail: {cause}"
            );
        }
        Ok(Self { record, program, is_compiling: false })
    }

    /// Whether `other` has the same hooks, paths, routes and grants, so that only their code differs.
    pub fn differs_only_in_code_from(&self, other: &Program) -> bool {
        let mut manifest = other.manifest.clone();
        manifest.descriptor.id.clone_from(&self.record.manifest.descriptor.id);
        manifest.config_schema.clone_from(&self.record.manifest.config_schema);
        manifest == self.record.manifest && other.hooks == self.record.hooks
    }
}
