//! Why a push or a pull failed.

use std::{error::Error, io, time::Duration};

use oci_client::errors::{DigestError, OciDistributionError, OciErrorCode};

use crate::terminal::printable;

/// An error message from a registry is truncated to this many bytes.
const MAX_QUOTE_BYTES: usize = 300;

#[derive(Debug, thiserror::Error)]
pub enum RegistryError {
    #[error("the registry is unreachable: {0}")]
    Unreachable(String),
    #[error("the registry did not finish within {} s", .0.as_secs())]
    Timeout(Duration),
    #[error("the registry refuses access. Sign in with `docker login` or `oras login`")]
    Unauthorized,
    #[error("Docker's stored credentials cannot be used: {0}")]
    Credentials(&'static str),
    #[error("the registry has no such name, tag or digest")]
    NotFound,
    #[error("the registry's content has the wrong digest: {0}")]
    WrongDigest(String),
    #[error("it is no Wasm component, which has exactly one layer of the type application/wasm")]
    NoComponent,
    #[error("its {0} is larger than the limit of {1} bytes")]
    TooLarge(&'static str, usize),
    #[error("it has more {0} than the limit of {1}")]
    TooMany(&'static str, usize),
    #[error(transparent)]
    Signatures(#[from] oribi_control::BadSignatures),
    #[error("the registry sends us to a URL with plain HTTP, which is used only on loopback")]
    PlainHttp,
    #[error("the registry does not support the request")]
    Unsupported,
    #[error("a push goes to a tag, and not to a digest")]
    PushToDigest,
    #[error("the registry failed: {0}")]
    Other(String),
}

fn quoted(error: &dyn Error) -> String {
    let text = error.to_string();
    printable(&text[..text.floor_char_boundary(MAX_QUOTE_BYTES)])
}

/// The innermost error says what happened. The outer ones hold URLs, which may be signed.
fn root_cause(mut error: &dyn Error) -> String {
    while let Some(source) = error.source() {
        error = source;
    }
    quoted(error)
}

impl From<OciDistributionError> for RegistryError {
    fn from(error: OciDistributionError) -> Self {
        use OciDistributionError as Oci;
        use OciErrorCode::{
            BlobUnknown, Denied, ManifestUnknown, NameUnknown, NotFound, Unauthorized,
        };
        match error {
            Oci::RequestError(error) => match error.status().map(u16::from) {
                Some(401 | 403) => Self::Unauthorized,
                Some(404) => Self::NotFound,
                Some(status) => Self::Other(format!("it answered {status}")),
                None if error.url().is_some_and(|url| {
                    url.scheme() == "http" && !super::is_loopback(url.authority())
                }) =>
                {
                    Self::PlainHttp
                }
                None => Self::Unreachable(root_cause(&error.without_url())),
            },
            Oci::AuthenticationFailure(_)
            | Oci::UnauthorizedError { .. }
            | Oci::ServerError { code: 401 | 403, .. } => Self::Unauthorized,
            Oci::ImageManifestNotFoundError(_) | Oci::ServerError { code: 404, .. } => {
                Self::NotFound
            }
            Oci::ServerError { code: 400 | 405 | 501, .. } => Self::Unsupported,
            Oci::ServerError { code, .. } => Self::Other(format!("it answered {code}")),
            Oci::DigestError(error) => Self::WrongDigest(quoted(&error)),
            Oci::RegistryError { envelope, .. } => match envelope.errors.first() {
                Some(first) if matches!(first.code, Denied | Unauthorized) => Self::Unauthorized,
                Some(first)
                    if matches!(
                        first.code,
                        BlobUnknown | ManifestUnknown | NameUnknown | NotFound
                    ) =>
                {
                    Self::NotFound
                }
                Some(first) if first.code == OciErrorCode::Unsupported => Self::Unsupported,
                Some(first) => Self::Other(quoted(first)),
                None => Self::Other("it gave no reason".into()),
            },
            Oci::RegistryTokenDecodeError(_) => Self::Other("its token cannot be read".into()),
            other => Self::Other(quoted(&other)),
        }
    }
}

/// Converts an error that occurred while a layer was being downloaded.
impl From<io::Error> for RegistryError {
    fn from(error: io::Error) -> Self {
        match error.get_ref().and_then(|inner| inner.downcast_ref::<DigestError>()) {
            Some(wrong) => Self::WrongDigest(quoted(wrong)),
            None => Self::Unreachable(root_cause(&error)),
        }
    }
}
