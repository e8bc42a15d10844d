//! What the instances of one filter in one tenant share.

use std::{
    collections::BTreeMap,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed},
    },
};

use ipnet::IpNet;
use oribi_catalog::{Grant, Grants, ModuleId};
use oribi_store::Scope;
use parking_lot::Mutex;
use schemars::JsonSchema;
use serde::Serialize;

use super::{
    cache::Cache,
    counts::Counts,
    metrics::{Histogram, Metrics},
    token_cache::TokenCache,
};
use crate::{
    Clock, Error, Eviction, Level, Limits, PerWorker, Services, SystemClock,
    limits::bytes,
    text::{mask, one_line},
};

pub(crate) struct Context {
    /// This is `None` in an instance that only reads the manifest or checks a config.
    owner: Option<Owner>,
    pub config: String,
    pub grants: Box<[Grant]>,
    /// The [`Grant::flag`]s of `grants`, which nearly every call checks.
    grant_flags: u16,
    pub limits: Limits,
    pub cache: Cache,
    pub counts: Counts,
    pub is_store_closed: AtomicBool,
    pub memory_bytes: AtomicUsize,
    pub workers: PerWorker<WorkerState>,
    pub failures: AtomicU64,
    pub traps: AtomicU64,
    pub metrics: Mutex<Metrics>,
    log_rate: Mutex<LogRate>,
}

/// What changes with every call, and so is kept by each worker for itself.
#[derive(Default)]
pub(crate) struct WorkerState {
    pub calls: AtomicU64,
    pub time_ns: AtomicU64,
    pub tokens: Mutex<TokenCache>,
}

/// The tenant and filter that a [`Context`] belongs to, and the host's services.
pub(crate) struct Owner {
    pub services: Arc<Services>,
    pub tenant: Arc<str>,
    pub filter: ModuleId,
    /// The config's `writeOnly` strings, to keep out of the log.
    pub secrets: Vec<String>,
    /// The config's `x-oribi-key` strings, by the JSON pointers that the filter sees in their place.
    pub keys: BTreeMap<String, String>,
    /// Whether the filter exports `transform`.
    pub can_transform: bool,
}

#[derive(Default)]
struct LogRate {
    second: u64,
    lines: u32,
    dropped: u64,
}

/// A filter's figures on this node since it was last configured.
#[derive(Debug, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Usage {
    pub calls: u64,
    pub failures: u64,
    /// The failures that the filter did not report itself.
    pub traps: u64,
    pub seconds: f64,
    pub memory_bytes: usize,
    pub cache_bytes: usize,
    pub dropped_log_lines: u64,
    /// How many counts it has in memory.
    pub counts: usize,
    pub counters: BTreeMap<String, u64>,
    pub gauges: BTreeMap<String, f64>,
    pub histograms: BTreeMap<String, Histogram>,
}

impl Context {
    pub fn new(owner: Option<Owner>, config: String, grants: &Grants, limits: Limits) -> Arc<Self> {
        Arc::new(Self {
            owner,
            config,
            grant_flags: grants.iter().filter_map(Grant::flag).fold(0, |all, flag| all | flag),
            grants: grants.iter().cloned().collect(),
            limits,
            cache: Cache::new(bytes(limits.cache_mb)),
            counts: Counts::new(limits.counts as usize),
            is_store_closed: AtomicBool::new(false),
            memory_bytes: AtomicUsize::new(0),
            workers: PerWorker::default(),
            failures: AtomicU64::new(0),
            traps: AtomicU64::new(0),
            metrics: Mutex::default(),
            log_rate: Mutex::default(),
        })
    }

    #[inline]
    pub fn has(&self, grant: &Grant) -> bool {
        grant
            .flag()
            .map_or_else(|| self.grants.contains(grant), |flag| self.grant_flags & flag != 0)
    }

