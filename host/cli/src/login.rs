//! `oribi login` and `oribi logout`: start and end the session that the other commands use.

use std::io::{self, BufRead, IsTerminal, Read};

use bytes::Bytes;
use oribi_catalog::SUPERTENANT;
use serde_json::{Value, json};

use crate::{
    client::{Address, Client},
    error::{Error, Result},
    session::{self, Session, SessionFile},
    terminal::{print, printable},
};

/// The most that is read as a password. It exceeds the gateway's limit, so that the gateway refuses an
/// overlong password and never receives a truncated one as valid.
const MAX_INPUT_BYTES: u64 = 4096;

#[derive(clap::Args)]
#[command(
    after_help = "The command prompts for the password, or reads it from the first line of stdin.
The session is kept in ~/.config/oribi. Other commands use it unless they are given an admin token.

Examples:
  oribi login admin
  oribi login --url https://gateway.example.org admin < password.txt"
)]
pub struct Options {
    /// The administrator's user name.
    username: String,
    /// The tenant that the user belongs to: `supertenant`, or one of the gateway's --admin-tenants.
    #[arg(long, default_value = SUPERTENANT)]
    tenant: String,
    #[command(flatten)]
    address: Address,
}

pub async fn run(Options { username, tenant, address }: Options) -> Result<()> {
    let client = address.client_with_no_credential()?;
    // This call fails unless the server is Oribi's admin API, so that no other server gets the password.
    client.admin("GET", "/_/proxy/health", Value::Null).await?;
    sign_in(&client, &tenant, &username, &read_password(false)?).await?;
    print(&printable(&format!("You are signed in to {client} as {username}.")))
}

/// Logs in and stores the session. `client` must have no credential of its own, since an old token could
/// get the login refused.
pub async fn sign_in(client: &Client, tenant: &str, username: &str, password: &str) -> Result<()> {
    let file = SessionFile::lock()?;
    let body = json!({ "username": username, "password": password }).to_string();
    let target = session::authn_path(tenant, "login-with-expiry");
    let headers = [("content-type", "application/json")];
    let response = client.send("POST", &target, &headers, body.into()).await?;
    let cause = match (Session::from_response(tenant, username, &response), response.status) {
        (Some(session), _) => return file.put(&client.to_string(), Some(&session)),
        (None, 401 | 422) => {
            "the user name or the password is wrong, or the account is blocked".into()
        }
        (None, 404) => format!("{tenant} has no login. `oribi bootstrap` gives it one"),
        (None, _) => return Err(client.refusal("POST", &target, response)),
    };
    Err(Error::Login(cause))
}

pub async fn log_out(address: Address) -> Result<()> {
    let client = address.client_with_no_credential()?;
    let url = client.to_string();
    let Some(session) = session::stored(&url)? else {
        return print(&format!("You were not signed in to {url}."));
    };
    let (target, cookie) =
        (session::authn_path(&session.tenant, "logout"), session.refresh_cookie());
    let response = client.send("POST", &target, &[("cookie", &cookie)], Bytes::new()).await;
    SessionFile::lock()?.put(&url, None)?;
    match response {
        // These refusals mean that the session had ended already.
        Ok(response) if matches!(response.status, 200..300 | 401 | 422) => {
            print(&format!("You are signed out of {url}."))
        }
        _ => Err(Error::Unreachable(format!(
            "the session is deleted here, but {url} could not be told to end it"
        ))),
    }
}

/// Prompts for a password, twice if it is a new one. With no terminal, reads the first line of stdin.
pub fn read_password(is_new: bool) -> Result<String> {
    if !io::stdin().is_terminal() {
        let line = io::stdin().lock().take(MAX_INPUT_BYTES).lines().next().transpose()?;
        return Ok(line.unwrap_or_default().trim_start_matches('\u{feff}').into());
    }
    let password = rpassword::prompt_password("Password: ")?;
    if is_new && password != rpassword::prompt_password("The same again: ")? {
        return Err(Error::Usage("the two passwords differ".into()));
    }
    Ok(password)
}
