//! Calls the handlers of each enabled module's `_timer` interface when they are due.

use std::{collections::HashMap, sync::Arc, time::Duration};

use oribi_catalog::{Module, RoutingEntry, Timing};
use oribi_gateway::{Current, InFlight, SystemCall};
use tokio_util::sync::{CancellationToken, DropGuard};

use crate::{cluster::LeaderElection, state::TenantState};

const LIMIT_RETRY_DELAY: Duration = Duration::from_millis(200);

#[derive(Debug, Clone, Copy)]
pub struct TimerSettings {
    /// The most that is added to a wait at random, so that tenants' timers do not fire together.
    /// It is never more than a tenth of the wait.
    pub wait_extra: Duration,
    /// Whether the next wait starts when the call ends, instead of when it starts.
    pub wait_sync: bool,
}

/// One timer of one tenant. Every tenant has dozens, so it points into its module's descriptor and
/// copies nothing from it.
#[derive(Clone)]
pub(crate) struct Timer {
    module: Arc<Module>,
    /// The timer's index among the handlers of the module's `_timer` interface.
    index: usize,
    /// The tenant's own timing, in place of the module's.
    pub patch: Option<Box<Timing>>,
}

impl Timer {
    pub fn id(&self) -> String {
        format!("{}_{}", self.module.id.product(), self.index)
    }

    /// The entry as the module declares it.
    pub fn entry(&self) -> &RoutingEntry {
        &self.module.timers()[self.index]
    }

    pub fn timing(&self) -> Timing {
        self.patch.as_deref().cloned().unwrap_or_else(|| Timing::of(self.entry()))
    }

    fn is_same_as(&self, other: &Self) -> bool {
        (&self.module.id, self.index) == (&other.module.id, other.index)
            && self.entry() == other.entry()
            && self.timing() == other.timing()
    }
}

/// A module's timers as it declares them.
pub(crate) fn declared_by(module: &Arc<Module>) -> impl Iterator<Item = Timer> {
    (0..module.timers().len()).map(|index| Timer { module: module.clone(), index, patch: None })
}

/// A tenant's timers, with its patches.
pub(crate) fn of(tenant: &TenantState) -> impl Iterator<Item = Timer> {
    tenant.modules.values().flat_map(declared_by).map(|timer| Timer {
        patch: tenant.record.timers.get(&timer.id()).cloned().map(Box::new),
        ..timer
    })
}

pub(crate) struct Timers {
    shared: Arc<Shared>,
    by_tenant: HashMap<Arc<str>, Vec<(Timer, DropGuard)>>,
}

/// What the tasks of all timers have in common.
struct Shared {
    settings: TimerSettings,
    current: Current,
    /// Every node schedules the timers, but only the leader fires them.
    election: LeaderElection,
}

impl Timers {
    pub fn new(settings: TimerSettings, current: Current) -> Self {
        let election = LeaderElection::new("timers", current.load().services.store.clone());
        Self { shared: Arc::new(Shared { settings, current, election }), by_tenant: HashMap::new() }
    }

    /// Starts and stops timers to match `tenant`. A timer that has not changed keeps its schedule.
    pub fn sync_tenant(&mut self, id: &str, tenant: Option<&TenantState>) {
        let mut old = self.by_tenant.remove(id).unwrap_or_default();
        let (Some(tenant), id) = (tenant, Arc::<str>::from(id)) else { return };
        let keep_or_start = |timer: Timer| {
            let is_same = |(running, _): &mut (Timer, _)| running.is_same_as(&timer);
            let kept = old.extract_if(.., is_same).next();
            kept.unwrap_or_else(|| {
                let stop = CancellationToken::new();
                tokio::spawn(run(id.clone(), timer.clone(), self.shared.clone(), stop.clone()));
                (timer, stop.drop_guard())
            })
        };
        let running = of(tenant).map(keep_or_start).collect();
        self.by_tenant.insert(id, running);
    }
}

async fn run(tenant: Arc<str>, timer: Timer, shared: Arc<Shared>, stop: CancellationToken) {
    let next_wait = || timer.timing().wait_from(chrono::Utc::now());
    while let Some(wait) = next_wait() {
        let extra = shared.settings.wait_extra.min(wait / 10).mul_f64(fastrand::f64());
        if stop.run_until_cancelled(tokio::time::sleep(wait + extra)).await.is_none() {
            return;
        }
        // The box keeps the store's large future out of every waiting task.
        if !Box::pin(shared.election.is_leader()).await {
            continue;
        }
        let Some(in_flight) = stop.run_until_cancelled(admit(&tenant, &shared.current)).await
        else {
            return;
        };
        let call =
            tokio::spawn(fire(tenant.clone(), timer.clone(), shared.current.clone(), in_flight));
        if shared.settings.wait_sync {
            let _ = call.await;
        }
    }
}

/// Waits until the tenant's limits allow one more call by a timer.
async fn admit(tenant: &str, current: &Current) -> InFlight {
    loop {
        if let Some(in_flight) = current.load().admit_timer(tenant) {
            return in_flight;
        }
        // The delay is random, so that a timer which is always due cannot starve another.
        tokio::time::sleep(LIMIT_RETRY_DELAY.mul_f64(fastrand::f64())).await;
    }
}

async fn fire(tenant: Arc<str>, timer: Timer, current: Current, _in_flight: InFlight) {
    let entry = timer.entry();
    let call = SystemCall::new(&tenant, &timer.module, entry, entry.default_method());
    if let Err(error) = oribi_gateway::system_call(&current.load_full(), &call).await {
        tracing::warn!("timer {} of tenant {tenant} failed: {:?}", timer.id(), error.to_string());
    }
}
