//! One instance of a component, and the calls into it.

use std::{mem, sync::Arc};

use oribi_catalog::{Grant, Grants, Hook};
use tokio::sync::Mutex;
use wasmtime::{
    CallHook, Store,
    component::{Resource, ResourceTable},
};
use wasmtime_wasi::{WasiCtx, WasiCtxView, WasiView};

use crate::{
    Answer, Call, CallerKind, Decision, Error, Fault, Identity, Limits,
    bindings::hooks::{authenticate, authorize, identify, log, manifest, post, pre, serve, switch},
    context::{Context, one_line},
    limits::bytes,
    memory::MemoryAccount,
    message::{Exchange, headers::Access},
    program::Code,
    shadow::Journal,
    supervise::{self, Supervisor},
    wasi,
};

const MAX_WASI_HANDLES: usize = 1000;
/// Starting an interpreter takes more than handling a request does.
const START_CPU_MS: u32 = 2000;

/// The host's side of an instance. The capabilities are implemented on it.
pub(crate) struct Guest {
    pub context: Arc<Context>,
    /// The request of the call in progress, and a blank between calls.
    pub exchange: Box<Exchange>,
    pub call: CallState,
    wasi: WasiCtx,
    handles: ResourceTable,
    memory: MemoryAccount,
}

/// What lasts for one call.
#[derive(Default)]
pub(crate) struct CallState {
    pub hook: Option<Hook>,
    pub reserved_keys: Vec<String>,
    /// The cache's count of removals when this call began a look-up with no reservation.
    pub removals_at_miss: Option<u64>,
    pub wrote_access_line: bool,
    /// Present when a shadow is involved, on either side.
    pub journal: Option<Box<Journal>>,
}

impl WasiView for Guest {
    fn ctx(&mut self) -> WasiCtxView<'_> {
        WasiCtxView { ctx: &mut self.wasi, table: &mut self.handles }
    }
}

impl Guest {
    pub fn header_access(&self) -> Access {
        Access {
            credentials: self.call.hook == Some(Hook::Authenticate)
                || self.context.grants.contains(&Grant::Credentials),
        }
    }

    fn end_call(&mut self) -> CallState {
        self.call.reserved_keys.iter().for_each(|key| self.context.cache.release(key));
        mem::take(&mut self.call)
    }
}

impl Drop for Guest {
    fn drop(&mut self) {
        self.end_call();
    }
}

struct Exports {
    manifest: Option<manifest::Guest>,
    identify: Option<identify::Guest>,
    authenticate: Option<authenticate::Guest>,
    switch: Option<switch::Guest>,
    authorize: Option<authorize::Guest>,
    pre: Option<pre::Guest>,
    serve: Option<serve::Guest>,
    post: Option<post::Guest>,
    log: Option<log::Guest>,
}

impl Exports {
    /// A hook of another version or type is an error, never an absent hook.
    fn find(
        code: &Code,
        store: &mut Store<Guest>,
        instance: &wasmtime::component::Instance,
    ) -> wasmtime::Result<Self> {
        let component = code.linked.component().component_type();
        let names: Vec<_> = component
            .exports(code.linked.engine())
            .filter_map(|(name, _)| name.strip_prefix("oribi:filter/")?.split('@').next())
            .collect();
        if let Some(name) = names.iter().find(|name| {
            **name != "manifest" && !Hook::ALL.iter().any(|hook| hook.as_str() == **name)
        }) {
            wasmtime::bail!("it exports `{name}`, which is no hook of this gateway");
        }
        macro_rules! find {
            ($($interface:ident)*) => {
                Self { $($interface: match names.contains(&stringify!($interface)) {
                    true => Some($interface::GuestIndices::new(&code.linked)?.load(&mut *store, instance)?),
                    false => None,
                }),* }
            };
        }
        Ok(find!(manifest identify authenticate switch authorize pre serve post log))
    }
}

pub(crate) struct Instance {
    store: Store<Guest>,
    exports: Exports,
}

