//! `oribi service`: lists, adds and removes HTTP services.

use std::path::{Path, PathBuf};

use oribi_catalog::Service;
use serde_json::{Value, json};

use super::{Remote, install};
use crate::{
    client::{Client, percent_encoded, tenant_path},
    error::{Error, Result, file_error},
    terminal::items,
};

#[derive(clap::Args)]
#[command(
    after_help = "To require permissions on a service's routes, use `oribi apply` or the web console.

Examples:
  oribi service add wiki http://127.0.0.1:3000 --tenant ourlib
  oribi service add git http://127.0.0.1:3001 --path '/git/*' --strip-prefix /git
  oribi service add pets https://pets.internal --openapi pets.yaml --tls-roots ca.pem
  oribi service list"
)]
pub struct Options {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    remote: Remote,
}

#[derive(clap::Subcommand)]
enum Command {
    /// List the services, and the tenants that have enabled each.
    List,
    /// Register an HTTP service as a backend of the gateway.
    Add(Box<Add>),
    /// Remove a service. First disable it for each tenant, with `oribi install TENANT --disable NAME`.
    Remove {
        /// The name of the service to remove.
        name: String,
    },
}

#[derive(clap::Args)]
struct Add {
    /// A name for the service, by which other commands refer to it.
    name: String,
    /// The URL of each instance of the service. Requests are balanced among them.
    #[arg(required = true, value_name = "URL")]
    urls: Vec<String>,
    /// Also enable the service for this tenant. May be repeated.
    #[arg(long)]
    tenant: Vec<String>,
    /// A pattern of the paths to route to the service, such as '/wiki/*'. May be repeated.
    /// [default: every path]
    #[arg(long, value_name = "PATTERN")]
    path: Vec<String>,
    /// A prefix to remove from a request's path before it is sent to the service, such as /wiki.
    #[arg(long, value_name = "PREFIX", requires = "path")]
    strip_prefix: Option<String>,
    /// An OpenAPI document, in JSON or YAML, whose operations become the service's routes.
    #[arg(long, value_name = "FILE")]
    openapi: Option<PathBuf>,
    /// The version of HTTP that the service speaks. gRPC needs http2. [default: http1]
    #[arg(long, value_parser = ["http1", "http2"])]
    protocol: Option<String>,
    /// Send the service the host of its own URL in the Host header, and not the host that the client
    /// sent.
    #[arg(long)]
    no_preserve_host: bool,
    /// A web origin whose pages may call the service (CORS). May be repeated.
    #[arg(long, value_name = "ORIGIN")]
    cors_origin: Vec<String>,
    /// A PEM file of root certificates with which to verify the service, in place of the system's.
    #[arg(long, value_name = "FILE")]
    tls_roots: Option<PathBuf>,
    /// A PEM file with the client certificate that the gateway presents to the service (mutual TLS).
    #[arg(long, value_name = "FILE", requires = "tls_key")]
    tls_cert: Option<PathBuf>,
    /// A PEM file with the private key of the certificate in --tls-cert.
    #[arg(long, value_name = "FILE", requires = "tls_cert")]
    tls_key: Option<PathBuf>,
    /// How long the service may take to start a response. [default: the gateway's --upstream-timeout]
    #[arg(long, value_name = "SECONDS")]
    timeout: Option<u32>,
    /// If a service of this name exists, replace it and all of its settings.
    #[arg(long)]
    replace: bool,
}

pub fn service_path(name: &str) -> String {
    format!("/_/services/{}", percent_encoded(name))
}

/// The text of a file, in whichever Unicode encoding it was saved.
pub fn read_text(file: &Path) -> Result<String> {
    oribi_input::read_bytes(file)
        .and_then(|bytes| oribi_input::decode(&bytes))
        .map_err(file_error(file))
}

