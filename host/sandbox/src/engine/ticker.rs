//! The thread that advances wasmtime's epoch, which makes running guests yield.
//!
//! Waking a thread every millisecond takes a few percent of a core. So the ticker does that only while
//! there are slow calls to interrupt.

use std::{
    io,
    sync::{
        Arc,
        atomic::{AtomicU32, Ordering::Relaxed},
    },
    thread::{self, Thread},
    time::Duration,
};

use wasmtime::Engine;

/// The time between ticks while some call is slow.
pub(crate) const TICK: Duration = Duration::from_millis(1);
/// The time between ticks while all calls are quick.
const LONG_TICK: Duration = Duration::from_millis(4);
/// The time between ticks while there are no calls. The ticker never stops, so a missed wake-up delays
/// one interruption and cannot lose it.
const IDLE_TICK: Duration = Duration::from_millis(100);
/// For how many ticks a call, or a slow call, counts as recent.
const RECENT_TICKS: u32 = 1000;

static TICKS: AtomicU32 = AtomicU32::new(0);

/// A count that changes whenever a tick passes.
pub(crate) fn ticks() -> u32 {
    TICKS.load(Relaxed)
}

/// How many more ticks an event counts as recent.
#[derive(Default)]
struct Countdown(AtomicU32);

impl Countdown {
    /// Starts again, and returns whether it had run out. Every worker calls this for every call, so it
    /// writes at most once in a tick.
    fn restart(&self) -> bool {
        self.0.load(Relaxed) < RECENT_TICKS && self.0.swap(RECENT_TICKS, Relaxed) == 0
    }

    /// Counts one tick, and returns whether any were left.
    fn count_tick(&self) -> bool {
        self.0.fetch_update(Relaxed, Relaxed, |left| left.checked_sub(1)).is_ok()
    }
}

#[derive(Default)]
struct Activity {
    call: Countdown,
    slow_call: Countdown,
}

impl Activity {
    fn next_interval(&self) -> Duration {
        if self.slow_call.count_tick() {
            TICK
        } else if self.call.count_tick() {
            LONG_TICK
        } else {
            IDLE_TICK
        }
    }
}

pub(crate) struct Ticker {
    activity: Arc<Activity>,
    thread: Thread,
}

impl Ticker {
    pub fn start(engine: &Engine) -> io::Result<Self> {
        let activity = Arc::new(Activity::default());
        let (engine, shared) = (engine.weak(), activity.clone());
        let thread = thread::Builder::new().name("oribi-ticker".into()).spawn(move || {
            while engine.upgrade().map(|engine| engine.increment_epoch()).is_some() {
                TICKS.fetch_add(1, Relaxed);
                thread::park_timeout(shared.next_interval());
            }
        })?;
        Ok(Self { activity, thread: thread.thread().clone() })
    }

    /// Tells the ticker that a guest is about to run.
    pub fn keep_awake(&self) {
        if self.activity.call.restart() {
            self.thread.unpark();
        }
    }

    /// Tells the ticker that a guest has run for long without a break.
    pub fn speed_up(&self) {
        if self.activity.slow_call.restart() {
            self.thread.unpark();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ticks_are_short_after_a_slow_call_then_long_and_then_rare() {
        let activity = Activity::default();
        assert_eq!(activity.next_interval(), IDLE_TICK);
        activity.call.restart();
        assert_eq!(activity.next_interval(), LONG_TICK);

        activity.call.restart();
        activity.slow_call.restart();
        for expected in [TICK, LONG_TICK, IDLE_TICK] {
            assert!((0..RECENT_TICKS).all(|_| activity.next_interval() == expected));
        }
    }

    #[test]
    fn the_thread_is_woken_only_when_a_countdown_had_run_out() {
        let countdown = Countdown::default();
        assert_eq!([countdown.restart(), countdown.restart()], [true, false]);
        assert!(countdown.count_tick() && !countdown.restart());
        while countdown.count_tick() {}
        assert!(countdown.restart());
    }
}
