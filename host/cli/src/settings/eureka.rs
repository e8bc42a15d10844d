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
    /// A template for the URL of any module that has no registered instance, such as http://{name}:8081.
    /// The other placeholders are {version}, {id} and {dashed-version}.
    #[arg(long, value_name = "TEMPLATE")]
    pub module_url: Option<UrlTemplate>,
    /// The URL of mgr-applications, the Eureka manager from which the gateway reads applications and
    /// their modules. It needs --eureka-tenants, --eureka-entitlements and --keycloak-url.
    #[arg(long, value_name = "URL", value_parser = Url)]
    eureka_applications: Option<Arc<Endpoint>>,
    /// The URL of mgr-tenants, the Eureka manager from which the gateway reads the list of tenants.
    #[arg(long, value_name = "URL", value_parser = Url)]
    eureka_tenants: Option<Arc<Endpoint>>,
    /// The URL of mgr-tenant-entitlements, the Eureka manager from which the gateway reads which
    /// applications each tenant has.
    #[arg(long, value_name = "URL", value_parser = Url)]
    eureka_entitlements: Option<Arc<Endpoint>>,
    /// How long the gateway waits between two polls of Eureka's managers for changes.
    #[arg(long, value_name = "SECONDS", default_value = "5", value_parser = timeout)]
    eureka_poll: Duration,
    /// Let clients call the APIs of Eureka's managers, such as /tenants and /entitlements, through the
    /// gateway, as they do through Kong.
    #[arg(long)]
    eureka_manager_routes: bool,

    /// The public URL of the Keycloak that issues Eureka's tokens. It must be exactly what comes before
    /// /realms/ in the tokens' issuer.
    #[arg(long, value_name = "URL", value_parser = Url)]
    keycloak_url: Option<Arc<Endpoint>>,
    /// The URL at which the gateway itself calls Keycloak, if that is not the public one. Keycloak must
    /// then be configured with a fixed host name. [default: --keycloak-url]
    #[arg(long, value_name = "URL", value_parser = Url)]
    keycloak_internal_url: Option<Arc<Endpoint>>,
    /// How long the gateway caches Keycloak's decision to allow a request. A permission that is withdrawn
    /// goes on working for at most this long.
    #[arg(long, value_name = "SECONDS", default_value_t = 30, value_parser = value_parser!(u32).range(..=600))]
    keycloak_decision_seconds: u32,
    /// The Keycloak client, in the realm `master`, whose token the gateway uses to read Eureka's
    /// managers.
    #[arg(long, value_name = "ID", default_value = "folio-backend-admin-client", value_parser = name)]
    keycloak_admin_client: String,
    /// The suffix that, after a tenant's name, gives the id of the Keycloak client that holds the
    /// authorization rules for the tenant's routes.
    #[arg(long, value_name = "TEXT", default_value = "-login-application", allow_hyphen_values = true, value_parser = name)]
    keycloak_login_client_suffix: String,
    /// The Keycloak client with which the gateway exchanges a user's token for one of another tenant in
    /// the same consortium.
    #[arg(long, value_name = "ID", default_value = "impersonation-client", value_parser = name)]
    keycloak_impersonation_client: String,

    /// The URL of the HashiCorp Vault that holds the tenants' secrets, such as those of Keycloak's
    /// clients. It needs --vault-token.
    #[arg(long, value_name = "URL", value_parser = Url)]
    vault_url: Option<Arc<Endpoint>>,
    /// The token with which the gateway reads the tenants' secrets from the Vault at --vault-url.
    #[arg(long, value_name = "TOKEN", hide_env_values = true, value_parser = Secret::Token)]
    vault_token: Option<String>,
    /// A folder of tenants' secrets, each in a file named PREFIX_TENANT_NAME, where PREFIX is
    /// --secrets-prefix. A secret in this folder takes priority over one in Vault.
    #[arg(long, value_name = "FOLDER")]
    secrets_folder: Option<PathBuf>,
    /// The prefix of the names under which tenants' secrets are found, in Vault and in --secrets-folder.
    /// Set it to Eureka's SECURE_STORE_ENV.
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
