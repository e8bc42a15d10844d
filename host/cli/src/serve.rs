//! Wires the store, the sandbox, the control plane and the listener together.

use std::{
    fs::{DirBuilder, File, TryLockError},
    net::SocketAddr,
    num::NonZeroUsize,
    os::unix::fs::DirBuilderExt,
    path::Path,
    sync::Arc,
    time::Duration,
};

use oribi_control::{Control, Native};
use oribi_directory::Directory;
use oribi_sandbox::Runtime;
use oribi_store::Store;
use tokio::{
    net::{TcpListener, TcpSocket},
    signal::unix::{SignalKind, signal},
};
use tokio_util::sync::CancellationToken;

use crate::{
    error::{Error, Result, about},
    output::{self, Output},
    settings::Settings,
};

const BACKLOG: u32 = 4096;
const LAST_FLUSH_TIME: Duration = Duration::from_secs(2);

pub async fn run(settings: Settings) -> Result<()> {
    output::start_diagnostics(settings.log_level);
    let output = Arc::new(Output::default());
    output.start_writing()?;
    let stop = stop_on_signal()?;
    let server = Server::open(&settings, output).await?;
    if server.control.current().load().is_admin_open() {
        tracing::warn!(
            "the admin API is open to whoever reaches it. ORIBI_ADMIN_TOKEN or an auth filter on supertenant closes it"
        );
    }
    if settings.dev {
        tracing::warn!("with --dev, a rebuilt filter replaces the one that tenants run");
    }
    tracing::info!("listening on http://{}", server.address);
    server.serve(stop).await
}

pub fn stop_on_signal() -> Result<CancellationToken> {
    let stop = CancellationToken::new();
    for kind in [SignalKind::interrupt(), SignalKind::terminate()] {
        let (mut signal, stop) = (signal(kind)?, stop.clone());
        tokio::spawn(async move { signal.recv().await.map(|()| stop.cancel()) });
    }
    Ok(stop)
}

pub struct Server {
    pub address: SocketAddr,
    control: Arc<Control>,
    listener: TcpListener,
    workers: NonZeroUsize,
    output: Arc<Output>,
    _data_lock: File,
}

impl Server {
    pub async fn open(settings: &Settings, output: Arc<Output>) -> Result<Self> {
        let data_lock = claim(&settings.data)?;
        let cannot_listen = |error| Error::Listen(settings.listen, error);
        let socket = bind(settings.listen).map_err(cannot_listen)?;
        let address = socket.local_addr()?;
        let for_control = settings.for_control(address)?;
        let is_exposed = !for_control.gateway.listens_on_loopback && !settings.open_admin;

        let store_file = settings.data.join("oribi.db");
        let store = Store::open(&store_file).await.map_err(about(store_file))?;
        let runtime = Runtime::new(Some(&settings.data.join("compiled")))?;
        let directory: Native = (
            oribi_directory::descriptor().map_err(std::io::Error::from)?,
            Arc::new(Directory::start(settings.for_directory())?),
        );
        let control =
            Control::open(for_control, store, runtime, output.clone(), vec![directory]).await?;
        if is_exposed && control.current().load().is_admin_open() {
            return Err(Error::OpenAdmin(address));
        }
        // Only now, so that a port that accepts means a gateway that serves.
        let listener = socket.listen(BACKLOG).map_err(cannot_listen)?;
        Ok(Self {
            address,
            control,
            listener,
            workers: settings.workers(),
            output,
            _data_lock: data_lock,
        })
    }

    pub async fn serve(self, stop: CancellationToken) -> Result<()> {
        let background = tokio::spawn(self.control.clone().run());
        let outcome = oribi_gateway::serve(
            self.listener,
            self.workers,
            self.control.current(),
            self.control.admin(),
            stop,
        )
        .await;
        background.abort();
        self.control.shut_down().await;
        let _blocked = tokio::time::timeout(
            LAST_FLUSH_TIME,
            tokio::task::spawn_blocking(move || self.output.flush()),
        )
        .await;
        Ok(outcome?)
    }
}

fn bind(address: SocketAddr) -> std::io::Result<TcpSocket> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    socket.set_reuseaddr(true)?;
    socket.bind(address)?;
    Ok(socket)
}

/// Makes the data folder, private since it holds keys, and keeps other gateways out of it.
fn claim(folder: &Path) -> Result<File> {
    DirBuilder::new().recursive(true).mode(0o700).create(folder).map_err(about(folder))?;
    let lock = File::create(folder.join("lock")).map_err(about(folder))?;
    match lock.try_lock() {
        Ok(()) => Ok(lock),
        Err(TryLockError::WouldBlock) => {
            Err(about(folder)("another gateway is using this data folder"))
        }
        Err(TryLockError::Error(error)) => Err(about(folder)(error)),
    }
}
