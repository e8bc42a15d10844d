//! Checks a tenant's realm in Keycloak, and its secrets.

use oribi_catalog::ModuleSet;
use oribi_control::{SecretStore, eureka::KeycloakSettings};

use super::Report;
use crate::terminal::{items, text};

pub(super) async fn check(
    tenant: &str,
    modules: &ModuleSet,
    keycloak: &KeycloakSettings,
    secrets: &SecretStore,
    report: &mut Report,
) {
    report.problems.extend(realm_problem(tenant, keycloak).await);

    let with_user = modules.values().filter(|module| module.system_user().is_some());
    let mut names = Vec::from_iter(with_user.map(|module| module.id.product().to_owned()));
    let is_in_consortium = modules.keys().any(|id| id.product().starts_with("mod-consortia"));
    if is_in_consortium || !names.is_empty() {
        names.push(format!("{tenant}{}", keycloak.login_client_suffix));
    }
    if is_in_consortium {
        names.push(keycloak.impersonation_client.clone());
        report.notes.push(format!(
            "The tenant {tenant} has a module for consortia. Its users cross to another tenant only along the edges that you declare."
        ));
    }
    for name in names {
        match secrets.read(tenant, &name).await {
            Ok(Some(_)) => {}
            Ok(None) => {
                report.problems.push(format!("The tenant {tenant} lacks the secret {name}."))
            }
            Err(error) => {
                return report
                    .problems
                    .push(format!("The secret {name} of the tenant {tenant}: {error}."));
            }
        }
    }
}

async fn realm_problem(tenant: &str, keycloak: &KeycloakSettings) -> Option<String> {
    let read = async |path| keycloak.read(tenant, path).await;
    let documents = async {
        Ok((
            read(".well-known/openid-configuration").await?,
            read("protocol/openid-connect/certs").await?,
        ))
    };
    let (provider, keys) = match documents.await {
        Ok(both) => both,
        Err::<_, oribi_control::eureka::KeycloakError>(error) => {
            return Some(format!("The realm {tenant}: {error}."));
        }
    };
    let (issuer, expected) =
        (text(&provider["issuer"]), format!("{}/realms/{tenant}", keycloak.url));
    if issuer != expected {
        return Some(format!(
            "The realm {tenant} issues tokens as {issuer}, and only those of {expected} would pass."
        ));
    }
    let has_key = items(&keys["keys"]).iter().any(|key| key["alg"] == "RS256");
    (!has_key).then(|| {
        format!("The realm {tenant} has no key for RS256, and no other algorithm would pass.")
    })
}
