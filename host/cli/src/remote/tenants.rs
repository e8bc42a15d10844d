//! `oribi tenant`.

use serde_json::{Value, json};

use super::Remote;
use crate::{client::tenant_path, error::Result};

#[derive(clap::Args)]
#[command(after_help = "Examples:
  oribi tenant add ourlib --name 'Our library'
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
    },
    /// Remove a tenant.
    Remove { id: String },
}

pub async fn run(Options { command, remote }: Options) -> Result<()> {
    let (client, format) = remote.open()?;
    match command {
        Command::List => format.table(
            &client.read("/_/proxy/tenants").await?,
            &[("TENANT", "/id"), ("NAME", "/name"), ("DESCRIPTION", "/description")],
        ),
        Command::Add { id, name } => {
            let added =
                client.admin("POST", "/_/proxy/tenants", json!({ "id": id, "name": name })).await?;
            format.sentence(&added, format!("Added the tenant {id}."))
        }
        Command::Remove { id } => {
            client.admin("DELETE", &tenant_path(&id), Value::Null).await?;
            format.sentence(&json!({ "id": id }), format!("Removed the tenant {id}."))
        }
    }
}
