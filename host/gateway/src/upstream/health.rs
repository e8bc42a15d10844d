//! Chooses among a module's instances: the least loaded of those that have not just failed.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU32, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use parking_lot::Mutex;

use super::Endpoint;

/// It doubles with each trial that fails.
const FIRST_EJECTION: Duration = Duration::from_secs(1);
const LONGEST_EJECTION: Duration = Duration::from_secs(16);

#[derive(Debug, Default)]
pub(super) struct Health {
    in_flight: AtomicU32,
    ejection: Mutex<Option<Ejection>>,
}

#[derive(Debug, Clone, Copy)]
struct Ejection {
    until: Instant,
    length: Duration,
}

impl Health {
    /// Counts a request until the guard is dropped.
    pub fn count(&self) -> impl Drop + '_ {
        struct Counted<'a>(&'a AtomicU32);
        impl Drop for Counted<'_> {
            fn drop(&mut self) {
                self.0.fetch_sub(1, Relaxed);
            }
        }
        self.in_flight.fetch_add(1, Relaxed);
        Counted(&self.in_flight)
    }

    pub fn record_answer(&self) {
        *self.ejection.lock() = None;
    }

    pub fn record_failure(&self) {
        self.ejection.lock().get_or_insert_with(|| Ejection {
            until: Instant::now() + FIRST_EJECTION,
            length: FIRST_EJECTION,
        });
    }

    /// Whether the caller's is the one request that tries an ejected instance again.
    fn claim_trial(&self) -> bool {
        let mut ejection = self.ejection.lock();
        let Some(due) = ejection.as_mut().filter(|ejection| ejection.until <= Instant::now())
        else {
            return false;
        };
        due.length = LONGEST_EJECTION.min(2 * due.length);
        due.until = Instant::now() + due.length;
        true
    }
}

impl Endpoint {
    pub fn is_failing(&self) -> bool {
        self.health.ejection.lock().is_some()
    }
}

/// If all are ejected one is still chosen, since it may be back.
pub(crate) fn choose<'a>(
    instances: &'a [Arc<Endpoint>],
    tried: &[&Arc<Endpoint>],
) -> Option<&'a Arc<Endpoint>> {
    let untried =
        instances.iter().filter(|instance| !tried.iter().any(|other| Arc::ptr_eq(other, instance)));
    let rank = |instance: &&Arc<Endpoint>| {
        (instance.is_failing(), instance.health.in_flight.load(Relaxed), fastrand::u16(..))
    };
    untried
        .clone()
        .find(|instance| instance.health.claim_trial())
        .or_else(|| untried.min_by_key(rank))
}
