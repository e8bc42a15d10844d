//! Keeps the installs of one tenant from interleaving, on this node and across the cluster.

use std::time::Duration;

use oribi_store::Lease;
use tokio::sync::OwnedMutexGuard;

use crate::{
    Control,
    error::Result,
    state::{
        Change,
        records::{Job, Stage, timestamp},
    },
};

const RETRY_DELAY: Duration = Duration::from_millis(100);
const WATCH_INTERVAL: Duration = Duration::from_secs(2);
const INTERRUPTED: &str = "The gateway stopped before this step ended. Run the install again.";

/// While this lock is held, no other install can run for its tenant on any node.
pub struct TenantLock {
    pub lease: Lease,
    _on_this_node: OwnedMutexGuard<()>,
}

impl Control {
    async fn try_lease_tenant(&self, tenant: &str) -> Result<Option<Lease>> {
        Ok(self.services.store.try_lease(&format!("install/{tenant:?}")).await?)
    }

    pub(crate) async fn lock_tenant(&self, tenant: &str) -> Result<TenantLock> {
        let _on_this_node = self.installs.of(tenant).lock_owned().await;
        loop {
            if let Some(lease) = self.try_lease_tenant(tenant).await? {
                return Ok(TenantLock { lease, _on_this_node });
            }
            tokio::time::sleep(RETRY_DELAY).await;
        }
    }

    pub(crate) async fn watch_jobs(&self) {
        loop {
            tokio::time::sleep(WATCH_INTERVAL).await;
            let _the_next_round_will_do = self.close_abandoned_jobs().await;
        }
    }

    /// Marks jobs as interrupted if their node has stopped. Such a job is unfinished although nobody
    /// holds its tenant's lock.
    pub(crate) async fn close_abandoned_jobs(&self) -> Result<()> {
        let state = self.state.lock().await;
        let unfinished =
            state.jobs.iter().filter(|(_, jobs)| jobs.values().any(|job| !job.complete));
        let tenants: Vec<_> = unfinished.map(|(tenant, _)| tenant.clone()).collect();
        drop(state);
        for tenant in tenants {
            let Ok(_on_this_node) = self.installs.of(&tenant).try_lock_owned() else { continue };
            let Some(_lease) = self.try_lease_tenant(&tenant).await? else { continue };
            let mut state = self.state().await;
            let abandoned = state
                .jobs
                .get(&tenant)
                .into_iter()
                .flat_map(|jobs| jobs.values())
                .filter(|job| !job.complete);
            let changes: Vec<_> = abandoned
                .map(|job| Change::PutJob { tenant: tenant.clone(), job: interrupted(job.clone()) })
                .collect();
            state.commit(changes).await?;
        }
        Ok(())
    }
}

fn interrupted(mut job: Job) -> Job {
    (job.complete, job.end_date) = (true, Some(timestamp()));
    for step in job.modules.iter_mut().filter(|step| step.stage != Stage::Done) {
        step.message.get_or_insert_with(|| INTERRUPTED.into());
    }
    job
}
