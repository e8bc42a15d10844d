//! The commands that manage a running gateway through its admin API.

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

/// The flags that these commands share: the output format, and the gateway's URL and credential.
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
