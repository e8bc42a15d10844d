//! `oribi bootstrap`: secures a tenant by creating its first administrator.

use oribi_catalog::SUPERTENANT;
use serde_json::{Value, json};

use crate::{
    client::{Address, tenant_path},
    error::Result,
    login::{read_password, sign_in},
    terminal::{print, printable},
};

#[derive(clap::Args)]
#[command(
    after_help = "The command prompts for the password, or reads it from the first line of stdin. For
supertenant, it then signs you in as the new administrator, as `oribi login` does.

Examples:
  oribi bootstrap admin
  oribi bootstrap --tenant ourlib librarian < password.txt"
)]
pub struct Options {
    /// The user name of the administrator to create.
    username: String,
    /// The tenant to secure, which must exist. Securing `supertenant` secures the gateway's admin API.
    #[arg(long, default_value = SUPERTENANT)]
    tenant: String,
    #[command(flatten)]
    address: Address,
}

pub async fn run(Options { username, tenant, address }: Options) -> Result<()> {
    let (anonymous, client) = (address.client_with_no_credential()?, address.client()?);
    // This call fails unless the server is Oribi's admin API, so that no other server gets the password.
    anonymous.admin("GET", "/_/proxy/health", Value::Null).await?;
    let (target, password) = (format!("{}/bootstrap", tenant_path(&tenant)), read_password(true)?);
    client.admin("POST", &target, json!({ "username": username, "password": password })).await?;

    let next = match tenant == SUPERTENANT {
        true => match sign_in(&anonymous, &tenant, &username, &password).await {
            Ok(()) => "You are signed in.".into(),
            Err(error) => format!("Sign in with `oribi login`, which has just failed: {error}"),
        },
        false => "Its users log in with POST /authn/login-with-expiry.".into(),
    };
    print(&printable(&format!("{tenant} is secured, with the administrator {username}. {next}")))
}
