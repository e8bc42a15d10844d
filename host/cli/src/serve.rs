//! `oribi serve`: wires the store, the sandbox, the control plane and the listeners together.

use std::{
    fs::{File, TryLockError},
    num::NonZeroUsize,
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use oribi_control::{Control, Native, PROXY_NAME};
use oribi_directory::Directory;
use oribi_gateway::{
    ControlPlane, ListenerKind,
    telemetry::{access_log::AccessLog, trace},
};
use oribi_sandbox::{CompilerCommand, Runtime, RuntimeSettings};
use oribi_store::OpenMode;
use rustix::process::{Resource, Rlimit, Signal, getrlimit, setrlimit};
use tokio::{
    net::TcpListener,
    signal::unix::{SignalKind, signal},
    sync::mpsc,
};
use tokio_util::sync::CancellationToken;

use crate::{
    error::{Error, Result, file_error},
    listen::{BoundSocket, bind_all},
    output,
    settings::{Settings, traffic::Traces},
};

/// The hidden command with which a gateway starts a child process to compile a filter.
pub const COMPILE_COMMAND: &str = "compile-for-gateway";
/// How long the process waits at exit for its logs and traces to be written.
pub const FINAL_FLUSH_TIMEOUT: Duration = Duration::from_secs(2);

pub async fn run(settings: Settings) -> Result<()> {
    output::start_diagnostics(settings.log_level)?;
    let access_log = Arc::new(AccessLog::default());
    access_log.start_writing()?;
    let stop = stop_on_signal()?;
    // With a handler for SIGXFSZ, exceeding the limit on file size fails that one write, as a full disk
    // does, and does not kill the process.
    let _file_too_large = signal(SignalKind::from_raw(Signal::XFSZ.as_raw()))?;
    allow_open_files(settings.limits.max_connections.get().into());
    oribi_input::set_max_depth(settings.limits.max_json_depth.into());
    start_traces(&settings.traces)?;
    let server = Server::open(&settings, access_log).await?;
    if server.control.current().load().is_admin_open() {
        tracing::warn!(
            "the admin API is open to whoever reaches it. ORIBI_ADMIN_TOKEN or an auth filter on supertenant closes it"
        );
    }
    if settings.dev {
        tracing::warn!("with --dev, a rebuilt filter replaces the one that tenants run");
    }
    tracing::info!("listening on {}", server.url);
    server.serve(stop).await
}

/// Starts exporting traces. A platform may set the `OTEL_*` variables for every program, so an error in
/// them only disables tracing. A bad `--otlp-endpoint` stops the start.
fn start_traces(settings: &Traces) -> Result<()> {
    let ratio = settings.trace_percent.map(|percent| percent / 100.0);
    match trace::start(settings.otlp_endpoint.as_deref(), ratio) {
        Err(error @ trace::SetupError::BadUrl(..)) if settings.otlp_endpoint.is_some() => {
            return Err(Error::Usage(error.to_string()));
        }
        Err(error) => tracing::error!("no traces are sent: {error}"),
        Ok(()) => {}
    }
    Ok(())
}

/// The command that compiles filters, which is this binary. On Linux, `/proc/self/exe` names the running
/// binary even after an upgrade has replaced its file.
fn compiler() -> Result<CompilerCommand> {
    let running = PathBuf::from("/proc/self/exe");
    let program = if running.exists() { running } else { std::env::current_exe()? };
    Ok(CompilerCommand { program, argument: COMPILE_COMMAND.into() })
}

pub fn stop_on_signal() -> Result<CancellationToken> {
    let stop = CancellationToken::new();
    for kind in [SignalKind::interrupt(), SignalKind::terminate()] {
        let (mut signal, stop) = (signal(kind)?, stop.clone());
        tokio::spawn(async move { signal.recv().await.map(|()| stop.cancel()) });
    }
    Ok(stop)
}

/// Raises the soft limit on open files, which is usually 1,024. Each client connection may need a second
/// one to a backend.
fn allow_open_files(connections: u64) {
    let (limit, wanted) = (getrlimit(Resource::Nofile), 2 * connections + 1024);
    if limit.current.is_some_and(|current| current < wanted) {
        let allowed = limit.maximum.map_or(wanted, |maximum| maximum.min(wanted));
        if setrlimit(Resource::Nofile, Rlimit { current: Some(allowed), ..limit }).is_err()
            || allowed < wanted
        {
            tracing::warn!(
                "--max-connections needs {wanted} open files, and the system allows fewer"
            );
        }
    }
}

/// A gateway whose store is open and whose sockets are listening, ready for [`Server::serve`].
pub struct Server {
    pub url: String,
    control: Arc<Control>,
    listeners: Vec<(TcpListener, ListenerKind)>,
    module_ports: mpsc::UnboundedReceiver<(std::net::TcpListener, u16)>,
    workers: NonZeroUsize,
    access_log: Arc<AccessLog>,
    _data_lock: File,
}

impl Server {
    pub async fn open(settings: &Settings, access_log: Arc<AccessLog>) -> Result<Self> {
        let folder = settings.location.make_folder()?;
        let _data_lock = lock_data_folder(folder)?;
        let (main, others) = bind_all(settings)?;
        let admin = others.iter().find(|bound| matches!(bound.kind, ListenerKind::Admin(_)));
        let all = || [&main].into_iter().chain(&others);
        let proxy = settings.proxy.prepare(&Vec::from_iter(all().map(|bound| bound.address)))?;
        let exposed = match admin {
            Some(admin) => Some(admin).filter(|admin| !admin.is_loopback()),
            None => all().find(|bound| !bound.is_loopback() && !bound.is_private()),
        };
        let (opened, module_ports) = mpsc::unbounded_channel();
        let addresses =
            settings.module_addresses.for_control(settings, &Vec::from_iter(all()), opened)?;
        let for_control = settings.for_control(&main, exposed.is_none(), addresses)?;
        let store = settings.location.open(OpenMode::ForUse).await?;
        if settings.location.key_source().is_none() {
            tracing::warn!(
                "whoever can read the database can read its secrets. To seal them, give every node the same ORIBI_STORE_KEY"
            );
        }
        let runtime = Runtime::with(RuntimeSettings {
            cache_folder: Some(folder.join("compiled")),
            compiler: Some(compiler()?),
            max_instances: settings.limits.max_instances,
        })?;
        let directory: Native = (
            oribi_directory::descriptor().map_err(std::io::Error::from)?,
            Arc::new(Directory::start(settings.for_directory())?),
        );
        let control =
            Control::open(for_control, store, runtime, access_log.clone(), vec![directory]).await?;
        if let Some(exposed) =
            exposed.filter(|_| !settings.open_admin && control.current().load().is_admin_open())
        {
            return Err(Error::OpenAdmin(exposed.address));
        }
        oribi_directory::upgrade_records(&control.current().load_full()).await;
        if let Some((url, filters)) = proxy {
            control.set_up_proxy(url, filters).await?;
            tracing::info!("the tenant {PROXY_NAME} has the service {PROXY_NAME}, at {url}");
        }
        if let Some(id) = settings.proxy.default_tenant()
            && !control.current().load().tenants.contains_key(id)
        {
            tracing::warn!("--default-tenant: there is no tenant {id} yet");
        }
        for other in &others {
            let purpose = match other.kind {
                ListenerKind::Main(_) => "TLS",
                ListenerKind::Admin(_) => "the admin API and the console",
                ListenerKind::Probes => "probes",
                ListenerKind::Module(_) => "modules' own addresses start",
                ListenerKind::Install => "installs",
            };
            tracing::info!("{purpose} on {}", other.url());
        }
        let url = main.url();
        let listeners =
            [main].into_iter().chain(others).map(BoundSocket::open).collect::<Result<_>>()?;
        Ok(Self {
            url,
            control,
            listeners,
            module_ports,
            workers: settings.workers(),
            access_log,
            _data_lock,
        })
    }

    pub async fn serve(self, stop: CancellationToken) -> Result<()> {
        let Self { control, listeners, module_ports, workers, access_log, _data_lock, .. } = self;
        let background = tokio::spawn(control.clone().run());
        let control_plane = ControlPlane {
            current: control.current(),
            admin: control.admin(),
            installs: control.installs(),
            module_ports,
        };
        let outcome = oribi_gateway::serve(listeners, workers, control_plane, stop).await;
        background.abort();
        control.shut_down().await;
        let flush = async {
            tokio::join!(tokio::task::spawn_blocking(move || access_log.flush()), trace::flush())
        };
        let _blocked = tokio::time::timeout(FINAL_FLUSH_TIMEOUT, flush).await;
        Ok(outcome?)
    }
}

/// Keeps other gateways out of the data folder for as long as the returned file is open.
fn lock_data_folder(folder: &Path) -> Result<File> {
    let lock = File::create(folder.join("lock")).map_err(file_error(folder))?;
    match lock.try_lock() {
        Ok(()) => Ok(lock),
        Err(TryLockError::WouldBlock) => {
            Err(file_error(folder)("another gateway is using this data folder"))
        }
        Err(TryLockError::Error(error)) => Err(file_error(folder)(error)),
    }
}
