//! What the in-memory host keeps, and the errors that it gives.

use std::{cell::RefCell, collections::BTreeMap, fmt::Display, rc::Rc};

use super::{
    Exchange,
    imports::{metrics::Histogram, outbound::Fake},
};
pub(super) use crate::bindings::imports::types::Error as HostError;
use crate::{ErrorKind, outbound::Outgoing};

/// 2026-01-01T00:00:00Z.
const START_MS: u64 = 1_767_225_600_000;
/// The sandbox's default for `bodyMb`.
pub(super) const MAX_BODY_BYTES: usize = 8 << 20;

pub(super) type Result<T> = std::result::Result<T, HostError>;

/// The kinds of call, in the order in which a request meets them.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub(super) enum Call {
    Identify,
    Authenticate,
    Switch,
    Authorize,
    Pre,
    Serve,
    Post,
    Log,
    /// `transform`, `tick` and `stop`.
    WithoutRequest,
}

/// Values by key, each with the time at which it expires.
pub(super) type Expiring<T> = BTreeMap<String, (T, u64)>;

pub(super) struct State {
    pub tenant: String,
    pub now_ms: u64,
    pub grants: Vec<String>,
    pub paths: Option<Vec<String>>,
    pub credential_headers: Vec<String>,
    /// The config's keys, by the names that the filter has for them.
    pub keys: BTreeMap<String, String>,
    pub secrets: BTreeMap<String, String>,
    /// The call in progress. It is `None` while the test's own code runs, which needs no grants.
    pub call: Option<Call>,
    pub exchange: Exchange,
    pub cache: Expiring<Vec<u8>>,
    pub store: Expiring<Vec<u8>>,
    pub counts: Expiring<i64>,
    pub counters: BTreeMap<String, u64>,
    pub gauges: BTreeMap<String, f64>,
    pub histograms: BTreeMap<String, Histogram>,
    /// The claims of the tokens that `seal` has made.
    pub sealed: BTreeMap<String, String>,
    pub fakes: Vec<Fake>,
    pub sent: Vec<Outgoing>,
    pub logs: Vec<String>,
}

impl Default for State {
    fn default() -> Self {
        let (grants, paths, credential_headers, keys, call, cache, store, counts) =
            Default::default();
        let (counters, gauges, histograms, sealed, fakes, sent, logs) = Default::default();
        Self {
            tenant: "test".into(),
            now_ms: START_MS,
            exchange: Exchange::get("/"),
            grants,
            paths,
            credential_headers,
            keys,
            secrets: BTreeMap::new(),
            call,
            cache,
            store,
            counts,
            counters,
            gauges,
            histograms,
            sealed,
            fakes,
            sent,
            logs,
        }
    }
}

impl State {
    pub fn has(&self, grant: &str) -> bool {
        self.call.is_none() || self.grants.iter().any(|held| held == grant)
    }

    pub fn need(&self, grant: &str) -> Result<()> {
        match self.has(grant) {
            true => Ok(()),
            false => Err(denied(format_args!("it lacks the grant `{grant}`"))),
        }
    }

    pub fn expiry(&self, ttl_ms: Option<u64>) -> u64 {
        self.now_ms.saturating_add(ttl_ms.unwrap_or(u64::MAX))
    }
}

/// The entry of a key, unless it has expired.
pub(super) fn live<'a, T>(all: &'a Expiring<T>, key: &str, now_ms: u64) -> Option<&'a (T, u64)> {
    all.get(key).filter(|(_, expires_ms)| *expires_ms > now_ms)
}

thread_local! {
    static CURRENT: RefCell<Rc<RefCell<State>>> = RefCell::default();
}

pub(super) fn make_current(state: &Rc<RefCell<State>>) {
    CURRENT.set(state.clone());
}

/// Works on the thread's latest host. A thread that has made none gets an empty one.
pub(super) fn with<T>(work: impl FnOnce(&mut State) -> T) -> T {
    CURRENT.with_borrow(|state| work(&mut state.borrow_mut()))
}

fn error(kind: ErrorKind, message: impl Display) -> HostError {
    HostError { kind, message: message.to_string() }
}

pub(super) fn denied(message: impl Display) -> HostError {
    error(ErrorKind::Denied, message)
}

pub(super) fn invalid(message: impl Display) -> HostError {
    error(ErrorKind::Invalid, message)
}

pub(super) fn limit(message: impl Display) -> HostError {
    error(ErrorKind::Limit, message)
}

pub(super) fn unavailable(message: impl Display) -> HostError {
    error(ErrorKind::Unavailable, message)
}

pub(super) fn check_size(what: &str, size: usize, max: usize) -> Result<()> {
    match size <= max {
        true => Ok(()),
        false => Err(limit(format_args!("{what} is larger than the limit of {max} bytes"))),
    }
}
