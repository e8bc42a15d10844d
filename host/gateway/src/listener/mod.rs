//! Accepts connections, and hands each to a worker: a thread with a runtime of its own.

mod client_body;
mod connection;
mod framing;
mod http1;
mod http2;
mod probes;
mod repair;
mod request;
mod shutdown;
mod socket;
mod tls;

use std::{
    io::{self, Write},
    net::IpAddr,
    num::NonZeroUsize,
    sync::Arc,
    thread,
    time::Duration,
};

use futures_util::{StreamExt, stream};
use tokio::{
    net::TcpListener,
    sync::{OwnedSemaphorePermit, Semaphore, mpsc},
};
use tokio_util::{sync::CancellationToken, task::TaskTracker};

use self::shutdown::Signal;
use crate::{
    pipeline::LogQueue,
    snapshot::{Current, LocalModule, Settings},
    tcp, upstream,
};

pub use tls::{Tls, TlsError};

const ACCEPT_BACKOFF: Duration = Duration::from_millis(50);
const WORKER_QUEUE_LENGTH: usize = 1024;
const MAX_PROBE_CONNECTIONS: usize = 64;
/// Admin connections have their own limit, so that a flood of clients cannot lock the operator out.
const MAX_ADMIN_CONNECTIONS: usize = 512;
const TOO_MANY_CONNECTIONS: &[u8] =
    b"HTTP/1.1 503 Service Unavailable\r\nretry-after: 1\r\nconnection: close\r\n\
    content-length: 42\r\n\r\nThe gateway is at its limit of connections";

/// What a listening socket is for.
#[derive(Clone)]
pub enum ListenerKind {
    /// For clients, and for the admin API unless that has a listener of its own.
    Main(Option<Arc<Tls>>),
    Admin(Option<Arc<Tls>>),
    /// One module's own address. The number is its port's offset from the port of `--module-listen`.
    Module(u16),
    /// For the calls with which Eureka's manager installs modules.
    Install,
    /// Okapi's `healthPort`.
    Probes,
}

impl ListenerKind {
    pub fn tls(&self) -> Option<&Arc<Tls>> {
        match self {
            Self::Main(tls) | Self::Admin(tls) => tls.as_ref(),
            Self::Module(_) | Self::Install | Self::Probes => None,
        }
    }
}

/// What the control plane gives to the listeners.
pub struct ControlPlane {
    pub current: Current,
    pub admin: Arc<dyn LocalModule>,
    /// Handles the requests that arrive on the install listener.
    pub installs: Arc<dyn LocalModule>,
    /// Delivers each module's listener when it is opened, with its port offset.
    pub module_ports: mpsc::UnboundedReceiver<(std::net::TcpListener, u16)>,
}

/// What all connections have in common.
struct Shared {
    current: Current,
    settings: Arc<Settings>,
    admin: Arc<dyn LocalModule>,
    installs: Arc<dyn LocalModule>,
    /// Set when shutdown begins. The readiness probe then fails, but the node still serves.
    draining: Signal,
    /// Connections are to end after their requests in progress.
    stop: Signal,
}

struct Accepted {
    stream: std::net::TcpStream,
    peer: IpAddr,
    kind: ListenerKind,
    _permit: OwnedSemaphorePermit,
}

/// Serves until `draining` is cancelled and the requests in progress have ended.
pub async fn serve(
    listeners: Vec<(TcpListener, ListenerKind)>,
    workers: NonZeroUsize,
    ControlPlane { current, admin, installs, module_ports }: ControlPlane,
    draining: CancellationToken,
) -> io::Result<()> {
    let settings = current.load().settings.clone();
    let shared = Arc::new(Shared {
        current,
        settings,
        admin,
        installs,
        draining: Signal::default(),
        stop: Signal::default(),
    });
    let (queues, threads): (Vec<_>, Vec<_>) = (0..workers.get())
        .map(|number| start_worker(number, shared.clone()))
        .collect::<io::Result<_>>()?;
    let listeners = listeners.into_iter().map(|(listener, kind)| Ok((listener.into_std()?, kind)));
    let listeners = listeners.collect::<io::Result<Vec<_>>>()?;
    let accept_until_stopped = async move {
        let listeners = listeners
            .into_iter()
            .map(|(listener, kind)| Ok((TcpListener::from_std(listener)?, kind)));
        let listeners = listeners.collect::<io::Result<_>>()?;
        let time_to_stop = async {
            draining.cancelled().await;
            shared.draining.set();
            tokio::time::sleep(shared.settings.drain_delay).await;
        };
        let outcome = tokio::select! {
            outcome = accept(listeners, module_ports, &queues, shared.settings.max_connections) => outcome,
            () = time_to_stop => Ok(()),
        };
        shared.stop.set();
        outcome
    };
    // Accepting has a thread of its own, so that no admin work can keep new connections waiting.
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    tokio::task::spawn_blocking(move || {
        let outcome = runtime.block_on(accept_until_stopped);
        threads.into_iter().for_each(|thread| drop(thread.join()));
        outcome
    })
    .await?
}