pub async fn run(Options { command, remote }: Options) -> Result<()> {
    let (client, format) = remote.open()?;
    match command {
        Command::List => {
            let services: Value = client.read("/_/services").await?;
            let summary = |service: &Value| {
                let paths = match items(&service["routes"]) {
                    [] => json!("/*"),
                    few if few.len() <= 3 => {
                        few.iter().map(|route| route["path"].clone()).collect()
                    }
                    many => json!(format!("{} routes", many.len())),
                };
                json!([service["name"], service["urls"], paths, service["tenants"]])
            };
            let rows =
                if format.json { services } else { items(&services).iter().map(summary).collect() };
            format.table(
                &rows,
                &[("SERVICE", "/0"), ("URLS", "/1"), ("PATHS", "/2"), ("TENANTS", "/3")],
            )
        }
        Command::Add(options) => {
            let added = options.perform(&client).await?;
            let (name, tenants) = (&options.name, options.tenant.join(", "));
            let sentence = match tenants.is_empty() {
                true if options.replace => {
                    format!("Saved the service {name}. The tenants that had it still do.")
                }
                true => {
                    format!("Added the service {name}. `oribi install TENANT {name}` enables it.")
                }
                false => format!("Added the service {name}, and enabled it for {tenants}."),
            };
            format.sentence(&added, sentence)
        }
        Command::Remove { name } => {
            client.admin("DELETE", &service_path(&name), Value::Null).await?;
            format.sentence(&json!({ "name": name }), format!("Removed the service {name}."))
        }
    }
}

impl Add {
    fn service(&self) -> Result<Service> {
        let read = |file: &Option<PathBuf>| file.as_deref().map(read_text).transpose();
        let route = |path| json!({ "path": path, "stripPrefix": self.strip_prefix });
        let tls = [read(&self.tls_roots)?, read(&self.tls_cert)?, read(&self.tls_key)?];
        let service = json!({
            "name": self.name,
            "urls": self.urls,
            "routes": self.path.first().map(|_| Value::from_iter(self.path.iter().map(route))),
            "openapi": read(&self.openapi)?,
            "protocol": self.protocol,
            "preserveHost": self.no_preserve_host.then_some(false),
            "cors": self.cors_origin.first().map(|_| json!({ "origins": self.cors_origin })),
            "tls": tls.iter().any(Option::is_some)
                .then(|| json!({ "roots": tls[0], "certificate": tls[1], "key": tls[2] })),
            "timeout": self.timeout,
        });
        let service: Service =
            oribi_input::from_value(&service).map_err(|error| Error::Usage(error.to_string()))?;
        service.checked().map_err(|error| Error::Usage(error.to_string()))
    }

    /// Registers the service and enables it for the tenants. If that fails for one tenant, a service that
    /// was new is disabled and removed again.
    async fn perform(&self, client: &Client) -> Result<Value> {
        let (service, path) = (self.service()?, service_path(&self.name));
        let is_new = client.read_optional::<Value>(&path).await?.is_none();
        if !is_new && !self.replace {
            let name = &self.name;
            return Err(Error::Unsuccessful(format!("there is a service {name}. See --replace")));
        }
        for tenant in &self.tenant {
            let found = client.read_optional::<Value>(&tenant_path(tenant)).await?;
            found
                .ok_or_else(|| Error::NotFound(format!("--tenant: there is no tenant {tenant}")))?;
        }
        let added = client.admin("PUT", &path, json!(service)).await?;
        let (name, mut enabled_for) = ([self.name.clone()], Vec::new());
        for tenant in &self.tenant {
            let target = format!("{}/install", tenant_path(tenant));
            if let Err(error) = client.admin("POST", &target, install::actions(&name, &[])).await {
                for target in enabled_for.iter().map(String::as_str).filter(|_| is_new) {
                    client.admin("POST", target, install::actions(&[], &name)).await?;
                }
                if is_new {
                    client.admin("DELETE", &path, Value::Null).await?;
                }
                return Err(error);
            }
            enabled_for.push(target);
        }
        Ok(added)
    }
}
