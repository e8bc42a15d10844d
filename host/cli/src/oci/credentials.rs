//! Reads the registry credentials that `docker login` has stored, in `config.json` or with a credential
//! helper.

use docker_credential::{CredentialRetrievalError as Cause, DockerCredential};
use oci_client::secrets::RegistryAuth;

use super::RegistryError;

/// Returns the credentials for a registry. A helper's output may hold a secret, so no error quotes it.
pub fn stored_for(registry: &str) -> Result<RegistryAuth, RegistryError> {
    // Docker keeps the login to its own registry under this name.
    let server =
        if registry == "index.docker.io" { "https://index.docker.io/v1/" } else { registry };
    let unusable = |cause| Err(RegistryError::Credentials(cause));
    match docker_credential::get_credential(server) {
        Ok(DockerCredential::UsernamePassword(user, password)) => {
            Ok(RegistryAuth::Basic(user, password))
        }
        Ok(DockerCredential::IdentityToken(_)) => unusable(
            "they are an identity token. Sign in with a user name and a password or access token",
        ),
        Err(Cause::ConfigNotFound | Cause::NoCredentialConfigured) => Ok(RegistryAuth::Anonymous),
        // The library gives the same error for a config that is absent and for one that is damaged.
        Err(Cause::ConfigReadError) if !has_config() => Ok(RegistryAuth::Anonymous),
        Err(Cause::ConfigReadError | Cause::CredentialDecodingError) => {
            unusable("its config.json is damaged")
        }
        Err(Cause::HelperFailure { stdout, .. }) if stdout.contains("credentials not found") => {
            Ok(RegistryAuth::Anonymous)
        }
        Err(_) => unusable("its credential helper failed"),
    }
}

fn has_config() -> bool {
    let in_home = || Some(std::env::home_dir()?.join(".docker"));
    let folder = std::env::var_os("DOCKER_CONFIG").map(Into::into).or_else(in_home);
    folder.is_some_and(|folder| folder.join("config.json").exists())
}
