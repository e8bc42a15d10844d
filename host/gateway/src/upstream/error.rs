//! The ways in which a request to a backend can fail.

use std::{error::Error, time::Duration};

use oribi_http::{BoxError, Payload, stall::Stalled};

/// A request that got no answer. If it never left, its body is here to be sent elsewhere.
pub(crate) struct SendFailure {
    pub error: UpstreamError,
    pub unsent: Option<Payload>,
}

impl SendFailure {
    /// The request may have reached the backend.
    pub(super) fn sent(error: UpstreamError) -> Box<Self> {
        Box::new(Self { error, unsent: None })
    }
}

#[derive(Debug, thiserror::Error)]
pub enum UpstreamError {
    #[error("{0}")]
    Connect(String),
    /// The connection ended or broke before the whole head of an answer had come.
    #[error("{0}")]
    Closed(String),
    #[error("its answer is malformed: {0}")]
    Malformed(String),
    #[error("it does not speak HTTP/1")]
    NotHttp,
    #[error("it switched to a protocol or coding that was not offered")]
    NotOffered,
    #[error("the path or query holds a character that must be percent-encoded")]
    BadTarget,
    #[error("the request's body broke off: {0}")]
    RequestBody(String),
    #[error("the request's body broke off: {0}")]
    ClientStalled(Stalled),
    #[error("{0}")]
    RequestFilter(String),
    #[error("no answer within {} s", .0.as_secs_f32())]
    Timeout(Duration),
}

impl UpstreamError {
    pub fn is_timeout(&self) -> bool {
        matches!(self, Self::Timeout(_))
    }

    pub(crate) fn is_backends_fault(&self) -> bool {
        !matches!(
            self,
            Self::BadTarget
                | Self::RequestBody(_)
                | Self::ClientStalled(_)
                | Self::RequestFilter(_)
        )
    }

    pub(super) fn malformed(cause: impl ToString) -> Self {
        Self::Malformed(cause.to_string())
    }

    /// The error of a request whose own body has failed.
    pub(super) fn of_request_body(error: BoxError) -> Self {
        if error.is::<oribi_http::TransformFailed>() {
            return Self::RequestFilter(error.to_string());
        }
        error.downcast_ref().map_or_else(
            || Self::RequestBody(root_cause(&*error)),
            |stalled| Self::ClientStalled(*stalled),
        )
    }
}

/// The innermost cause says what happened; the outer ones only say where.
pub(super) fn root_cause(error: &(dyn Error + 'static)) -> String {
    std::iter::successors(Some(error), |error| (*error).source())
        .last()
        .unwrap_or(error)
        .to_string()
}
