//! `oribi install`: enables, upgrades and disables a tenant's modules and services.

use std::time::Duration;

use http::header::LOCATION;
use serde_json::{Value, json};

use super::Remote;
use crate::{
    client::{Client, percent_encoded, tenant_path},
    error::{Error, Result},
    terminal::{items, progress_bar, text},
};

/// Many jobs end within milliseconds, so the delay between polls starts short and grows.
const FIRST_POLL_DELAY: Duration = Duration::from_millis(2);
const MAX_POLL_DELAY: Duration = Duration::from_millis(200);

#[derive(clap::Args)]
#[command(after_help = "Examples:
  oribi install ourlib mod-notes --dry-run
  oribi install ourlib mod-notes --parameters loadReference=true
  oribi install ourlib --upgrade
  oribi install ourlib --disable mod-notes")]
pub struct Options {
    /// The id of the tenant to change.
    tenant: String,
    /// The services and modules to enable, along with the modules that they require. Give a module by
    /// name (mod-notes) or with a version (mod-notes-6.0.0).
    #[arg(required_unless_present_any = ["disable", "upgrade"])]
    modules: Vec<String>,
    /// A module or service to disable, along with the modules that require it. May be repeated.
    #[arg(long, value_name = "MODULE")]
    disable: Vec<String>,
    /// Upgrade each of the tenant's modules to its newest registered version.
    #[arg(long, conflicts_with_all = ["modules", "disable"])]
    upgrade: bool,
    /// Initialize the named modules again even if they are enabled already: call their _tenant API, and
    /// announce their permissions.
    #[arg(long, requires = "modules")]
    reinstall: bool,
    /// Also delete the tenant's data in the modules that are disabled. The command may then enable nothing.
    #[arg(long, requires = "disable")]
    purge: bool,
    /// Parameters for the _tenant API, with which each module initializes the tenant, such as
    /// loadReference=true.
    #[arg(long, value_name = "KEY=VALUE,...")]
    parameters: Option<String>,
    /// Show what would be enabled, upgraded and disabled, but change nothing.
    #[arg(long)]
    dry_run: bool,
    #[command(flatten)]
    remote: Remote,
}

/// The body of an install request.
pub fn actions(enable: &[String], disable: &[String]) -> Value {
    let all = [("enable", enable), ("disable", disable)].into_iter();
    all.flat_map(|(action, ids)| ids.iter().map(move |id| json!({ "id": id, "action": action })))
        .collect()
}

pub fn parameters_query(parameters: Option<&str>) -> String {
    parameters
        .map(|list| format!("&tenantParameters={}", percent_encoded(list)))
        .unwrap_or_default()
}

pub async fn run(options: Options) -> Result<()> {
    let Options {
        tenant,
        modules,
        disable,
        upgrade,
        reinstall,
        purge,
        parameters,
        dry_run,
        remote,
    } = options;
    let (client, format) = remote.open()?;
    let (route, body) =
        if upgrade { ("upgrade", Value::Null) } else { ("install", actions(&modules, &disable)) };
    let target = format!(
        "{}/{route}?purge={purge}&reinstall={reinstall}{}",
        tenant_path(&tenant),
        parameters_query(parameters.as_deref())
    );
    if purge {
        check_only_disables(
            &client.admin("POST", &format!("{target}&simulate=true"), body.clone()).await?,
        )?;
    }
    let steps = if dry_run {
        client.admin("POST", &format!("{target}&simulate=true"), body).await?
    } else {
        run_job(&client, &target, &body).await?
    };
    format.table(
        &steps,
        &[
            ("ACTION", "/action"),
            ("MODULE", "/id"),
            ("FROM", "/from"),
            ("STAGE", "/stage"),
            ("MESSAGE", "/message"),
        ],
    )?;
    if dry_run { Ok(()) } else { check(&steps) }
}

/// As in Okapi, the admin API's `purge` also deletes the data of the modules that a plan enables or upgrades.
fn check_only_disables(steps: &Value) -> Result<()> {
    match items(steps).iter().find(|step| step["action"] == "enable") {
        Some(step) => Err(Error::Usage(format!(
            "--purge would also delete the data of {}, which this enables. Enable and purge in separate commands",
            text(&step["id"])
        ))),
        None => Ok(()),
    }
}

/// Runs an install as a job, which outlives this command, and returns its steps when it ends.
pub async fn run_job(client: &Client, target: &str, body: &Value) -> Result<Value> {
    let body = if body.is_null() { String::new() } else { body.to_string() };
    let started = client.call("POST", &format!("{target}&async=true"), &[], body.into()).await?;
    let job = started.headers.get(LOCATION).and_then(|location| location.to_str().ok());
    let job = job.ok_or_else(|| Error::Request("the gateway named no job".into()))?;
    let (bar, mut delay) = (progress_bar(0), FIRST_POLL_DELAY);
    loop {
        let mut job: Value = client.read(job).await?;
        if job["complete"] != false {
            bar.finish_and_clear();
            return Ok(job.get_mut("modules").map(Value::take).unwrap_or_default());
        }
        let steps = items(&job["modules"]);
        let unfinished: Vec<_> = steps.iter().filter(|step| step["stage"] != "done").collect();
        bar.set_length(steps.len() as u64);
        bar.set_position((steps.len() - unfinished.len()) as u64);
        bar.set_message(unfinished.first().map(|step| text(&step["id"])).unwrap_or_default());
        tokio::time::sleep(delay).await;
        delay = delay.mul_f32(1.25).min(MAX_POLL_DELAY);
    }
}

/// Returns an error for the first step of a finished job that failed or was not done.
pub fn check(steps: &Value) -> Result<()> {
    let steps = items(steps);
    let failed = steps.iter().find(|step| !step["message"].is_null());
    match failed.or(steps.iter().find(|step| step["stage"] != "done")) {
        Some(step) => Err(Error::Unsuccessful(format!(
            "the install stopped at {}: {}",
            text(&step["id"]),
            text(&step["message"])
        ))),
        None => Ok(()),
    }
}
