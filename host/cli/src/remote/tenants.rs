//! `oribi tenant`: lists, adds and removes tenants, and sets their hosts and prefixes.

use oribi_catalog::TenantAddresses;
use serde_json::{Value, json};

use super::Remote;
use crate::{
    client::tenant_path,
    error::Result,
    terminal::{items, text},
};

#[derive(clap::Args)]
#[command(after_help = "Examples:
  oribi tenant add ourlib --name 'Our library'
  oribi tenant add blue --host blue.example.org --prefix /blue
  oribi tenant list --json")]
pub struct Options {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    remote: Remote,
}

#[derive(clap::Subcommand)]
enum Command {
    /// List the tenants.
    List,
    /// Add a tenant.
    Add {
        /// The new tenant's id: up to 31 lower-case letters and digits, starting with a letter.
        id: String,
        /// A display name for the tenant.
        #[arg(long)]
        name: Option<String>,
        #[command(flatten)]
        addresses: Addresses,
    },
    /// Show the host names and path prefixes that lead to a tenant. With --host or --prefix, replace them
    /// all.
    Hosts {
        /// The tenant's id.
        id: String,
        #[command(flatten)]
        addresses: Addresses,
        /// Remove all of the tenant's host names and path prefixes.
        #[arg(long, conflicts_with_all = ["host", "prefix"])]
        clear: bool,
    },
    /// Delete a tenant, with its users in the built-in directory and its filters' stored data.
    Remove {
        /// The id of the tenant to delete.
        id: String,
    },
}

#[derive(clap::Args)]
struct Addresses {
    /// A host name whose requests go to this tenant. May be repeated.
    #[arg(long, value_name = "NAME")]
    host: Vec<String>,
    /// A path prefix whose requests go to this tenant, such as /ourlib. May be repeated.
    #[arg(long, value_name = "PATH")]
    prefix: Vec<String>,
}

impl Addresses {
    fn given(self) -> Option<TenantAddresses> {
        Some(TenantAddresses { hosts: self.host, prefixes: self.prefix })
            .filter(|it| !it.is_empty())
    }
}

pub fn hosts_path(tenant: &str) -> String {
    format!("{}/hosts", tenant_path(tenant))
}

pub async fn run(Options { command, remote }: Options) -> Result<()> {
    let (client, format) = remote.open()?;
    match command {
        Command::List => format.table(
            &client.read("/_/proxy/tenants").await?,
            &[("TENANT", "/id"), ("NAME", "/name"), ("DESCRIPTION", "/description")],
        ),
        Command::Hosts { id, addresses, clear } => {
            let shown = match addresses.given().or(clear.then(TenantAddresses::default)) {
                Some(new) => client.admin("PUT", &hosts_path(&id), json!(new)).await?,
                None => client.read(&hosts_path(&id)).await?,
            };
            let all = [&shown["hosts"], &shown["prefixes"]].into_iter().flat_map(items).map(text);
            let all = Vec::from_iter(all);
            format.either(&shown, &if all.is_empty() { vec!["None.".into()] } else { all })
        }
        Command::Add { id, name, addresses } => {
            let added =
                client.admin("POST", "/_/proxy/tenants", json!({ "id": id, "name": name })).await?;
            if let Some(addresses) = addresses.given()
                && let Err(error) = client.admin("PUT", &hosts_path(&id), json!(addresses)).await
            {
                client.admin("DELETE", &tenant_path(&id), Value::Null).await?;
                return Err(error);
            }
            format.sentence(&added, format!("Added the tenant {id}."))
        }
        Command::Remove { id } => {
            client.admin("DELETE", &tenant_path(&id), Value::Null).await?;
            format.sentence(&json!({ "id": id }), format!("Removed the tenant {id}."))
        }
    }
}
