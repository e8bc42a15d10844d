//! Calls the handlers of each enabled module's `_timer` interface when they are due.

use std::{collections::HashMap, sync::Arc, time::Duration};

use oribi_catalog::{Module, RoutingEntry, Timing, list};
use oribi_gateway::{Current, SystemCall};
use schemars::JsonSchema;
use serde::Serialize;
use tokio_util::sync::{CancellationToken, DropGuard};

use crate::{cluster::Duty, state::TenantState};

#[derive(Debug, Clone, Copy)]
pub struct TimerSettings {
    /// The most that is added to a wait at random, so that tenants' timers do not fire together.
    /// It is never more than a tenth of the wait.
    pub wait_extra: Duration,
    /// The next wait starts when the call has ended, and not when it starts.
    pub wait_sync: bool,
}

#[derive(Clone, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Timer {
    pub id: String,
    pub routing_entry: RoutingEntry,
    pub modified: bool,
    #[serde(skip)]
    module: Arc<Module>,
}

/// A module's timers as it declares them.
pub(crate) fn declared_by(module: &Arc<Module>) -> impl Iterator<Item = Timer> {
    let entries =
        module.system_interface("_timer").map_or(&[][..], |interface| list(&interface.handlers));
    entries.iter().enumerate().map(|(index, entry)| Timer {
        id: format!("{}_{index}", module.id.product()),
        routing_entry: entry.clone(),
        modified: false,
        module: module.clone(),
    })
}

/// A tenant's timers, with its patches applied.
pub(crate) fn of(tenant: &TenantState) -> impl Iterator<Item = Timer> {
    tenant.modules.values().flat_map(declared_by).map(|mut timer| {
        if let Some(patch) = tenant.record.timers.get(&timer.id) {
            patch.clone().apply_to(&mut timer.routing_entry);
            timer.modified = true;
        }
        timer
    })
}

pub(crate) struct Timers {
    settings: TimerSettings,
    current: Current,
    /// Every node keeps the timers, and the one that has this fires them.
    duty: Arc<Duty>,
    by_tenant: HashMap<String, Vec<(Timer, DropGuard)>>,
}

impl Timers {
    pub fn new(settings: TimerSettings, current: Current) -> Self {
        let duty = Duty::new("timers", current.load().services.store.clone()).into();
        Self { settings, current, duty, by_tenant: HashMap::new() }
    }

    /// Makes the running timers those of `tenant`. One that has not changed keeps its wait.
    pub fn follow(&mut self, id: &str, tenant: Option<&TenantState>) {
        let mut old = self.by_tenant.remove(id).unwrap_or_default();
        let Some(tenant) = tenant else { return };
        let keep_or_start = |timer: Timer| {
            let is_same = |(running, _): &mut (Timer, _)| {
                running.id == timer.id
                    && running.module.id == timer.module.id
                    && running.routing_entry == timer.routing_entry
            };
            old.extract_if(.., is_same).next().unwrap_or_else(|| {
                let stop = CancellationToken::new();
                tokio::spawn(run(
                    id.to_owned(),
                    timer.clone(),
                    self.settings,
                    self.current.clone(),
                    self.duty.clone(),
                    stop.clone(),
                ));
                (timer.clone(), stop.drop_guard())
            })
        };
        let running = of(tenant).map(keep_or_start).collect();
        self.by_tenant.insert(id.into(), running);
    }
}

async fn run(
    tenant: String,
    timer: Timer,
    settings: TimerSettings,
    current: Current,
    duty: Arc<Duty>,
    stop: CancellationToken,
) {
    let timing = Timing::of(&timer.routing_entry);
    while let Some(wait) = timing.wait_from(chrono::Utc::now()) {
        let extra = settings.wait_extra.min(wait / 10).mul_f64(fastrand::f64());
        if stop.run_until_cancelled(tokio::time::sleep(wait + extra)).await.is_none() {
            return;
        }
        if !duty.is_ours().await {
            continue;
        }
        let call = tokio::spawn(fire(tenant.clone(), timer.clone(), current.clone()));
        if settings.wait_sync {
            let _ = call.await;
        }
    }
}

async fn fire(tenant: String, timer: Timer, current: Current) {
    let entry = &timer.routing_entry;
    let call = SystemCall::new(&tenant, &timer.module, entry, entry.default_method());
    if let Err(error) = oribi_gateway::system_call(&current.load_full(), &call).await {
        tracing::warn!("timer {} of tenant {tenant} failed: {:?}", timer.id, error.to_string());
    }
}