/// Gives the exchange and the journal back when a call ends, also if it is cancelled.
struct Loan<'a> {
    store: &'a mut Store<Guest>,
    exchange: &'a mut Box<Exchange>,
    journal: &'a mut Option<Box<Journal>>,
}

impl Drop for Loan<'_> {
    fn drop(&mut self) {
        let guest = self.store.data_mut();
        mem::swap(&mut guest.exchange, self.exchange);
        *self.journal = guest.end_call().journal;
    }
}

impl Instance {
    pub async fn start(
        code: &Code,
        context: &Arc<Context>,
        slow_turn: &Mutex<()>,
    ) -> Result<Self, Fault> {
        let mut handles = ResourceTable::new();
        handles.set_max_capacity(MAX_WASI_HANDLES);
        let guest = Guest {
            context: context.clone(),
            exchange: Box::default(),
            call: CallState::default(),
            wasi: wasi::context_for(context),
            handles,
            memory: MemoryAccount::new(context.clone()),
        };
        let mut store = Store::new(code.linked.engine(), guest);
        store.limiter(|guest| &mut guest.memory);
        store.set_hostcall_fuel(bytes(context.limits.memory_mb));
        store.epoch_deadline_callback(|_| Ok(supervise::preempt()));
        store.set_epoch_deadline(1);
        store.call_hook(|store, event| match event {
            CallHook::CallingHost => {
                Ok(supervise::check_stretch(store.data().context.limits.cpu_ms)?)
            }
            _ => Ok(()),
        });

        let limits = Limits { cpu_ms: context.limits.cpu_ms.max(START_CPU_MS), ..context.limits };
        let supervisor = Supervisor { ticker: &code.runtime.ticker, limits: &limits, slow_turn };
        let instance = supervisor.run(code.linked.instantiate_async(&mut store)).await?;
        let exports = Exports::find(code, &mut store, &instance)
            .map_err(|error| Fault::Unloaded(one_line(&format!("{error:#}"))))?;
        Ok(Self { store, exports })
    }

    /// An instance with no tenant and no grants, to be asked about itself.
    pub async fn for_questions(code: &Code, config: String) -> Result<Self, Fault> {
        let limits =
            Limits { cpu_ms: START_CPU_MS, time_ms: 60_000, memory_mb: 256, ..Limits::default() };
        Self::start(code, &Context::new(None, config, Grants::new(), limits), &Mutex::default())
            .await
    }

    pub fn hooks(&self) -> Vec<Hook> {
        let Exports { identify, authenticate, switch, authorize, pre, serve, post, log, .. } =
            &self.exports;
        let present = [
            identify.is_some(),
            authenticate.is_some(),
            switch.is_some(),
            authorize.is_some(),
            pre.is_some(),
            serve.is_some(),
            post.is_some(),
            log.is_some(),
        ];
        Hook::ALL
            .into_iter()
            .zip(present)
            .filter_map(|(hook, is_present)| is_present.then_some(hook))
            .collect()
    }

    pub async fn describe(&mut self, code: &Code) -> Result<Option<String>, Fault> {
        let Some(manifest) = &self.exports.manifest else { return Ok(None) };
        let limits = self.store.data().context.limits;
        ask(code, &limits, manifest.call_describe(&mut self.store)).await.map(Some)
    }

    pub async fn check_config(&mut self, code: &Code) -> Result<Result<(), String>, Fault> {
        let Some(manifest) = &self.exports.manifest else { return Ok(Ok(())) };
        let limits = self.store.data().context.limits;
        ask(code, &limits, manifest.call_check_config(&mut self.store)).await
    }

    /// The outer error ends the instance. After the inner one it can be used again.
    pub async fn call(
        &mut self,
        call: &Call,
        exchange: &mut Box<Exchange>,
        journal: &mut Option<Box<Journal>>,
    ) -> wasmtime::Result<Result<Decision, Error>> {
        self.store.set_epoch_deadline(1);
        let guest = self.store.data_mut();
        mem::swap(&mut guest.exchange, exchange);
        guest.call =
            CallState { hook: Some(call.hook()), journal: journal.take(), ..CallState::default() };
        let (access, body_limit) = (guest.header_access(), guest.context.limits.body_bytes());
        let loan = Loan { store: &mut self.store, exchange, journal };
        let reply = |answer: Answer| access.reply(answer, body_limit).map(Decision::Answer);
        self.exports.call(call, loan.store, reply).await
    }
}

