//! Runs a third-party server, such as etcd or a registry, for the length of one test.

use std::{
    net::{SocketAddr, TcpListener, TcpStream},
    process::{Child, Command, Stdio},
    sync::{
        LazyLock,
        atomic::{AtomicU16, Ordering::Relaxed},
    },
    time::Duration,
};

use rustix::process::{Pid, Signal, kill_process};

use super::{TIMEOUT, repository, within};

/// Finds a free port below the kernel's ephemeral range, so that no outgoing connection takes it before the
/// test's server does.
pub fn free_port() -> u16 {
    static NEXT: LazyLock<AtomicU16> = LazyLock::new(|| fastrand::u16(10_000..30_000).into());
    let mut ports = std::iter::repeat_with(|| NEXT.fetch_add(1, Relaxed));
    ports.find(|port| TcpListener::bind(("127.0.0.1", *port)).is_ok()).unwrap()
}

pub struct Peer {
    process: Child,
    pub address: SocketAddr,
}

impl Peer {
    /// Starts a server and waits until it listens. `command` gets the loopback port that it must listen on.
    pub fn start(command: impl FnOnce(&str) -> Command) -> Self {
        Self::start_within(TIMEOUT / 4, command)
    }

    pub fn start_within(time: Duration, command: impl FnOnce(&str) -> Command) -> Self {
        let address = SocketAddr::from(([127, 0, 0, 1], free_port()));
        let mut command = command(&address.port().to_string());
        let process = command.stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap();
        let mut peer = Self { process, address };
        within(time, || {
            assert!(peer.process.try_wait().unwrap().is_none(), "{command:?} ended");
            TcpStream::connect(address).ok()
        });
        peer
    }

    /// Starts npm's `oidc-provider`, with a client `viewer` whose redirect URI is `callback`.
    pub fn openid_provider(callback: &str) -> Self {
        Self::start(|port| {
            let mut command = Command::new("node");
            command
                .arg(repository().join("tests/fixtures/oidc_provider.js"))
                .args([port, callback]);
            command
        })
    }

    pub fn url(&self) -> String {
        format!("http://{}", self.address)
    }
}

impl Drop for Peer {
    fn drop(&mut self) {
        // SIGTERM, unlike SIGKILL, lets the server remove its files.
        let _has_ended = kill_process(Pid::from_child(&self.process), Signal::TERM);
        self.process.wait().unwrap();
    }
}
