//! One filter in the production sandbox, with a clock, a store and fakes that a test controls.

use std::{
    collections::BTreeMap,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use oribi_catalog::Hook;
use oribi_sandbox::{
    CallbackFailure, Clock, Filter, Histogram, Keys, Program, Services, Settings, Usage,
};
use oribi_store::{Entry, Scope, Store, Update};
use parking_lot::Mutex;
use serde_json::Value;

use crate::{
    Decision, Error, Outcome, Request, Response, component::executor, fakes::Environment,
    outcome::CallCost, pipeline::Pipeline,
};

/// 2026-01-01T00:00:00Z.
const START_MS: u64 = 1_767_225_600_000;
const SIGNING_KEY: &str = "the key of the test harness";

/// Runs a filter for one tenant. The filter's instances, cache and store last from one call to the next.
/// Make one with [`Component::setup`](crate::Component::setup).
pub struct Harness {
    filter: Mutex<Arc<Filter>>,
    is_stopped: AtomicBool,
    services: Arc<Services>,
    pub(crate) environment: Arc<Environment>,
    pub(crate) scope: Scope,
    executor: tokio::runtime::Runtime,
}

impl Harness {
    pub(crate) fn start(
        program: Arc<Program>,
        tenant: &str,
        settings: Settings,
    ) -> Result<Self, Error> {
        let executor = executor()?;
        executor
            .block_on(settings.check(&program))
            .map_err(|error| Error::Setup(error.to_string()))?;
        let store = executor.block_on(Store::in_memory()).map_err(Error::sandbox)?;
        let environment =
            Arc::new(Environment { now_ms: START_MS.into(), ..Environment::default() });
        let services = Arc::new(Services {
            url: "http://localhost:9130".into(),
            trusted_proxies: Vec::new(),
            store,
            keys: Keys::from_secret(SIGNING_KEY),
            secrets: environment.clone(),
            peers: Default::default(),
            clock: environment.clone(),
            sink: environment.clone(),
        });
        let scope = Scope {
            tenant: tenant.into(),
            product: program.id().product().into(),
            quota_bytes: u64::MAX,
        };
        Ok(Self {
            filter: Mutex::new(Filter::new(program, tenant, settings, services.clone()).into()),
            is_stopped: false.into(),
            services,
            environment,
            scope,
            executor,
        })
    }

    /// Calls one hook. A body that `pre` or `post` asks to stream passes through `transform` too.
    pub fn run(&self, hook: Hook, request: Request) -> Result<Outcome, Error> {
        let [outcome] = self.run_hooks([hook], request)?;
        Ok(outcome)
    }

    /// Calls several hooks on one request. Each sees the edits and notes of those before it, and
    /// the caller that `authenticate` recognised.
    pub fn run_hooks<const N: usize>(
        &self,
        hooks: [Hook; N],
        request: Request,
    ) -> Result<[Outcome; N], Error> {
        let program = self.program();
        if let Some(absent) = hooks.iter().find(|hook| !program.has(**hook)) {
            return Err(Error::Request(format!("{} does not export `{absent}`", program.id())));
        }
        let mut pipeline = Pipeline::new(self, request)?;
        Ok(hooks.map(|hook| {
            let decision = pipeline.run(hook);
            pipeline.outcome(decision)
        }))
    }

    /// Takes a request through all of the filter's hooks, in a gateway's order.
    ///
    /// The outcome's `response` is what the client gets, and its `decision` is the last one that was
    /// not to proceed. `serve` runs only on the routes that the filter's descriptor provides.
    pub fn send(&self, request: Request) -> Result<Outcome, Error> {
        let mut pipeline = Pipeline::new(self, request)?;
        let decision = pipeline.run_all();
        Ok(pipeline.outcome(decision))
    }

    /// The interval that the filter asks for between calls of `tick`.
    pub fn tick_interval(&self) -> Result<Duration, Error> {
        let asked = self
            .executor
            .block_on(self.filter_with_tick()?.tick_interval(self.environment.clone()));
        asked.map_err(|failure| Error::Request(failure.fault.full_message()))
    }

    /// Calls `tick`. The clock does not move.
    pub fn tick(&self) -> Result<Outcome, Error> {
        let filter = self.filter_with_tick()?;
        Ok(self.outcome_of(self.timed("tick", filter.tick(self.environment.clone()))))
    }

    /// Calls `stop`, and simulates a restart: the next call gets a new instance and cache, but the same
    /// store.
    pub fn stop(&self) -> Result<Outcome, Error> {
        let filter = self.filter_with_tick()?;
        let stopped = self.timed("stop", filter.stop(self.environment.clone()));
        self.is_stopped.store(true, Relaxed);
        Ok(self.outcome_of(stopped))
    }

    fn filter_with_tick(&self) -> Result<Arc<Filter>, Error> {
        match self.program() {
            program if program.can_tick => Ok(self.filter()),
            program => Err(Error::Request(format!("{} does not export `tick`", program.id()))),
        }
    }

    fn outcome_of(&self, result: Result<(), CallbackFailure>) -> Outcome {
        let failed = |failure: CallbackFailure| Decision::Failed(failure.fault.full_message());
        self.environment.outcome(result.map_or_else(failed, |()| Decision::Proceed))
    }

    pub(crate) fn program(&self) -> Arc<Program> {
        self.filter.lock().program().clone()
    }

    /// The filter for the next call, which is a new one after a `stop`.
    pub(crate) fn filter(&self) -> Arc<Filter> {
        let mut filter = self.filter.lock();
        if self.is_stopped.swap(false, Relaxed) {
            let (program, settings) = (filter.program().clone(), filter.settings().clone());
            *filter =
                Filter::new(program, &self.scope.tenant, settings, self.services.clone()).into();
        }
        filter.clone()
    }

    /// Runs calls into the filter, and records what they have cost.
    pub(crate) fn timed<T>(&self, name: &'static str, calls: impl Future<Output = T>) -> T {
        let before = self.usage();
        let result = self.executor.block_on(calls);
        let after = self.usage();
        if let count @ 1.. = after.calls - before.calls {
            let time = Duration::from_secs_f64((after.seconds - before.seconds) / count as f64);
            self.environment.recording.lock().costs.push(CallCost {
                name,
                time,
                memory_bytes: after.memory_bytes,
            });
        }
        result
    }

    fn usage(&self) -> Usage {
        self.filter.lock().usage()
    }

    /// Adds a canned response for the requests that the filter sends to `target`. The target is a path
    /// and query for a call to a module, or a URL for another origin. One that ends in `*` is a prefix.
    /// If several fakes match, the one added last answers. If none does, a call to a module gets 404, and
    /// a request to another origin fails as unavailable.
    pub fn fake(&self, method: &str, target: &str, response: Response) {
        let (method, target) = (method.to_owned(), target.to_owned());
        self.fake_with(move |request| {
            let is_target = target
                .strip_suffix('*')
                .map_or(request.target == target, |prefix| request.target.starts_with(prefix));
            (request.method == method && is_target).then(|| response.clone())
        });
    }

    /// Adds a function that answers the filter's requests. If it returns `None`, earlier fakes are tried.
    pub fn fake_with(&self, fake: impl Fn(&Request) -> Option<Response> + Send + 'static) {
        self.environment.fakes.lock().push(Box::new(fake));
    }

    /// Sets one of the tenant's secrets.
    pub fn set_secret(&self, name: &str, value: &str) {
        self.environment.secrets.lock().insert(name.into(), value.into());
    }

    /// The time on the filter's clock, since 1970. The clock starts at 2026-01-01T00:00:00Z, and moves
    /// only by [`Self::set_time`] and [`Self::advance`].
    pub fn now(&self) -> Duration {
        Duration::from_millis(self.environment.now_ms())
    }

    /// Sets the filter's clock. Tokens, and entries of the cache and store, expire by this clock.
    pub fn set_time(&self, since_1970: Duration) {
        self.environment.now_ms.store(since_1970.as_millis().min(i64::MAX as u128) as u64, Relaxed);
    }

    /// Moves the clock forward.
    pub fn advance(&self, by: Duration) {
        self.set_time(self.now().saturating_add(by));
    }

    /// Makes a token with exactly these claims, signed with the key that the filter verifies with.
    pub fn sign(&self, claims: &Value) -> Result<String, Error> {
        Ok(self.services.keys.sign(&claims.to_string()))
    }

    /// Returns the claims of a token that the filter signed, or `None` if its signature is not valid.
    pub fn claims(&self, token: &str) -> Option<Value> {
        serde_json::from_str(&self.services.keys.open(token)?).ok()
    }

    /// Returns the value that the filter's store holds under a key.
    pub fn stored(&self, key: &str) -> Result<Option<Vec<u8>>, Error> {
        let entry = self.executor.block_on(self.services.store.entry(
            &self.scope,
            key,
            self.environment.now_ms() as i64,
        ));
        Ok(entry.map_err(Error::sandbox)?.map(|entry| entry.value))
    }

    /// Puts an entry that never expires in the filter's store.
    pub fn store(&self, key: &str, value: impl AsRef<[u8]>) -> Result<(), Error> {
        let entry = Entry { value: value.as_ref().into(), expires_ms: i64::MAX };
        let update =
            self.services.store.update_entry(&self.scope, key.into(), 0, |_| Update::Set(entry));
        self.executor.block_on(update).map(drop).map_err(Error::sandbox)
    }

    /// The first 1,000 keys in the filter's store, in order.
    pub fn stored_keys(&self) -> Result<Vec<String>, Error> {
        let page = self.services.store.entries(
            &self.scope,
            "",
            None,
            1000,
            self.environment.now_ms() as i64,
        );
        let page = self.executor.block_on(page).map_err(Error::sandbox)?;
        Ok(page.into_iter().map(|(key, _)| key).collect())
    }

    /// The filter's counters.
    pub fn counters(&self) -> BTreeMap<String, u64> {
        self.usage().counters
    }

    /// The filter's gauges.
    pub fn gauges(&self) -> BTreeMap<String, f64> {
        self.usage().gauges
    }

    /// The filter's histograms.
    pub fn histograms(&self) -> BTreeMap<String, Histogram> {
        self.usage().histograms
    }
}
