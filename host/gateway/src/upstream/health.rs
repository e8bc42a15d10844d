//! Passive health checks: an instance that fails is ejected for a while. Its requests in flight are
//! counted too.

use std::{
    sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed},
    time::{Duration, Instant},
};

use parking_lot::Mutex;

/// How long an instance is first ejected for. The time doubles with each trial that fails.
const FIRST_EJECTION: Duration = Duration::from_secs(1);
const LONGEST_EJECTION: Duration = Duration::from_secs(16);

#[derive(Debug, Default)]
pub(super) struct Health {
    in_flight: AtomicU32,
    /// Whether there is an `ejection`. It spares the requests to a healthy instance the lock.
    is_ejected: AtomicBool,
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

    pub fn in_flight(&self) -> u32 {
        self.in_flight.load(Relaxed)
    }

    pub fn is_ejected(&self) -> bool {
        self.is_ejected.load(Relaxed)
    }

    pub fn record_answer(&self) {
        if self.is_ejected() {
            let mut ejection = self.ejection.lock();
            self.is_ejected.store(false, Relaxed);
            *ejection = None;
        }
    }

    pub fn record_failure(&self) {
        let mut ejection = self.ejection.lock();
        self.is_ejected.store(true, Relaxed);
        ejection.get_or_insert_with(|| Ejection {
            until: Instant::now() + FIRST_EJECTION,
            length: FIRST_EJECTION,
        });
    }

    /// Returns true for the one request that may try an ejected instance again, once its ejection has
    /// run out.
    pub fn claim_trial(&self) -> bool {
        if !self.is_ejected() {
            return false;
        }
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
