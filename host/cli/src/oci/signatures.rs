//! Collects the signatures that `cosign sign` has stored beside an image. The gateway checks them.

use base64::{Engine, engine::general_purpose::STANDARD};
use oribi_control::{Signature, Signatures};
use serde_json::Value;

use super::{Image, RegistryError, Repository};

const SIGNATURE_ANNOTATION: &str = "dev.cosignproject.cosign/signature";
const BUNDLE_TYPE_PREFIX: &str = "application/vnd.dev.sigstore.bundle";
const PREDICATE_ANNOTATION: &str = "dev.sigstore.bundle.predicateType";
const MAX_REFERRERS: usize = 64;

pub async fn of(
    repository: &Repository,
    image: &Image,
) -> Result<Option<Signatures>, RegistryError> {
    let mut signatures = in_bundles(repository, image).await?;
    signatures.extend(under_tag(repository, image).await?);
    let all = Signatures { image_manifests: vec![image.text.clone()], signatures };
    Ok((!all.signatures.is_empty()).then(|| all.within_limits()).transpose()?)
}

/// From version 3, `cosign` stores each signature as a bundle that refers to the image.
async fn in_bundles(
    repository: &Repository,
    image: &Image,
) -> Result<Vec<Signature>, RegistryError> {
    let subject = repository.by_digest(&image.digest)?;
    // In a registry with no referrers API, the list gives a bundle no type to select it by.
    let referrers = match repository.client.pull_referrers(&subject, None).await.map_err(Into::into)
    {
        Err(RegistryError::Unsupported) => Vec::new(),
        other => other?.manifests,
    };
    if referrers.len() > MAX_REFERRERS {
        return Err(RegistryError::TooMany("attached artifacts", MAX_REFERRERS));
    }
    let mut signatures = Vec::new();
    for referrer in referrers {
        let manifest = match repository.image(&repository.by_digest(&referrer.digest)?).await {
            Err(RegistryError::NotFound | RegistryError::NoComponent) => continue,
            other => other?.manifest,
        };
        // Other bundles hold attestations, such as a bill of materials, which approve nothing.
        let predicate = manifest.annotations.as_ref().and_then(|all| all.get(PREDICATE_ANNOTATION));
        let layer =
            manifest.layers.first().filter(|it| it.media_type.starts_with(BUNDLE_TYPE_PREFIX));
        if let Some(layer) = layer.filter(|_| predicate.is_none_or(|it| it == Signature::PREDICATE))
        {
            let bundle = repository.layer(layer, "signature", Signatures::MAX_BYTES).await?;
            signatures.extend(Signature::from_bundle(
                &serde_json::from_slice::<Value>(&bundle).unwrap_or_default(),
            ));
        }
    }
    Ok(signatures)
}

/// Before version 3, `cosign` stored signatures as the layers of an image whose tag is made from the
/// signed digest.
async fn under_tag(
    repository: &Repository,
    image: &Image,
) -> Result<Vec<Signature>, RegistryError> {
    let tag = repository.by_tag(image.digest.replace(':', "-") + ".sig");
    let layers = match repository.image(&tag).await {
        Err(RegistryError::NotFound) => return Ok(Vec::new()),
        other => other?.manifest.layers,
    };
    let mut signatures = Vec::new();
    for layer in layers.iter().take(Signatures::MAX_COUNT + 1) {
        if let Some(signature) =
            layer.annotations.as_ref().and_then(|all| all.get(SIGNATURE_ANNOTATION))
        {
            let statement = repository.layer(layer, "signature", Signatures::MAX_BYTES).await?;
            let payload = Some(STANDARD.encode(statement));
            signatures.push(Signature {
                signature: signature.clone(),
                payload,
                payload_type: None,
            });
        }
    }
    Ok(signatures)
}
