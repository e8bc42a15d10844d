//! The demo's walk-through: sends example requests, and prints and explains the result of each.

use std::{
    io::{Write, stdout},
    time::Duration,
};

use http::request::Parts;
use oribi_gateway::telemetry::access_log::AccessLog;
use oribi_sandbox::Keys;
use serde_json::{Value, json};

use super::{
    modules::Modules,
    setup::{PASSWORD, TENANT},
};
use crate::{
    client::{Client, Response},
    error::{Error, Result},
};

/// How long to wait for the access log, whose lines are written after their responses are sent.
const LOG_DELAY: Duration = Duration::from_millis(200);

struct Step<'a> {
    title: &'a str,
    path: &'a str,
    token: Option<&'a str>,
    status: u16,
    /// Text that the response's body must contain.
    expected_text: &'a str,
    why: &'a str,
}

async fn log_in(client: &Client, username: &str) -> Result<String> {
    let body = json!({ "username": username, "password": PASSWORD });
    let answer = client.json("POST", "/authn/login", &[("x-okapi-tenant", TENANT)], body).await?;
    Ok(answer["okapiToken"].as_str().unwrap_or_default().into())
}

pub async fn run(
    client: &Client,
    modules: &Modules,
    keys: &Keys,
    access_log: &AccessLog,
) -> Result<()> {
    let (joe, ann) = (log_in(client, "joe").await?, log_in(client, "ann").await?);
    let forged = Keys::from_secret("a guess").sign(&keys.open(&joe).unwrap_or_default());
    let steps = [
        Step {
            title: "Anyone may ask the date",
            path: "/ourlib/date",
            token: None,
            status: 200,
            expected_text: "-",
            why: "oribi-tenant named the tenant from the prefix, and took it off. The route needs no permission.",
        },
        Step {
            title: "joe, of the staff, asks for the message of the day",
            path: "/motd",
            token: Some(&joe),
            status: 200,
            expected_text: "Staff meeting",
            why: "oribi-auth looked joe up, and gave motd a token with db.motd.read. db got that token cleaned.",
        },
        Step {
            title: "ann, a patron, asks too",
            path: "/motd",
            token: Some(&ann),
            status: 200,
            expected_text: "Welcome",
            why: "She holds the required motd.show but not the desired motd.staff, so motd chose the other message.",
        },
        Step {
            title: "joe goes straight to the database",
            path: "/db/motd",
            token: Some(&joe),
            status: 403,
            expected_text: "db.motd.read",
            why: "That permission is the motd module's, not joe's.",
        },
        Step {
            title: "An anonymous caller asks for the message",
            path: "/ourlib/motd",
            token: None,
            status: 400,
            expected_text: "Token missing",
            why: "With no token there are no permissions. FOLIO's clients take this answer as the cue to log in.",
        },
        Step {
            title: "Someone forges joe's token",
            path: "/motd",
            token: Some(&forged),
            status: 401,
            expected_text: "Invalid token",
            why: "The signature is not the gateway's, so no backend heard of it.",
        },
        Step {
            title: "joe asks for notes, which only the consortium's central tenant has",
            path: "/notes",
            token: Some(&joe),
            status: 200,
            expected_text: "kept in union",
            why: "oribi-tenant proposed the move. An edge covers the path, and gives notes.get to holders of motd.staff.",
        },
        Step {
            title: "ann asks for the notes too",
            path: "/notes",
            token: Some(&ann),
            status: 403,
            expected_text: "no shadow user in union",
            why: "The filter proposed the same move, and the host refused it. Both switches are logged on stderr.",
        },
        Step {
            title: "A viewer asks the museum for a restricted image",
            path: "/iiif/museum/1/restricted/full/max/0/default.png",
            token: None,
            status: 401,
            expected_text: "restricted",
            why: "The path named the tenant. oribi-iiif found a rule for the image, and no session.",
        },
    ];

    let mut out = stdout();
    writeln!(
        out,
        "Oribi is on {client}. joe and ann have logged in to {TENANT}, with the password {PASSWORD}."
    )?;
    modules.take_calls();
    for (number, step) in (1..).zip(&steps) {
        let headers: Vec<_> = step
            .token
            .into_iter()
            .flat_map(|token| [("x-okapi-tenant", TENANT), ("x-okapi-token", token)])
            .collect();
        let Response { status, text: answer, .. } =
            client.send("GET", step.path, &headers, Default::default()).await?;
        writeln!(
            out,
            "\n{number}. {}\n   GET {} -> {status} {}",
            step.title,
            step.path,
            answer.trim_end()
        )?;
        for call in modules.take_calls() {
            writeln!(out, "     backend got {}", describe(&call, keys))?;
        }
        writeln!(out, "   {}", step.why)?;
        if status != step.status || !answer.contains(step.expected_text) {
            return Err(Error::Demo(format!(
                "step {number} should have got {} with {:?}",
                step.status, step.expected_text
            )));
        }
    }

    tokio::time::sleep(LOG_DELAY).await;
    let lines = String::from_utf8_lossy(&access_log.take_lines()).into_owned();
    let last = lines.lines().last().ok_or_else(|| Error::Demo("oribi-log wrote nothing".into()))?;
    writeln!(
        out,
        "\noribi-log wrote {} lines, nested and refused requests included. The last:\n   {last}",
        lines.lines().count()
    )?;
    writeln!(out, "\nTry these:\n\n  curl {client}/ourlib/date")?;
    let login = json!({ "username": "joe", "password": PASSWORD });
    writeln!(out, "  curl {client}/ourlib/authn/login --json '{login}'")?;
    for token in [joe, ann] {
        writeln!(
            out,
            "  curl {client}/motd -H 'X-Okapi-Tenant: {TENANT}' -H 'X-Okapi-Token: {token}'"
        )?;
    }
    writeln!(out, "  curl {client}/_/proxy/tenants/{TENANT}/filters")?;
    writeln!(out, "\nOr log in to see the image, in a browser: {client}/museum/viewer")?;
    Ok(writeln!(out, "The console is at {client}/_/console\n")?)
}

/// Describes a request that a backend received: its path, and the claims in its token.
fn describe(call: &Parts, keys: &Keys) -> String {
    let claims =
        call.headers.get("x-okapi-token").and_then(|token| keys.open(token.to_str().ok()?));
    let claims: Value =
        claims.and_then(|claims| serde_json::from_str(&claims).ok()).unwrap_or_default();
    let caller = claims["sub"]
        .as_str()
        .filter(|name| !name.starts_with("UNDEFINED_USER__"))
        .unwrap_or("nobody");
    let module_permission = claims["extra_permissions"][0]
        .as_str()
        .map(|name| format!(", with the module permission {name}"))
        .unwrap_or_default();
    let origin = claims["oribi_origin"]["tenant"].as_str().zip(claims["tenant"].as_str());
    let origin =
        origin.map(|(home, tenant)| format!(" of {home}, in {tenant}")).unwrap_or_default();
    format!("{} as {caller}{origin}{module_permission}", call.uri.path())
}
