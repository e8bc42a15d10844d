//! A request from arrival to the end of its response. However that comes, it is logged.

use std::{
    mem,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, ready},
    time::Instant,
};

use bytes::Bytes;
use http::{Method, StatusCode};
use http_body::{Body, Frame, SizeHint};
use hyper::upgrade::OnUpgrade;
use oribi_catalog::Hook;
use oribi_http::{BoxError, Payload, Reply};
use oribi_sandbox::{Call, CallerKind, Clock, Exchange, Summary, SystemClock};
use tokio_util::task::TaskTracker;

use crate::{
    Snapshot, Tenant,
    admission::Admitted,
    refusal::Refusal,
    trace::{Kind, Span},
};

/// nginx's status for a client that left before there was an answer.
const CLIENT_LEFT: u16 = 499;

thread_local! {
    /// The log hooks still running on this thread, for which its shutdown waits.
    pub static PENDING_LOGS: TaskTracker = TaskTracker::new();
}

pub(crate) struct Visit {
    pub(super) snapshot: Arc<Snapshot>,
    pub(super) exchange: Box<Exchange>,
    pub(super) arrived_ms: u64,
    /// The user id that an HTTP auth filter gave.
    pub(super) user_id: Option<String>,
    pub(super) has_own_cors: bool,
    pub(super) wants_websocket: bool,
    pub(super) takes_trailers: bool,
    /// The connection of a backend that has agreed to a WebSocket.
    pub(super) tunnel: Option<OnUpgrade>,
    is_from_client: bool,
    admitted: Option<Admitted>,
    span: Option<Box<Span>>,
    arrived: Instant,
    status: Option<StatusCode>,
    sent_bytes: u64,
    is_complete: bool,
}

impl Visit {
    pub(super) fn of_client(snapshot: Arc<Snapshot>, exchange: Box<Exchange>) -> Self {
        let span = Span::of_request(&exchange.headers);
        let mut visit = Self::new(snapshot, exchange, span);
        visit.is_from_client = true;
        visit
    }

    pub fn nested(snapshot: Arc<Snapshot>, exchange: Box<Exchange>) -> Self {
        let span = exchange
            .trace_context()
            .map(|parent| Span::below(parent, Kind::Internal, String::new()));
        Self::new(snapshot, exchange, span)
    }

    fn new(snapshot: Arc<Snapshot>, mut exchange: Box<Exchange>, span: Option<Box<Span>>) -> Self {
        span.as_ref().inspect(|span| exchange.set_trace_context(span.context));
        Self {
            wants_websocket: false,
            takes_trailers: false,
            tunnel: None,
            is_from_client: false,
            admitted: None,
            span,
            snapshot,
            exchange,
            arrived_ms: SystemClock.now_ms(),
            user_id: None,
            has_own_cors: false,
            arrived: Instant::now(),
            status: None,
            sent_bytes: 0,
            is_complete: false,
        }
    }

    pub(super) fn admit_to(&mut self, tenant: &Tenant) -> Result<(), Refusal> {
        if self.is_from_client {
            self.admitted = Some(tenant.admit(&self.snapshot.settings, self.arrived)?);
        }
        Ok(())
    }

    /// For an answer with no body to follow.
    pub(super) fn end_with(&mut self, status: StatusCode) {
        (self.status, self.is_complete) = (Some(status), true);
    }

    /// Counts the request, and ends its span.
    fn record(&mut self) {
        let Exchange { tenant, module, method, path, id, .. } = &*self.exchange;
        let (status, product) = (
            self.status.map_or(CLIENT_LEFT, |status| status.as_u16()),
            module.as_ref().map_or("", |module| module.product()),
        );
        if let Some(tenant) = self.snapshot.tenants.get(tenant).filter(|_| self.is_from_client) {
            tenant.running.meter.record(product, status, self.arrived.elapsed());
        }
        if let Some(mut span) = self.span.take() {
            span.name = format!("{:.16} {product}", method.as_str()).trim_end().into();
            span.note_status(status);
            for (key, text) in [
                ("http.request.method", method.as_str()),
                ("url.path", path),
                ("oribi.tenant", tenant),
                ("oribi.request_id", id),
            ] {
                span.note(key, text);
            }
        }
    }

    fn logging_tenant(&self) -> Option<&Arc<Tenant>> {
        self.snapshot
            .tenants
            .get(&self.exchange.tenant)
            .filter(|tenant| !tenant.filters(Hook::Log).is_empty() && !self.exchange.is_dry_run())
    }

    /// Ties the end of the visit to the end of the reply's body.
    pub(super) fn finish(mut self, reply: Reply) -> Reply {
        self.status = Some(reply.status);
        let sends_no_body = self.exchange.method == Method::HEAD
            || matches!(reply.status, StatusCode::NO_CONTENT | StatusCode::NOT_MODIFIED);
        self.is_complete = sends_no_body || reply.body.is_end_stream();
        if self.is_complete {
            return reply;
        }
        Reply { body: Payload::stream(CountedBody { body: reply.body, visit: self }), ..reply }
    }

    fn summary(&mut self) -> Summary {
        let exchange = &self.exchange;
        let caller = exchange.caller.as_ref().filter(|caller| caller.kind != CallerKind::Anonymous);
        Summary {
            time_ms: self.arrived_ms,
            request_id: exchange.id.clone(),
            tenant: exchange.tenant.to_string(),
            user: caller.map(|caller| caller.subject.clone()).or(self.user_id.take()),
            method: exchange.method.as_str().into(),
            path: exchange.path.clone(),
            module: exchange.module.as_ref().map(|module| module.as_str().into()),
            status: self.status.map_or(CLIENT_LEFT, |status| status.as_u16()),
            bytes: self.sent_bytes,
            duration_us: self.arrived.elapsed().as_micros() as u64,
            aborted: !self.is_complete,
        }
    }
}

impl Drop for Visit {
    fn drop(&mut self) {
        self.record();
        let (Some(tenant), Ok(runtime)) =
            (self.logging_tenant().cloned(), tokio::runtime::Handle::try_current())
        else {
            return;
        };
        let call = Call::Log(self.summary());
        let mut exchange = mem::take(&mut self.exchange);
        // A slow log filter must not hold a connection open.
        exchange.body.hand_on();
        exchange.response = Reply::default();
        let run_hooks = async move {
            for binding in tenant.filters(Hook::Log) {
                // The sandbox has logged any failure, and the response is beyond its reach.
                let _ = binding.run(&call, &mut exchange).await;
            }
        };
        let _thread_has_ended = PENDING_LOGS.try_with(|logs| logs.spawn_on(run_hooks, &runtime));
    }
}

struct CountedBody {
    body: Payload,
    visit: Visit,
}

impl Body for CountedBody {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        let frame = ready!(Pin::new(&mut self.body).poll_frame(cx));
        if let Some(Ok(frame)) = &frame {
            self.visit.sent_bytes += frame.data_ref().map_or(0, |data| data.len() as u64);
        }
        self.visit.is_complete = frame.as_ref().is_none_or(|frame| {
            frame.as_ref().is_ok_and(|frame| frame.is_trailers() || self.body.is_end_stream())
        });
        Poll::Ready(frame)
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}
