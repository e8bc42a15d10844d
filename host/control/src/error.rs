//! The control plane's errors, and the HTTP status of each.

use http::StatusCode;
use oribi_catalog::{InvalidDescriptor, InvalidService, ModuleId, PlanError, SyntaxError};
use oribi_gateway::SystemError;
use oribi_http::{QueryError, Reply};
use oribi_input::InputError;
use oribi_sandbox::{LoadError, SetupError};
use oribi_store::StoreError;

use crate::{BadSignatures, Untrusted};

#[derive(Debug, thiserror::Error)]
pub enum StartError {
    #[error(transparent)]
    Store(#[from] StoreError),
    #[error("the stored {kind} `{key}` cannot be read: {cause}")]
    Record { kind: String, key: String, cause: String },
    #[error("tenant {0} has {1} enabled, but the store lacks that module")]
    MissingModule(String, ModuleId),
    #[error("a bundled filter does not load: {0}")]
    Bundled(#[from] LoadError),
    #[error("{0}")]
    Other(String),
}

/// Why an admin request failed. The text is the body of the answer.
#[derive(Debug, thiserror::Error)]
pub(crate) enum ApiError {
    #[error("{0}")]
    Invalid(String),
    #[error("{0}")]
    Forbidden(String),
    #[error("{0}")]
    NotFound(String),
    #[error("{0}")]
    Conflict(String),
    #[error("{0}")]
    Failed(String),
    #[error(transparent)]
    Store(#[from] StoreError),
}

pub(crate) type Result<T, E = ApiError> = std::result::Result<T, E>;

pub(crate) fn invalid(message: impl ToString) -> ApiError {
    ApiError::Invalid(message.to_string())
}

pub(crate) fn not_found(message: impl ToString) -> ApiError {
    ApiError::NotFound(message.to_string())
}

macro_rules! are_invalid {
    ($($error:ty),*) => {$(
        impl From<$error> for ApiError {
            fn from(error: $error) -> Self {
                invalid(error)
            }
        }
    )*};
}

are_invalid!(
    BadSignatures,
    InputError,
    InvalidDescriptor,
    InvalidService,
    LoadError,
    QueryError,
    SetupError,
    SyntaxError,
    SystemError,
    Untrusted
);

impl From<PlanError> for ApiError {
    fn from(error: PlanError) -> Self {
        match error {
            PlanError::Endless(_) => Self::Failed(error.to_string()),
            _ => invalid(error),
        }
    }
}

impl From<ApiError> for Reply {
    fn from(error: ApiError) -> Self {
        let status = match error {
            ApiError::Invalid(_) | ApiError::Store(StoreError::BadKey) => StatusCode::BAD_REQUEST,
            ApiError::Forbidden(_) => StatusCode::FORBIDDEN,
            ApiError::NotFound(_) => StatusCode::NOT_FOUND,
            ApiError::Conflict(_) => StatusCode::CONFLICT,
            ApiError::Failed(_) => StatusCode::INTERNAL_SERVER_ERROR,
            ApiError::Store(_) => StatusCode::SERVICE_UNAVAILABLE,
        };
        Self::text(status, error.to_string())
    }
}
