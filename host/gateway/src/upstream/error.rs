//! The ways in which a request to a backend can fail.

use std::{error::Error, time::Duration};

use oribi_http::{Payload, stall::Stalled};

/// A request that got no answer. If it never left, its body is here to be sent elsewhere.
pub(crate) struct Undelivered {
    pub error: UpstreamError,
    pub unsent: Option<Payload>,
}

impl Undelivered {
    /// The request may have reached the backend.
    pub(super) fn sent(error: impl Into<UpstreamError>) -> Box<Self> {
        Box::new(Self { error: error.into(), unsent: None })
    }
}

#[derive(Debug, thiserror::Error)]
pub enum UpstreamError {
    #[error("{0}")]
    Connect(String),
    #[error("{0}")]
    Exchange(String),
    #[error("the request's body broke off: {0}")]
    RequestBody(String),
    #[error("the request's body broke off: {0}")]
    ClientStalled(Stalled),
    #[error("no answer within {} s", .0.as_secs_f32())]
    Timeout(Duration),
}

impl UpstreamError {
    pub fn is_timeout(&self) -> bool {
        matches!(self, Self::Timeout(_))
    }
}

/// The innermost cause says what happened; the outer ones only say where.
pub(super) fn root_cause(error: &(dyn Error + 'static)) -> String {
    std::iter::successors(Some(error), |error| (*error).source())
        .last()
        .unwrap_or(error)
        .to_string()
}

impl From<hyper::Error> for UpstreamError {
    fn from(error: hyper::Error) -> Self {
        if let Some(stalled) = error.source().and_then(|cause| cause.downcast_ref()) {
            Self::ClientStalled(*stalled)
        } else if error.is_user() {
            Self::RequestBody(root_cause(&error))
        } else {
            Self::Exchange(root_cause(&error))
        }
    }
}
