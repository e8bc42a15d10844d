//! An in-memory host, on which plain `cargo test` runs a filter's code without Wasm.
//!
//! ```
//! use oribi_sdk::{prelude::*, testing::{Exchange, Host}};
//!
//! #[derive(Deserialize, JsonSchema)]
//! struct Hello {
//!     greeting: String,
//! }
//! # impl Filter for Hello {
//! #     fn manifest() -> Manifest { manifest!() }
//! # }
//!
//! impl Pre for Hello {
//!     fn pre(&self, request: &Request) -> Result<Flow> {
//!         request.set_header("x-greeting", &self.greeting)?;
//!         Ok(Flow::Proceed)
//!     }
//! }
//!
//! let host = Host::<Hello>::new(json!({ "greeting": "Hej" }))?;
//! let mut exchange = Exchange::get("/date");
//! assert_eq!(host.pre(&mut exchange)?, Flow::Proceed);
//! assert_eq!(exchange.header("x-greeting"), Some("Hej"));
//! # Ok::<(), Error>(())
//! ```
//!
//! Within a hook the filter has the grants that it declares, and meets the sandbox's rules and
//! messages. Outside one, a test may call any capability, such as [`store::get`](crate::store::get),
//! to prepare or inspect the thread's latest host.
//!
//! This host does not limit CPU time, memory, or the size of the cache and the store. It does not
//! check a config against its schema, decode compressed bodies, or read the keys of a JWK Set.

mod exchange;
mod hooks;
pub(crate) mod imports;
mod schema;
mod state;

use std::{cell::RefCell, rc::Rc, time::Duration};

use serde_json::Value;

pub use self::exchange::Exchange;
use self::state::State;
use crate::{Answer, Filter, Grant, Manifest, Result, host::millis, outbound::Outgoing};

/// One filter in one tenant. Its cache, counts and store last from one call to the next.
pub struct Host<F> {
    filter: F,
    state: Rc<RefCell<State>>,
}

impl<F: Filter> Host<F> {
    /// Starts the filter in the tenant `test`, if [`Filter::check`] accepts the config. The clock
    /// stands still at 2026-01-01T00:00:00Z.
    pub fn new(mut config: Value) -> Result<Self> {
        let grants = F::manifest().needed_grants();
        let Manifest { paths, credential_headers, .. } = F::manifest();
        let mut state = State { grants, paths, credential_headers, ..State::default() };
        schema::apply(schemars::schema_for!(F).as_value(), &mut config, &mut state);
        let host = Self { filter: serde_json::from_value(config)?, state: Rc::new(state.into()) };
        state::make_current(&host.state);
        host.filter.check()?;
        Ok(host)
    }

    /// Runs it in another tenant.
    pub fn in_tenant(self, tenant: &str) -> Self {
        self.state.borrow_mut().tenant = tenant.into();
        self
    }

    /// Gives it a grant that it does not declare, as an operator may.
    pub fn with_grant(self, grant: Grant) -> Self {
        self.state.borrow_mut().grants.extend(Manifest::new("", "").grant(grant).needed_grants());
        self
    }

    /// Sets one of the tenant's secrets.
    pub fn set_secret(&self, name: &str, value: &str) {
        self.state.borrow_mut().secrets.insert(name.into(), value.into());
    }

    /// Moves the clock forward, which expires tokens, counts, and entries of the cache and store.
    pub fn advance(&self, by: Duration) {
        let mut state = self.state.borrow_mut();
        state.now_ms = state.now_ms.saturating_add(millis(by));
    }

    /// Answers the filter's requests for a target: a path and query for a module, a URL for
    /// another origin. A target that ends in `*` is a prefix. The latest matching fake wins.
    /// Without one, a module call gets 404 and an origin is unavailable.
    pub fn fake(&self, method: &str, target: &str, answer: Answer) {
        self.fake_slow(method, target, answer, Duration::ZERO);
    }

    /// As [`fake`](Self::fake), but a request with a timeout shorter than `delay` times out. No
    /// real time passes.
    pub fn fake_slow(&self, method: &str, target: &str, answer: Answer, delay: Duration) {
        let (method, target) = (method.into(), target.into());
        let fake = imports::outbound::Fake { method, target, answer, delay_ms: millis(delay) };
        self.state.borrow_mut().fakes.push(fake);
    }

    /// The requests that the filter has made since this was last asked.
    pub fn take_sent(&self) -> Vec<Outgoing> {
        std::mem::take(&mut self.state.borrow_mut().sent)
    }

    /// The lines that it has written to the log and the access log since this was last asked.
    pub fn take_logs(&self) -> Vec<String> {
        std::mem::take(&mut self.state.borrow_mut().logs)
    }

    /// The value of a counter.
    pub fn counter(&self, name: &str) -> Option<u64> {
        self.state.borrow().counters.get(name).copied()
    }

    /// The value of a gauge.
    pub fn gauge(&self, name: &str) -> Option<f64> {
        self.state.borrow().gauges.get(name).copied()
    }

    /// The values that were added to a histogram, in their order.
    pub fn observed(&self, name: &str) -> Vec<f64> {
        self.state.borrow().histograms.get(name).map(|it| it.values.clone()).unwrap_or_default()
    }

    /// A token with exactly these claims, which [`tokens::verify`](crate::tokens::verify) accepts.
    pub fn sign(&self, claims: &Value) -> String {
        imports::tokens::signed(imports::tokens::GATEWAY, &claims.to_string())
    }

    /// A token with exactly these claims, which [`tokens::verify_with`](crate::tokens::verify_with)
    /// accepts with any key set.
    pub fn sign_as_provider(&self, claims: &Value) -> String {
        imports::tokens::signed(imports::tokens::PROVIDER, &claims.to_string())
    }
}
