//! The walk-through: real requests, what came of each, and why.

use std::{
    io::{Write, stdout},
    time::Duration,
};

use http::request::Parts;
use oribi_sandbox::{Clock, Keys, SystemClock};
use serde_json::{Value, json};

use super::{
    TENANT,
    client::Client,
    modules::{ANN, JOE, Modules, User},
};
use crate::{
    error::{Error, Result},
    output::Output,
};

const TOKEN_SECONDS: u64 = 24 * 60 * 60;
/// Lines are written after their responses have left.
const LOG_DELAY: Duration = Duration::from_millis(200);

struct Step<'a> {
    title: &'a str,
    path: &'a str,
    token: Option<&'a str>,
    status: u16,
    /// Part of the answer.
    says: &'a str,
    why: &'a str,
}

fn token(keys: &Keys, user: &User) -> Result<String> {
    let now = SystemClock.now_ms() / 1000;
    let claims = json!({
        "type": "access",
        "sub": user.name,
        "user_id": user.id,
        "tenant": TENANT,
        "iat": now,
        "exp": now + TOKEN_SECONDS,
    });
    keys.sign(&claims.to_string()).map_err(|error| Error::Demo(error.message))
}

pub async fn walk(client: &Client, modules: &Modules, keys: &Keys, output: &Output) -> Result<()> {
    let (joe, ann, forged) =
        (token(keys, &JOE)?, token(keys, &ANN)?, token(&Keys::from_secret("a guess"), &JOE)?);
    let steps = [
        Step {
            title: "Anyone may ask the date",
            path: "/ourlib/date",
            token: None,
            status: 200,
            says: "-",
            why: "oribi-tenant named the tenant from the prefix, and took it off. The route needs no permission.",
        },
        Step {
            title: "joe, of the staff, asks for the message of the day",
            path: "/motd",
            token: Some(&joe),
            status: 200,
            says: "Staff meeting",
            why: "oribi-auth looked joe up, and lent motd a token with db.motd.read. db got that token cleaned.",
        },
        Step {
            title: "ann, a patron, asks too",
            path: "/motd",
            token: Some(&ann),
            status: 200,
            says: "Welcome",
            why: "She holds the required motd.show but not the desired motd.staff, so motd chose the other message.",
        },
        Step {
            title: "joe goes straight to the database",
            path: "/db/motd",
            token: Some(&joe),
            status: 403,
            says: "db.motd.read",
            why: "That permission is the motd module's, not joe's.",
        },
        Step {
            title: "A stranger asks for the message",
            path: "/ourlib/motd",
            token: None,
            status: 400,
            says: "Token missing",
            why: "With no token there are no permissions. FOLIO's clients take this answer as the cue to log in.",
        },
        Step {
            title: "Someone forges joe's token",
            path: "/motd",
            token: Some(&forged),
            status: 401,
            says: "Invalid token",
            why: "The signature is not the gateway's, so no backend heard of it.",
        },
    ];

    let mut out = stdout();
    writeln!(
        out,
        "Oribi is on {client}, with the tenant {TENANT}, four HTTP modules and three Wasm filters."
    )?;
    modules.take_calls();
    for (number, step) in (1..).zip(&steps) {
        let headers: Vec<_> = step
            .token
            .into_iter()
            .flat_map(|token| [("x-okapi-tenant", TENANT), ("x-okapi-token", token)])
            .collect();
        let (status, answer) = client.send("GET", step.path, &headers, String::new()).await?;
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
        if status != step.status || !answer.contains(step.says) {
            return Err(Error::Demo(format!(
                "step {number} should have got {} with {:?}",
                step.status, step.says
            )));
        }
    }

    tokio::time::sleep(LOG_DELAY).await;
    let lines = output.take_lines();
    let last = lines.lines().last().ok_or_else(|| Error::Demo("oribi-log wrote nothing".into()))?;
    writeln!(
        out,
        "\noribi-log wrote {} lines, nested and refused requests included. The last:\n   {last}",
        lines.lines().count()
    )?;
    writeln!(out, "\nTry these:\n\n  curl {client}/ourlib/date")?;
    for token in [joe, ann] {
        writeln!(
            out,
            "  curl {client}/motd -H 'X-Okapi-Tenant: {TENANT}' -H 'X-Okapi-Token: {token}'"
        )?;
    }
    Ok(writeln!(out, "  curl {client}/_/proxy/tenants/{TENANT}/filters\n")?)
}

/// A backend's request: its path, and what its token really says.
fn describe(call: &Parts, keys: &Keys) -> String {
    let claims =
        call.headers.get("x-okapi-token").and_then(|token| keys.open(token.to_str().ok()?));
    let claims: Value =
        claims.and_then(|claims| serde_json::from_str(&claims).ok()).unwrap_or_default();
    let caller = claims["sub"]
        .as_str()
        .filter(|name| !name.starts_with("UNDEFINED_USER__"))
        .unwrap_or("nobody");
    let lent = claims["extra_permissions"][0]
        .as_str()
        .map(|name| format!(", lent {name}"))
        .unwrap_or_default();
    format!("{} as {caller}{lent}", call.uri.path())
}
