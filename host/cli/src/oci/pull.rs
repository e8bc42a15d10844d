//! Fetches a component from a registry, with its manifest and its signatures.

use oci_client::RegistryOperation;
use oribi_sandbox::MAX_COMPONENT_BYTES;
use serde_json::json;

use super::{FILTER_MANIFEST, LAYER_TYPE, RegistryError, Repository, signatures, with_reference};
use crate::{component_files::ComponentFiles, error::Result};

pub struct Pulled {
    pub files: ComponentFiles,
    /// The reference by digest.
    pub pinned: String,
}

pub async fn pull(reference: &str) -> Result<Pulled> {
    with_reference(reference, async |reference| {
        let repository = Repository::open(reference, RegistryOperation::Pull).await?;
        let image = repository.image(&repository.reference).await?;
        let layers = image.manifest.layers.iter().filter(|layer| layer.media_type == LAYER_TYPE);
        let [layer] = Vec::from_iter(layers)[..] else { return Err(RegistryError::NoComponent) };
        let files = ComponentFiles {
            wasm: repository.layer(layer, "component", MAX_COMPONENT_BYTES).await?,
            manifest: image
                .manifest
                .annotations
                .as_ref()
                .and_then(|all| all.get(FILTER_MANIFEST))
                .cloned(),
            signatures: signatures::of(&repository, &image)
                .await?
                .map(|all| json!(all).to_string()),
        };
        Ok(Pulled { files, pinned: repository.pinned(&image.digest) })
    })
    .await
}
