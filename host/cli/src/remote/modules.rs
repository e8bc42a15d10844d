//! `oribi module`: manages module descriptors and instances.

use std::path::{Path, PathBuf};

use oribi_catalog::ModuleDescriptor;
use serde_json::{Value, json};

use super::{Remote, eureka::EurekaState};
use crate::{
    client::{Client, percent_encoded, tenant_path},
    error::{Error, Result, file_error},
    terminal::{items, print_error},
};

#[derive(clap::Args)]
#[command(after_help = "Examples:
  oribi module add mod-notes.json
  oribi module add-instance mod-notes-6.0.0 http://127.0.0.1:8081
  oribi module list --tenant ourlib")]
pub struct Options {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    remote: Remote,
}

#[derive(clap::Subcommand)]
enum Command {
    /// List the registered modules.
    List {
        /// List only the modules that this tenant has enabled.
        #[arg(long)]
        tenant: Option<String>,
    },
    /// Register modules from their descriptors. If one is refused, none is registered.
    Add {
        /// The JSON files of the module descriptors.
        #[arg(required = true)]
        files: Vec<PathBuf>,
    },
    /// Remove a registered module that no tenant or other module needs.
    Remove {
        /// The module's id, with its version, such as mod-notes-6.0.0.
        id: String,
    },
    /// List each module's private addresses on the gateway: its OKAPI_URL, and its location for Eureka's
    /// discovery.
    Addresses,
    /// Check the health of every module instance, but not of services. Exits with 1 if one is down.
    Health,
    /// Register a running instance of a module, so that the gateway sends it requests.
    AddInstance {
        /// The module's id, with its version, such as mod-notes-6.0.0.
        module: String,
        /// The URL at which the instance listens.
        #[arg(value_name = "URL")]
        location: String,
    },
    /// Remove an instance of a module, so that the gateway sends it no more requests.
    RemoveInstance {
        /// The module's id, with its version, such as mod-notes-6.0.0.
        module: String,
        /// The instance's id, as `oribi module health` lists it.
        instance: String,
    },
}

pub fn read_descriptor(file: &Path) -> Result<ModuleDescriptor> {
    let descriptor: ModuleDescriptor =
        oribi_input::read_json_file(file).map_err(file_error(file))?;
    descriptor.validate().map_err(file_error(file))?;
    Ok(descriptor)
}

pub fn new_instance(module: &str, url: &str) -> Value {
    json!({ "srvcId": module, "instId": uuid::Uuid::new_v4().to_string(), "url": url })
}

pub fn instance_path(module: &str, instance: &str) -> String {
    format!("/_/discovery/modules/{}/{}", percent_encoded(module), percent_encoded(instance))
}

/// Catches a misspelled module id. The admin API would not, since it accepts an instance of any module,
/// as Okapi does.
async fn check_is_registered(client: &Client, id: &str) -> Result<()> {
    // A caller who may not list modules may still add instances, so the check is then skipped.
    let Ok(all) = client.read::<Vec<ModuleDescriptor>>("/_/proxy/modules").await else {
        return Ok(());
    };
    if all.iter().any(|module| module.id.as_str() == id)
        || EurekaState::read(client).await?.has_module(id)
    {
        return Ok(());
    }
    let of_product = all.iter().rfind(|module| module.id.product() == id).map(|it| it.id.as_str());
    let nearest = of_product.or(oribi_input::nearest(id, all.iter().map(|it| it.id.as_str())));
    let advice = nearest.map_or("Register it first, with `oribi module add`".into(), |other| {
        format!("Did you mean {other}?")
    });
    Err(Error::NotFound(format!("there is no module {id}. {advice}")))
}

pub async fn run(Options { command, remote }: Options) -> Result<()> {
    let (client, format) = remote.open()?;
    match command {
        Command::List { tenant } => {
            let owner = tenant.as_deref().map_or("/_/proxy".into(), tenant_path);
            format.table(
                &client.read(&format!("{owner}/modules")).await?,
                &[("MODULE", "/id"), ("NAME", "/name")],
            )
        }
        Command::Add { files } => {
            let descriptors =
                files.iter().map(|file| read_descriptor(file)).collect::<Result<Vec<_>>>()?;
            client.admin("POST", "/_/proxy/import/modules", json!(descriptors)).await?;
            let ids = descriptors.iter().map(|descriptor| json!({ "id": descriptor.id }));
            format.table(&ids.collect(), &[("REGISTERED", "/id")])
        }
        Command::Remove { id } => {
            client
                .admin("DELETE", &format!("/_/proxy/modules/{}", percent_encoded(&id)), Value::Null)
                .await?;
            format.sentence(&json!({ "id": id }), format!("Removed the module {id}."))
        }
        Command::Addresses => {
            let addresses = client.read("/_/addresses").await?;
            if items(&addresses).is_empty() && !format.json {
                print_error(
                    "Modules have addresses only on a gateway with --module-listen or --install-listen.",
                );
            }
            format.table(
                &addresses,
                &[("MODULE", "/id"), ("OKAPI_URL", "/okapiUrl"), ("LOCATION", "/location")],
            )
        }
        Command::Health => {
            let reports = client.read("/_/discovery/health").await?;
            format.table(
                &reports,
                &[
                    ("MODULE", "/srvcId"),
                    ("INSTANCE", "/instId"),
                    ("UP", "/healthStatus"),
                    ("MESSAGE", "/healthMessage"),
                ],
            )?;
            match items(&reports).iter().filter(|report| report["healthStatus"] != true).count() {
                0 => Ok(()),
                down => Err(Error::Unsuccessful(format!("instances that are down: {down}"))),
            }
        }
        Command::AddInstance { module, location } => {
            check_is_registered(&client, &module).await?;
            let added = client
                .admin("POST", "/_/discovery/modules", new_instance(&module, &location))
                .await?;
            format.table(
                &json!([added]),
                &[("MODULE", "/srvcId"), ("INSTANCE", "/instId"), ("URL", "/url")],
            )
        }
        Command::RemoveInstance { module, instance } => {
            client.admin("DELETE", &instance_path(&module, &instance), Value::Null).await?;
            format.sentence(
                &json!({ "instId": instance }),
                format!("Removed the instance {instance}."),
            )
        }
    }
}