    /// Returns the owner if the filter has this grant. The store, the signing keys and the access log
    /// are reached only through the owner, so a capability cannot forget the check.
    pub fn granted(&self, grant: &Grant) -> Result<&Owner, Error> {
        let owner = self.owner.as_ref().filter(|_| self.has(grant));
        owner.ok_or_else(|| Error::denied(format_args!("it lacks the grant `{grant}`")))
    }

    pub fn key(&self, name: &str) -> Result<&[u8], Error> {
        let key = self.owner.as_ref().and_then(|owner| owner.keys.get(name));
        key.map(String::as_bytes)
            .ok_or_else(|| Error::invalid("the config has no key of that name"))
    }

    pub fn trusted_proxies(&self) -> &[IpNet] {
        self.owner.as_ref().map_or(&[], |owner| &owner.services.trusted_proxies)
    }

    pub fn tenant(&self) -> Arc<str> {
        self.owner.as_ref().map(|owner| owner.tenant.clone()).unwrap_or_default()
    }

    pub fn filter(&self) -> Option<&ModuleId> {
        self.owner.as_ref().map(|owner| &owner.filter)
    }

    pub fn evict_on_peers(&self, key: String, is_prefix: bool) {
        if let Some(Owner { services, tenant, filter, .. }) = &self.owner {
            services.peers.broadcast(|| Eviction::Keys {
                tenant: tenant.to_string(),
                product: filter.product().into(),
                key,
                is_prefix,
            });
        }
    }

    pub fn gateway_url(&self) -> &str {
        self.owner.as_ref().map_or("", |owner| &owner.services.url)
    }

    pub fn store_scope(&self, owner: &Owner) -> Scope {
        Scope {
            tenant: owner.tenant.clone(),
            product: owner.filter.product().into(),
            quota_bytes: bytes(self.limits.store_mb) as u64,
        }
    }

    pub fn now_ms(&self) -> u64 {
        self.owner
            .as_ref()
            .map_or_else(|| SystemClock.now_ms(), |owner| owner.services.clock.now_ms())
    }

    pub fn log(&self, level: Level, message: &str) {
        let Some(owner) = &self.owner else { return };
        let second = self.now_ms() / 1000;
        let mut rate = self.log_rate.lock();
        if rate.second != second {
            (rate.second, rate.lines) = (second, 0);
        }
        rate.lines = rate.lines.saturating_add(1);
        let over_by = rate.lines.saturating_sub(self.limits.log_lines);
        rate.dropped += u64::from(over_by > 0);
        drop(rate);

        let write =
            |level, line: &str| owner.services.sink.log(&owner.tenant, &owner.filter, level, line);
        match over_by {
            0 => write(level, &self.printable(message)),
            1 => write(
                Level::Warn,
                &format!(
                    "dropping lines over the limit of {} a second (logLines)",
                    self.limits.log_lines
                ),
            ),
            _ => {}
        }
    }

    /// A filter's text as one short line that holds none of its config's secrets.
    pub fn printable(&self, text: &str) -> String {
        one_line(&self.masked(text))
    }

    pub fn masked(&self, text: &str) -> String {
        mask(text, self.owner.as_ref().map_or(&[], |owner| &owner.secrets))
    }

    pub fn usage(&self) -> Usage {
        let Metrics { counters, gauges, histograms } = self.metrics.lock().clone();
        Usage {
            calls: self.workers.iter().map(|worker| worker.calls.load(Relaxed)).sum(),
            failures: self.failures.load(Relaxed),
            traps: self.traps.load(Relaxed),
            seconds: self
                .workers
                .iter()
                .map(|worker| worker.time_ns.load(Relaxed) as f64 / 1e9)
                .sum(),
            memory_bytes: self.memory_bytes.load(Relaxed),
            cache_bytes: self.cache.size()
                + self.workers.iter().map(|worker| worker.tokens.lock().bytes()).sum::<usize>(),
            dropped_log_lines: self.log_rate.lock().dropped,
            counts: self.counts.len(),
            counters,
            gauges,
            histograms,
        }
    }
}
