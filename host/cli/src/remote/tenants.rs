//! `oribi tenant`.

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
        /// Lower-case letters and digits.
        id: String,
        /// What people call it.
        #[arg(long)]
        name: Option<String>,
        #[command(flatten)]
        addresses: Addresses,
    },
    /// Show a tenant's hosts and prefixes, or replace them all.
    Hosts {
        id: String,
        #[command(flatten)]
        addresses: Addresses,
        /// Remove them all.
        #[arg(long, conflicts_with_all = ["host", "prefix"])]
        clear: bool,
    },
    /// Remove a tenant.
    Remove { id: String },
}

#[derive(clap::Args)]
struct Addresses {
    /// A host name at which it is found. May be repeated.
    #[arg(long, value_name = "NAME")]
    host: Vec<String>,
    /// A path prefix at which it is found, such as /ourlib. May be repeated.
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
