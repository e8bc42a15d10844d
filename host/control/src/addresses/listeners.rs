//! Opens this node's listening socket for each module that has an address of its own.

use std::{
    collections::BTreeSet,
    io,
    net::{SocketAddr, TcpListener},
};

use tokio::sync::mpsc::UnboundedSender;

pub struct ModuleListen {
    /// The base address. The modules' ports are the `count` ports after its port.
    pub address: SocketAddr,
    pub count: u16,
    /// The host in the modules' URLs.
    pub host: String,
    /// The gateway's other ports, which may be bound and not yet open.
    pub own_ports: Vec<u16>,
    pub open: fn(SocketAddr) -> io::Result<TcpListener>,
    /// Sends each new socket, with its port's offset, to the task that accepts connections.
    pub opened: UnboundedSender<(TcpListener, u16)>,
}

pub(crate) struct ModuleListeners {
    pub settings: ModuleListen,
    open: BTreeSet<u16>,
    /// The offsets of the ports that could not be opened.
    pub failed: BTreeSet<u16>,
}

impl ModuleListeners {
    pub fn new(settings: ModuleListen) -> Self {
        Self { settings, open: BTreeSet::new(), failed: BTreeSet::new() }
    }

    fn port(&self, offset: u16) -> Option<u16> {
        self.settings.address.port().checked_add(offset)
    }

    pub fn url(&self, offset: u16) -> Option<String> {
        Some(format!("http://{}:{}", self.settings.host, self.port(offset)?))
    }

    /// Opens the port at `offset`, unless it is open already. It stays open until the gateway stops.
    pub fn open(&mut self, offset: u16) -> io::Result<()> {
        if self.open.contains(&offset) {
            return Ok(());
        }
        let port = self.port(offset).filter(|port| !self.settings.own_ports.contains(port));
        let port = port.ok_or(io::ErrorKind::AddrNotAvailable)?;
        let socket = (self.settings.open)(SocketAddr::new(self.settings.address.ip(), port))?;
        let _gateway_has_stopped = self.settings.opened.send((socket, offset));
        self.open.insert(offset);
        self.failed.remove(&offset);
        Ok(())
    }
}
