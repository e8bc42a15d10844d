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
    /// List the filters that are registered with a gateway.
    List {
        /// List only the filters that this tenant has enabled, in the order in which they run.
        #[arg(long)]
        tenant: Option<String>,
        #[command(flatten)]
        remote: Remote,
    },
    /// Register a filter with a gateway, and show the grants that it needs.
    Upload {
        /// The filter's .wasm file. A manifest (NAME.json) and signatures (NAME.wasm.sig) beside it are
        /// uploaded too.
        file: PathBuf,
        #[command(flatten)]
        remote: Remote,
    },
    /// Enable a filter for a tenant, or change its settings. Settings that you leave out keep their
    /// values.
    Enable(Enable),
    /// Disable a filter for a tenant.
    Disable {
        /// The id of the tenant to disable the filter for.
        tenant: String,
        /// The name of the filter, without a version.
        product: String,
        /// Also delete the data that the filter has stored for this tenant.
        #[arg(long)]
        purge: bool,
        #[command(flatten)]
        remote: Remote,
    },
}

#[derive(clap::Args)]
pub struct Enable {
    /// The id of the tenant to enable the filter for.
    tenant: String,
    /// The filter's name, without a version.
    product: String,
    /// The version of the filter to run. [default: the enabled one, else the newest]
    #[arg(long)]
    version: Option<String>,
    /// A JSON or TOML file with the filter's config for this tenant.
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// The capabilities that the filter may use, such as store,call:users.item.get. The list replaces its
    /// current grants.
    #[arg(long, value_name = "GRANT,...", value_delimiter = ',', num_args = 0..=1)]
    grants: Option<Vec<String>>,
    /// Also give the filter every grant that it needs with its config, such as `http:` for the URLs in
    /// the config.
    #[arg(long)]
    approve_grants: bool,
    /// Another version of the filter to run as a shadow. It sees the same requests, and its decisions are
    /// compared with the live version's but have no effect.
    #[arg(long, value_name = "VERSION")]
    shadow: Option<String>,
    /// Stop running the shadow version.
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
