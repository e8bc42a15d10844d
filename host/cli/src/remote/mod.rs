//! An operator's daily work against a running gateway.

mod case;
pub mod eureka;
pub mod explain;
pub mod filters;
pub mod install;
pub mod modules;
pub mod services;
pub mod tenants;
pub mod traffic;

use crate::{
    client::{Address, Client},
    error::Result,
    terminal::Format,
};

/// What every such command takes.
#[derive(clap::Args)]
pub struct Remote {
    #[command(flatten)]
    format: Format,
    #[command(flatten)]
    address: Address,
}

impl Remote {
    pub fn open(self) -> Result<(Client, Format)> {
        Ok((self.address.client()?, self.format))
    }
}
