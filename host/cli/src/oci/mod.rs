//! Pushes and pulls components to and from OCI registries, in the CNCF's "Wasm OCI Artifact" layout.

mod credentials;
mod error;
mod pull;
mod push;
mod signatures;

use std::{env, net::IpAddr, panic::AssertUnwindSafe, time::Duration};

use futures_util::{FutureExt, TryStreamExt};
use oci_client::{
    Client, Reference, RegistryOperation,
    client::{ClientConfig, ClientProtocol},
    manifest::{
        IMAGE_MANIFEST_MEDIA_TYPE, OCI_IMAGE_INDEX_MEDIA_TYPE, OCI_IMAGE_MEDIA_TYPE, OciDescriptor,
        OciImageManifest,
    },
    secrets::RegistryAuth,
};
use oribi_sandbox::digest;

pub use self::{error::RegistryError, pull::pull, push::push};
use crate::error::{Error, Result};

const SCHEME: &str = "oci://";
const LAYER_TYPE: &str = "application/wasm";
/// This annotation holds the manifest of a component that does not describe itself.
const FILTER_MANIFEST: &str = "dev.oribi.filter.manifest";
const MAX_MANIFEST_BYTES: usize = 4 << 20;
const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
const READ_TIMEOUT: Duration = Duration::from_secs(30);
/// The time that a whole push or pull may take.
const TIME_LIMIT: Duration = Duration::from_mins(10);

/// Whether a text is meant as a reference: it starts with `oci://`, or with a host and has a tag or
/// a digest.
pub fn is_reference(text: &str) -> bool {
    let is_host =
        |host: &str| host == "localhost" || (host.contains(['.', ':']) && !host.starts_with('.'));
    text.starts_with(SCHEME)
        || text.split_once('/').is_some_and(|(host, rest)| is_host(host) && rest.contains(':'))
}

/// Runs a push or a pull, and names the reference in its error.
async fn with_reference<T>(
    text: &str,
    work: impl AsyncFnOnce(Reference) -> Result<T, RegistryError>,
) -> Result<T> {
    let bare = text.strip_prefix(SCHEME).unwrap_or(text);
    // The text is not quoted, since a mistyped one may hold a password.
    let reference: Reference = bare.parse().map_err(|cause| {
        Error::Usage(format!(
            "a reference is written HOST/NAME:TAG or HOST/NAME@sha256:DIGEST ({cause})"
        ))
    })?;
    // The library panics on some malformed answers.
    let malformed = |_| Err(RegistryError::Other("its answer is malformed".into()));
    let work =
        AssertUnwindSafe(work(reference)).catch_unwind().map(|it| it.unwrap_or_else(malformed));
    let outcome = tokio::time::timeout(TIME_LIMIT, work).await;
    let outcome = outcome.unwrap_or(Err(RegistryError::Timeout(TIME_LIMIT)));
    outcome.map_err(|cause| Error::Registry { reference: bare.into(), cause })
}

/// A connection to one repository of a registry.
struct Repository {
    client: Client,
    auth: RegistryAuth,
    reference: Reference,
}

/// An image's manifest. The digest is computed from its bytes, and not taken from the registry.
struct Image {
    text: String,
    digest: String,
    manifest: OciImageManifest,
}

impl Repository {
    async fn open(
        reference: Reference,
        operation: RegistryOperation,
    ) -> Result<Self, RegistryError> {
        let address = reference.resolve_registry();
        let protocol = match is_loopback(address) && speaks_plain_http(address).await {
            true => ClientProtocol::HttpsExcept(vec![address.into()]),
            false => ClientProtocol::Https,
        };
        let client = Client::try_from(ClientConfig {
            protocol,
            connect_timeout: Some(CONNECT_TIMEOUT),
            read_timeout: Some(READ_TIMEOUT),
            user_agent: concat!("oribi/", env!("CARGO_PKG_VERSION")),
            ..without_plain_http()
        })?;
        let auth = credentials::stored_for(address)?;
        client.auth(&reference, &auth, operation).await?;
        Ok(Self { client, auth, reference })
    }

    async fn image(&self, reference: &Reference) -> Result<Image, RegistryError> {
        // A registry says that an index is absent unless the request accepts one.
        let types = [OCI_IMAGE_MEDIA_TYPE, IMAGE_MANIFEST_MEDIA_TYPE, OCI_IMAGE_INDEX_MEDIA_TYPE];
        let (bytes, _) = self.client.pull_manifest_raw(reference, &self.auth, &types).await?;
        if bytes.len() > MAX_MANIFEST_BYTES {
            return Err(RegistryError::TooLarge("manifest", MAX_MANIFEST_BYTES));
        }
        let digest = checked_digest(&bytes, reference.digest())?;
        let text = String::from_utf8(bytes.into()).map_err(|_| RegistryError::NoComponent)?;
        let manifest = serde_json::from_str(&text).map_err(|_| RegistryError::NoComponent)?;
        Ok(Image { text, digest, manifest })
    }

