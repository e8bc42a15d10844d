//! Calls a hook of a tenant's Wasm filter, with its span, its shadow and its dry run.

use std::time::Instant;

use oribi_http::Reply;
use oribi_sandbox::{Call, Decision, Exchange, Failure, Fault, Filter};

use super::requeue::requeue;
use crate::{
    snapshot::{Binding, OnFailure},
    telemetry::{
        observer::{Event, Reporter},
        trace::{Kind, Span},
    },
};

pub(super) async fn run(
    binding: &Binding,
    call: Call<'_>,
    exchange: &mut Box<Exchange>,
    reporter: &Reporter,
) -> Result<Decision, Failure> {
    // Under load, yielding here makes auth run for many requests in a row, while its code is in the
    // CPU's caches. `authorize` follows without yielding, while the tenant's instance is still cached.
    if matches!(call, Call::Authenticate) {
        requeue().await;
    }
    let is_observed = exchange.trace_context().is_some() || exchange.is_dry_run();
    match &binding.filter {
        Ok(filter) if !is_observed && binding.shadow.is_none() => filter.run(call, exchange).await,
        // Boxing keeps the rare cases from enlarging the future of every request.
        _ => Box::pin(run_traced(binding, call, exchange, reporter)).await,
    }
}

/// Runs `pre` or `post`, and returns its answer if it gave one. If a filter that fails open does
/// fail, its edits are undone as if it had never run.
pub(super) async fn edit(
    binding: &Binding,
    call: Call<'_>,
    exchange: &mut Box<Exchange>,
    reporter: &Reporter,
) -> Result<Option<Reply>, Failure> {
    let before = (binding.on_failure == OnFailure::Open).then(|| exchange.checkpoint());
    let outcome = run(binding, call, exchange, reporter).await;
    if exchange.wants_stream()
        && let Ok(filter) = &binding.filter
    {
        filter.stream_if_asked(call.hook(), &outcome, exchange);
    }
    match (outcome, before) {
        (Ok(Decision::Answer(reply)), _) => Ok(Some(*reply)),
        (Ok(_), _) => Ok(None),
        (Err(_), Some(before)) => {
            exchange.roll_back(*before);
            Ok(None)
        }
        (Err(failure), None) => Err(failure),
    }
}

async fn run_traced(
    binding: &Binding,
    call: Call<'_>,
    exchange: &mut Box<Exchange>,
    reporter: &Reporter,
) -> Result<Decision, Failure> {
    let parent = exchange.trace_context();
    let name = || format!("{} {}", binding.id.product(), call.hook());
    let span = parent.map(|parent| Span::below(parent, Kind::Internal, name()));
    span.as_ref().inspect(|span| exchange.set_trace_context(span.context));
    let outcome = match (&binding.filter, &binding.shadow) {
        (Ok(filter), _) if exchange.is_dry_run() => dry_run(filter, call, exchange, reporter).await,
        (Ok(filter), Some(shadow)) => shadow.run_beside(filter, call, exchange).await,
        (Ok(filter), None) => filter.run(call, exchange).await,
        (Err(cause), _) => {
            let fault = Fault::Unloaded(cause.clone());
            Err(Failure { filter: binding.id.clone(), hook: call.hook(), fault })
        }
    };
    if let Some((parent, mut span)) = parent.zip(span) {
        exchange.set_trace_context(parent);
        span.is_error = outcome.is_err();
    }
    outcome
}

async fn dry_run(
    filter: &Filter,
    call: Call<'_>,
    exchange: &mut Box<Exchange>,
    reporter: &Reporter,
) -> Result<Decision, Failure> {
    let (started, group_before) = (Instant::now(), exchange.group().map(String::from));
    let outcome = filter.dry_run(call, exchange).await;
    let mut decision = match &outcome {
        Ok(decision) => decision.to_string(),
        Err(failure) => format!("fails: {}", failure.fault),
    };
    match exchange.group() {
        same if same == group_before.as_deref() => {}
        Some(group) => decision.extend([", to the group ", group]),
        None => decision.push_str(", to the usual instances"),
    }
    if exchange.wants_stream() {
        decision.push_str(", and streams the body");
    }
    reporter.report(Event::FilterCalled {
        filter: filter.program().id(),
        tenant: &exchange.tenant,
        hook: call.hook().as_str(),
        decision: &decision,
        time: Some(started.elapsed()),
    });
    outcome
}
