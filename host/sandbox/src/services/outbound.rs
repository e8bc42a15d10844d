//! The requests that filters make, and the limits on how many one client's request may cause.

use std::{
    net::IpAddr,
    sync::{
        Arc,
        atomic::{AtomicU32, Ordering},
    },
    time::Duration,
};

use async_trait::async_trait;
use oribi_catalog::ModuleId;
use oribi_http::{Payload, Reply};

use crate::Error;

/// How deep calls by filters may nest.
pub(crate) const MAX_CALL_DEPTH: usize = 8;
/// How many requests filters may make for one client request, nested ones included.
const MAX_CALLS: u32 = 100;

/// Carries out the requests that filters make, once the sandbox has checked their grants.
#[async_trait]
pub trait Outbound: Send + Sync {
    async fn call(self: Arc<Self>, call: ModuleCall) -> Result<Reply, Error>;
    async fn http(&self, request: http::Request<Payload>) -> Result<Reply, Error>;
}

/// A request extension that holds the timeout which a filter set for that request.
#[derive(Debug, Clone, Copy)]
pub struct Timeout(pub Duration);

impl Timeout {
    pub fn elapsed_error(self) -> Error {
        Error::unavailable(format_args!("no answer within {} ms", self.0.as_millis()))
    }
}

/// A filter's request to a module of its tenant.
pub struct ModuleCall {
    pub request: http::Request<Payload>,
    pub tenant: Arc<str>,
    pub filter: ModuleId,
    pub permissions: Vec<String>,
    pub parent_id: String,
    pub peer: IpAddr,
    pub call_chain: CallChain,
}

/// Tracks the subrequests that one client request causes, to limit their depth and their number.
#[derive(Clone)]
pub struct CallChain {
    pub outbound: Arc<dyn Outbound>,
    /// The request was caused by an auth hook: `identify`, `authenticate`, `switch` or `authorize`.
    pub is_for_auth: bool,
    /// The request is a dry run, so filters must change nothing.
    pub is_dry_run: bool,
    /// The span that is open, if the request is traced.
    pub trace: Option<TraceContext>,
    pub(crate) depth: usize,
    calls: Arc<AtomicU32>,
}

#[derive(Debug, Clone, Copy)]
pub struct TraceContext {
    pub trace_id: u128,
    pub span_id: u64,
}

impl CallChain {
    pub fn root(outbound: Arc<dyn Outbound>, is_dry_run: bool) -> Self {
        Self {
            is_dry_run,
            outbound,
            is_for_auth: false,
            trace: None,
            depth: 0,
            calls: Arc::default(),
        }
    }

    /// The chain for a look-up that the host makes itself as part of auth.
    pub fn for_auth(outbound: Arc<dyn Outbound>, is_dry_run: bool) -> Self {
        Self { is_for_auth: true, depth: 1, ..Self::root(outbound, is_dry_run) }
    }

    pub(crate) fn child(&self, is_guard: bool) -> Result<Self, Error> {
        if self.depth >= MAX_CALL_DEPTH {
            return Err(Error::limit(format_args!(
                "calls nest deeper than the limit of {MAX_CALL_DEPTH}"
            )));
        }
        if self.calls.fetch_add(1, Ordering::Relaxed) >= MAX_CALLS {
            return Err(Error::limit(format_args!(
                "one request made more calls than the limit of {MAX_CALLS}"
            )));
        }
        Ok(Self {
            depth: self.depth + 1,
            is_for_auth: self.is_for_auth || is_guard,
            ..self.clone()
        })
    }
}