    /// Downloads a layer of at most `limit` bytes and verifies its digest. The layer's own `urls` are not
    /// followed, so the bytes always come from the registry.
    async fn layer(
        &self,
        layer: &OciDescriptor,
        what: &'static str,
        limit: usize,
    ) -> Result<Vec<u8>, RegistryError> {
        let wanted = self.by_digest(&layer.digest)?;
        let mut stream = self.client.pull_blob_stream(&wanted, layer.digest.as_str()).await?;
        let mut bytes = Vec::new();
        while let Some(chunk) = stream.try_next().await? {
            if bytes.len() + chunk.len() > limit {
                return Err(RegistryError::TooLarge(what, limit));
            }
            bytes.extend(chunk);
        }
        checked_digest(&bytes, Some(&layer.digest)).map(|_| bytes)
    }

    /// A digest from a registry becomes part of a URL, so its form is checked first.
    fn by_digest(&self, digest: &str) -> Result<Reference, RegistryError> {
        let hex = digest.strip_prefix("sha256:").filter(|hex| hex.len() == 64);
        match hex.is_some_and(|hex| hex.bytes().all(|byte| byte.is_ascii_hexdigit())) {
            true => Ok(self.reference.clone_with_digest(digest.into())),
            false => Err(RegistryError::WrongDigest("it names one that is not SHA-256".into())),
        }
    }

    fn by_tag(&self, tag: String) -> Reference {
        Reference::with_tag(
            self.reference.registry().into(),
            self.reference.repository().into(),
            tag,
        )
    }

    /// The reference that will always lead to the image with this digest.
    fn pinned(&self, digest: &str) -> String {
        format!("{}/{}@{digest}", self.reference.registry(), self.reference.repository())
    }
}

/// A client config that blocks plain HTTP, except to loopback. `oci_client` sends the password to any URL
/// that a registry names, and has no setting to forbid HTTP. So HTTP requests are sent to a proxy on port
/// 0, where they always fail.
fn without_plain_http() -> ClientConfig {
    let variable = |name: &str| env::var(name).or_else(|_| env::var(name.to_lowercase())).ok();
    let https_proxy = variable("HTTPS_PROXY").filter(|url| !url.is_empty());
    let direct = https_proxy.as_ref().and_then(|_| variable("NO_PROXY")).unwrap_or_default();
    ClientConfig {
        http_proxy: Some("http://127.0.0.1:0".into()),
        no_proxy: Some(format!("localhost,127.0.0.0/8,::1,{direct}")),
        https_proxy,
        ..ClientConfig::default()
    }
}

fn checked_digest(bytes: &[u8], expected: Option<&str>) -> Result<String, RegistryError> {
    let actual = digest(bytes);
    match expected.filter(|expected| *expected != actual) {
        Some(expected) => {
            Err(RegistryError::WrongDigest(format!("expected {expected}, got {actual}")))
        }
        None => Ok(actual),
    }
}

fn is_loopback(address: &str) -> bool {
    let Ok(authority) = address.parse::<http::uri::Authority>() else { return false };
    let host = authority.host().trim_matches(['[', ']']);
    host == "localhost" || host.parse::<IpAddr>().is_ok_and(|ip| ip.is_loopback())
}

/// Probes whether a registry speaks plain HTTP. One that expects TLS answers with 400, or not at all.
async fn speaks_plain_http(address: &str) -> bool {
    let Ok(client) = crate::client::Client::new(&format!("http://{address}"), None) else {
        return false;
    };
    let probe = client.send("HEAD", "/v2/", &[], Default::default());
    matches!(tokio::time::timeout(CONNECT_TIMEOUT, probe).await, Ok(Ok(it)) if it.status != 400)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_reference_is_told_from_a_path() {
        for text in ["oci://hello", "example.org/hello:1.0", "localhost/hello@sha256:00"] {
            assert!(is_reference(text), "{text}");
        }
        for text in ["hello.wasm", "filters/hello:1.wasm", "./a:b.wasm", "v1.0/hello.wasm"] {
            assert!(!is_reference(text), "{text}");
        }
    }

    #[test]
    fn a_name_that_only_starts_like_loopback_is_not_loopback() {
        assert!(["localhost:5000", "127.0.0.1", "[::1]:5000"].into_iter().all(is_loopback));
        assert!(!["localhost.example.org", "127.0.0.1.example.org"].into_iter().any(is_loopback));
    }
}