async fn ask<T>(
    code: &Code,
    limits: &Limits,
    question: impl Future<Output = wasmtime::Result<T>>,
) -> Result<T, Fault> {
    Supervisor { ticker: &code.runtime.ticker, limits, slow_turn: &Mutex::default() }
        .run(question)
        .await
}

impl Exports {
    async fn call(
        &self,
        call: &Call,
        store: &mut Store<Guest>,
        reply: impl Fn(Answer) -> Result<Decision, Error>,
    ) -> wasmtime::Result<Result<Decision, Error>> {
        // There is one request and one response, so handles need no table.
        let request = Resource::new_borrow(0);
        Ok(match (call, self) {
            (Call::Identify, Self { identify: Some(hook), .. }) => {
                hook.call_identify(store, request).await?.and_then(|decision| match decision {
                    identify::Decision::NotMine => Ok(Decision::Proceed),
                    identify::Decision::Tenant(named) => Ok(Decision::Tenant(named)),
                    identify::Decision::Refuse(answer) => reply(answer),
                })
            }
            (Call::Authenticate, Self { authenticate: Some(hook), .. }) => {
                hook.call_authenticate(store, request).await?.and_then(|decision| match decision {
                    authenticate::Decision::NotMine => Ok(Decision::Proceed),
                    authenticate::Decision::Caller(Identity {
                        kind: CallerKind::Service | CallerKind::System,
                        ..
                    }) => Err(Error::denied("only the host makes service and system identities")),
                    authenticate::Decision::Caller(identity)
                        if identity.home_tenant().is_some() =>
                    {
                        Err(Error::denied(
                            "only the host says that a caller is from another tenant",
                        ))
                    }
                    authenticate::Decision::Caller(identity) => Ok(Decision::Caller(identity)),
                    authenticate::Decision::Refuse(answer) => reply(answer),
                })
            }
            (Call::Switch, Self { switch: Some(hook), .. }) => {
                hook.call_switch(store, request).await?.and_then(|decision| match decision {
                    switch::Decision::Stay => Ok(Decision::Proceed),
                    switch::Decision::Propose(tenant) => Ok(Decision::Switch(tenant)),
                    switch::Decision::Refuse(answer) => reply(answer),
                })
            }
            (Call::Authorize(needs), Self { authorize: Some(hook), .. }) => {
                let exchange = &store.data().exchange;
                let caller = exchange
                    .caller
                    .clone()
                    .unwrap_or_else(|| Identity::new(CallerKind::Anonymous, "", &exchange.tenant));
                hook.call_authorize(store, request, &caller, needs).await?.and_then(|decision| {
                    match decision {
                        authorize::Decision::Grant(approval) => Ok(Decision::Grant(approval)),
                        authorize::Decision::Refuse(answer) => reply(answer),
                    }
                })
            }
            (Call::Pre, Self { pre: Some(hook), .. }) => {
                hook.call_pre(store, request).await?.and_then(|decision| match decision {
                    pre::Decision::Proceed => Ok(Decision::Proceed),
                    pre::Decision::Answer(answer) => reply(answer),
                })
            }
            (Call::Serve, Self { serve: Some(hook), .. }) => {
                hook.call_serve(store, request).await?.and_then(reply)
            }
            (Call::Post, Self { post: Some(hook), .. }) => hook
                .call_post(store, request, Resource::new_borrow(0))
                .await?
                .and_then(|decision| match decision {
                    post::Decision::Proceed => Ok(Decision::Proceed),
                    post::Decision::Answer(answer) => reply(answer),
                }),
            (Call::Log(summary), Self { log: Some(hook), .. }) => {
                hook.call_log(store, request, summary).await?.map(|()| Decision::Proceed)
            }
            _ => Ok(Decision::Proceed),
        })
    }
}
