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
    static CURRENT_POLL: Cell<PollTime> = const { Cell::new(PollTime::new(0, Duration::ZERO)) };
}

/// What is known of the CPU time of one poll of a call.
#[derive(Clone, Copy)]
struct PollTime {
    first_tick: u32,
    /// What the call's earlier polls have used.
    used_before: Duration,
    /// The thread's CPU time when a host call first found that a tick had passed.
    overran_at: Option<Duration>,
}

impl PollTime {
    const fn new(first_tick: u32, used_before: Duration) -> Self {
        Self { first_tick, used_before, overran_at: None }
    }

    /// The least that the call has used in all. `now` reads the thread's CPU time, which takes a system
    /// call, so it is called only if the poll has overrun.
    fn used(&self, now: impl FnOnce() -> Duration) -> Duration {
        self.used_before + self.overran_at.map_or(Duration::ZERO, |at| now().saturating_sub(at))
    }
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
    let mut poll = CURRENT_POLL.get();
    if ticker::ticks() == poll.first_tick {
        return Ok(());
    }
    let now = thread_cpu_time();
    poll.overran_at.get_or_insert(now);
    CURRENT_POLL.set(poll);
    if poll.used(|| now).as_millis() >= cpu_ms.into() { Err(Fault::Cpu(cpu_ms)) } else { Ok(()) }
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
    /// The caller gives the time at which the call `started`, because a hook's caller has just read the clock.
    pub async fn run<T>(
        &self,
        started: Instant,
        mut call: Pin<&mut impl Future<Output = wasmtime::Result<T>>>,
    ) -> Result<T, Fault> {
        // Nearly every call ends within its first poll, and so costs no system call and no timer.
        let result = match self.poll_once(started, Duration::ZERO, call.as_mut()).await {
            (Poll::Ready(result), _) => result,
            (Poll::Pending, time) => {
                let used = time.used(thread_cpu_time);
                let rest = self.run_slowly(call, used, WAS_PREEMPTED.take());
                let timed = Box::pin(tokio::time::timeout(self.limits.time(), rest));
                timed.await.map_err(|_| Fault::Time(self.limits.time_ms))??
            }
        };
        Ok(result?)
    }

    fn poll_once<F: Future>(
        &self,
        started: Instant,
        used: Duration,
        mut call: Pin<&mut F>,
    ) -> impl Future<Output = (Poll<F::Output>, PollTime)> {
        poll_fn(move |cx| {
            self.ticker.keep_awake();
            // This may be within the poll of another filter, whose request has led here.
            let outer = CURRENT_POLL.replace(PollTime::new(ticker::ticks(), used));
            let outcome = call.as_mut().poll(cx);
            if WAS_PREEMPTED.get() && started.elapsed() > TICK / 2 {
                self.ticker.speed_up();
            }
            Poll::Ready((outcome, CURRENT_POLL.replace(outer)))
        })
    }

    async fn run_slowly<F: Future>(
        &self,
        mut call: Pin<&mut F>,
        mut used: Duration,
        mut was_preempted: bool,
    ) -> Result<F::Output, Fault> {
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
            if let (Poll::Ready(output), _) =
                self.poll_once(Instant::now(), used, call.as_mut()).await
            {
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_host_call_counts_what_the_earlier_polls_have_used() {
        let an_earlier_tick = ticker::ticks().wrapping_sub(1);
        CURRENT_POLL.set(PollTime::new(an_earlier_tick, Duration::from_millis(49)));
        assert!(check_cpu_time(50).is_ok());
        assert!(matches!(check_cpu_time(49), Err(Fault::Cpu(49))));
    }

    #[test]
    fn a_poll_is_charged_from_when_it_was_seen_to_overrun() {
        let [before, overran_at, now] = [5, 100, 130].map(Duration::from_millis);
        let poll = PollTime::new(0, before);
        assert_eq!(poll.used(|| now), before);
        assert_eq!(PollTime { overran_at: Some(overran_at), ..poll }.used(|| now).as_millis(), 35);
    }
}
