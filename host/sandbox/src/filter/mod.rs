//! A [`Filter`] is a compiled program with one tenant's settings, instances and state.

mod callbacks;
mod concurrency;
mod pool;
mod settings;
mod shadow;
mod stream;

use std::{
    pin::pin,
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Instant,
};

use tokio::sync::Mutex;

use self::{
    concurrency::{ConcurrencyLimit, Permit, Slots},
    pool::Pool,
};
use crate::{
    Call, Decision, Error, Exchange, Failure, Fault, Level, Program, Services, Usage,
    engine::{instance::Instance, supervise::Supervisor},
    state::{
        context::{Context, Owner},
        journal::Journal,
    },
};

pub use self::{
    settings::{Settings, SetupError},
    shadow::{Shadow, ShadowReport},
};

pub struct Filter {
    program: Arc<Program>,
    settings: Settings,
    context: Arc<Context>,
    pool: Pool,
    concurrency: ConcurrencyLimit,
    slow_call_lock: Mutex<()>,
}

/// How a hook is run.
enum Mode<'a> {
    Live,
    /// The call is recorded in this journal for a shadow filter, or is the shadow's replay of it.
    Journaled(&'a mut Option<Box<Journal>>),
    DryRun,
}

impl Filter {
    /// Creates the filter without starting an instance. The settings should have passed
    /// [`Settings::check`].
    pub fn new(
        program: Arc<Program>,
        tenant: &str,
        settings: Settings,
        services: Arc<Services>,
    ) -> Self {
        let secrets = program.config_schema.secrets(&settings.config);
        let owner = Owner {
            services,
            tenant: tenant.into(),
            filter: program.id().clone(),
            secrets,
            keys: program.config_schema.keys(&settings.config),
            can_transform: program.can_transform,
        };
        let context = Context::new(
            Some(owner),
            program.config_schema.for_guest(&settings.config),
            &settings.grants,
            settings.limits,
        );
        Self {
            pool: Pool::new(&program.code.runtime().instance_limit),
            program,
            context,
            concurrency: ConcurrencyLimit::default(),
            slow_call_lock: Mutex::default(),
            settings,
        }
    }

    pub fn program(&self) -> &Arc<Program> {
        &self.program
    }

    pub fn settings(&self) -> &Settings {
        &self.settings
    }

    pub fn usage(&self) -> Usage {
        self.context.usage()
    }

    /// Whether a text holds one of the secrets of its config.
    pub fn has_secret_in(&self, text: &str) -> bool {
        self.context.masked(text) != text
    }

    /// Denies the filter access to its store, which has been purged. Its `stop` has yet to run, and
    /// must not write there again.
    pub fn close_store(&self) {
        self.context.is_store_closed.store(true, Relaxed);
    }

    /// Drops a key from the filter's cache, or with `is_prefix`, every key that starts with it.
    pub fn evict(&self, key: &str, is_prefix: bool) {
        self.context.cache.evict(key, is_prefix);
    }

    /// Drops the instances that a burst of calls or a nested call has left behind, if no call has
    /// used them since this was last called.
    pub fn drop_spare_instances(&self) {
        self.pool.drop_spares();
    }

    /// Drops the instances and tokens that no call has used since this was last called, and expired
    /// cache entries and counts.
    pub fn sweep(&self) {
        self.pool.drop_if_unused();
        self.context.workers.iter().for_each(|worker| worker.tokens.lock().drop_unused());
        self.context.cache.drop_expired(self.context.now_ms());
        self.context.counts.drop_expired(self.context.now_ms());
    }

    /// Runs a hook. If the program does not export that hook, the decision is `Proceed`.
    pub fn run(
        &self,
        call: Call<'_>,
        exchange: &mut Box<Exchange>,
    ) -> impl Future<Output = Result<Decision, Failure>> {
        self.run_as(Mode::Live, call, exchange)
    }

    /// Runs a hook as a dry run: it is not counted, its writes are discarded, and it may send only
    /// read-only requests.
    pub fn dry_run(
        &self,
        call: Call<'_>,
        exchange: &mut Box<Exchange>,
    ) -> impl Future<Output = Result<Decision, Failure>> {
        self.run_as(Mode::DryRun, call, exchange)
    }

