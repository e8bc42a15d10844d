//! A program as one tenant runs it.

mod concurrency;
mod pool;
mod settings;
mod shadow;

use std::{
    pin::pin,
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Instant,
};

use tokio::sync::Mutex;

use self::{concurrency::ConcurrencyLimit, pool::Pool};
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

impl Filter {
    /// Starts no instance. The settings should have passed [`Settings::check`].
    pub fn new(
        program: Arc<Program>,
        tenant: &str,
        settings: Settings,
        services: Arc<Services>,
    ) -> Self {
        let secrets = program.config_schema.secrets(&settings.config);
        let owner =
            Owner { services, tenant: tenant.into(), filter: program.id().clone(), secrets };
        let context = Context::new(
            Some(owner),
            settings.config.to_string(),
            settings.grants.clone(),
            settings.limits,
        );
        Self {
            pool: Pool::under(&program.code.runtime.instance_limit),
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

    /// Drops a key from its cache, or all that start so.
    pub fn evict(&self, key: &str, is_prefix: bool) {
        self.context.cache.evict(key, is_prefix);
    }

    /// Drops the instances that a burst of calls or a nested call has left behind, if no call has
    /// used them since this was last called.
    pub fn drop_spare_instances(&self) {
        self.pool.drop_spares();
    }

    /// Drops the instances and tokens that no call has used since this was last called, and expired
    /// cache entries.
    pub fn sweep(&self) {
        self.pool.drop_if_unused();
        self.context.workers.iter().for_each(|worker| worker.tokens.lock().drop_unused());
        self.context.cache.drop_expired(self.context.now_ms());
    }

    /// Runs a hook. One that the program does not export proceeds.
    pub async fn run(
        &self,
        call: Call<'_>,
        exchange: &mut Box<Exchange>,
    ) -> Result<Decision, Failure> {
        self.run_journaled(call, exchange, &mut None).await
    }

    /// Runs a hook that is not counted, whose writes are discarded, and which may send only safe
    /// requests.
    pub async fn dry_run(
        &self,
        call: Call<'_>,
        exchange: &mut Box<Exchange>,
    ) -> Result<Decision, Failure> {
        let mut journal = Some(Journal { is_replay: true, ..Journal::default() }.into());
        let outcome = self.try_run(call, exchange, &mut journal).await;
        outcome.map_err(|fault| Failure {
            filter: self.program.id().clone(),
            hook: call.hook(),
            fault,
        })
    }

    pub(crate) async fn run_journaled(
        &self,
        call: Call<'_>,
        exchange: &mut Box<Exchange>,
        journal: &mut Option<Box<Journal>>,
    ) -> Result<Decision, Failure> {
        let counts = self.context.workers.own();
        counts.calls.fetch_add(1, Relaxed);
        let started = Instant::now();
        let outcome = self.try_run(call, exchange, journal).await;
        counts.time_ns.fetch_add(started.elapsed().as_nanos() as u64, Relaxed);
        outcome.map_err(|fault| {
            self.context.traps.fetch_add(u64::from(!matches!(fault, Fault::Reported(_))), Relaxed);
            self.context.failures.fetch_add(1, Relaxed);
            let cause = match &fault {
                Fault::Reported(error) => error.message.clone(),
                other => other.to_string(),
            };
            self.context.log(
                Level::Error,
                &format!("failed in {} on request {}: {cause}", call.hook(), exchange.id),
            );
            Failure { filter: self.program.id().clone(), hook: call.hook(), fault }
        })
    }

    async fn try_run(
        &self,
        call: Call<'_>,
        exchange: &mut Box<Exchange>,
        journal: &mut Option<Box<Journal>>,
    ) -> Result<Decision, Fault> {
        let (code, limits) = (&self.program.code, &self.context.limits);
        if let Some(grant) = call.hook().grant() {
            self.context.granted(&grant).map_err(Fault::Reported)?;
        }
        let slots = self.concurrency.slots_for(exchange);
        let _permit = match slots.try_acquire(limits.instances) {
            Some(permit) => permit,
            None => Box::pin(tokio::time::timeout(limits.time(), slots.acquire(limits.instances)))
                .await
                .map_err(|_| Fault::Busy(limits.instances))?,
        };
        let mut instance = match self.pool.take() {
            Some(instance) => instance,
            None => Box::new(
                Box::pin(Instance::start(code, &self.context, &self.slow_call_lock)).await?,
            ),
        };
        let supervisor = Supervisor {
            ticker: &code.runtime.ticker,
            limits,
            slow_call_lock: &self.slow_call_lock,
        };
        let decision = supervisor.run(pin!(instance.call(call, exchange, journal))).await?;
        self.pool.put_back(instance);
        decision.map_err(|error| {
            Fault::Reported(Error { message: self.context.printable(&error.message), ..error })
        })
    }
}
