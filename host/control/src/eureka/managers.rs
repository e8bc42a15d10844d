//! The read-only HTTP client for Eureka's managers.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use bytes::Bytes;
use http::StatusCode;
use oribi_gateway::upstream::Endpoint;
use serde::{Deserialize, de::DeserializeOwned};
use tokio::sync::Mutex;

use super::{Application, EurekaSettings, KeycloakSettings, escaped};
use crate::{
    SecretStore,
    fetch::{Fetch, FetchError},
};

/// The managers allow no larger page.
const PAGE_SIZE: usize = 500;
const MAX_RECORDS: usize = 100_000;
const MAX_ANSWER_BYTES: usize = 64 << 20;
const TIMEOUT: Duration = Duration::from_secs(30);
/// How long the managers are read with no token before Keycloak is asked for one again.
const TOKEN_RETRY_DELAY: Duration = Duration::from_secs(30);

pub struct Managers {
    pub(super) settings: EurekaSettings,
    keycloak: KeycloakSettings,
    secrets: Arc<SecretStore>,
    token: Mutex<Option<AdminToken>>,
}

struct AdminToken {
    /// This is `None` if Keycloak gave no token.
    value: Option<String>,
    renewal: Instant,
}

#[derive(Debug, thiserror::Error)]
pub enum ManagerError {
    #[error("GET {url} failed: {error}")]
    Down { url: String, error: FetchError },
    #[error("GET {url} was answered with {status}")]
    Refused { url: String, status: StatusCode },
    #[error("the answer to GET {url} cannot be used: {cause}")]
    Unusable { url: String, cause: String },
    #[error("{0} changed while it was being read")]
    Torn(String),
}

/// A page of any of the managers' lists. An empty list may be left out.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Page<T> {
    #[serde(
        default = "Vec::new",
        alias = "tenants",
        alias = "entitlements",
        alias = "applicationDescriptors",
        alias = "discovery"
    )]
    records: Vec<T>,
    total_records: usize,
}

impl Managers {
    pub fn new(
        settings: EurekaSettings,
        keycloak: KeycloakSettings,
        secrets: Arc<SecretStore>,
    ) -> Self {
        Self { settings, keycloak, secrets, token: Mutex::default() }
    }

    /// The cached admin token. Without one the managers are still read, since a manager may not require
    /// it for reads.
    async fn token(&self) -> Option<String> {
        let mut kept = self.token.lock().await;
        if kept.as_ref().is_none_or(|kept| kept.renewal <= Instant::now()) {
            let (value, time) = match self.keycloak.admin_token(&self.secrets).await {
                Ok((value, life)) => (Some(value), life * 3 / 4),
                Err(error) => {
                    if kept.as_ref().is_none_or(|kept| kept.value.is_some()) {
                        tracing::warn!("Eureka's managers are read with no token, since {error}");
                    }
                    (None, TOKEN_RETRY_DELAY)
                }
            };
            *kept = Some(AdminToken { value, renewal: Instant::now() + time });
        }
        kept.as_ref()?.value.clone()
    }

    async fn get(&self, manager: &Endpoint, target: &str) -> Result<Bytes, ManagerError> {
        let request = Fetch::get(manager, target).header("accept", "application/json");
        let request =
            self.token().await.iter().fold(request, |it, token| it.header("x-okapi-token", token));
        let url = || format!("{manager}{target}");
        match request.send(TIMEOUT, MAX_ANSWER_BYTES).await {
            Ok((StatusCode::OK, body)) => Ok(body),
            Ok((status, _)) => {
                if matches!(status, StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN) {
                    self.token
                        .lock()
                        .await
                        .iter_mut()
                        .for_each(|token| token.renewal = Instant::now());
                }
                Err(ManagerError::Refused { url: url(), status })
            }
            Err(error) => Err(ManagerError::Down { url: url(), error }),
        }
    }

    /// Reads every page of a list, and sorts it. `key` tells its records apart.
    pub(super) async fn list<T: DeserializeOwned>(
        &self,
        manager: &Endpoint,
        path: &str,
        key: fn(&T) -> (&str, &str),
    ) -> Result<Vec<T>, ManagerError> {
        let (mut all, mut total, url) = (Vec::new(), None, || format!("{manager}{path}"));
        while total.is_none_or(|total| all.len() < total) {
            let body = self
                .get(manager, &format!("{path}?limit={PAGE_SIZE}&offset={}", all.len()))
                .await?;
            let unusable = |cause| ManagerError::Unusable { url: url(), cause };
            let page: Page<T> =
                serde_json::from_slice(&body).map_err(|error| unusable(error.to_string()))?;
            if page.total_records > MAX_RECORDS {
                return Err(unusable(format!("it has more than {MAX_RECORDS} records")));
            }
            let ends_early = page.records.is_empty() && all.len() < page.total_records;
            if *total.get_or_insert(page.total_records) != page.total_records || ends_early {
                return Err(ManagerError::Torn(url()));
            }
            all.extend(page.records);
        }
        all.sort_by(|one, other| key(one).cmp(&key(other)));
        all.dedup_by(|one, other| key(one) == key(other));
        if total == Some(all.len()) { Ok(all) } else { Err(ManagerError::Torn(url())) }
    }

    /// An application with its modules' descriptors.
    pub async fn application(&self, id: &str) -> Result<Application, ManagerError> {
        let (manager, target) =
            (&self.settings.applications, format!("/applications/{}?full=true", escaped(id)));
        let body = self.get(manager, &target).await?;
        Application::parse(id, &body).map_err(|error| ManagerError::Unusable {
            url: format!("{manager}{target}"),
            cause: error.to_string(),
        })
    }
}
