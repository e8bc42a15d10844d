//! Reads tenants' secrets from environment variables, files and Vault, by the keys that Eureka's secure
//! store uses. Nothing is cached, so a changed secret takes effect at its next use.

use std::{io, path::PathBuf, sync::Arc, time::Duration};

use async_trait::async_trait;
use http::StatusCode;
use oribi_gateway::upstream::Endpoint;
use oribi_sandbox::Secrets;
use serde_json::Value;

use crate::fetch::{Fetch, FetchError};

/// Keycloak's own realm. Only the gateway reads its secrets, and no filter can.
pub(crate) const MASTER: &str = "master";
const VAULT_TIMEOUT: Duration = Duration::from_secs(4);
/// One response from Vault holds all of a tenant's secrets.
const MAX_VAULT_ANSWER_BYTES: usize = 1 << 20;
const MAX_SECRET_BYTES: usize = 16 << 10;

pub struct SecretStore {
    /// What every key starts with.
    pub prefix: String,
    pub folder: Option<PathBuf>,
    pub vault: Option<Vault>,
}

pub struct Vault {
    pub url: Arc<Endpoint>,
    pub token: String,
}

#[derive(Debug, thiserror::Error)]
pub enum SecretError {
    #[error(
        "only a tenant whose id has a-z, 0-9 and single underscores between them can have secrets"
    )]
    TenantId,
    #[error("its name may have only letters, digits, `-` and `_`")]
    Name,
    #[error("it is not UTF-8, or is longer than {MAX_SECRET_BYTES} bytes")]
    Value,
    #[error("its file cannot be read: {0}")]
    File(#[from] io::Error),
    #[error("Vault cannot be read: {0}")]
    VaultIsDown(#[from] FetchError),
    #[error("Vault answered {0}")]
    VaultRefused(StatusCode),
    #[error("Vault's answer is not that of a KV store of version 2")]
    VaultAnswer,
}

/// Whether a tenant's id is lowercase words joined by single underscores. With any other id, two tenants
/// could share a key or a variable.
fn can_have_secrets(tenant: &str) -> bool {
    let is_word = |word: &str| {
        !word.is_empty() && word.bytes().all(|it| matches!(it, b'a'..=b'z' | b'0'..=b'9'))
    };
    tenant.split('_').all(is_word)
}

fn variable_name(tenant: &str, name: &str) -> String {
    format!("ORIBI_SECRET_{tenant}__{name}").replace('-', "_").to_ascii_uppercase()
}

/// Vault's path and field for a key. The key is split at every underscore, even within a tenant's id.
fn place_in_vault(key: &str) -> (String, &str) {
    let (path, field) = key.rsplit_once('_').unwrap_or_default();
    (format!("/v1/secret/data/{}", path.replace('_', "/")), field)
}

impl SecretStore {
    /// Reads a secret from a variable, or else from a file, or else from Vault. An empty secret counts as
    /// none.
    pub async fn read(&self, tenant: &str, name: &str) -> Result<Option<String>, SecretError> {
        if !can_have_secrets(tenant) {
            return Err(SecretError::TenantId);
        }
        if !name.bytes().all(|it| it.is_ascii_alphanumeric() || b"-_".contains(&it)) {
            return Err(SecretError::Name);
        }
        let key = format!("{}_{tenant}_{name}", self.prefix);
        let variable = std::env::var_os(variable_name(tenant, name)).filter(|it| !it.is_empty());
        let mut found =
            variable.map(|it| it.into_string().map_err(|_| SecretError::Value)).transpose()?;
        if let (None, Some(folder)) = (&found, &self.folder) {
            found = read_file(folder.join(&key)).await?.filter(|it| !it.is_empty());
        }
        if let (None, Some(vault)) = (&found, &self.vault) {
            found = vault.read(&key).await?.filter(|it| !it.is_empty());
        }
        match found {
            Some(secret) if secret.len() > MAX_SECRET_BYTES => Err(SecretError::Value),
            found => Ok(found),
        }
    }
}

/// The text of a file, without the byte-order mark and the last line break that editors add.
async fn read_file(path: PathBuf) -> Result<Option<String>, SecretError> {
    let read = move || {
        let (mut bytes, file) = (Vec::new(), std::fs::File::open(path)?);
        io::Read::read_to_end(&mut io::Read::take(file, 4 * MAX_SECRET_BYTES as u64), &mut bytes)
            .map(|_| bytes)
    };
    match tokio::task::spawn_blocking(read).await.map_err(io::Error::other)? {
        Ok(bytes) => {
            let text = oribi_input::decode(&bytes).map_err(|_| SecretError::Value)?;
            Ok(Some(text.trim_end_matches(['\r', '\n']).into()))
        }
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        Err(error) => Err(error.into()),
    }
}

impl Vault {
    async fn read(&self, key: &str) -> Result<Option<String>, SecretError> {
        let (path, field) = place_in_vault(key);
        let request = Fetch::get(&self.url, path).header("x-vault-token", &self.token);
        match request.send(VAULT_TIMEOUT, MAX_VAULT_ANSWER_BYTES).await? {
            (StatusCode::OK, body) => {
                // The parser's error is not passed on, since it may quote a secret.
                let answer: Value = serde_json::from_slice(&body).unwrap_or_default();
                let fields = answer["data"]["data"].as_object().ok_or(SecretError::VaultAnswer)?;
                Ok(fields.get(field).and_then(Value::as_str).map(Into::into))
            }
            (StatusCode::NOT_FOUND, _) => Ok(None),
            (status, _) => Err(SecretError::VaultRefused(status)),
        }
    }
}

#[async_trait]
impl Secrets for SecretStore {
    async fn get(&self, tenant: &str, name: &str) -> Result<Option<String>, oribi_sandbox::Error> {
        if tenant == MASTER {
            return Ok(None);
        }
        self.read(tenant, name).await.map_err(|error| match error {
            SecretError::TenantId | SecretError::Name => oribi_sandbox::Error::invalid(error),
            _ => oribi_sandbox::Error::unavailable(error),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_key_is_cut_at_every_underscore_for_vault() {
        assert_eq!(
            place_in_vault("folio_diku_mod-search"),
            ("/v1/secret/data/folio/diku".into(), "mod-search")
        );
        assert_eq!(
            place_in_vault("folio_a_b_a_b-login-application"),
            ("/v1/secret/data/folio/a/b/a".into(), "b-login-application")
        );
    }

    #[test]
    fn ids_that_would_share_a_variable_with_another_have_no_secrets() {
        assert_eq!(variable_name("a_b", "mod-search"), "ORIBI_SECRET_A_B__MOD_SEARCH");
        assert!(can_have_secrets("a_b"));
        for other in ["a-b", "A_b", "a__b", "a_", "..", ""] {
            assert!(!can_have_secrets(other), "{other}");
        }
    }
}
