//! One instance of a component, and the calls into it.

use std::{mem, pin::pin, sync::Arc, time::Instant};

use oribi_catalog::{Grants, Hook};
use tokio::sync::Mutex;
use wasmtime::{CallHook, Store};

use super::{
    Code,
    exports::Exports,
    instance_limit::InstancePermit,
    supervise::{self, Supervisor},
};
use crate::{
    Answer, Call, Decision, Error, Exchange, Fault, Limits,
    hook::{Callback, Returned},
    limits::bytes,
    state::{CallState, HostState, context::Context, journal::Journal},
    text::one_line,
};

/// The least CPU time that instantiation gets. A filter that embeds an interpreter needs more to start
/// than to handle a request.
const START_CPU_MS: u32 = 2000;

pub(crate) struct Instance {
    store: Store<HostState>,
    exports: Exports,
    /// This is declared last so that it is released only after the store's memory has been freed.
    _permit: InstancePermit,
}

/// Gives the exchange and the journal back when a call ends, also if it is cancelled.
struct CallGuard<'a> {
    store: &'a mut Store<HostState>,
    exchange: &'a mut Box<Exchange>,
    journal: &'a mut Option<Box<Journal>>,
}

impl Drop for CallGuard<'_> {
    fn drop(&mut self) {
        let state = self.store.data_mut();
        mem::swap(&mut state.exchange, self.exchange);
        *self.journal = state.end_call().journal;
    }
}

impl Instance {
    pub async fn start(
        code: &Code,
        context: &Arc<Context>,
        slow_call_lock: &Mutex<()>,
    ) -> Result<Self, Fault> {
        let _permit = code.runtime.instance_limit.admit(code.weight)?;
        let mut store = Store::new(code.linked.engine(), HostState::new(context.clone()));
        store.limiter(|state| &mut state.memory);
        store.set_hostcall_fuel(bytes(context.limits.memory_mb));
        store.epoch_deadline_callback(|_| Ok(supervise::preempt()));
        store.set_epoch_deadline(1);
        store.call_hook(|store, event| match event {
            CallHook::CallingHost => {
                Ok(supervise::check_cpu_time(store.data().context.limits.cpu_ms)?)
            }
            _ => Ok(()),
        });

        let limits = Limits { cpu_ms: context.limits.cpu_ms.max(START_CPU_MS), ..context.limits };
        let supervisor =
            Supervisor { ticker: &code.runtime.ticker, limits: &limits, slow_call_lock };
        let instance =
            supervisor.run(Instant::now(), pin!(code.linked.instantiate_async(&mut store))).await?;
        let exports = Exports::find(code, &mut store, &instance)
            .map_err(|error| Fault::Unloaded(one_line(&format!("{error:#}"))))?;
        Ok(Self { store, exports, _permit })
    }

    /// An instance with no tenant and no grants, used to read the manifest and to check a config.
    pub async fn for_inspection(code: &Code, config: String) -> Result<Self, Fault> {
        let limits =
            Limits { cpu_ms: START_CPU_MS, time_ms: 60_000, memory_mb: 256, ..Limits::default() };
        Self::start(code, &Context::new(None, config, &Grants::new(), limits), &Mutex::default())
            .await
    }

    pub fn hooks(&self) -> Vec<Hook> {
        self.exports.hooks()
    }

    /// Whether the latest call into this instance sent an outbound request.
    pub fn has_fetched(&self) -> bool {
        self.store.data().has_fetched
    }

    pub fn can_transform(&self) -> bool {
        self.exports.transform.is_some()
    }

    pub fn can_tick(&self) -> bool {
        self.exports.tick.is_some()
    }

    /// If the guest printed a panic before it trapped, adds the panic's location and message to the
    /// fault.
    #[cold]
    pub fn with_panic_message(&self, fault: Fault) -> Fault {
        let state = self.store.data();
        match (fault, state.panic.lock().take()) {
            (Fault::Trap(_), Some(panic)) => Fault::Panic(state.context.printable(&panic)),
            (other, _) => other,
        }
    }

    pub fn describes_itself(&self) -> bool {
        self.exports.manifest.is_some()
    }

    pub async fn describe(&mut self, code: &Code) -> Result<Option<String>, Fault> {
        let Some(manifest) = &self.exports.manifest else { return Ok(None) };
        let limits = self.store.data().context.limits;
        run_supervised(code, &limits, manifest.call_describe(&mut self.store)).await.map(Some)
    }

    pub async fn check_config(&mut self, code: &Code) -> Result<Result<(), String>, Fault> {
        let Some(manifest) = &self.exports.manifest else { return Ok(Ok(())) };
        let limits = self.store.data().context.limits;
        run_supervised(code, &limits, manifest.call_check_config(&mut self.store)).await
    }

    /// Runs a hook. The outer error is a trap, after which the instance must be dropped. The inner
    /// error is one that the filter reported, and leaves the instance usable.
    pub async fn call(
        &mut self,
        call: Call<'_>,
        exchange: &mut Box<Exchange>,
        journal: &mut Option<Box<Journal>>,
    ) -> wasmtime::Result<Result<Decision, Error>> {
        self.store.set_epoch_deadline(1);
        let state = self.store.data_mut();
        mem::swap(&mut state.exchange, exchange);
        state.has_fetched = false;
        state.call =
            CallState { hook: Some(call.hook()), journal: journal.take(), ..CallState::default() };
        let (access, body_limit) = (state.header_access(), state.context.limits.body_bytes());
        let guard = CallGuard { store: &mut self.store, exchange, journal };
        let reply =
            |answer: Answer| access.reply(answer, body_limit).map(Box::new).map(Decision::Answer);
        self.exports.call(call, guard.store, reply).await
    }

    /// Runs a callback, with the same errors as [`Self::call`]. The filter cannot see `exchange`, which
    /// only gives the capabilities their tenant, request id and call chain.
    pub async fn call_back(
        &mut self,
        callback: Callback<'_>,
        exchange: &mut Box<Exchange>,
    ) -> wasmtime::Result<Result<Returned, Error>> {
        self.store.set_epoch_deadline(1);
        mem::swap(&mut self.store.data_mut().exchange, exchange);
        let state = self.store.data_mut();
        state.has_fetched = false;
        state.call.journal = state.exchange.is_dry_run().then(Journal::for_dry_run);
        let guard = CallGuard { store: &mut self.store, exchange, journal: &mut None };
        let (store, nothing) = (&mut *guard.store, |()| Returned::Nothing);
        Ok(match (callback, &self.exports.transform, &self.exports.tick) {
            (Callback::Transform(chunk), Some(export), _) => {
                export.call_transform(store, chunk).await?.map(Returned::Output)
            }
            (Callback::Interval, _, Some(export)) => {
                Ok(Returned::IntervalMs(export.call_interval_ms(store).await?))
            }
            (Callback::Tick, _, Some(export)) => export.call_tick(store).await?.map(nothing),
            (Callback::Stop, _, Some(export)) => export.call_stop(store).await?.map(nothing),
            _ => Err(Error::invalid(format_args!("it does not export `{}`", callback.name()))),
        })
    }
}

async fn run_supervised<T>(
    code: &Code,
    limits: &Limits,
    call: impl Future<Output = wasmtime::Result<T>>,
) -> Result<T, Fault> {
    Supervisor { ticker: &code.runtime.ticker, limits, slow_call_lock: &Mutex::default() }
        .run(Instant::now(), pin!(call))
        .await
}
