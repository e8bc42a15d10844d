//! Polls the managers, and commits what has changed. In a cluster every node does so.

use std::{
    collections::BTreeSet,
    time::{Duration, Instant},
};

use schemars::JsonSchema;
use serde::Serialize;
use tokio::sync::{Mutex, Notify};

use super::{
    ManagerError, ManagerLists, Managers,
    changes::{Difference, Fetched},
    one_line,
};
use crate::{Control, error::ApiError, state::records::timestamp};

/// How often the lists are read in one poll while they keep changing.
const MAX_READINGS: usize = 5;
/// How long a gateway that has never read the managers waits for them before it serves.
const FIRST_POLL_TIMEOUT: Duration = Duration::from_secs(10);
/// An entitlement appears soon after its last install call, and whoever asked for it is waiting. So for
/// a while after such a call, the managers are polled more often.
const POLL_AFTER_INSTALL: Duration = Duration::from_millis(250);
const TIME_OF_FREQUENT_POLLS: Duration = Duration::from_secs(30);

pub(crate) struct Poller {
    /// It is notified when an install call has ended.
    pub(super) installed: Notify,
    pub(super) managers: Managers,
    /// Every commit that is based on the managers' data holds this lock.
    pub(super) last_poll: Mutex<LastPoll>,
    pub health: parking_lot::Mutex<Health>,
}

#[derive(Default)]
pub(super) struct LastPoll {
    /// The lists from the last successful poll.
    pub reading: ManagerLists,
    /// The applications whose descriptors this process has fetched.
    fetched: BTreeSet<String>,
}

/// How this node's polls are going.
#[derive(Clone, Default, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Health {
    /// When the last good poll ended.
    pub last_read: Option<String>,
    /// Why the last poll failed, if it did.
    pub error: Option<String>,
    /// What the managers have and the gateway does not serve, and why.
    pub problems: Vec<String>,
    pub polls: u64,
}

#[derive(Debug, thiserror::Error)]
pub(super) enum PollError {
    #[error(transparent)]
    Manager(#[from] ManagerError),
    #[error(transparent)]
    Commit(#[from] ApiError),
    #[error("their lists or the gateway's state changed during each of {MAX_READINGS} readings")]
    KeptChanging,
}

impl Poller {
    pub fn new(managers: Managers) -> Self {
        Self {
            installed: Notify::new(),
            managers,
            last_poll: Mutex::default(),
            health: parking_lot::Mutex::default(),
        }
    }

    /// A poll that cannot read the lists changes neither `last` nor the state.
    pub(super) async fn poll(&self, control: &Control, last: &mut LastPoll) {
        let mut fetched = Fetched::new();
        let outcome = self.read_and_commit(control, &mut fetched, &last.fetched).await;
        let mut health = self.health.lock();
        let mut error = outcome.as_ref().err().map(ToString::to_string);
        if let Ok((reading, problems)) = outcome {
            problems
                .iter()
                .filter(|it| !health.problems.contains(it))
                .for_each(|it| tracing::error!("{it}"));
            (last.reading, health.problems, health.last_read) =
                (reading, problems, Some(timestamp()));
            for (id, application) in fetched {
                match application {
                    Ok(_) => _ = last.fetched.insert(id),
                    Err(cause) => error = Some(cause.to_string()),
                }
            }
        }
        match (&health.error, &error) {
            (None, Some(error)) => tracing::error!(
                "serving the last good state of Eureka's managers: {}",
                one_line(error)
            ),
            (Some(_), None) => tracing::info!("Eureka's managers can be read again"),
            _ => {}
        }
        (health.error, health.polls) = (error, health.polls + 1);
    }

    /// Reads the lists and commits the difference. Paged reads are not atomic: if a list loses one record
    /// and gains another while it is read, a third is skipped. So a change is committed only when two
    /// readings in a row agree.
    async fn read_and_commit(
        &self,
        control: &Control,
        fetched: &mut Fetched,
        fetched_before: &BTreeSet<String>,
    ) -> Result<(ManagerLists, Vec<String>), PollError> {
        let (mut previous, mut failure) = (None, PollError::KeptChanging);
        for _ in 0..MAX_READINGS {
            let revision = control.state_to_read().await.revision;
            let reading = match self.managers.read().await {
                Err(torn @ ManagerError::Torn(_)) => {
                    (previous, failure) = (None, torn.into());
                    continue;
                }
                reading => reading?,
            };
            let difference = Difference::between(
                &*control.state_to_read().await,
                &reading,
                fetched,
                fetched_before,
            );
            if difference.is_empty() {
                return Ok((reading, difference.problems));
            }
            if difference.to_fetch.is_empty() && previous.as_ref() == Some(&reading) {
                let mut state = control.state().await;
                // Another node may have committed a later reading than this one.
                if state.revision == revision {
                    // New modules get their ports in the same commit, so that none is ever told another
                    // address.
                    let ports = state.port_assignment_change(&difference.in_use);
                    state.commit(difference.changes.into_iter().chain(ports)).await?;
                    return Ok((reading, difference.problems));
                }
            }
            for id in difference.to_fetch {
                fetched.insert(id.clone(), self.managers.application(&id).await);
            }
            previous = Some(reading);
        }
        Err(failure)
    }
}

impl Control {
    pub(crate) async fn wait_for_first_poll(self: &std::sync::Arc<Self>) {
        if self.eureka.is_some() && self.state.lock().await.eureka.catalog == Default::default() {
            let control = self.clone();
            // The poll runs as its own task, so that the timeout cannot cancel it in the middle of a
            // commit.
            let poll = tokio::spawn(async move { control.poll_managers().await });
            let _is_slow = tokio::time::timeout(FIRST_POLL_TIMEOUT, poll).await;
        }
    }

    async fn poll_managers(&self) {
        if let Some(poller) = &self.eureka {
            poller.poll(self, &mut *poller.last_poll.lock().await).await;
        }
    }

    pub(crate) async fn poll_managers_regularly(&self) {
        let Some(poller) = &self.eureka else { return };
        if poller.health.lock().polls == 0 {
            self.poll_managers().await;
        }
        let mut frequent_until = Instant::now();
        loop {
            let usual = poller.managers.settings.poll;
            let wait =
                if Instant::now() < frequent_until { usual.min(POLL_AFTER_INSTALL) } else { usual };
            // An install call has just made a poll of its own.
            match tokio::time::timeout(wait, poller.installed.notified()).await {
                Ok(()) => frequent_until = Instant::now() + TIME_OF_FREQUENT_POLLS,
                Err(_time_to_poll) => self.poll_managers().await,
            }
        }
    }
}
