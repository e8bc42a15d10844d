//! The directory's errors, and the response that each becomes.

use http::{HeaderValue, StatusCode, header::RETRY_AFTER};
use oribi_http::{QueryError, Reply};
use oribi_store::StoreError;
use serde_json::json;

use crate::cql::CqlError;

pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a request failed. The message becomes the body of the response.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("{0}")]
    Invalid(String),
    #[error("Invalid credentials")]
    Unauthorized,
    #[error("{0}")]
    Forbidden(String),
    #[error("{0}")]
    NotFound(String),
    #[error("{0}")]
    Conflict(String),
    /// Sent in FOLIO's JSON form for errors.
    #[error("{message}")]
    Coded { status: StatusCode, code: &'static str, message: String },
    #[error("Too many of the tenant's requests are waiting. Try again")]
    Busy,
    #[error("The tenant's auth filter answered {0}. Try again")]
    AuthUnavailable(StatusCode),
    #[error(
        "The change is made, but the user's tokens could not be ended. Setting and then deleting a password for that id ends them"
    )]
    SessionsNotEnded,
    #[error("{0}")]
    Failed(String),
    #[error(transparent)]
    Cql(#[from] CqlError),
    #[error(transparent)]
    Query(#[from] QueryError),
    #[error(transparent)]
    Store(#[from] StoreError),
}

pub fn invalid(message: impl ToString) -> Error {
    Error::Invalid(message.to_string())
}

pub fn not_found(message: impl ToString) -> Error {
    Error::NotFound(message.to_string())
}

pub fn failed(message: impl ToString) -> Error {
    Error::Failed(message.to_string())
}

pub fn unprocessable(code: &'static str, message: impl ToString) -> Error {
    Error::Coded { status: StatusCode::UNPROCESSABLE_ENTITY, code, message: message.to_string() }
}

impl From<Error> for Reply {
    fn from(error: Error) -> Self {
        let status = match &error {
            Error::Coded { status, code, message } => {
                let body =
                    json!({ "errors": [{ "message": message, "code": code, "type": "error" }] });
                return Self::new(*status, "application/json", body.to_string());
            }
            Error::Invalid(_) | Error::Cql(_) | Error::Query(_) => StatusCode::BAD_REQUEST,
            Error::Unauthorized => StatusCode::UNAUTHORIZED,
            Error::Forbidden(_) => StatusCode::FORBIDDEN,
            Error::NotFound(_) => StatusCode::NOT_FOUND,
            Error::Conflict(_) => StatusCode::CONFLICT,
            Error::Busy => StatusCode::TOO_MANY_REQUESTS,
            Error::Failed(_) => StatusCode::INTERNAL_SERVER_ERROR,
            Error::Store(_) | Error::AuthUnavailable(_) | Error::SessionsNotEnded => {
                StatusCode::SERVICE_UNAVAILABLE
            }
        };
        let mut reply = Self::text(status, error.to_string());
        if let Error::Busy = error {
            reply.headers.insert(RETRY_AFTER, HeaderValue::from_static("1"));
        }
        reply
    }
}
