//! The gateway's own settings for Keycloak: the defaults of every tenant's `oribi-keycloak`, and the
//! token with which the managers are read.

use std::{sync::Arc, time::Duration};

use http::StatusCode;
use oribi_catalog::{Grant, ModuleSet, Origin, list};
use oribi_gateway::upstream::Endpoint;
use serde_json::{Map, Value};

use crate::{
    fetch::{Fetch, FetchError},
    secrets::{MASTER, SecretError, SecretStore},
    state::records::FilterRecord,
};

/// The module that knows users' names and permissions.
pub const USERS_MODULE: &str = "mod-users-keycloak";
const TIMEOUT: Duration = Duration::from_secs(4);
const MAX_ANSWER_BYTES: usize = 1 << 20;

#[derive(Clone)]
pub struct KeycloakSettings {
    /// What comes before `/realms/` in a token's issuer.
    pub url: Arc<Endpoint>,
    /// Where the gateway reaches Keycloak, if not at `url`.
    pub internal_url: Option<Arc<Endpoint>>,
    /// The client in the realm `master` whose token is used to read the managers.
    pub admin_client: String,
    pub login_client_suffix: String,
    pub impersonation_client: String,
    pub decision_seconds: u32,
}

#[derive(Debug, thiserror::Error)]
pub enum KeycloakError {
    #[error("the secret of {0}: {1}")]
    Secret(String, SecretError),
    #[error("the secret of {0} in the realm master is not in the gateway's secrets")]
    NoSecret(String),
    #[error("Keycloak cannot be read: {0}")]
    Down(#[from] FetchError),
    #[error("Keycloak answered {0}")]
    Refused(StatusCode),
    #[error("Keycloak's answer has no token")]
    NoToken,
}

/// The filter calls two routes of mod-users-keycloak, and a new version may rename their permissions.
fn grants_for_user_look_ups(entitled: &ModuleSet) -> impl Iterator<Item = Grant> {
    let paths = ["/users-keycloak/users/id", "/users-keycloak/users/id/permissions"];
    let providers = entitled.values().filter(|module| module.id.product() == USERS_MODULE);
    let handlers = providers.flat_map(|module| module.handlers());
    let called =
        handlers.filter(move |handler| paths.iter().any(|path| handler.matches("GET", path)));
    called.flat_map(|handler| list(&handler.permissions_required)).cloned().map(Grant::CallWith)
}

impl KeycloakSettings {
    fn server(&self) -> &Endpoint {
        self.internal_url.as_ref().unwrap_or(&self.url)
    }

    /// A tenant's settings for `oribi-keycloak`, with the gateway's wherever it has none of its own.
    /// The result is never stored, so that every tenant follows a change of the flags.
    pub(crate) fn complete(
        &self,
        mut record: FilterRecord,
        entitled: Option<&ModuleSet>,
    ) -> FilterRecord {
        record.grants.extend(entitled.into_iter().flat_map(grants_for_user_look_ups));
        let Some(own) = record.config.as_object_mut() else { return record };
        let mut config = Map::from_iter([
            ("loginClientSuffix".into(), self.login_client_suffix.clone().into()),
            ("impersonationClient".into(), self.impersonation_client.clone().into()),
            ("decisionSeconds".into(), self.decision_seconds.into()),
        ]);
        own.retain(|_, value| !value.is_null());
        if !own.contains_key("url") {
            config.insert("url".into(), self.url.to_string().into());
            config.extend(
                self.internal_url.iter().map(|url| ("internalUrl".into(), url.to_string().into())),
            );
            record.grants.extend(Origin::of_url(&self.server().to_string()).map(Grant::Http));
        }
        config.append(own);
        FilterRecord { config: config.into(), ..record }
    }

    async fn send(request: Fetch<'_>) -> Result<Value, KeycloakError> {
        match request.send(TIMEOUT, MAX_ANSWER_BYTES).await? {
            (StatusCode::OK, body) => Ok(serde_json::from_slice(&body).unwrap_or_default()),
            (status, _) => Err(KeycloakError::Refused(status)),
        }
    }

    /// One of a realm's public documents, by its path below the realm.
    pub async fn read(&self, realm: &str, path: &str) -> Result<Value, KeycloakError> {
        Self::send(Fetch::get(self.server(), format!("/realms/{}/{path}", super::escaped(realm))))
            .await
    }

    /// A token for the managers, and how long it lasts.
    pub async fn admin_token(
        &self,
        secrets: &SecretStore,
    ) -> Result<(String, Duration), KeycloakError> {
        let client = &self.admin_client;
        let secret = secrets
            .read(MASTER, client)
            .await
            .map_err(|error| KeycloakError::Secret(client.clone(), error))?;
        let secret = secret.ok_or_else(|| KeycloakError::NoSecret(client.clone()))?;
        let form = [
            ("grant_type", "client_credentials"),
            ("client_id", client),
            ("client_secret", &secret),
        ];
        let form = form_urlencoded::Serializer::new(String::new()).extend_pairs(form).finish();
        let request =
            Fetch::post(self.server(), format!("/realms/{MASTER}/protocol/openid-connect/token"));
        let answer = Self::send(request.body("application/x-www-form-urlencoded", form)).await?;
        let token = answer["access_token"].as_str().ok_or(KeycloakError::NoToken)?;
        let seconds = answer["expires_in"].as_u64().unwrap_or_default().min(u32::MAX.into());
        Ok((token.into(), Duration::from_secs(seconds)))
    }
}
