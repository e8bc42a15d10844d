//! `oribi routes`, which lists a tenant's routes, and `oribi tail`, which follows its requests.

use std::time::Duration;

use chrono::DateTime;
use oribi_catalog::SUPERTENANT;
use oribi_control::{PROXY_NAME, TenantDescriptor};
use serde_json::Value;

use super::{
    Remote,
    case::{self, Case},
};
use crate::{
    client::{Client, percent_encoded, tenant_path},
    error::{Error, Result},
    terminal::{items, print, print_error, text},
};

const POLL_INTERVAL: Duration = Duration::from_millis(200);

#[derive(clap::Args)]
pub struct Options {
    /// The tenant's id. [default: the tenant `default`, or else the only one]
    tenant: Option<String>,
    /// The tenant's id, as a flag in place of the argument.
    #[arg(long = "tenant", value_name = "TENANT", conflicts_with = "tenant")]
    tenant_flag: Option<String>,
    #[command(flatten)]
    remote: Remote,
}

#[derive(clap::Args)]
pub struct TailOptions {
    /// Print each request as a test case for `oribi filter test`, without credentials and bodies.
    #[arg(long, conflicts_with = "json")]
    case: bool,
    #[command(flatten)]
    traffic: Options,
}

async fn chosen_tenant(client: &Client, named: Option<String>) -> Result<String> {
    if let Some(id) = named {
        return Ok(id);
    }
    let tenants: Vec<TenantDescriptor> = client.read("/_/proxy/tenants").await?;
    let ids = Vec::from_iter(tenants.iter().map(|it| &*it.id).filter(|id| *id != SUPERTENANT));
    match ids[..] {
        _ if ids.contains(&PROXY_NAME) => Ok(PROXY_NAME.into()),
        [] => Ok(SUPERTENANT.into()),
        [only] => Ok(only.into()),
        [first, ..] => Err(Error::Usage(format!("name a tenant, such as {first}"))),
    }
}

pub async fn routes(Options { tenant, tenant_flag, remote }: Options) -> Result<()> {
    let (client, format) = remote.open()?;
    let path = tenant_path(&chosen_tenant(&client, tenant.or(tenant_flag)).await?);
    let columns = [
        ("METHODS", "/methods"),
        ("PATH", "/pattern"),
        ("TO", "/to"),
        ("STRIPS", "/stripPrefix"),
        ("PERMISSIONS", "/permissions"),
    ];
    format.table(&client.read(&format!("{path}/routes")).await?, &columns)
}

/// Prints the latest requests, and then each new one until it is stopped.
pub async fn tail(TailOptions { case, traffic }: TailOptions) -> Result<()> {
    let (client, format) = traffic.remote.open()?;
    let tenant = chosen_tenant(&client, traffic.tenant.or(traffic.tenant_flag)).await?;
    let (path, mut cursor) = (tenant_path(&tenant), String::new());
    loop {
        let page: Value = client
            .read(&format!("{path}/requests?details={case}&after={}", percent_encoded(&cursor)))
            .await?;
        if let Some(missed @ 1..) = page["missed"].as_u64() {
            print_error(&format!("{missed} requests are left out, since they came too quickly"));
        }
        for request in items(&page["requests"]) {
            print(&match (case, format.json) {
                (true, _) => as_case(&tenant, request)?,
                (false, true) => request.to_string(),
                (false, false) => line(request),
            })?;
        }
        cursor = text(&page["cursor"]);
        tokio::time::sleep(POLL_INTERVAL).await;
    }
}

fn as_case(tenant: &str, request: &Value) -> Result<String> {
    let case = Case {
        tenant,
        method: request["method"].as_str().unwrap_or_default(),
        path: request["path"].as_str().unwrap_or_default(),
        details: &request["details"],
        time_ms: request["timeMs"].as_u64(),
        peer: &request["peer"],
        caller: case::caller(&request["user"], &Value::Null, &Value::Null),
        status: request["status"].as_u64(),
    };
    case.to_toml()
}

fn line(request: &Value) -> String {
    let time = request["timeMs"].as_i64().and_then(DateTime::from_timestamp_millis);
    let time = time.unwrap_or_default().format("%H:%M:%S%.3fZ");
    let milliseconds = request["durationUs"].as_f64().unwrap_or_default() / 1000.0;
    let [status, method, path, module, user] = ["status", "method", "path", "module", "user"]
        .map(|name| Some(text(&request[name])).filter(|it| !it.is_empty()).unwrap_or("-".into()));
    format!("{time}  {status}  {milliseconds:>8.1} ms  {method} {path}  {module}  {user}")
}
