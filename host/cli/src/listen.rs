//! The gateway's sockets. They are bound early in the start, so that a port in use is reported at once.
//! They begin to listen last, so that a port accepts connections only when the gateway can serve.

use std::{io, net::SocketAddr, time::Duration};

use oribi_gateway::{ListenerKind, Tls};
use tokio::net::{TcpListener, TcpSocket};

use crate::{
    error::{Error, Result},
    settings::Settings,
};

const KEEPALIVE_IDLE: Duration = Duration::from_secs(60);
const BACKLOG: u32 = 4096;

/// A socket that has its address but is not listening yet.
pub struct BoundSocket {
    /// The address that was bound. It differs from the setting if that has port 0.
    pub address: SocketAddr,
    pub kind: ListenerKind,
    socket: TcpSocket,
}

/// Binds every configured address. Returns the socket of `--listen`, and then the others.
pub fn bind_all(settings: &Settings) -> Result<(BoundSocket, Vec<BoundSocket>)> {
    let listening = &settings.listening;
    let secure = match (&listening.tls_cert, &listening.tls_key, listening.tls_listen) {
        (Some(chain), Some(key), _) => Some(Tls::load(chain.clone(), key.clone())?),
        (None, None, None) => None,
        _ => return Err(Error::Usage("TLS needs both --tls-cert and --tls-key".into())),
    };
    let on_main = secure.clone().filter(|_| listening.tls_listen.is_none());
    let main = BoundSocket::bind(settings.listen, ListenerKind::Main(on_main))?;
    // An admin listener on loopback gets no TLS, because the certificate is for the public host names.
    let admin = listening.admin_listen.map(|address| {
        let tls = secure.clone().filter(|_| !address.ip().to_canonical().is_loopback());
        (address, ListenerKind::Admin(tls))
    });
    let probes = listening
        .health_port
        .map(|port| (SocketAddr::new(settings.listen.ip(), port), ListenerKind::Probes));
    let tls = listening.tls_listen.map(|address| (address, ListenerKind::Main(secure)));
    // The port of --module-listen itself belongs to no module. Theirs are the ports after it.
    let modules =
        settings.module_addresses.module_listen.map(|address| (address, ListenerKind::Module(0)));
    let installs =
        settings.module_addresses.install_listen.map(|address| (address, ListenerKind::Install));
    let others = [tls, admin, probes, modules, installs].into_iter().flatten();
    Ok((
        main,
        others.map(|(address, kind)| BoundSocket::bind(address, kind)).collect::<Result<_>>()?,
    ))
}

/// Opens one module's port.
pub fn open_for_module(address: SocketAddr) -> io::Result<std::net::TcpListener> {
    bind(address)?.listen(BACKLOG)?.into_std()
}

fn bind(address: SocketAddr) -> io::Result<TcpSocket> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    socket.set_reuseaddr(true)?;
    // Accepted connections inherit TCP keepalive, which ends an idle stream whose client has vanished.
    socket.set_keepalive(true)?;
    rustix::net::sockopt::set_tcp_keepidle(&socket, KEEPALIVE_IDLE)?;
    socket.bind(address)?;
    Ok(socket)
}

impl BoundSocket {
    fn bind(address: SocketAddr, kind: ListenerKind) -> Result<Self> {
        let bound = bind(address)
            .and_then(|socket| Ok(Self { address: socket.local_addr()?, kind, socket }));
        bound.map_err(|error| Error::Listen(address, error))
    }

    /// Whether the socket is that of `--module-listen` or `--install-listen`. Neither serves the admin
    /// API.
    pub fn is_private(&self) -> bool {
        matches!(self.kind, ListenerKind::Module(_) | ListenerKind::Install)
    }

    pub fn is_loopback(&self) -> bool {
        self.address.ip().to_canonical().is_loopback()
    }

    pub fn scheme(&self) -> &'static str {
        if self.kind.tls().is_some() { "https" } else { "http" }
    }

    pub fn url(&self) -> String {
        format!("{}://{}", self.scheme(), self.address)
    }

    pub fn open(self) -> Result<(TcpListener, ListenerKind)> {
        Ok((
            self.socket.listen(BACKLOG).map_err(|error| Error::Listen(self.address, error))?,
            self.kind,
        ))
    }
}
