//! `oribi export`: prints a gateway as the file that `oribi apply` reads.

mod secrets;
mod tenant;

use std::{
    collections::{BTreeMap, BTreeSet},
    fs,
    path::PathBuf,
};

use base64::{Engine, engine::general_purpose::STANDARD};
use oribi_catalog::{Consortium, ModuleDescriptor, Service};
use oribi_control::TenantDescriptor;
use serde_json::{Map, Value, json};

use self::secrets::Variables;
use crate::{
    apply::{Inline, ListedService, Source, write_component, write_descriptor},
    client::{Client, percent_encoded},
    component_files::ComponentFiles,
    error::{Error, Result, file_error},
    remote::{Remote, eureka::EurekaState},
    terminal::{items, print, print_error, text},
};

const BASE64_LINE_BYTES: usize = 72;

#[derive(clap::Args)]
#[command(
    after_help = "Each secret of a filter or a service is printed as ${NAME}, which `oribi apply` reads from
the environment variable NAME. Module descriptors are printed whole, with any passwords in them.
The export has no users, filters' stored data, changes to timers or launched modules. To save those
too, use `oribi backup`.

Examples:
  oribi export > gateway.toml
  oribi export --files parts > gateway.toml"
)]
pub struct Options {
    /// Write module descriptors and filters' .wasm files to this folder. The export then has their paths
    /// in place of their contents.
    #[arg(long, value_name = "FOLDER")]
    files: Option<PathBuf>,
    /// Leave out the modules and filters that no tenant has enabled and that have no instance.
    #[arg(long)]
    only_used: bool,
    #[command(flatten)]
    remote: Remote,
}

pub async fn run(Options { files, only_used, remote }: Options) -> Result<()> {
    let (client, format) = remote.open()?;
    let services: Vec<ListedService> = client.read("/_/services").await?;
    let services = Vec::from_iter(services.into_iter().map(|listed| listed.service));
    let filters: Value = client.read("/_/filters").await?;
    let mut export =
        Export { client: &client, files, variables: Variables::default(), used: BTreeSet::new() };

    let mut tenants = Map::new();
    for descriptor in client.read::<Vec<TenantDescriptor>>("/_/proxy/tenants").await? {
        let id = descriptor.id.clone();
        tenants.insert(id, tenant::describe(&mut export, descriptor, &services, &filters).await?);
    }
    let mut modules: Vec<ModuleDescriptor> = client.read("/_/proxy/modules?full=true").await?;
    modules.retain(|it| {
        !it.id.is_reserved() && services.iter().all(|own| own.name != it.id.product())
    });
    let instances = export.instances(&modules).await?;
    modules.retain(|module| !only_used || export.used.contains(module.id.as_str()));
    warn_of_passwords(&modules);
    let (descriptors, components) = export.sources(&modules, items(&filters)).await?;

    let consortia: Vec<Consortium> = client.read("/_/consortia").await?;
    let consortia = consortia.iter().map(|it| (it.id.clone(), without(json!(it), "id")));
    // The contents of descriptors and components are long, so they come last.
    let file = without_empty(json!({
        "services": Value::from_iter(services.into_iter().map(|service| export.service(service))),
        "tenants": tenants,
        "consortia": Value::from_iter(consortia),
        "instances": instances,
        "descriptors": descriptors,
        "components": components,
    }));
    let toml = toml::to_string(&file).map_err(|error| Error::Request(error.to_string()))?;
    let whole = export.variables.comment() + toml.trim_end();
    if whole.len() as u64 >= oribi_input::MAX_FILE_BYTES {
        let cause = "this is more than `oribi apply` reads from one file. Pass --files FOLDER";
        return Err(Error::Unsuccessful(cause.into()));
    }
    if format.json { format.either(&file, &[]) } else { print(&whole) }
}

struct Export<'a> {
    client: &'a Client,
    files: Option<PathBuf>,
    variables: Variables,
    /// The ids of the modules that a tenant runs, or that have an instance.
    used: BTreeSet<String>,
}

