//! Calls each filter's `tick` export at its interval, and calls `stop` when its tenant no longer has it.

use std::{collections::HashMap, sync::Arc, time::Duration};

use oribi_gateway::Current;
use oribi_sandbox::{Filter, Outbound};
use tokio::time::{sleep, timeout};
use tokio_util::{
    sync::{CancellationToken, DropGuard},
    task::TaskTracker,
};

use crate::state::TenantState;

/// How long to wait before asking again, if a filter has failed to tell its interval.
const RETRY_DELAY: Duration = Duration::from_secs(10);
const DRAIN_POLL: Duration = Duration::from_millis(20);

pub(crate) struct Ticks {
    current: Current,
    /// Dropping a guard tells that filter's task that the filter has been retired.
    by_tenant: HashMap<String, Vec<(Arc<Filter>, DropGuard)>>,
    shutdown: CancellationToken,
    tasks: TaskTracker,
}

impl Ticks {
    pub fn new(current: Current) -> Self {
        let (by_tenant, shutdown, tasks) = Default::default();
        Self { current, by_tenant, shutdown, tasks }
    }

    /// Starts and stops tick tasks to match `tenant`. A filter that has not changed keeps its schedule.
    pub fn sync_tenant(&mut self, id: &str, tenant: Option<&TenantState>) {
        let mut old = self.by_tenant.remove(id).unwrap_or_default();
        let bindings = tenant.into_iter().flat_map(|tenant| tenant.bindings.values());
        let filters = bindings.flat_map(|it| &it.filter).filter(|it| it.program().can_tick);
        let running = Vec::from_iter(filters.map(|filter| {
            let kept = old.extract_if(.., |(running, _)| Arc::ptr_eq(running, filter)).next();
            kept.unwrap_or_else(|| {
                let (retired, shutdown) = (self.shutdown.child_token(), self.shutdown.clone());
                self.tasks.spawn(run(
                    filter.clone(),
                    self.current.clone(),
                    retired.clone(),
                    shutdown,
                ));
                (filter.clone(), retired.drop_guard())
            })
        }));
        if !running.is_empty() {
            self.by_tenant.insert(id.into(), running);
        }
    }

    /// Stops every filter that ticks. Call this once the gateway serves no more requests.
    pub fn stop_all(&mut self) -> impl Future<Output = ()> + use<> {
        self.shutdown.cancel();
        self.tasks.close();
        let tasks = self.tasks.clone();
        async move { tasks.wait().await }
    }
}

/// Ticks one filter until it is retired, and then stops it. The sandbox logs and counts each failure, so
/// none is handled here.
async fn run(
    filter: Arc<Filter>,
    current: Current,
    retired: CancellationToken,
    shutdown: CancellationToken,
) {
    let outbound = || -> Arc<dyn Outbound> { current.load_full() };
    let mut interval = None;
    loop {
        if interval.is_none() {
            interval = Box::pin(filter.tick_interval(outbound())).await.ok();
        }
        if retired.run_until_cancelled(sleep(interval.unwrap_or(RETRY_DELAY))).await.is_none() {
            break;
        }
        // A tick that has begun is never cut short: it may hold counts that it has yet to send.
        let _logged = Box::pin(filter.tick(outbound())).await;
    }
    // Each request keeps the filters that it began with, and may still count something.
    let drained = async {
        while Arc::strong_count(&filter) > 1 {
            sleep(DRAIN_POLL).await;
        }
    };
    let drain_timeout = current.load().settings.drain_timeout;
    shutdown.run_until_cancelled(timeout(drain_timeout, drained)).await;
    let _logged = Box::pin(filter.stop(outbound())).await;
}
