//! `oribi import okapi`: reads an Okapi, writes to a running Oribi, and compares the two.

mod api;
mod compare;
mod database;

use std::{
    collections::BTreeSet,
    io::{Write, stdout},
};

use oribi_catalog::{AUTH_PRODUCT, ModuleDescriptor, OKAPI_PRODUCT, PermissionsApi};
use oribi_control::{AUTHTOKEN_PRODUCT, ImportedTenant, Installation};
use serde_json::json;

use crate::{
    client::Client,
    error::{Error, Result},
    terminal::{print_error, progress_bar},
};

/// This many descriptors of FOLIO's size stay far below the admin API's limit on a body.
const MODULE_BATCH_SIZE: usize = 100;
/// A batch of refresh tokens is kept small, because other admin changes wait while it is written.
const TOKEN_BATCH_SIZE: usize = 500;
const MAX_LINES_SHOWN: usize = 50;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Copy an Okapi's modules, tenants, instances, environment variables and timers into a running
    /// Oribi. Okapi is not changed.
    Okapi(Options),
}

#[derive(clap::Args)]
#[command(after_help = "Examples:
  oribi import okapi --url http://okapi:9130 --dry-run
  oribi import okapi --from-database postgres://okapi@db/okapi --replace-authtoken")]
pub struct Options {
    /// The URL of the running Okapi to import from.
    #[arg(long, required_unless_present = "from_database", conflicts_with = "from_database")]
    url: Option<String>,
    /// A token for Okapi's admin API. It is needed if Okapi's supertenant is secured.
    #[arg(long, value_name = "TOKEN", env = "OKAPI_TOKEN", hide_env_values = true)]
    okapi_token: Option<String>,
    /// The URL of Okapi's PostgreSQL database, to read in place of a running Okapi at --url.
    #[arg(long, value_name = "URL", env = "OKAPI_DATABASE", hide_env_values = true)]
    from_database: Option<String>,
    /// Give the tenants the bundled filter oribi-auth in place of mod-authtoken, and copy their refresh
    /// tokens so that users stay logged in.
    #[arg(long)]
    replace_authtoken: bool,
    /// The URL of mod-authtoken's PostgreSQL database, from which --replace-authtoken copies the refresh
    /// tokens. [default: --from-database]
    #[arg(long, value_name = "URL", env = "AUTHTOKEN_DATABASE", hide_env_values = true)]
    authtoken_database: Option<String>,
    /// With --replace-authtoken, copy no refresh tokens. Every user must then log in again.
    #[arg(long, requires = "replace_authtoken")]
    drop_sessions: bool,
    /// The URL of the running Oribi to import into.
    #[arg(long, value_name = "URL", env = "ORIBI_URL", default_value = "http://127.0.0.1:9130")]
    to: String,
    /// The admin token of the Oribi at --to. [default: the session of `oribi login`]
    #[arg(long, value_name = "TOKEN", env = "ORIBI_ADMIN_TOKEN", hide_env_values = true)]
    admin_token: Option<String>,
    /// Show what Oribi lacks or has differently, but import nothing.
    #[arg(long)]
    dry_run: bool,
}

/// Parses a descriptor, or leaves it out with a warning if it is invalid. The gateway then refuses to
/// import a tenant that needs it. The gateway's own modules are left out silently.
fn usable_module(json: &str) -> Option<ModuleDescriptor> {
    let read = || {
        let descriptor: ModuleDescriptor =
            oribi_input::from_json(json.as_bytes()).map_err(|error| error.to_string())?;
        (!descriptor.id.is_reserved())
            .then(|| descriptor.validate_pulled().map(|()| descriptor))
            .transpose()
            .map_err(|error| error.to_string())
    };
    let id = || serde_json::from_str::<serde_json::Value>(json).unwrap_or_default()["id"].clone();
    read()
        .inspect_err(|cause| {
            print_error(&format!("warning: left out the module {}: {cause:?}", id()))
        })
        .ok()?
}

async fn read_source(options: &Options) -> Result<Installation> {
    let mut source = match (&options.url, &options.from_database) {
        (Some(url), _) => api::read(&Client::new(url, options.okapi_token.clone())?).await?,
        (None, url) => database::read(url.as_deref().unwrap_or_default()).await?,
    };
    source.replace_authtoken = options.replace_authtoken;
    if options.replace_authtoken && !options.drop_sessions {
        let advice = || {
            Error::Usage(
                "to keep users logged in, give --authtoken-database. Or else --drop-sessions"
                    .into(),
            )
        };
        let url = options
            .authtoken_database
            .as_ref()
            .or(options.from_database.as_ref())
            .ok_or_else(advice)?;
        for tenant in &mut source.tenants {
            if tenant.enabled.iter().any(|module| module.product() == AUTHTOKEN_PRODUCT) {
                tenant.refresh_tokens =
                    database::refresh_tokens(url, &tenant.descriptor.id).await?;
            }
        }
    }
    Ok(source)
}

