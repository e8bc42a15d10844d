//! The part of `oribi filter` that works on a running gateway.

use std::path::PathBuf;

use serde_json::{Value, json};

use super::Remote;
use crate::{
    client::{percent_encoded, tenant_path},
    component_files::ComponentFiles,
    error::{Result, file_error},
    terminal::{Column, text},
};

const REGISTERED: &[Column] = &[
    ("FILTER", "/id"),
    ("HOOKS", "/hooks"),
    ("NEEDS", "/grants"),
    ("FILE", "/file"),
    ("ERROR", "/error"),
];
const ENABLED: &[Column] = &[
    ("FILTER", "/id"),
    ("HOOKS", "/hooks"),
    ("CALLS", "/usage/calls"),
    ("FAILURES", "/usage/failures"),
    ("SHADOW", "/shadow"),
    ("COMPARED", "/shadowReport/compared"),
    ("DIFFERED", "/shadowReport/differed"),
    ("ERROR", "/error"),
];

#[derive(clap::Subcommand)]
pub enum Command {
    /// List a gateway's filters.
    List {
        /// Only those that this tenant has, in running order.
        #[arg(long)]
        tenant: Option<String>,
        #[command(flatten)]
        remote: Remote,
    },
    /// Upload a component, and show the grants that it needs.
    Upload {
        /// The .wasm file. Beside it, NAME.json is its manifest and NAME.wasm.sig its signatures.
        file: PathBuf,
        #[command(flatten)]
        remote: Remote,
    },
    /// Enable a filter for a tenant, or change its settings. Those not given stay.
    Enable(Enable),
    /// Disable a filter for a tenant.
    Disable {
        tenant: String,
        product: String,
        /// Also empty its store.
        #[arg(long)]
        purge: bool,
        #[command(flatten)]
        remote: Remote,
    },
}

#[derive(clap::Args)]
pub struct Enable {
    tenant: String,
    /// The filter's name, without a version.
    product: String,
    /// [default: the enabled one, else the newest]
    #[arg(long)]
    version: Option<String>,
    /// A JSON or TOML file with its config.
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// All that it is granted.
    #[arg(long, value_name = "GRANT,...", value_delimiter = ',', num_args = 0..=1)]
    grants: Option<Vec<String>>,
    /// Also grant all that it needs with this config, such as `http:` for the URLs in it.
    #[arg(long)]
    approve_grants: bool,
    /// Another version to run beside it.
    #[arg(long, value_name = "VERSION")]
    shadow: Option<String>,
    /// End the shadow.
    #[arg(long, conflicts_with = "shadow")]
    no_shadow: bool,
    #[command(flatten)]
    remote: Remote,
}

pub fn filter_path(tenant: &str, product: &str) -> String {
    format!("{}/filters/{}", tenant_path(tenant), percent_encoded(product))
}

pub async fn run(command: Command) -> Result<()> {
    match command {
        Command::List { tenant, remote } => {
            let (client, format) = remote.open()?;
            let (owner, columns) =
                tenant.map_or(("/_".into(), REGISTERED), |id| (tenant_path(&id), ENABLED));
            format.table(&client.read(&format!("{owner}/filters")).await?, columns)
        }
        Command::Upload { file, remote } => {
            let (client, format) = remote.open()?;
            format.table(&json!([ComponentFiles::read(&file)?.upload(&client).await?]), REGISTERED)
        }
        Command::Enable(options) => enable(options).await,
        Command::Disable { tenant, product, purge, remote } => {
            let (client, format) = remote.open()?;
            let target = format!("{}?purge={purge}", filter_path(&tenant, &product));
            client.admin("DELETE", &target, Value::Null).await?;
            format.sentence(
                &json!({ "product": product }),
                format!("Disabled {product} for {tenant}."),
            )
        }
    }
}

async fn enable(options: Enable) -> Result<()> {
    let Enable {
        tenant,
        product,
        version,
        config,
        grants,
        approve_grants,
        shadow,
        no_shadow,
        remote,
    } = options;
    let config: Option<Value> =
        config.map(|file| oribi_input::read_file(&file).map_err(file_error(file))).transpose()?;
    let mut settings = json!({ "version": version, "config": config, "grants": grants });
    if approve_grants {
        settings["approveGrants"] = true.into();
    }
    if no_shadow || shadow.is_some() {
        settings["shadow"] = json!(shadow);
    }
    let (client, format) = remote.open()?;
    let enabled = client.admin("PUT", &filter_path(&tenant, &product), settings).await?;
    let granted = Some(text(&enabled["grants"])).filter(|all| approve_grants && !all.is_empty());
    let granted = granted.map(|all| format!(", with the grants {all}")).unwrap_or_default();
    format.sentence(&enabled, format!("{tenant} runs {}{granted}.", text(&enabled["id"])))
}