impl Export<'_> {
    fn service(&mut self, mut service: Service) -> (String, Value) {
        let name = std::mem::take(&mut service.name);
        if let Some(key) = service.tls.iter_mut().find_map(|tls| tls.key.as_mut()) {
            *key = format!("${{{}}}", self.variables.name_for(&format!("{name} tls key")));
        }
        (name, json!(service))
    }

    async fn instances(&mut self, modules: &[ModuleDescriptor]) -> Result<Value> {
        let mut instances = BTreeMap::<_, Vec<_>>::new();
        let eureka = EurekaState::read(self.client).await?;
        let is_known = |id: &&str| {
            eureka.has_module(id) || modules.iter().any(|module| module.id.as_str() == *id)
        };
        for record in self.client.read::<Vec<Value>>("/_/discovery/modules").await? {
            let module = record["srvcId"].as_str().filter(is_known);
            match (module, record["url"].as_str(), &record["descriptor"]) {
                (Some(module), Some(url), Value::Null) => {
                    instances.entry(module.to_owned()).or_default().push(url.to_owned());
                }
                _ => print_error(&format!(
                    "The instance {} is left out, since it was launched, or has no URL or no module.",
                    text(&record["instId"])
                )),
            }
        }
        instances.values_mut().for_each(|urls| urls.sort());
        self.used.extend(instances.keys().cloned());
        Ok(json!(instances))
    }

    /// Returns the `descriptors` and the `components` of the export.
    async fn sources(
        &self,
        modules: &[ModuleDescriptor],
        filters: &[Value],
    ) -> Result<(Vec<Source>, Vec<Source>)> {
        let (mut descriptors, mut components) = (Vec::new(), Vec::new());
        for module in modules {
            let id = module.id.as_str();
            let Some(filter) = filters.iter().find(|filter| filter["id"] == id) else {
                let json = format!("{:#}\n", json!(module));
                descriptors.push(match self.stem(id)? {
                    Some(stem) => Source::File(write_descriptor(&stem, &json)?),
                    None => {
                        Source::Inline(Inline { json: Some(json), signatures: None, base64: None })
                    }
                });
                continue;
            };
            let bytes = self
                .client
                .download(&format!("/_/filters/{}/component", percent_encoded(id)))
                .await?;
            let [manifest, signatures] = ["manifest", "signatures"]
                .map(|it| filter.get(it).map(|json| format!("{json:#}\n")));
            components.push(match self.stem(id)? {
                Some(stem) => Source::File(write_component(
                    &stem,
                    &ComponentFiles { wasm: bytes.into(), manifest, signatures },
                )?),
                None => {
                    let lines =
                        bytes.chunks(BASE64_LINE_BYTES).map(|it| STANDARD.encode(it) + "\n");
                    Source::Inline(Inline {
                        json: manifest,
                        signatures,
                        base64: Some(lines.collect()),
                    })
                }
            });
        }
        Ok((descriptors, components))
    }

    /// With `--files`, the path of a module's files without their extension.
    fn stem(&self, id: &str) -> Result<Option<PathBuf>> {
        let Some(folder) = &self.files else { return Ok(None) };
        fs::create_dir_all(folder).map_err(file_error(folder))?;
        Ok(Some(folder.join(percent_encoded(id).to_string())))
    }
}

fn warn_of_passwords(modules: &[ModuleDescriptor]) {
    let is_secret = |variable: &Value| {
        let name = text(&variable["name"]).to_ascii_uppercase();
        ["PASS", "SECRET", "TOKEN", "KEY"].iter().any(|word| name.contains(word))
    };
    let mut with_secret = modules
        .iter()
        .filter(|it| items(&json!(it.launch_descriptor)["env"]).iter().any(is_secret));
    if let Some(first) = with_secret.next() {
        print_error(&format!(
            "The export may hold passwords, in the launch descriptors of {} and {} more.",
            first.id,
            with_secret.count()
        ));
    }
}

fn without(mut object: Value, key: &str) -> Value {
    object.as_object_mut().map(|members| members.shift_remove(key));
    object
}

/// Removes an object's members that are null, or an empty array or object.
fn without_empty(mut object: Value) -> Value {
    let is_empty = |value: &Value| [json!(null), json!([]), json!({})].contains(value);
    object.as_object_mut().into_iter().for_each(|members| members.retain(|_, it| !is_empty(it)));
    object
}
