//! The calls into a filter that get no request: `transform`, `tick`, its interval, and `stop`.

use std::{
    pin::pin,
    sync::Arc,
    time::{Duration, Instant},
};

use oribi_catalog::Grant;

use super::Filter;
use crate::{
    CallChain, CallbackFailure, Exchange, Fault, Outbound,
    hook::{Callback, Returned},
};

const MIN_INTERVAL_MS: u64 = 100;
const MAX_INTERVAL_MS: u64 = 24 * 60 * 60 * 1000;

impl Filter {
    /// The pause that the filter wants before each tick.
    pub async fn tick_interval(
        &self,
        outbound: Arc<dyn Outbound>,
    ) -> Result<Duration, CallbackFailure> {
        let millis = match self.call_without_request(Callback::Interval, outbound).await? {
            Returned::IntervalMs(millis) => millis,
            _ => MAX_INTERVAL_MS,
        };
        Ok(Duration::from_millis(millis.clamp(MIN_INTERVAL_MS, MAX_INTERVAL_MS)))
    }

    pub async fn tick(&self, outbound: Arc<dyn Outbound>) -> Result<(), CallbackFailure> {
        self.call_without_request(Callback::Tick, outbound).await.map(drop)
    }

    pub async fn stop(&self, outbound: Arc<dyn Outbound>) -> Result<(), CallbackFailure> {
        self.call_without_request(Callback::Stop, outbound).await.map(drop)
    }

    /// Runs a callback with a call chain of its own, so it may make as many outbound requests as one
    /// client request may cause.
    async fn call_without_request(
        &self,
        callback: Callback<'_>,
        outbound: Arc<dyn Outbound>,
    ) -> Result<Returned, CallbackFailure> {
        if let Err(denied) = self.context.granted(&Grant::Tick) {
            return Err(self.failure_in(callback, Fault::Reported(denied)));
        }
        let mut exchange = Box::new(Exchange {
            id: format!("{:06}/{}", self.context.now_ms() % 1_000_000, callback.name()),
            tenant: self.context.tenant(),
            call_chain: Some(CallChain::root(outbound, false)),
            ..Exchange::default()
        });
        self.call_back(callback, &mut exchange).await
    }

    pub(super) async fn call_back(
        &self,
        callback: Callback<'_>,
        exchange: &mut Box<Exchange>,
    ) -> Result<Returned, CallbackFailure> {
        let started = Instant::now();
        let outcome = async {
            let slots = self.concurrency.slots_for(exchange);
            let (_permit, mut instance) = self.wait_for_instance(slots).await?;
            let outcome =
                self.supervisor().run(started, pin!(instance.call_back(callback, exchange))).await;
            self.end_call(instance, outcome)
        }
        .await;
        self.count_call(started);
        outcome.map_err(|fault| self.failure_in(callback, fault))
    }

    pub(super) fn failure_in(&self, callback: Callback, fault: Fault) -> CallbackFailure {
        self.record_failure(callback.name(), &fault);
        CallbackFailure { filter: self.program.id().clone(), callback: callback.name(), fault }
    }
}
