//! A Wasm filter's place in one tenant's pipeline.

use std::{sync::Arc, time::Instant};

use oribi_catalog::{Grant, Hook, ModuleId, Pattern, Phase};
use oribi_http::Reply;
use oribi_sandbox::{Call, Decision, Exchange, Failure, Fault, Filter, Remark, Shadow};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::trace::{Kind, Span};

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum OnFailure {
    /// The request fails.
    Closed,
    /// The request goes on without the filter.
    Open,
}

pub struct Binding {
    pub id: ModuleId,
    pub hooks: Vec<Hook>,
    pub level: Option<String>,
    pub on_failure: OnFailure,
    pub tenant_paths: Vec<Pattern>,
    pub public_paths: Vec<Pattern>,
    /// A filter that could not be loaded keeps its place, and fails every call.
    pub filter: Result<Arc<Filter>, String>,
    pub shadow: Option<Arc<Shadow>>,
}

impl Binding {
    pub fn level(&self, hook: Hook) -> &str {
        let phase = match hook {
            Hook::Identify | Hook::Authenticate | Hook::Switch | Hook::Authorize => {
                Some(Phase::Auth)
            }
            Hook::Pre => Some(Phase::Pre),
            Hook::Serve => None,
            Hook::Post | Hook::Log => Some(Phase::Post),
        };
        self.level.as_deref().unwrap_or(Phase::default_level(phase))
    }

    /// A shadow may try out a `pre` or `post` hook that the live version lacks.
    pub(crate) fn runs_in(&self, hook: Hook) -> bool {
        let shadow_has_it =
            || self.shadow.as_ref().is_some_and(|shadow| shadow.filter().program().has(hook));
        self.hooks.contains(&hook)
            || (matches!(hook, Hook::Pre | Hook::Post) && self.filter.is_ok() && shadow_has_it())
    }

    pub(crate) fn covers(&self, path: &str) -> bool {
        self.filter.as_ref().map_or(true, |filter| filter.program().manifest.covers(path))
    }

    pub(crate) fn reads_bodies(&self) -> bool {
        self.filter.as_ref().is_ok_and(|filter| filter.settings().grants.contains(&Grant::Body))
    }

    pub(crate) async fn run(
        &self,
        call: &Call,
        exchange: &mut Box<Exchange>,
    ) -> Result<Decision, Failure> {
        let Some(parent) = exchange.trace_context() else { return self.ask(call, exchange).await };
        let mut span =
            Span::below(parent, Kind::Internal, format!("{} {}", self.id.product(), call.hook()));
        exchange.set_trace_context(span.context);
        let outcome = Box::pin(self.ask(call, exchange)).await;
        exchange.set_trace_context(parent);
        span.is_error = outcome.is_err();
        outcome
    }

    async fn ask(&self, call: &Call, exchange: &mut Box<Exchange>) -> Result<Decision, Failure> {
        match (&self.filter, &self.shadow) {
            (Ok(filter), _) if exchange.is_dry_run() => {
                Box::pin(self.rehearse(filter, call, exchange)).await
            }
            (Ok(filter), None) => filter.run(call, exchange).await,
            (Ok(filter), Some(shadow)) => Box::pin(shadow.run_beside(filter, call, exchange)).await,
            (Err(cause), _) => Err(self.failure(call.hook(), Fault::Unloaded(cause.clone()))),
        }
    }

    async fn rehearse(
        &self,
        filter: &Filter,
        call: &Call,
        exchange: &mut Box<Exchange>,
    ) -> Result<Decision, Failure> {
        let started = Instant::now();
        let outcome = filter.dry_run(call, exchange).await;
        if let Some(call_chain) =
            exchange.call_chain.as_ref().filter(|call_chain| call_chain.is_root())
        {
            let decision = outcome
                .as_ref()
                .map_or_else(|failure| format!("fails: {}", failure.fault), ToString::to_string);
            let (filter, tenant, time) =
                (self.id.clone(), exchange.tenant.to_string(), Some(started.elapsed()));
            call_chain.outbound.remark(Remark {
                filter,
                tenant,
                hook: call.hook().as_str(),
                decision,
                time,
            });
        }
        outcome
    }

    /// Runs `pre` or `post`. If it fails open, its edits are undone as if it had never run.
    pub(crate) async fn edit(
        &self,
        call: &Call,
        exchange: &mut Box<Exchange>,
    ) -> Result<Option<Reply>, Failure> {
        let before = (self.on_failure == OnFailure::Open).then(|| exchange.checkpoint());
        match (self.run(call, exchange).await, before) {
            (Ok(Decision::Answer(reply)), _) => Ok(Some(reply)),
            (Ok(_), _) => Ok(None),
            (Err(_), Some(before)) => {
                exchange.roll_back(*before);
                Ok(None)
            }
            (Err(failure), None) => Err(failure),
        }
    }

    pub(crate) fn failure(&self, hook: Hook, fault: Fault) -> Failure {
        Failure { filter: self.id.clone(), hook, fault }
    }
}
