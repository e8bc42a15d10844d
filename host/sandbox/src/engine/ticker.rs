//! The thread that advances wasmtime's epoch, which makes running guests yield.

use std::{
    io,
    sync::{
        Arc,
        atomic::{AtomicU32, Ordering},
    },
    thread::{self, Thread},
    time::Duration,
};

use wasmtime::Engine;

pub(crate) const TICK: Duration = Duration::from_millis(1);
/// After this many ticks with no call, the ticker slows down. It never stops, so a missed wake-up
/// delays one interruption and cannot lose it.
const TICKS_BEFORE_IDLING: u32 = 1000;
const IDLE_TICK: Duration = Duration::from_millis(100);

static TICKS: AtomicU32 = AtomicU32::new(0);

/// A count that changes whenever a tick passes.
pub(crate) fn ticks() -> u32 {
    TICKS.load(Ordering::Relaxed)
}

pub(crate) struct Ticker {
    idle_ticks: Arc<AtomicU32>,
    thread: Thread,
}

impl Ticker {
    pub fn start(engine: &Engine) -> io::Result<Self> {
        let idle_ticks = Arc::new(AtomicU32::new(0));
        let (engine, idle) = (engine.weak(), idle_ticks.clone());
        let thread = thread::Builder::new().name("oribi-ticker".into()).spawn(move || {
            while engine.upgrade().map(|engine| engine.increment_epoch()).is_some() {
                TICKS.fetch_add(1, Ordering::Relaxed);
                if idle.load(Ordering::Relaxed) < TICKS_BEFORE_IDLING {
                    idle.fetch_add(1, Ordering::Relaxed);
                    thread::sleep(TICK);
                } else {
                    thread::park_timeout(IDLE_TICK);
                }
            }
        })?;
        Ok(Self { idle_ticks, thread: thread.thread().clone() })
    }

    pub fn keep_awake(&self) {
        let is_stale = self.idle_ticks.load(Ordering::Relaxed) > 0;
        if is_stale && self.idle_ticks.swap(0, Ordering::Relaxed) >= TICKS_BEFORE_IDLING {
            self.thread.unpark();
        }
    }
}
