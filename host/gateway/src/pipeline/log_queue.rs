//! Runs `log` hooks off the path of their requests.

use std::{cell::RefCell, sync::Arc, time::Duration};

use futures_util::FutureExt;
use oribi_catalog::Hook;
use oribi_sandbox::{Call, Exchange, Summary};
use tokio::sync::mpsc;
use tokio_util::task::TaskTracker;

use super::{hooks, requeue::requeue};
use crate::{snapshot::Tenant, telemetry::observer::Reporter};

thread_local! {
    /// The sender for this thread's [`LogQueue`], while it has one.
    static QUEUE: RefCell<Option<mpsc::UnboundedSender<LogEntry>>> = const { RefCell::new(None) };
    /// The tasks on this thread that run `log` hooks, for which a worker's shutdown waits.
    static TASKS: TaskTracker = TaskTracker::new();
}

pub(super) struct LogEntry {
    pub tenant: Arc<Tenant>,
    pub exchange: Box<Exchange>,
    pub summary: Summary,
}

async fn run_hooks(LogEntry { tenant, mut exchange, summary }: LogEntry) {
    for binding in tenant.filters(Hook::Log) {
        // The sandbox has logged any failure, and the response has already been sent.
        let _ = hooks::run(binding, Call::Log(&summary), &mut exchange, &Reporter::default()).await;
    }
}

/// Queues a request's `log` hooks. On a thread with no queue, this spawns a task for them.
pub(super) fn enqueue(entry: LogEntry) {
    let _thread_is_ending = QUEUE.try_with(|queue| {
        if let Some(queue) = &*queue.borrow() {
            let _worker_has_stopped = queue.send(entry);
        } else if let Ok(runtime) = tokio::runtime::Handle::try_current() {
            let _thread_is_ending =
                TASKS.try_with(|tasks| tasks.spawn_on(run_hooks(entry), &runtime));
        }
    });
}

/// Runs the `log` hooks of one worker's requests in one task, after their responses have left.
/// Only a hook that has to wait gets a task of its own.
pub(crate) struct LogQueue(TaskTracker);

impl LogQueue {
    pub fn start_on_this_thread() -> Self {
        let (sender, mut receiver) = mpsc::unbounded_channel();
        QUEUE.set(Some(sender));
        let tasks = TASKS.with(TaskTracker::clone);
        let queue = Self(tasks.clone());
        queue.0.spawn(async move {
            // Each iteration takes every waiting entry, so the queue holds only what arrived since the
            // last one.
            let mut waiting = Vec::new();
            while receiver.recv_many(&mut waiting, usize::MAX).await > 0 {
                // This lets the batch that holds these requests' responses be sent first.
                requeue().await;
                for entry in waiting.drain(..) {
                    let mut hooks = Box::pin(run_hooks(entry));
                    if hooks.as_mut().now_or_never().is_none() {
                        tasks.spawn(hooks);
                    }
                }
            }
        });
        queue
    }

    /// Waits for the hooks of the requests that have ended, for at most `timeout`.
    pub async fn shut_down(self, timeout: Duration) {
        QUEUE.set(None);
        self.0.close();
        let _cut_off = tokio::time::timeout(timeout, self.0.wait()).await;
    }
}
