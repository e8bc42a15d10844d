//! Sends a request to one of a module's instances, and to another if that is safe.

use std::{
    borrow::Cow,
    fmt::Display,
    sync::Arc,
    time::{Duration, Instant},
};

use http::{HeaderValue, StatusCode, header};
use http_body::Body;
use oribi_catalog::ProxyType;
use oribi_http::{
    Payload, Reply,
    target::{self, TargetError},
};
use oribi_sandbox::Exchange;

use super::context::RequestContext;
use crate::{
    protocol::{self, Hop, Received, Refusal, okapi::http_filters},
    snapshot::ModuleStep,
    telemetry::{
        observer::Event,
        trace::{Kind, Span},
    },
    upstream::{self, Endpoint, RequestHead, SendFailure},
};

const MAX_TRIES: usize = 3;
/// The body of an idempotent request is held up to this size, so that it can be sent again.
const MAX_HELD_BYTES: usize = 64 << 10;

/// With no `body`, the module gets the headers only.
pub(super) async fn send(
    request: &mut RequestContext,
    hop: &Hop<'_>,
    body: Option<Payload>,
) -> Result<Reply, Refusal> {
    let (module, has_body, mut body) =
        (hop.step.module(), body.is_some(), body.unwrap_or_default());
    let instances = match request.exchange.group().filter(|_| hop.step.is_handler()) {
        Some(group) => request.snapshot.instances_in_group(module, group),
        None => request.snapshot.instances_of(module),
    };
    let may_repeat = instances.len() > 1 && request.exchange.method.is_idempotent();
    if may_repeat && body.size_hint().upper().is_some_and(|size| size <= MAX_HELD_BYTES as u64) {
        Box::pin(body.read(MAX_HELD_BYTES)).await?;
    }
    let (path, mut tried) = (checked_path(&request.exchange, hop.step)?, Vec::new());
    loop {
        let instance = upstream::choose(instances, &tried)
            .ok_or_else(|| Refusal::NoInstance(module.clone()))?;
        let retry_body = may_repeat.then(|| body.try_clone()).flatten();
        let parent = request.exchange.trace_context();
        let mut span = parent.map(|parent| Span::below(parent, Kind::Client, module.to_string()));
        let make_head = || head_for(request, hop, instance, &path, has_body, span.as_deref());
        let timeout = hop.step.timeout().unwrap_or(request.snapshot.settings.upstream_timeout);
        let (started, was_failing) = (Instant::now(), instance.is_failing());
        let SendFailure { error, unsent } =
            match upstream::deliver(instance, make_head, body, started, timeout).await {
                Ok((mut reply, tunnel)) => {
                    let protocol = protocol::of(hop.step);
                    protocol.adapt_answer(&request.exchange, hop, instance, &mut reply.headers);
                    // Anonymous callers can reach a filter's public paths, and must not learn the
                    // instance's address.
                    if hop.tenant.is_public(&request.exchange.path) {
                        upstream::make_relative(instance, &mut reply.headers);
                    }
                    span.iter_mut().for_each(|span| span.note_status(reply.status.as_u16()));
                    let line = note_answer(request, hop, instance, reply.status, started);
                    request.trace_lines.extend(line);
                    request.tunnel = request.tunnel.take().or(tunnel);
                    return Ok(reply);
                }
                Err(failure) => *failure,
            };
        span.iter_mut().for_each(|span| span.is_error = true);
        // Only Okapi's clients are told the address and the cause, so the log must have them.
        if (request.service_route.is_some() || hop.step.is_eureka)
            && !was_failing
            && error.is_backends_fault()
        {
            tracing::warn!("{} at {instance} failed: {error}", module.product());
        }
        tried.push(instance);
        // A timeout is not retried: the instance may still be working, and the client has waited long
        // enough.
        let again = unsent.or(retry_body.filter(|_| !error.is_timeout()));
        match again.filter(|_| tried.len() < instances.len().min(MAX_TRIES)) {
            Some(again) => body = again,
            None => {
                return Err(Refusal::Upstream {
                    module: module.clone(),
                    url: instance.to_string(),
                    error,
                });
            }
        }
    }
}

