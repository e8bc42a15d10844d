//! `oribi bootstrap`.

use std::io::{self, BufRead, IsTerminal, Read, Write};

use oribi_catalog::SUPERTENANT;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::json;

use crate::{
    client::Client,
    error::{Error, Result},
};

/// More than the gateway takes, so that it refuses a long password and none is cut short.
const MAX_INPUT_BYTES: u64 = 4096;

#[derive(clap::Args)]
#[command(after_help = "The password is asked for, or read from the first line of stdin.

Examples:
  oribi bootstrap admin
  oribi bootstrap --tenant ourlib librarian < password.txt")]
pub struct Options {
    /// The administrator's user name.
    username: String,
    /// The tenant to secure. It must exist.
    #[arg(long, default_value = SUPERTENANT)]
    tenant: String,
    /// The running gateway.
    #[arg(long, env = "ORIBI_URL", default_value = "http://127.0.0.1:9130")]
    url: String,
    /// The admin token, or an administrator's token, if the admin API is closed.
    #[arg(long, value_name = "TOKEN", env = "ORIBI_ADMIN_TOKEN", hide_env_values = true)]
    admin_token: Option<String>,
}

pub async fn run(options: Options) -> Result<()> {
    let Options { username, tenant, url, admin_token } = options;
    let client = Client::new(&url, admin_token)?;
    let target =
        format!("/_/proxy/tenants/{}/bootstrap", utf8_percent_encode(&tenant, NON_ALPHANUMERIC));
    client.admin("POST", &target, json!({ "username": username, "password": password()? })).await?;
    let next = format!("Log in with POST {client}/authn/login-with-expiry");
    Ok(writeln!(io::stdout(), "{tenant} is secured, with the administrator {username}. {next}")?)
}

fn password() -> Result<String> {
    if !io::stdin().is_terminal() {
        let line = io::stdin().lock().take(MAX_INPUT_BYTES).lines().next().transpose()?;
        return Ok(line.unwrap_or_default().trim_start_matches('\u{feff}').into());
    }
    let password = rpassword::prompt_password("Password: ")?;
    if password != rpassword::prompt_password("The same again: ")? {
        return Err(Error::Usage("the two passwords differ".into()));
    }
    Ok(password)
}
