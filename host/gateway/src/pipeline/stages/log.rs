//! Counts a request and runs its `log` hooks, however it ends: answered, refused or abandoned.

use http::StatusCode;
use oribi_catalog::Hook;
use oribi_http::Reply;
use oribi_sandbox::{CallerKind, Exchange, Summary};
use scopeguard::ScopeGuard;

use crate::{
    pipeline::{
        context::{RequestContext, Source},
        log_queue::{LogEntry, enqueue},
    },
    telemetry::{recent::RequestOutcome, trace::Span},
};

/// nginx's status for a client that left before there was an answer.
const CLIENT_LEFT: u16 = 499;

/// A request, and how much of its response has been sent.
pub struct LoggedRequest {
    pub request: RequestContext,
    pub status: Option<StatusCode>,
    pub is_complete: bool,
    pub sent_bytes: u64,
}

/// Logs its request when it is dropped.
pub type LogGuard = ScopeGuard<Box<LoggedRequest>, fn(Box<LoggedRequest>)>;

pub fn when_dropped(request: RequestContext) -> LogGuard {
    let logged = LoggedRequest { request, status: None, is_complete: false, sent_bytes: 0 };
    scopeguard::guard(Box::new(logged), |logged| finish(*logged))
}

fn finish(LoggedRequest { request, status, is_complete, sent_bytes }: LoggedRequest) {
    let RequestContext { snapshot, mut exchange, span, .. } = request;
    let (status, time) = (status.map_or(CLIENT_LEFT, u16::from), request.arrived.elapsed());
    let product = exchange.module.as_ref().map_or("", |module| module.product());
    if let Some(span) = span {
        end_span(*span, &exchange, product, status);
    }
    let Some(tenant) = snapshot.tenants.get(&exchange.tenant) else { return };
    let caller = exchange.caller.as_ref().filter(|caller| caller.kind != CallerKind::Anonymous);
    let user = caller.map(|caller| &*caller.subject).or(request.http_user_id.as_deref());
    if request.source == Source::Client {
        tenant.runtime.metrics.record(product, status, time);
        let (arrived_ms, arrived) = (request.arrived_ms, request.arrived);
        let details = || {
            tenant.details_of(
                exchange.query.as_deref(),
                exchange.headers.clone(),
                exchange.route.as_deref(),
            )
        };
        tenant.runtime.recent.record(
            &exchange,
            RequestOutcome { user, status, arrived_ms, arrived, time },
            details,
        );
    }
    if tenant.filters(Hook::Log).is_empty() || exchange.is_dry_run() {
        return;
    }
    let summary = Summary {
        time_ms: request.arrived_ms,
        request_id: exchange.id.clone(),
        tenant: (*exchange.tenant).into(),
        user: user.map(Into::into),
        method: exchange.method.as_str().into(),
        path: exchange.path.clone(),
        module: exchange.module.as_ref().map(|module| module.as_str().into()),
        status,
        bytes: sent_bytes,
        duration_us: time.as_micros() as u64,
        aborted: !is_complete,
    };
    // A slow log filter must not hold a connection open.
    exchange.body.take_for_forwarding();
    exchange.response = Reply::default();
    enqueue(LogEntry { tenant: tenant.clone(), exchange, summary });
}

fn end_span(mut span: Span, exchange: &Exchange, product: &str, status: u16) {
    let Exchange { tenant, method, path, id, .. } = exchange;
    span.name = format!("{:.16} {product}", method.as_str()).trim_end().into();
    span.note_status(status);
    span.note("http.request.method", method.as_str());
    span.note("url.path", path);
    span.note("oribi.tenant", tenant);
    span.note("oribi.request_id", id);
}
