//! The settings for the private listeners, on which each module has addresses of its own.

use std::net::{IpAddr, SocketAddr, TcpListener};

use clap::value_parser;
use oribi_control::{AddressSettings, ModuleListen};
use oribi_gateway::{ListenerKind, upstream::Endpoint};
use tokio::sync::mpsc::UnboundedSender;

use super::{Settings, address};
use crate::{
    error::{Error, Result},
    listen::{BoundSocket, open_for_module},
};

#[derive(clap::Args)]
#[command(next_help_heading = "Modules' own addresses")]
pub struct ModuleAddresses {
    /// Give each module a private port for its calls to the gateway (its OKAPI_URL), from the ports that
    /// follow the one in this address. Whoever calls such a port counts as that module, with no
    /// credential, so only modules may be able to reach these ports.
    #[arg(long, value_name = "ADDRESS", value_parser = address)]
    pub module_listen: Option<SocketAddr>,
    /// How many ports after the one of --module-listen are available as modules' private ports.
    #[arg(long, value_name = "COUNT", default_value_t = 500, value_parser = value_parser!(u16).range(1..=10_000))]
    module_ports: u16,
    /// A private address for the calls with which Eureka installs modules for a tenant. These calls need
    /// no credential and can purge a tenant's data, so only mgr-tenant-entitlements may be able to reach
    /// this address.
    #[arg(long, value_name = "ADDRESS", value_parser = address)]
    pub install_listen: Option<SocketAddr>,
    /// The host name in the URLs that the gateway gives out for --module-listen and --install-listen,
    /// such as one name for all nodes of a cluster. [default: the listener's address, or --host if it
    /// listens on all addresses]
    #[arg(long, value_name = "HOST")]
    private_host: Option<String>,
}

impl ModuleAddresses {
    /// Converts the settings for the control plane. `all` has the gateway's own sockets. The control
    /// plane sends each module's listener to `opened` when it opens one.
    pub fn for_control(
        &self,
        settings: &Settings,
        all: &[&BoundSocket],
        opened: UnboundedSender<(TcpListener, u16)>,
    ) -> Result<AddressSettings> {
        let host_of = |bound: &BoundSocket| {
            let host = match (&self.private_host, bound.address.ip()) {
                (Some(host), _) => host.clone(),
                (None, ip) if ip.is_unspecified() => settings.host.clone(),
                (None, IpAddr::V6(ip)) => format!("[{ip}]"),
                (None, ip) => ip.to_string(),
            };
            let is_host =
                !host.contains('/') && format!("http://{host}:1").parse::<Endpoint>().is_ok();
            let cause = format!("--private-host: {host:?} is no host name or address");
            if is_host { Ok(host) } else { Err(Error::Usage(cause)) }
        };
        let listen = |bound: &&BoundSocket| {
            let own_ports = all.iter().map(|bound| bound.address.port()).collect();
            let (address, count) = (bound.address, self.module_ports);
            host_of(bound).map(|host| ModuleListen {
                address,
                count,
                host,
                own_ports,
                open: open_for_module,
                opened,
            })
        };
        let url = |bound: &&BoundSocket| {
            host_of(bound).map(|host| format!("http://{host}:{}", bound.address.port()))
        };
        Ok(AddressSettings {
            listen: all
                .iter()
                .find(|it| matches!(it.kind, ListenerKind::Module(_)))
                .map(listen)
                .transpose()?,
            install_url: all
                .iter()
                .find(|it| matches!(it.kind, ListenerKind::Install))
                .map(url)
                .transpose()?,
            template: settings.eureka.module_url.clone(),
        })
    }
}
