//! The errors with which a command can fail, and their exit codes.

use std::{fmt::Display, io, net::SocketAddr, path::PathBuf};

use crate::oci::RegistryError;

pub type Result<T, E = Error> = std::result::Result<T, E>;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("{}: {cause}", .path.display())]
    File { path: PathBuf, cause: String },
    #[error("cannot listen on {0}: {1}")]
    Listen(SocketAddr, io::Error),
    #[error(
        "the admin API would be open to everyone who can reach {0}. Set ORIBI_ADMIN_TOKEN, enable an auth filter for supertenant, move the API to loopback with --admin-listen, or pass --open-admin"
    )]
    OpenAdmin(SocketAddr),
    #[error("{0}")]
    Usage(String),
    #[error("{0}")]
    Build(String),
    #[error("{failed} of {total} cases failed")]
    Cases { failed: usize, total: usize },
    #[error("{0}")]
    Request(String),
    #[error("{0}")]
    Unreachable(String),
    #[error("{request} got {status}: {}{advice}", crate::terminal::printable(.cause))]
    Refused { request: String, status: u16, cause: String, advice: &'static str },
    #[error(
        "{request} got {status}, but not from Oribi's admin API. Check --url or ORIBI_URL, and the gateway's --admin-listen"
    )]
    OtherServer { request: String, status: u16 },
    #[error("{0}")]
    Login(String),
    /// The gateway has no tenant or module of the given name.
    #[error("{0}")]
    NotFound(String),
    /// The command ran, but its result is a failure: an instance is down, say, or a change is refused.
    #[error("{0}")]
    Unsuccessful(String),
    #[error("findings in the descriptors: {0}")]
    Findings(usize),
    #[error("the demo went wrong: {0}")]
    Demo(String),
    #[error("{0}")]
    Import(String),
    #[error("{reference}: {cause}")]
    Registry { reference: String, cause: RegistryError },
    #[error(transparent)]
    Store(#[from] oribi_store::StoreError),
    #[error(transparent)]
    Tls(#[from] oribi_gateway::TlsError),
    #[error(transparent)]
    Start(#[from] oribi_control::StartError),
    #[error(transparent)]
    Runtime(#[from] oribi_sandbox::RuntimeError),
    #[error(transparent)]
    Harness(#[from] oribi_harness::Error),
    #[error(transparent)]
    Io(#[from] io::Error),
}

impl Error {
    /// The process's exit code. `oribi --help` lists the codes.
    pub fn exit_code(&self) -> u8 {
        match self {
            Self::Usage(_) => 2,
            Self::Registry { cause, .. } => match cause {
                RegistryError::PushToDigest => 2,
                RegistryError::Unreachable(_) | RegistryError::Timeout(_) => 3,
                RegistryError::Unauthorized | RegistryError::Credentials(_) => 4,
                RegistryError::NotFound => 5,
                _ => 1,
            },
            Self::Unreachable(_)
            | Self::OtherServer { .. }
            | Self::Refused { status: 502..=504, .. } => 3,
            Self::Login(_) | Self::Refused { status: 401 | 403, .. } => 4,
            // FOLIO's auth answers a request that has no token with this 400, and not with 401.
            Self::Refused { status: 400, cause, .. } if cause.starts_with("Token missing") => 4,
            Self::NotFound(_) | Self::Refused { status: 404, .. } => 5,
            _ => 1,
        }
    }
}

/// Returns a function that turns a cause into an error about the file at `path`, for use with `map_err`.
pub fn file_error<E: Display>(path: impl Into<PathBuf>) -> impl FnOnce(E) -> Error {
    move |cause| Error::File { path: path.into(), cause: cause.to_string() }
}