    async fn run_as(
        &self,
        mode: Mode<'_>,
        call: Call<'_>,
        exchange: &mut Box<Exchange>,
    ) -> Result<Decision, Failure> {
        let is_counted = !matches!(mode, Mode::DryRun);
        let journal = match mode {
            Mode::Live => &mut None,
            Mode::Journaled(journal) => journal,
            Mode::DryRun => &mut Some(Journal::for_dry_run()),
        };
        let started = Instant::now();
        let outcome = async {
            if let Some(grant) = call.hook().grant() {
                self.context.granted(&grant).map_err(Fault::Reported)?;
            }
            let slots = self.concurrency.slots_for(exchange);
            let (_permit, mut instance) = match self.take_idle_instance(slots) {
                Some(taken) => taken,
                None => Box::pin(self.wait_for_instance(slots)).await?,
            };
            let outcome =
                self.supervisor().run(started, pin!(instance.call(call, exchange, journal))).await;
            self.end_call(instance, outcome)
        }
        .await;
        if is_counted {
            self.count_call(started);
        }
        outcome.map_err(|fault| {
            if is_counted {
                self.record_failure(&format!("{} on request {}", call.hook(), exchange.id), &fault);
            }
            Failure { filter: self.program.id().clone(), hook: call.hook(), fault }
        })
    }

    /// Returns an instance if a call can start at once, as nearly all can.
    fn take_idle_instance<'a>(&self, slots: &'a Slots) -> Option<(Permit<'a>, Box<Instance>)> {
        Some((slots.try_acquire(self.context.limits.instances)?, self.pool.take()?))
    }

    /// Waits until the filter is under its limit of calls, and starts an instance if none is idle then.
    async fn wait_for_instance<'a>(
        &self,
        slots: &'a Slots,
    ) -> Result<(Permit<'a>, Box<Instance>), Fault> {
        let limits = &self.context.limits;
        let permit = match slots.try_acquire(limits.instances) {
            Some(permit) => permit,
            None => tokio::time::timeout(limits.time(), slots.acquire(limits.instances))
                .await
                .map_err(|_| Fault::Busy(limits.instances))?,
        };
        let instance = match self.pool.take() {
            Some(instance) => instance,
            None => self.start_instance().await?,
        };
        Ok((permit, instance))
    }

    async fn start_instance(&self) -> Result<Box<Instance>, Fault> {
        let limits = &self.context.limits;
        let loading = tokio::time::timeout(limits.time(), self.program.code.get());
        let code = loading.await.map_err(|_| Fault::Time(limits.time_ms))??;
        Instance::start(code, &self.context, &self.slow_call_lock).await.map(Box::new)
    }

    fn supervisor(&self) -> Supervisor<'_> {
        Supervisor {
            ticker: &self.program.code.runtime().ticker,
            limits: &self.context.limits,
            slow_call_lock: &self.slow_call_lock,
        }
    }

    fn count_call(&self, started: Instant) {
        let counts = self.context.workers.own();
        counts.calls.fetch_add(1, Relaxed);
        counts.time_ns.fetch_add(started.elapsed().as_nanos() as u64, Relaxed);
    }

    fn record_failure(&self, place: &str, fault: &Fault) {
        self.context.traps.fetch_add(u64::from(!matches!(fault, Fault::Reported(_))), Relaxed);
        self.context.failures.fetch_add(1, Relaxed);
        self.context.log(Level::Error, &format!("failed in {place}: {}", fault.full_message()));
    }

    /// Returns the instance to the pool, unless the call ended in a trap or broke a limit.
    #[inline]
    fn end_call<T>(
        &self,
        instance: Box<Instance>,
        outcome: Result<Result<T, Error>, Fault>,
    ) -> Result<T, Fault> {
        let returned = outcome.map_err(|fault| instance.with_panic_message(fault))?;
        self.pool.put_back(instance);
        returned.map_err(|error| {
            Fault::Reported(Error { message: self.context.printable(&error.message), ..error })
        })
    }
}
