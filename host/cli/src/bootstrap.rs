//! `oribi bootstrap`.

use std::io::{self, BufRead, IsTerminal, Read, Write};

use oribi_catalog::SUPERTENANT;
use serde_json::json;

use crate::{
    client::{Address, tenant_path},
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
    #[command(flatten)]
    address: Address,
}

pub async fn run(Options { username, tenant, address }: Options) -> Result<()> {
    let (client, target) = (address.client()?, format!("{}/bootstrap", tenant_path(&tenant)));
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