/// Sends the installation to Oribi. Tenants come last, so that none is served before its modules can be
/// reached.
async fn write(target: &Client, source: &Installation) -> Result<()> {
    let Installation { modules, tenants, instances, env, replace_authtoken } = source;
    let bar = progress_bar(modules.len() + tenants.len());
    let send = async |part| target.admin("POST", "/_/import", part).await;
    bar.set_message("modules");
    for batch in modules.chunks(MODULE_BATCH_SIZE) {
        send(json!({ "modules": batch })).await?;
        bar.inc(batch.len() as u64);
    }
    send(json!({ "instances": instances, "env": env })).await?;
    bar.set_message("tenants");
    for tenant in tenants {
        let (mut part, tokens) = (json!(tenant), &tenant.refresh_tokens);
        for batch in tokens.chunks(TOKEN_BATCH_SIZE).chain(tokens.is_empty().then_some(&[][..])) {
            part["refreshTokens"] = json!(batch);
            send(json!({ "tenants": [&part], "replaceAuthtoken": replace_authtoken })).await?;
        }
        bar.inc(1);
    }
    bar.finish_and_clear();
    Ok(())
}

/// The commands that announce Oribi's own permissions to each tenant's permissions module. The import
/// does not run them, because they change data in mod-permissions that a running Okapi still relies on.
fn commands_that_announce(source: &Installation) -> Vec<String> {
    let receivers = source
        .modules
        .iter()
        .filter(|module| module.system_interface(PermissionsApi::INTERFACE).is_some());
    let receivers: Vec<_> = receivers.map(|module| &module.id).collect();
    let command = |tenant: &ImportedTenant| {
        let own = tenant.enabled.iter().filter_map(|module| match module.product() {
            OKAPI_PRODUCT => Some(OKAPI_PRODUCT),
            AUTHTOKEN_PRODUCT if source.replace_authtoken => Some(AUTH_PRODUCT),
            _ => None,
        });
        let own = Vec::from_iter(BTreeSet::from_iter(own)).join(" ");
        (!own.is_empty() && receivers.iter().any(|id| tenant.enabled.contains(id)))
            .then(|| format!("oribi install {} {own} --reinstall", tenant.descriptor.id))
    };
    source.tenants.iter().filter_map(command).collect()
}

pub async fn run(Command::Okapi(options): Command) -> Result<()> {
    let (target, source) = (
        Client::for_admin_api(&options.to, options.admin_token.clone())?,
        read_source(&options).await?,
    );
    let Installation { modules, tenants, instances, env, .. } = &source;
    let sessions = tenants
        .iter()
        .flat_map(|tenant| &tenant.refresh_tokens)
        .filter(|token| !token.is_revoked)
        .count();
    let timers: usize = tenants.iter().map(|tenant| tenant.timers.len()).sum();
    let (modules, tenants, instances, env) =
        (modules.len(), tenants.len(), instances.len(), env.len());
    let mut out = stdout();
    writeln!(
        out,
        "Okapi has {modules} modules, {tenants} tenants, {instances} instances, {env} env entries, {timers} timer patches and {sessions} sessions."
    )?;
    if !options.dry_run {
        write(&target, &source).await?;
        let commands = commands_that_announce(&source);
        if !commands.is_empty() {
            writeln!(
                out,
                "Oribi's own permissions are still to be announced. Once Okapi has stopped, run:"
            )?;
            commands.iter().try_for_each(|command| writeln!(out, "  {command}"))?;
        }
    }
    let differences = compare::differences(&source, &api::read(&target).await?);
    for line in differences.iter().take(MAX_LINES_SHOWN) {
        writeln!(out, "  {}", line.escape_debug())?;
    }
    match differences.len() {
        0 => Ok(writeln!(out, "Oribi has the same.")?),
        count if options.dry_run => Ok(writeln!(out, "{count} differences. Nothing was changed.")?),
        count => Err(Error::Import(format!("{count} differences remain"))),
    }
}

fn reachable_instance(json: &str) -> Option<oribi_control::ImportedInstance> {
    let id =
        || serde_json::from_str::<serde_json::Value>(json).unwrap_or_default()["instId"].clone();
    serde_json::from_str(json)
        .inspect_err(|_| {
            print_error(&format!("warning: left out the instance {}: it has no URL", id()))
        })
        .ok()
}
