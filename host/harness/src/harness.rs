use std::{
    collections::BTreeMap,
    mem,
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use oribi_catalog::Hook;
use oribi_sandbox::{
    Call, CallChain, CallerKind, Clock, Exchange, Filter, Keys, Program, Services, Settings,
    Summary,
};
use oribi_store::{Entry, Scope, Store, Update};
use serde_json::Value;

use crate::{Decision, Error, Outcome, Request, Response, component::executor, fakes::World};

/// 2026-01-01T00:00:00Z.
const START_MS: u64 = 1_767_225_600_000;
const SIGNING_KEY: &str = "the key of the test harness";

/// A filter as one tenant runs it. Its instances, cache and store last from one run to the next.
pub struct Harness {
    filter: Filter,
    services: Arc<Services>,
    world: Arc<World>,
    scope: Scope,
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
        let world = Arc::new(World { now_ms: START_MS.into(), ..World::default() });
        let services = Arc::new(Services {
            url: "http://localhost:9130".into(),
            store,
            keys: Keys::from_secret(SIGNING_KEY),
            peers: Default::default(),
            clock: world.clone(),
            sink: world.clone(),
        });
        let scope = Scope {
            tenant: tenant.into(),
            product: program.id().product().into(),
            quota_bytes: u64::MAX,
        };
        Ok(Self {
            filter: Filter::new(program, tenant, settings, services.clone()),
            services,
            world,
            scope,
            executor,
        })
    }

    /// Calls one hook.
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
        let program = self.filter.program();
        if let Some(absent) = hooks.iter().find(|hook| !program.has(**hook)) {
            return Err(Error::Request(format!("{} does not export `{absent}`", program.id())));
        }
        let call_chain = Some(CallChain::root(self.world.clone(), false));
        let mut exchange = Box::new(Exchange {
            id: "000000/test".into(),
            tenant: self.scope.tenant.clone(),
            call_chain,
            ..request.to_exchange()?
        });
        let tenant = self
            .scope
            .tenant
            .parse()
            .map_err(|_| Error::Setup("tenant: not a tenant id".into()))?;
        exchange.headers.insert("x-okapi-tenant", tenant);

        Ok(hooks.map(|hook| {
            let is_skipped =
                matches!(hook, Hook::Pre | Hook::Post) && !program.manifest.covers(&exchange.path);
            let summary = self.summary(&request, &exchange);
            let call = call_for(hook, &request, &summary);
            let decision = if is_skipped {
                Decision::Proceed
            } else {
                Decision::of(self.executor.block_on(self.filter.run(call, &mut exchange)))
            };
            if let Decision::Caller(caller) = &decision {
                exchange.caller = Some(caller.clone().into());
            }
            let record = mem::take(&mut *self.world.record.lock());
            Outcome {
                decision,
                request: request.clone().edited_as(&exchange),
                response: Response::from_reply(&exchange.response),
                calls: record.calls,
                logs: record.logs,
                access_line: record.access_line,
            }
        }))
    }

    fn summary(&self, request: &Request, exchange: &Exchange) -> Summary {
        Summary {
            time_ms: self.world.now_ms(),
            request_id: exchange.id.clone(),
            tenant: exchange.tenant.to_string(),
            user: exchange
                .caller
                .as_ref()
                .filter(|caller| caller.kind != CallerKind::Anonymous)
                .map(|caller| caller.subject.clone()),
            method: request.method.clone(),
            path: exchange.path.clone(),
            module: None,
            status: exchange.response.status.as_u16(),
            bytes: exchange.response.body.as_whole().map_or(0, |body| body.len() as u64),
            duration_us: 0,
            aborted: false,
        }
    }

    /// Answers the filter's requests for a target: a path and query for a module, a URL for
    /// another origin. A target that ends in `*` is a prefix. The latest matching fake wins.
    /// Without one, a module call gets 404 and an origin is unavailable.
    pub fn fake(&self, method: &str, target: &str, response: Response) {
        let (method, target) = (method.to_owned(), target.to_owned());
        self.fake_with(move |request| {
            let is_target = target
                .strip_suffix('*')
                .map_or(request.target == target, |prefix| request.target.starts_with(prefix));
            (request.method == method && is_target).then(|| response.clone())
        });
    }

    /// Answers the filter's requests with a function. `None` leaves a request to earlier fakes.
    pub fn fake_with(&self, fake: impl Fn(&Request) -> Option<Response> + Send + 'static) {
        self.world.fakes.lock().push(Box::new(fake));
    }

    /// The filter's time since 1970. It starts at 2026-01-01T00:00:00Z, and stands still.
    pub fn now(&self) -> Duration {
        Duration::from_millis(self.world.now_ms())
    }

    /// Sets the clock, which also expires tokens and entries of the cache and store.
    pub fn set_time(&self, since_1970: Duration) {
        self.world.now_ms.store(since_1970.as_millis().min(i64::MAX as u128) as u64, Relaxed);
    }

    /// Moves the clock forward.
    pub fn advance(&self, by: Duration) {
        self.set_time(self.now().saturating_add(by));
    }

    /// A token with exactly these claims, signed with the key that the filter verifies with.
    pub fn sign(&self, claims: &Value) -> Result<String, Error> {
        Ok(self.services.keys.sign(&claims.to_string()))
    }

    /// The claims of a token that the filter minted.
    pub fn claims(&self, token: &str) -> Option<Value> {
        serde_json::from_str(&self.services.keys.open(token)?).ok()
    }

    /// What the filter's store holds under a key.
    pub fn stored(&self, key: &str) -> Result<Option<Vec<u8>>, Error> {
        let entry = self.executor.block_on(self.services.store.entry(
            &self.scope,
            key,
            self.world.now_ms() as i64,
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

    /// The filter's counters.
    pub fn counters(&self) -> BTreeMap<String, u64> {
        self.filter.usage().counters
    }
}

fn call_for<'a>(hook: Hook, request: &'a Request, summary: &'a Summary) -> Call<'a> {
    match hook {
        Hook::Identify => Call::Identify,
        Hook::Authenticate => Call::Authenticate,
        Hook::Switch => Call::Switch,
        Hook::Authorize => Call::Authorize(&request.needs),
        Hook::Pre => Call::Pre,
        Hook::Serve => Call::Serve,
        Hook::Post => Call::Post,
        Hook::Log => Call::Log(summary),
    }
}
