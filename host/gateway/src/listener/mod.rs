//! Accepts connections, and hands each to a worker: a thread with a runtime of its own.

mod connection;
mod framing;
mod repair;

use std::{io, net::IpAddr, num::NonZeroUsize, sync::Arc, thread, time::Duration};

use tokio::{net::TcpListener, sync::mpsc};
use tokio_util::{sync::CancellationToken, task::TaskTracker};

use crate::{Current, LocalModule, pipeline::PENDING_LOGS, upstream};

/// How long requests in progress, and then their log hooks, get to finish on shutdown.
const DRAIN_TIME: Duration = Duration::from_secs(10);
const ACCEPT_BACKOFF: Duration = Duration::from_millis(50);
const HANDOVER_QUEUE: usize = 1024;

#[derive(Clone)]
struct Shared {
    current: Current,
    admin: Arc<dyn LocalModule>,
    stop: CancellationToken,
}

type Accepted = (std::net::TcpStream, IpAddr);

/// Serves until `stop` is cancelled and the requests in progress have ended.
pub async fn serve(
    listener: TcpListener,
    workers: NonZeroUsize,
    current: Current,
    admin: Arc<dyn LocalModule>,
    stop: CancellationToken,
) -> io::Result<()> {
    let shared = Shared { current, admin, stop: stop.clone() };
    let (queues, threads): (Vec<_>, Vec<_>) = (0..workers.get())
        .map(|number| start_worker(number, shared.clone()))
        .collect::<io::Result<_>>()?;

    let accepting = async {
        for queue in queues.iter().cycle() {
            match listener
                .accept()
                .await
                .and_then(|(stream, peer)| Ok((stream.into_std()?, peer.ip().to_canonical())))
            {
                Ok(accepted) => queue
                    .send(accepted)
                    .await
                    .map_err(|_| io::Error::other("a worker has stopped"))?,
                Err(error) => {
                    tracing::warn!("cannot accept a connection: {error}");
                    tokio::time::sleep(ACCEPT_BACKOFF).await;
                }
            }
        }
        io::Result::Ok(())
    };
    let outcome = stop.run_until_cancelled(accepting).await.unwrap_or(Ok(()));
    drop((listener, queues));
    tokio::task::spawn_blocking(|| threads.into_iter().for_each(|thread| drop(thread.join())))
        .await?;
    outcome
}

fn start_worker(
    number: usize,
    shared: Shared,
) -> io::Result<(mpsc::Sender<Accepted>, thread::JoinHandle<()>)> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let (queue, mut accepted) = mpsc::channel::<Accepted>(HANDOVER_QUEUE);
    let work = async move {
        tokio::spawn(upstream::close_idle_connections_regularly());
        let connections = TaskTracker::new();
        while let Some((stream, peer)) = accepted.recv().await {
            connections.spawn(connection::serve(stream, peer, shared.clone()));
        }
        for tasks in [connections, PENDING_LOGS.with(TaskTracker::clone)] {
            tasks.close();
            let _cut_off = tokio::time::timeout(DRAIN_TIME, tasks.wait()).await;
        }
    };
    Ok((
        queue,
        thread::Builder::new()
            .name(format!("oribi-worker-{number}"))
            .spawn(move || runtime.block_on(work))?,
    ))
}