async fn accept(
    listeners: Vec<(TcpListener, ListenerKind)>,
    mut module_ports: mpsc::UnboundedReceiver<(std::net::TcpListener, u16)>,
    queues: &[mpsc::Sender<Accepted>],
    max_connections: usize,
) -> io::Result<()> {
    // Modules' connections have their own limit, since clients' requests wait for modules' calls.
    let [for_clients, for_modules, for_admin, for_probes] =
        [max_connections, max_connections, MAX_ADMIN_CONNECTIONS, MAX_PROBE_CONNECTIONS]
            .map(|count| Arc::new(Semaphore::new(count)));
    let arrivals_at = |(listener, kind): (TcpListener, ListenerKind)| {
        stream::poll_fn(move |cx| {
            listener.poll_accept(cx).map(|arrival| Some((arrival, kind.clone())))
        })
    };
    let mut arrivals = stream::select_all(listeners.into_iter().map(arrivals_at));
    for queue in queues.iter().cycle() {
        let (arrival, kind) = loop {
            tokio::select! {
                Some((listener, offset)) = module_ports.recv() => {
                    arrivals.push(arrivals_at((TcpListener::from_std(listener)?, ListenerKind::Module(offset))));
                }
                Some(next) = arrivals.next() => break next,
                else => return Ok(()),
            }
        };
        let (mut stream, peer) = match arrival
            .and_then(|(stream, peer)| Ok((stream.into_std()?, peer.ip().to_canonical())))
        {
            Ok(arrival) => arrival,
            Err(error) => {
                tracing::warn!("cannot accept a connection: {error}");
                tokio::time::sleep(ACCEPT_BACKOFF).await;
                continue;
            }
        };
        let permits = match kind {
            ListenerKind::Main(_) => &for_clients,
            ListenerKind::Module(_) | ListenerKind::Install => &for_modules,
            ListenerKind::Admin(_) => &for_admin,
            ListenerKind::Probes => &for_probes,
        };
        match permits.clone().try_acquire_owned() {
            Ok(_permit) => {
                let accepted = Accepted { stream, peer, kind, _permit };
                queue.send(accepted).await.map_err(|_| io::Error::other("a worker has stopped"))?;
            }
            // A TLS client gets no 503, since the handshake is the very load that must be shed.
            Err(_) if kind.tls().is_some() => {}
            Err(_) => drop(stream.write(TOO_MANY_CONNECTIONS)),
        }
    }
    Ok(())
}

fn start_worker(
    number: usize,
    shared: Arc<Shared>,
) -> io::Result<(mpsc::Sender<Accepted>, thread::JoinHandle<()>)> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let (queue, mut arrivals) = mpsc::channel::<Accepted>(WORKER_QUEUE_LENGTH);
    let work = async move {
        oribi_sandbox::set_worker_number(number);
        upstream::start_own_pool();
        tcp::start_batching();
        let (connections, logs) = (TaskTracker::new(), LogQueue::start_on_this_thread());
        while let Some(accepted) = arrivals.recv().await {
            connections.spawn(connection::serve(accepted, shared.clone()));
        }
        connections.close();
        let _cut_off =
            tokio::time::timeout(shared.settings.drain_timeout, connections.wait()).await;
        logs.shut_down(shared.settings.drain_timeout).await;
    };
    Ok((
        queue,
        thread::Builder::new()
            .name(format!("oribi-worker-{number}"))
            .spawn(move || runtime.block_on(work))?,
    ))
}
