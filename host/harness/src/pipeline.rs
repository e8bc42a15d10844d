//! Runs one request through a filter's hooks, imitating what a gateway does between them.

use std::{convert::Infallible, sync::Arc};

use http::{HeaderName, StatusCode};
use http_body::Frame;
use http_body_util::StreamBody;
use oribi_catalog::Hook;
use oribi_http::{Payload, PayloadError, Reply, TransformFailed, credentials};
use oribi_sandbox::{
    Call, CallChain, CallbackFailure, CallerKind, Clock, Exchange, Filter, Summary,
};

use crate::{Decision, Error, Harness, Outcome, Request, Response};

/// The most that the harness keeps of a body that has passed through `transform`.
const MAX_STREAMED_BYTES: usize = 256 << 20;

pub(crate) struct Pipeline<'a> {
    harness: &'a Harness,
    filter: Arc<Filter>,
    request: Request,
    exchange: Box<Exchange>,
}

impl<'a> Pipeline<'a> {
    pub fn new(harness: &'a Harness, request: Request) -> Result<Self, Error> {
        let (filter, tenant) = (harness.filter(), &harness.scope.tenant);
        let mut exchange = Box::new(Exchange {
            id: "000000/test".into(),
            tenant: tenant.clone(),
            call_chain: Some(CallChain::root(harness.environment.clone(), false)),
            ..request.to_exchange()?
        });
        let tenant = tenant.parse().map_err(|_| Error::Setup("tenant: not a tenant id".into()))?;
        exchange.headers.insert("x-okapi-tenant", tenant);
        let declared = filter.program().manifest.credential_headers.iter();
        let declared = Vec::from_iter(declared.filter_map(|name| HeaderName::try_from(name).ok()));
        credentials::mark(&mut exchange.headers, &declared);
        Ok(Self { harness, filter, request, exchange })
    }

    /// Runs every hook that a gateway would, and returns the last decision that was not to proceed.
    pub fn run_all(&mut self) -> Decision {
        let mut last = Decision::Proceed;
        for hook in Hook::ALL {
            let has_ended = matches!(last, Decision::Answer(_) | Decision::Failed(_));
            let is_due = match hook {
                Hook::Serve => !has_ended && self.is_own_route(),
                Hook::Post => !matches!(last, Decision::Failed(_)),
                Hook::Log => true,
                _ => !has_ended,
            };
            if !is_due || !self.filter.program().has(hook) {
                continue;
            }
            let decision = self.run(hook);
            self.apply_decision(hook, &decision);
            if decision != Decision::Proceed && !matches!(last, Decision::Failed(_)) {
                last = decision;
            }
        }
        last
    }

    fn is_own_route(&self) -> bool {
        let Exchange { method, path, .. } = &*self.exchange;
        let mut handlers = self.filter.program().manifest.descriptor.handlers();
        handlers.any(|handler| handler.matches(method.as_str(), path))
    }

    /// Does what a gateway does between one hook and the next.
    fn apply_decision(&mut self, hook: Hook, decision: &Decision) {
        let exchange = &mut *self.exchange;
        match decision {
            Decision::Answer(answer) => exchange.response = answer.to_reply().unwrap_or_default(),
            // A failure in `log` changes nothing, because the response has been sent by then.
            Decision::Failed(_) if hook != Hook::Log => {
                exchange.response =
                    Reply::text(StatusCode::SERVICE_UNAVAILABLE, "The filter failed");
            }
            Decision::Tenant { strip_prefix: Some(prefix), .. } => {
                let rest = exchange.path.strip_prefix(prefix).unwrap_or(&exchange.path);
                exchange.path = if rest.is_empty() { "/" } else { rest }.into();
            }
            _ => {}
        }
    }

    pub fn run(&mut self, hook: Hook) -> Decision {
        let manifest = &self.filter.program().manifest;
        if matches!(hook, Hook::Pre | Hook::Post) && !manifest.covers(&self.exchange.path) {
            return Decision::Proceed;
        }
        let summary = self.summary();
        let call = match hook {
            Hook::Identify => Call::Identify,
            Hook::Authenticate => Call::Authenticate,
            Hook::Switch => Call::Switch,
            Hook::Authorize => Call::Authorize(&self.request.needs),
            Hook::Pre => Call::Pre,
            Hook::Serve => Call::Serve,
            Hook::Post => Call::Post,
            Hook::Log => Call::Log(&summary),
        };
        let result = self.harness.timed(hook.as_str(), self.filter.run(call, &mut self.exchange));
        if self.exchange.wants_stream() {
            let size = self.request.chunk_bytes;
            let body = body_in(hook, &mut self.exchange);
            *body = in_chunks(body, size);
            self.filter.stream_if_asked(hook, &result, &mut self.exchange);
            let read = body_in(hook, &mut self.exchange).read(MAX_STREAMED_BYTES);
            if let Err(error) = self.harness.timed("transform", read) {
                return Decision::Failed(cause_of(&error));
            }
        }
        let decision = Decision::of(result);
        match &decision {
            Decision::Caller(caller) => self.exchange.caller = Some(caller.clone().into()),
            Decision::Grant(approval) => {
                self.exchange.permissions.clone_from(&approval.permissions)
            }
            _ => {}
        }
        decision
    }

    /// Collects what the filter has done since the previous outcome.
    pub fn outcome(&self, decision: Decision) -> Outcome {
        Outcome {
            request: self.request.clone().with_edits_from(&self.exchange),
            response: Response::from_reply(&self.exchange.response),
            caller: self.exchange.caller.as_deref().cloned(),
            group: self.exchange.group().map(Into::into),
            ..self.harness.environment.outcome(decision)
        }
    }

    fn summary(&self) -> Summary {
        let exchange = &self.exchange;
        let caller = exchange.caller.as_ref().filter(|caller| caller.kind != CallerKind::Anonymous);
        Summary {
            time_ms: self.harness.environment.now_ms(),
            request_id: exchange.id.clone(),
            tenant: exchange.tenant.to_string(),
            user: caller.map(|caller| caller.subject.clone()),
            method: self.request.method.clone(),
            path: exchange.path.clone(),
            module: None,
            status: exchange.response.status.as_u16(),
            bytes: exchange.response.body.as_whole().map_or(0, |body| body.len() as u64),
            duration_us: 0,
            aborted: false,
        }
    }
}

/// The body that a hook can stream.
fn body_in(hook: Hook, exchange: &mut Exchange) -> &mut Payload {
    if hook == Hook::Post { &mut exchange.response.body } else { &mut exchange.body }
}

fn in_chunks(body: &Payload, size: usize) -> Payload {
    let mut rest = body.as_whole().cloned().unwrap_or_default();
    if rest.is_empty() {
        return Payload::default();
    }
    let chunks = std::iter::from_fn(move || {
        let chunk = rest.split_to(size.clamp(0, rest.len()));
        (!chunk.is_empty()).then(|| Ok::<_, Infallible>(Frame::data(chunk)))
    });
    Payload::stream(StreamBody::new(futures_util::stream::iter(chunks)))
}

fn cause_of(error: &PayloadError) -> String {
    let failure = match error {
        PayloadError::Broken(cause) => cause
            .downcast_ref()
            .and_then(|TransformFailed(it)| it.downcast_ref::<CallbackFailure>()),
        _ => None,
    };
    failure.map_or_else(|| error.to_string(), |failure| failure.fault.full_message())
}
