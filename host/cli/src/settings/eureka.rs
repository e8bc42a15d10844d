//! The settings for FOLIO's Eureka platform: its managers, Keycloak, and its secrets.

use std::{ffi::OsStr, path::PathBuf, sync::Arc, time::Duration};

use clap::{Arg, Command, builder::TypedValueParser, error::ErrorKind, value_parser};
use oribi_control::{
    SecretStore, UrlTemplate, Vault,
    eureka::{EurekaSettings, KeycloakSettings},
};
use oribi_gateway::upstream::Endpoint;

use super::{secret::Secret, traffic::timeout};
use crate::error::{Error, Result, file_error};

#[derive(clap::Args)]
#[command(next_help_heading = "Eureka")]
pub struct Eureka {
    /// Where a module listens if it has no registered instance, such as http://{name}:8081. The other
    /// placeholders are {version}, {id} and {dashed-version}.
    #[arg(long, value_name = "TEMPLATE")]
    pub module_url: Option<UrlTemplate>,
    /// mgr-applications. With the other two managers, it says which tenants have which modules.
    #[arg(long, value_name = "URL", value_parser = Url)]
    eureka_applications: Option<Arc<Endpoint>>,
    /// mgr-tenants.
    #[arg(long, value_name = "URL", value_parser = Url)]
    eureka_tenants: Option<Arc<Endpoint>>,
    /// mgr-tenant-entitlements.
    #[arg(long, value_name = "URL", value_parser = Url)]
    eureka_entitlements: Option<Arc<Endpoint>>,
    /// The time between two readings of the managers.
    #[arg(long, value_name = "SECONDS", default_value = "5", value_parser = timeout)]
    eureka_poll: Duration,
    /// Let clients reach the managers' own routes, as they do through Kong.
    #[arg(long)]
    eureka_manager_routes: bool,

    /// Keycloak's public URL, which is what comes before /realms/ in its tokens' issuer.
    #[arg(long, value_name = "URL", value_parser = Url)]
    keycloak_url: Option<Arc<Endpoint>>,
    /// Where the gateway reaches Keycloak, which must then have a fixed host name. [default: --keycloak-url]
    #[arg(long, value_name = "URL", value_parser = Url)]
    keycloak_internal_url: Option<Arc<Endpoint>>,
    /// How long a yes from Keycloak is kept. A permission that is withdrawn lasts at most this long.
    #[arg(long, value_name = "SECONDS", default_value_t = 30, value_parser = value_parser!(u32).range(..=600))]
    keycloak_decision_seconds: u32,
    /// The client in the realm master as which the managers are read.
    #[arg(long, value_name = "ID", default_value = "folio-backend-admin-client", value_parser = name)]
    keycloak_admin_client: String,
    /// With a tenant's name before it, this is the client that owns its routes.
    #[arg(long, value_name = "TEXT", default_value = "-login-application", allow_hyphen_values = true, value_parser = name)]
    keycloak_login_client_suffix: String,
    /// The client that exchanges tokens within a consortium.
    #[arg(long, value_name = "ID", default_value = "impersonation-client", value_parser = name)]
    keycloak_impersonation_client: String,

    /// The Vault that has the tenants' secrets.
    #[arg(long, value_name = "URL", value_parser = Url)]
    vault_url: Option<Arc<Endpoint>>,
    /// A token that may read them.
    #[arg(long, value_name = "TOKEN", hide_env_values = true, value_parser = Secret::Token)]
    vault_token: Option<String>,
    /// A folder of secrets, each in a file named PREFIX_TENANT_NAME. They go before Vault's.
    #[arg(long, value_name = "FOLDER")]
    secrets_folder: Option<PathBuf>,
    /// What the keys of all secrets start with. It is Eureka's SECURE_STORE_ENV.
    #[arg(long, value_name = "PREFIX", default_value = "folio", value_parser = name)]
    secrets_prefix: String,
}

/// Parses a server's URL. An error does not quote it, since it may hold a password.
#[derive(Clone)]
struct Url;

impl TypedValueParser for Url {
    type Value = Arc<Endpoint>;

    fn parse_ref(
        &self,
        _: &Command,
        flag: Option<&Arg>,
        value: &OsStr,
    ) -> clap::error::Result<Self::Value> {
        value.to_string_lossy().trim().parse().map(Arc::new).map_err(|cause| {
            let flag = flag.and_then(Arg::get_long).unwrap_or_default();
            clap::Error::raw(ErrorKind::InvalidValue, format!("--{flag}: {cause}\n"))
        })
    }
}

fn name(text: &str) -> Result<String, &'static str> {
    let is_plain = (1..=100).contains(&text.len())
        && text.bytes().all(|it| it.is_ascii_alphanumeric() || b"-_".contains(&it));
    is_plain.then(|| text.into()).ok_or("it may have up to 100 letters, digits, `-` and `_`")
}

impl Eureka {
    pub fn managers(&self) -> Result<Option<EurekaSettings>> {
        let urls = [&self.eureka_applications, &self.eureka_tenants, &self.eureka_entitlements];
        match urls.map(Clone::clone) {
            [None, None, None] if !self.eureka_manager_routes => Ok(None),
            [Some(_), Some(_), Some(_)] if self.keycloak_url.is_none() => {
                Err(Error::Usage("Eureka's managers need --keycloak-url too".into()))
            }
            [Some(applications), Some(tenants), Some(entitlements)] => Ok(Some(EurekaSettings {
                applications,
                tenants,
                entitlements,
                poll: self.eureka_poll,
                serves_manager_routes: self.eureka_manager_routes,
            })),
            _ => Err(all_managers_are_needed()),
        }
    }

    pub fn keycloak(&self) -> Option<KeycloakSettings> {
        Some(KeycloakSettings {
            url: self.keycloak_url.clone()?,
            internal_url: self.keycloak_internal_url.clone(),
            admin_client: self.keycloak_admin_client.clone(),
            login_client_suffix: self.keycloak_login_client_suffix.clone(),
            impersonation_client: self.keycloak_impersonation_client.clone(),
            decision_seconds: self.keycloak_decision_seconds,
        })
    }

    pub fn secrets(&self) -> Result<SecretStore> {
        let vault = match (&self.vault_url, &self.vault_token) {
            (Some(url), Some(token)) => Some(Vault { url: url.clone(), token: token.clone() }),
            (Some(_), None) => {
                return Err(Error::Usage("--vault-url needs a token, in ORIBI_VAULT_TOKEN".into()));
            }
            (None, _) => None,
        };
        if let Some(folder) = self.secrets_folder.as_ref().filter(|folder| !folder.is_dir()) {
            return Err(file_error(folder)("--secrets-folder names no folder"));
        }
        Ok(SecretStore {
            prefix: self.secrets_prefix.clone(),
            folder: self.secrets_folder.clone(),
            vault,
        })
    }
}

pub fn all_managers_are_needed() -> Error {
    Error::Usage(
        "Eureka needs all of --eureka-applications, --eureka-tenants and --eureka-entitlements"
            .into(),
    )
}
