//! What the sandbox needs from whoever embeds it: the gateway, or the harness.

use std::{
    net::IpAddr,
    sync::{
        Arc,
        atomic::{AtomicU32, Ordering},
    },
    time::{Duration, SystemTime, UNIX_EPOCH},
};

use async_trait::async_trait;
use oribi_catalog::ModuleId;
use oribi_http::{Payload, Reply};
use oribi_store::Store;

use crate::{Error, Keys, Level, Peers};

/// How deep calls by filters may nest.
pub(crate) const MAX_CALL_DEPTH: usize = 8;
/// How many requests filters may make for one client request, nested ones included.
const MAX_CALLS: u32 = 100;

pub struct Services {
    /// Where the gateway is reached.
    pub url: String,
    pub store: Store,
    pub keys: Keys,
    pub peers: Peers,
    pub clock: Arc<dyn Clock>,
    pub sink: Arc<dyn Sink>,
}

pub trait Clock: Send + Sync {
    /// Milliseconds since 1970.
    fn now_ms(&self) -> u64;
}

pub struct SystemClock;

impl Clock for SystemClock {
    fn now_ms(&self) -> u64 {
        SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, |since| since.as_millis() as u64)
    }
}

/// Where filters' lines go. They hold no control characters by the time they arrive.
pub trait Sink: Send + Sync {
    fn log(&self, tenant: &str, filter: &ModuleId, level: Level, message: &str);
    fn access(&self, line: &str);

    fn dropped_access_lines(&self) -> u64 {
        0
    }
}

/// Carries out the requests that filters make, once the sandbox has checked their grants.
#[async_trait]
pub trait Outbound: Send + Sync {
    async fn call(self: Arc<Self>, call: ModuleCall) -> Result<Reply, Error>;
    async fn http(&self, request: http::Request<Payload>) -> Result<Reply, Error>;

    /// Whether its requests are only rehearsed, so that filters must change nothing.
    fn is_rehearsal(&self) -> bool {
        false
    }

    fn remark(&self, _: Remark) {}
}

/// What one filter made of a rehearsed request.
pub struct Remark {
    pub filter: ModuleId,
    pub tenant: String,
    pub hook: &'static str,
    pub decision: String,
    pub time: Option<Duration>,
}

/// A filter's request to a module of its tenant.
pub struct ModuleCall {
    pub request: http::Request<Payload>,
    pub tenant: Arc<str>,
    pub filter: ModuleId,
    pub permissions: Vec<String>,
    pub parent_id: String,
    pub peer: IpAddr,
    pub lineage: Lineage,
}

/// A request's place among the calls that one client request causes.
#[derive(Clone)]
pub struct Lineage {
    pub outbound: Arc<dyn Outbound>,
    /// The request stems from a hook that decides who gets in.
    pub is_for_guard: bool,
    pub is_rehearsal: bool,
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

impl Lineage {
    pub fn root(outbound: Arc<dyn Outbound>) -> Self {
        Self {
            is_rehearsal: outbound.is_rehearsal(),
            outbound,
            is_for_guard: false,
            trace: None,
            depth: 0,
            calls: Arc::default(),
        }
    }

    /// For a call that the host makes itself, to decide who gets in.
    pub fn of_guard(outbound: Arc<dyn Outbound>) -> Self {
        Self { is_for_guard: true, depth: 1, ..Self::root(outbound) }
    }

    pub fn is_root(&self) -> bool {
        self.depth == 0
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
            is_for_guard: self.is_for_guard || is_guard,
            ..self.clone()
        })
    }
}
