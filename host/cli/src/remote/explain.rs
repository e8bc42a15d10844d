//! `oribi explain`: asks the gateway for a dry run of a request, and prints what happened at each stage.

use serde_json::{Map, Value, json};

use super::{
    Remote,
    case::{self, Case},
};
use crate::{
    error::{Error, Result},
    terminal::{items, joined, print, table, text},
};

#[derive(clap::Args)]
#[command(
    after_help = "The command exits with 1 if the request would be refused, except with --case.

Examples:
  oribi explain --tenant ourlib --user joe /notes
  oribi explain -X DELETE -H 'Host: lib.example.org' /notes/7"
)]
pub struct Options {
    /// The request's path, with its query if it has one.
    path: String,
    /// The request's HTTP method.
    #[arg(long, short = 'X', default_value = "GET")]
    method: String,
    /// The tenant to send the request to, in the header X-Okapi-Tenant.
    #[arg(long)]
    tenant: Option<String>,
    /// Make the request as this user of --tenant, given by name or id.
    #[arg(long, requires = "tenant")]
    user: Option<String>,
    /// Make the request with this access token, in place of --user.
    #[arg(long, conflicts_with = "user")]
    token: Option<String>,
    /// A header to add to the request. May be repeated.
    #[arg(long, short = 'H', value_name = "NAME: VALUE")]
    header: Vec<String>,
    /// Print the request as a test case for `oribi filter test`, without its credentials.
    #[arg(long, conflicts_with = "json")]
    case: bool,
    #[command(flatten)]
    remote: Remote,
}

pub async fn run(options: Options) -> Result<()> {
    let Options { path, method, tenant, user, token, header, case, remote } = options;
    let pair = |line: &String| {
        line.split_once(':').map(|(name, value)| (name.into(), value.trim().into()))
    };
    let headers: Option<Map<_, _>> = header.iter().map(pair).collect();
    let headers = headers.ok_or_else(|| Error::Usage("a header is written NAME: VALUE".into()))?;
    let (client, format) = remote.open()?;
    let question = json!({ "path": path, "method": method, "tenant": tenant, "user": user, "token": token, "headers": headers });
    let explanation = client.admin("POST", "/_/explain", question).await?;
    if case {
        return print(&as_case(&method, &explanation)?);
    }
    format.either(&explanation, &lines(&explanation))?;
    match explanation["outcome"]["status"].as_u64() {
        Some(status @ 400..) => Err(Error::Unsuccessful(format!("the request would get {status}"))),
        _ => Ok(()),
    }
}

fn as_case(method: &str, explanation: &Value) -> Result<String> {
    let (outcome, caller) = (&explanation["outcome"], &explanation["caller"]);
    let case = Case {
        tenant: outcome["tenant"].as_str().unwrap_or_default(),
        method,
        path: outcome["path"].as_str().unwrap_or_default(),
        details: &explanation["details"],
        time_ms: None,
        peer: &Value::Null,
        caller: case::caller(&caller["subject"], &caller["userId"], &caller["carries"]),
        status: outcome["status"].as_u64(),
    };
    case.to_toml()
}

fn route(route: &Value) -> String {
    format!(
        "{} {} of {}",
        joined(&route["methods"], ","),
        text(&route["pattern"]),
        text(&route["module"])
    )
}

fn permission(permission: &Value) -> String {
    let (through, sets) = (joined(&permission["through"], " > "), text(&permission["givenBy"]));
    let status = match permission["held"] == true {
        true if items(&permission["through"]).len() < 2 => "held".into(),
        true => format!("held through {through}"),
        false if sets.is_empty() => "missing".into(),
        false => format!("missing. These sets give it: {sets}"),
    };
    format!("{} is {status}", text(&permission["name"]))
}

fn switch(switch: &Value) -> String {
    let [from, to, edge, reason] = ["from", "to", "edge", "reason"].map(|name| text(&switch[name]));
    let verdict = if switch["allowed"] == true {
        format!("allowed by the edge {edge}")
    } else {
        format!("refused: {reason}")
    };
    format!("from {from} to {to}, {verdict}")
}

fn outcome(outcome: &Value) -> String {
    match &outcome["status"] {
        Value::Null => format!("reaches the handler in {}", text(&outcome["tenant"])),
        status => format!("{status} {}", text(&outcome["message"])),
    }
}

fn lines(explanation: &Value) -> Vec<String> {
    let mut lines = Vec::new();
    let mut section = |label: &str, name: &str, describe: fn(&Value) -> String| {
        let parts = match &explanation[name] {
            Value::Null => &[],
            Value::Array(parts) => parts.as_slice(),
            part => std::slice::from_ref(part),
        };
        lines.extend(parts.iter().map(|part| format!("{label:13}{}", describe(part))));
    };
    section("Tenant", "tenant", |tenant| {
        format!("{}, found by {}", text(&tenant["id"]), text(&tenant["foundBy"]))
    });
    section("Caller", "caller", |caller| {
        let mut names = ["subject", "userId"].into_iter().map(|name| text(&caller[name]));
        names.find(|name| !name.is_empty()).unwrap_or("anonymous".into())
    });
    section("Switch", "switch", switch);
    section("Route", "route", route);
    section("Permission", "permissions", permission);
    section("Near miss", "nearMisses", route);
    section("Not enabled", "notEnabled", route);
    section("Note", "notes", text);
    section("Outcome", "outcome", outcome);
    if !items(&explanation["filters"]).is_empty() {
        let columns = [
            ("HOOK", "/hook"),
            ("FILTER", "/filter"),
            ("TENANT", "/tenant"),
            ("MICROSECONDS", "/microseconds"),
            ("DECISION", "/decision"),
        ];
        lines.extend([String::new(), table(&explanation["filters"], &columns)]);
    }
    lines
}
