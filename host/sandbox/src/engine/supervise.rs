//! Holds a running call to its CPU and time limits, and keeps it from hogging its worker.

use std::{
    cell::Cell,
    future::poll_fn,
    pin::Pin,
    task::Poll,
    time::{Duration, Instant},
};

use rustix::time::{ClockId, clock_gettime};
use tokio::sync::Mutex;
use wasmtime::UpdateDeadline;

use super::ticker::{self, TICK, Ticker};
use crate::{Fault, Limits};

thread_local! {
    /// Set when a tick interrupted the guest, as opposed to the guest waiting for a host call.
    static WAS_PREEMPTED: Cell<bool> = const { Cell::new(false) };
    /// The tick at which the current poll began, and the CPU time at which it first overran.
    static CURRENT_POLL: Cell<(u32, Option<Duration>)> = const { Cell::new((0, None)) };
}

/// What a guest does at each tick: return to [`Supervisor::run`], which decides when it goes on.
pub(crate) fn preempt() -> UpdateDeadline {
    UpdateDeadline::YieldCustom(
        1,
        Box::pin(async {
            WAS_PREEMPTED.set(true);
            pause().await;
        }),
    )
}

/// Ticks interrupt only loops and function entries, so a guest could make host call after host
/// call in a straight line and never yield. Each host call checks for that.
pub(crate) fn check_cpu_time(cpu_ms: u32) -> Result<(), Fault> {
    let (first_tick, overran_at) = CURRENT_POLL.get();
    if ticker::ticks() == first_tick {
        return Ok(());
    }
    let now = thread_cpu_time();
    let overran_at = overran_at.unwrap_or(now);
    CURRENT_POLL.set((first_tick, Some(overran_at)));
    if now.saturating_sub(overran_at).as_millis() >= cpu_ms.into() {
        Err(Fault::Cpu(cpu_ms))
    } else {
        Ok(())
    }
}

/// Returns `Pending` once without registering a waker. Whatever the guest waits for wakes the task.
async fn pause() {
    let mut has_paused = false;
    poll_fn(
        |_| if std::mem::replace(&mut has_paused, true) { Poll::Ready(()) } else { Poll::Pending },
    )
    .await;
}

fn thread_cpu_time() -> Duration {
    clock_gettime(ClockId::ThreadCPUTime).try_into().unwrap_or_default()
}

pub(crate) struct Supervisor<'a> {
    pub ticker: &'a Ticker,
    pub limits: &'a Limits,
    /// A filter's calls that outlast a tick hold this lock, and so run one at a time. However many of
    /// them spin, other requests then wait for one tick at most.
    pub slow_call_lock: &'a Mutex<()>,
}

impl Supervisor<'_> {
    /// The caller gives the time at which the call `started`, because most have just read the clock.
    pub async fn run<T>(
        &self,
        started: Instant,
        mut call: Pin<&mut impl Future<Output = wasmtime::Result<T>>>,
    ) -> Result<T, Fault> {
        // Nearly every call ends within its first poll, and so costs no system call and no timer.
        let result = match self.poll_once(started, call.as_mut()).await {
            Poll::Ready(result) => result,
            Poll::Pending => {
                let rest = self.run_slowly(call, WAS_PREEMPTED.take());
                let timed = Box::pin(tokio::time::timeout(self.limits.time(), rest));
                timed.await.map_err(|_| Fault::Time(self.limits.time_ms))??
            }
        };
        Ok(result?)
    }

    fn poll_once<F: Future>(
        &self,
        started: Instant,
        mut call: Pin<&mut F>,
    ) -> impl Future<Output = Poll<F::Output>> {
        poll_fn(move |cx| {
            self.ticker.keep_awake();
            CURRENT_POLL.set((ticker::ticks(), None));
            let outcome = call.as_mut().poll(cx);
            if outcome.is_pending() && started.elapsed() > TICK / 2 {
                self.ticker.speed_up();
            }
            Poll::Ready(outcome)
        })
    }

    async fn run_slowly<F: Future>(
        &self,
        mut call: Pin<&mut F>,
        mut was_preempted: bool,
    ) -> Result<F::Output, Fault> {
        let mut used = Duration::ZERO;
        let mut slow_call_guard = None;
        loop {
            if was_preempted {
                if slow_call_guard.is_none() && used > TICK / 2 {
                    slow_call_guard = Some(self.slow_call_lock.lock().await);
                }
                match slow_call_guard {
                    // Another request needs the worker several times. A pause of a whole tick lets it
                    // finish.
                    Some(_) => tokio::time::sleep(TICK).await,
                    None => tokio::task::yield_now().await,
                }
            } else {
                slow_call_guard = None;
                pause().await;
            }
            let before = thread_cpu_time();
            if let Poll::Ready(output) = self.poll_once(Instant::now(), call.as_mut()).await {
                return Ok(output);
            }
            was_preempted = WAS_PREEMPTED.take();
            used += thread_cpu_time().saturating_sub(before);
            if used.as_millis() >= self.limits.cpu_ms.into() {
                return Err(Fault::Cpu(self.limits.cpu_ms));
            }
        }
    }
}