/// Sends a request in a task of its own. Nobody waits for it, and its reply is ignored.
pub(super) fn send_in_background(
    request: &RequestContext,
    hop: &Hop,
    instance: Arc<Endpoint>,
    body: Payload,
) -> Result<(), Refusal> {
    let path = checked_path(&request.exchange, hop.step)?;
    let head = head_for(request, hop, &instance, &path, true, None);
    let (module, timeout) = (hop.step.module().clone(), request.snapshot.settings.upstream_timeout);
    tokio::spawn(async move {
        match upstream::deliver(&instance, || head.clone(), body, Instant::now(), timeout).await {
            Ok((mut reply, _)) => reply.body.discard(),
            Err(failure) => {
                tracing::warn!(
                    "the request-log filter {module} at {instance} failed: {}",
                    failure.error
                )
            }
        }
    });
    Ok(())
}

fn path_for<'a>(exchange: &'a Exchange, step: &'a ModuleStep) -> Cow<'a, str> {
    let path = match &exchange.rewritten_path {
        Some(rewritten) if step.is_handler() => rewritten,
        _ => step.link.path.as_deref().unwrap_or(&exchange.path),
    };
    let path = step.upstream_path(path);
    step.entry().rewrite_path.as_ref().map_or(path.into(), |prefix| [prefix, path].concat().into())
}

/// The path for the backend. If a descriptor's redirect or rewrite contributed to it, it is validated
/// as the client's path was.
fn checked_path<'a>(
    exchange: &'a Exchange,
    step: &'a ModuleStep,
) -> Result<Cow<'a, str>, TargetError> {
    let path = path_for(exchange, step);
    if step.link.path.is_some() || step.entry().rewrite_path.is_some() {
        // Two harmless halves can join into a dot segment.
        target::parse(&path)?;
    }
    Ok(path)
}

/// Builds the request head for one instance. A handler that streams is also offered the WebSocket or
/// the trailers that the client asked for.
fn head_for(
    request: &RequestContext,
    hop: &Hop,
    instance: &Endpoint,
    path: &str,
    has_body: bool,
    span: Option<&Span>,
) -> RequestHead {
    let exchange = &request.exchange;
    let preserves_host = hop.step.of_service().is_some_and(|own| own.service.preserves_host());
    let host = preserves_host.then(|| exchange.headers.get(header::HOST)).flatten();
    let host = host.filter(|host| !host.is_empty());
    let mut head = instance.request_head(&exchange.method, path, exchange.query.as_deref(), host);
    span.inspect(|span| span.pass_on(&mut head));
    let received = Received {
        time_ms: request.arrived_ms,
        gateway_url: request.snapshot.url_for(hop.step.module()),
        is_from_trusted_proxy: request.meta.is_from_trusted_proxy,
    };
    // An HTTP filter speaks Okapi's protocol, also on a request for a service.
    protocol::of(hop.step).write_headers(exchange, hop, received, &mut head);
    if !has_body {
        head.forget_length();
    }
    if hop.step.is_handler() && hop.step.entry().proxy_type() == ProxyType::RequestResponse {
        if request.wants_websocket {
            head.add(&header::CONNECTION, &HeaderValue::from_static("upgrade"));
            head.add(&header::UPGRADE, &HeaderValue::from_static("websocket"));
        } else if request.accepts_trailers {
            head.add(&header::CONNECTION, &HeaderValue::from_static("te"));
            head.add(&header::TE, &HeaderValue::from_static("trailers"));
        }
    }
    head
}

/// Reports an HTTP filter's answer, and returns the trace line of any module's.
fn note_answer(
    request: &RequestContext,
    hop: &Hop,
    instance: &Endpoint,
    status: StatusCode,
    started: Instant,
) -> Option<HeaderValue> {
    if !hop.step.is_handler() {
        let decision = format_args!("answers {}", status.as_u16());
        report_filter(request, hop.step, &decision, Some(started.elapsed()));
    }
    trace_line(request, hop.step, instance, status, started)
}

pub(super) fn report_filter(
    request: &RequestContext,
    step: &ModuleStep,
    decision: &dyn Display,
    time: Option<Duration>,
) {
    request.reporter.report(Event::FilterCalled {
        filter: step.module(),
        tenant: &request.exchange.tenant,
        hook: step.entry().phase.map_or("pre", |phase| phase.as_str()),
        decision,
        time,
    });
}

/// The trace header's line for one call to a module, if `--trace-headers` is on.
pub(super) fn trace_line(
    request: &RequestContext,
    step: &ModuleStep,
    instance: impl Display,
    status: StatusCode,
    started: Instant,
) -> Option<HeaderValue> {
    request.snapshot.settings.trace_headers.then_some(())?;
    let (exchange, path) = (&request.exchange, path_for(&request.exchange, step));
    let url = format_args!("{instance}{path}");
    http_filters::trace_line(exchange, step.module(), url, status, started.elapsed())
}
