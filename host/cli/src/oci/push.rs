//! Stores a component in a registry.

use std::{fs, path::Path};

use chrono::{DateTime, SecondsFormat, Utc};
use http::HeaderValue;
use oci_client::{RegistryOperation, manifest::OCI_IMAGE_MEDIA_TYPE};
use oribi_harness::Component;
use oribi_sandbox::digest;
use serde_json::{Value, json};

use super::{FILTER_MANIFEST, LAYER_TYPE, RegistryError, Repository, with_reference};
use crate::error::{Result, file_error};

const CONFIG_TYPE: &str = "application/vnd.wasm.config.v0+json";

fn descriptor(media_type: &str, bytes: &[u8]) -> Value {
    json!({ "mediaType": media_type, "digest": digest(bytes), "size": bytes.len() })
}

/// Pushes `file`, whose loaded form is `component`, and returns its reference by digest.
pub async fn push(file: &Path, component: &Component, reference: &str) -> Result<String> {
    let wasm = fs::read(file).map_err(file_error(file))?;
    // The creation time is the file's modification time, so that pushing the same file again gives the
    // same digest, and the image keeps its signatures.
    let created = fs::metadata(file).and_then(|it| it.modified()).map_err(file_error(file))?;
    let config = json!({
        "created": DateTime::<Utc>::from(created).to_rfc3339_opts(SecondsFormat::Secs, true),
        "architecture": "wasm",
        "os": "wasip2",
        "layerDigests": [digest(&wasm)],
        "component": { "exports": component.exports(), "imports": component.imports() },
    });
    let config = config.to_string().into_bytes();
    let mut layer = descriptor(LAYER_TYPE, &wasm);
    let name = file.file_name().unwrap_or_default().to_string_lossy();
    layer["annotations"] = json!({ "org.opencontainers.image.title": name });
    let mut manifest = json!({
        "schemaVersion": 2,
        "mediaType": OCI_IMAGE_MEDIA_TYPE,
        "config": descriptor(CONFIG_TYPE, &config),
        "layers": [layer],
    });
    if !component.describes_itself() {
        manifest["annotations"] = json!({ FILTER_MANIFEST: component.manifest().to_string() });
    }

    with_reference(reference, async |reference| {
        if reference.digest().is_some() {
            return Err(RegistryError::PushToDigest);
        }
        let repository = Repository::open(reference, RegistryOperation::Push).await?;
        let Repository { client, reference, .. } = &repository;
        for blob in [wasm, config] {
            let digest = digest(&blob);
            client.push_blob(reference, blob, &digest).await?;
        }
        let manifest = manifest.to_string();
        let pinned = repository.pinned(&digest(manifest.as_bytes()));
        client
            .push_manifest_raw(reference, manifest, HeaderValue::from_static(OCI_IMAGE_MEDIA_TYPE))
            .await?;
        Ok(pinned)
    })
    .await
}
