//! What the gateway keeps about one request, from its arrival to the end of its response.

use std::{sync::Arc, time::Instant};

use http::HeaderValue;
use oribi_sandbox::{Clock, Exchange, SystemClock};

use crate::{
    protocol::{Protocol, RequestMeta, okapi::Okapi},
    snapshot::{InFlight, Snapshot},
    telemetry::{observer::Reporter, trace::Span},
    upstream::Tunnel,
};

/// Where a request came from.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Source {
    Client,
    /// A filter or the host made it. It stays in its tenant, and counts as part of its parent.
    Subrequest,
    /// `/_/explain` made it. Of its modules, only auth and switch filters are called.
    DryRun,
}

pub(super) struct RequestContext {
    pub snapshot: Arc<Snapshot>,
    pub protocol: &'static dyn Protocol,
    pub source: Source,
    pub reporter: Reporter,
    /// The request and its response, as filters see them.
    pub exchange: Box<Exchange>,
    pub meta: RequestMeta,
    /// What an `identify` filter had cut off the front of the path.
    pub removed_prefix: Option<Box<str>>,

    pub wants_websocket: bool,
    pub accepts_trailers: bool,
    /// The connection of a backend that has agreed to a WebSocket.
    pub tunnel: Option<Box<Tunnel>>,
    /// The handler sets the CORS headers of its response, so the gateway must not.
    pub has_own_cors: bool,
    /// One line for each module that was called, if the setting `--trace-headers` is on.
    pub trace_lines: Vec<HeaderValue>,
    /// The user id that an HTTP auth filter gave.
    pub http_user_id: Option<String>,

    /// Its count against the tenant that it named, and against those that it has entered besides.
    pub in_flight: Option<InFlight>,
    pub in_other_tenants: Vec<InFlight>,
    pub span: Option<Box<Span>>,
    pub arrived: Instant,
    /// In milliseconds since 1970.
    pub arrived_ms: u64,
}

impl RequestContext {
    pub fn new(snapshot: Arc<Snapshot>, source: Source, exchange: Box<Exchange>) -> Self {
        Self {
            snapshot,
            protocol: &Okapi,
            source,
            reporter: Reporter::default(),
            exchange,
            meta: RequestMeta::default(),
            removed_prefix: None,
            wants_websocket: false,
            accepts_trailers: false,
            tunnel: None,
            has_own_cors: false,
            trace_lines: Vec::new(),
            http_user_id: None,
            in_flight: None,
            in_other_tenants: Vec::new(),
            span: None,
            arrived: Instant::now(),
            arrived_ms: SystemClock.now_ms(),
        }
    }

    /// Makes `span` the request's own, below which its filters and backends are traced.
    pub fn trace_in(&mut self, span: Option<Box<Span>>) {
        span.as_ref().inspect(|span| self.exchange.set_trace_context(span.context));
        self.span = span;
    }
}
