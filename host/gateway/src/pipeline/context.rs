//! What the gateway keeps about one request, from its arrival to the end of its response.

use std::{net::IpAddr, sync::Arc, time::Instant};

use http::HeaderValue;
use oribi_catalog::{ModuleId, Route, RouteError, SUPERTENANT};
use oribi_http::{Reply, target::is_system_path};
use oribi_sandbox::{Clock, Exchange, SystemClock};

use super::reachability;
use crate::{
    protocol::{
        self, Protocol, Refusal, RequestMeta, eureka::Eureka, okapi::Okapi, service::Service,
    },
    snapshot::{Backend, InFlight, ModuleStep, Snapshot},
    telemetry::{
        observer::{Event, Reporter},
        trace::Span,
    },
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

/// The connection over which a client's request came.
#[derive(Clone, Copy)]
pub(crate) struct ClientConnection {
    pub peer: IpAddr,
    pub is_tls: bool,
    pub listen_address: ListenAddress,
}

/// Which of the gateway's addresses a connection arrived at.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum ListenAddress {
    Main,
    Admin,
    /// A module's own port, given as its offset from the port of `--module-listen`.
    Module(u16),
    Install,
}

/// What the listener that took a request is for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum ListenerRole {
    /// It is for clients and for the admin API, since that has no address of its own.
    Shared,
    /// It is for clients, or for one module.
    Public,
    Admin,
    /// It is for the calls with which Eureka's manager installs modules.
    Install,
}

pub(super) struct RequestContext {
    pub snapshot: Arc<Snapshot>,
    /// The protocol of the request's route. Before routing it is Okapi's, or Eureka's in a Eureka
    /// tenant.
    pub protocol: &'static dyn Protocol,
    pub source: Source,
    pub listener: ListenerRole,
    /// The module to whose own address the request came.
    pub calling_module: Option<ModuleId>,
    pub reporter: Reporter,
    /// The request and its response, as filters see them.
    pub exchange: Box<Exchange>,
    pub meta: RequestMeta,
    /// The request's route, if that leads to a service.
    pub service_route: Option<Arc<Route>>,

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

    /// Counts the request against the limits of the tenant that it named. `in_other_tenants` does the
    /// same for any other tenant that it has entered.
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
            listener: ListenerRole::Shared,
            calling_module: None,
            reporter: Reporter::default(),
            exchange,
            meta: RequestMeta::default(),
            service_route: None,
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

    /// Records the request's handler, and adopts that handler's protocol.
    pub fn route_to(&mut self, handler: &ModuleStep) {
        let route = &handler.link.route;
        self.exchange.module = Some(route.module.clone());
        self.protocol = protocol::of(handler);
        self.service_route = (handler.backend == Backend::Service).then(|| route.clone());
        self.has_own_cors = self.meta.has_tenant_in_url && route.entry.delegate_cors;
        self.reporter.report(Event::Routed(route));
    }

    /// Forgets the route, which was that of a tenant that the request has left.
    pub fn forget_route(&mut self) {
        (self.exchange.module, self.exchange.route) = (None, None);
        (self.protocol, self.service_route, self.has_own_cors) = (&Okapi, None, false);
    }

    /// Turns a refusal into a response. Before routing, this guesses which protocol the client expects.
    pub fn refuse(&mut self, refusal: Refusal) -> Reply {
        if self.exchange.module.is_none() && self.is_likely_for_eureka() {
            self.protocol = &Eureka;
        }
        if self.exchange.module.is_none() && reachability::has_services(self) {
            let (method, path) = (self.exchange.method.as_str(), &self.exchange.path);
            let tenant = self.snapshot.tenant(&self.exchange.tenant);
            let handler = tenant.and_then(|tenant| tenant.routes().handler(method, path, None));
            let speaks_okapi = self.meta.names_tenant || self.meta.explicit_token.is_some();
            let is_for_service = match (handler, &refusal) {
                (_, Refusal::Route(RouteError::MethodNotAllowed(_))) => true,
                (Some(route), _) => route.of_service.is_some(),
                (None, _) => !speaks_okapi,
            };
            if is_for_service {
                (self.protocol, self.service_route) = (&Service, handler.cloned());
            }
        }
        self.protocol.refuse(refusal)
    }

    /// A request that names no known tenant is in `supertenant`, which has only the admin API.
    fn is_likely_for_eureka(&self) -> bool {
        let has_no_known_tenant = *self.exchange.tenant == *SUPERTENANT
            && self.snapshot.settings.follows_eureka
            && !is_system_path(&self.exchange.path);
        has_no_known_tenant
            || self.snapshot.tenant(&self.exchange.tenant).is_some_and(|it| it.is_eureka)
    }

    /// Makes `span` the request's own, below which its filters and backends are traced.
    pub fn trace_in(&mut self, span: Option<Box<Span>>) {
        span.as_ref().inspect(|span| self.exchange.set_trace_context(span.context));
        self.span = span;
    }
}
