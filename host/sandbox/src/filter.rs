//! A program as one tenant runs it.

use std::{
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Instant,
};

use oribi_catalog::{Grant, Grants, ModuleId};
use serde_json::Value;
use tokio::sync::Mutex;

use crate::{
    Call, Decision, Error, Failure, Fault, Level, Limits, Program, Services, Usage,
    context::{Context, Owner, mask, one_line},
    instance::Instance,
    message::Exchange,
    pool::Pool,
    shadow::Journal,
    supervise::Supervisor,
};

const MAX_CONFIG_BYTES: usize = 1 << 20;

/// A tenant's choices for a filter.
#[derive(Debug, Clone, PartialEq)]
pub struct Settings {
    pub config: Value,
    pub grants: Grants,
    pub limits: Limits,
}

#[derive(Debug, thiserror::Error)]
pub enum SetupError {
    #[error("{0}")]
    Config(String),
    #[error("grants: {filter} needs {}", quoted(.missing))]
    Grants { filter: ModuleId, missing: Vec<Grant> },
    #[error("limits.{0}: must be from 1 to {1}")]
    Limit(&'static str, u32),
    #[error("{0} failed on checking its config: {1}")]
    Check(ModuleId, Fault),
}

fn quoted(grants: &[Grant]) -> String {
    grants.iter().map(|grant| format!("`{grant}`")).collect::<Vec<_>>().join(", ")
}

impl Settings {
    /// Whether `program` can run with these settings. Asks the component too.
    pub async fn check(&self, program: &Program) -> Result<(), SetupError> {
        if let Some((name, max)) = self.limits.out_of_range() {
            return Err(SetupError::Limit(name, max));
        }
        let config = self.config.to_string();
        if config.len() > MAX_CONFIG_BYTES {
            return Err(SetupError::Config(format!(
                "config: larger than the limit of {MAX_CONFIG_BYTES} bytes"
            )));
        }
        program.config_schema.check(&self.config).map_err(SetupError::Config)?;
        let missing = program.missing_grants(&self.grants);
        if !missing.is_empty() {
            return Err(SetupError::Grants { filter: program.id().clone(), missing });
        }
        let asked = async {
            Instance::for_questions(&program.code, config).await?.check_config(&program.code).await
        };
        asked.await.map_err(|fault| SetupError::Check(program.id().clone(), fault))?.map_err(
            |cause| {
                let secrets = program.config_schema.secrets(&self.config);
                SetupError::Config(format!("config: {}", one_line(&mask(&cause, &secrets))))
            },
        )
    }
}

pub struct Filter {
    program: Arc<Program>,
    settings: Settings,
    context: Arc<Context>,
    pool: Pool,
    slow_turn: Mutex<()>,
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
            program,
            context,
            pool: Pool::new(&settings.limits),
            slow_turn: Mutex::default(),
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

    /// Drops the instances that no call has used since this was last called, and expired cache entries.
    pub fn sweep(&self) {
        self.pool.drop_unused();
        self.context.cache.drop_expired(self.context.now_ms());
    }

    /// Runs a hook. One that the program does not export proceeds.
    pub async fn run(
        &self,
        call: &Call,
        exchange: &mut Box<Exchange>,
    ) -> Result<Decision, Failure> {
        self.run_journaled(call, exchange, &mut None).await
    }

    /// Runs a hook that is not counted, whose writes are discarded, and which may send only safe
    /// requests.
    pub async fn rehearse(
        &self,
        call: &Call,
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
        call: &Call,
        exchange: &mut Box<Exchange>,
        journal: &mut Option<Box<Journal>>,
    ) -> Result<Decision, Failure> {
        self.context.calls.fetch_add(1, Relaxed);
        let started = Instant::now();
        let outcome = self.try_run(call, exchange, journal).await;
        self.context.time_ns.fetch_add(started.elapsed().as_nanos() as u64, Relaxed);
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
        call: &Call,
        exchange: &mut Box<Exchange>,
        journal: &mut Option<Box<Journal>>,
    ) -> Result<Decision, Fault> {
        let (code, limits) = (&self.program.code, &self.context.limits);
        if let Some(grant) = call.hook().grant() {
            self.context.granted(&grant).map_err(Fault::Reported)?;
        }
        let _permit = self.pool.admit(exchange, limits).await?;
        let mut instance = match self.pool.take() {
            Some(instance) => instance,
            None => {
                Box::new(Box::pin(Instance::start(code, &self.context, &self.slow_turn)).await?)
            }
        };
        let supervisor =
            Supervisor { ticker: &code.runtime.ticker, limits, slow_turn: &self.slow_turn };
        let decision = supervisor.run(instance.call(call, exchange, journal)).await?;
        self.pool.put_back(instance);
        decision.map_err(|error| {
            Fault::Reported(Error { message: self.context.printable(&error.message), ..error })
        })
    }
}
