//! Logs in at an OpenID provider, by authorization code with PKCE.

use oribi_sdk::{
    host::Level,
    openid::{Client, Login, Provider, claim},
    prelude::*,
    secret,
};
use serde_json::Value;

use crate::{
    catalog::{Catalog, Oidc, Roles, UnknownValue},
    site::Site,
    ticket::Awaited,
};

const MAX_QUOTED_CHARACTERS: usize = 300;

/// Redirects to the provider. `issue` stores what the callback will need, and returns the `state` and a
/// `Set-Cookie` value.
pub fn begin(
    config: &Oidc,
    callback: &str,
    issue: impl FnOnce(Awaited) -> Result<(String, String)>,
) -> Result<Answer> {
    let provider = Provider::discover(&config.issuer)?;
    let (nonce, verifier) = (&secret::generate()?, &secret::generate()?);
    let issuer = config.issuer.clone();
    let (state, cookie) =
        issue(Awaited::Provider { issuer, nonce: nonce.clone(), verifier: verifier.clone() })?;
    let url = provider.login_url(Login {
        client_id: &config.client_id,
        redirect_uri: callback,
        scopes: &config.scopes,
        state: &state,
        nonce,
        verifier,
    })?;
    Ok(Answer::empty(302).with_header("location", url).with_header("set-cookie", cookie))
}

/// Exchanges the callback's code, and returns the user's roles. The inner error is a message for the user.
pub fn finish(
    site: &Site,
    config: &Oidc,
    service_roles: &Roles,
    callback: &str,
    nonce: &str,
    verifier: &str,
) -> Result<Result<Roles, String>> {
    let parameter = |name| site.request.parameter(name);
    if parameter("iss").is_some_and(|issuer| issuer != config.issuer) {
        return Ok(Err("The answer came from another login service.".into()));
    }
    let Some(code) = parameter("code") else {
        let cause =
            parameter("error_description").or(parameter("error")).unwrap_or("no code".into());
        return Ok(Err(format!("The login service said: {cause:.MAX_QUOTED_CHARACTERS$}")));
    };
    let provider = Provider::discover(&config.issuer)?;
    let client = Client {
        id: &config.client_id,
        secret: config.client_secret.as_deref(),
        authentication: config.client_authentication,
    };
    let tokens = provider.exchange_code(client, &code, callback, verifier)?;
    let (id_token, access_token) =
        tokens.map(|it| (it.id_token, it.access_token)).unwrap_or_default();
    let mut claims = match checked_claims(&provider, config, id_token, nonce)? {
        Ok(claims) => claims,
        Err(cause) => {
            host::log(Level::Debug, format!("A login's ID token is refused: {cause}"));
            return Ok(Err("The login service's answer could not be verified.".into()));
        }
    };
    if claim(&claims, &config.claim_type).is_null()
        && let Some((token, subject)) = access_token.zip(claims["sub"].as_str())
    {
        claims = provider.user_info(&token, subject)?.unwrap_or_default();
    }
    let (catalog, mut roles) =
        (Catalog::load()?, roles(config, service_roles, claim(&claims, &config.claim_type)));
    roles.retain(|role| catalog.has_role(role));
    Ok(if roles.is_empty() {
        Err("Your account gives no access to these images.".into())
    } else {
        Ok(roles)
    })
}

/// The claims of this login's ID token. The inner error says why the token is refused.
fn checked_claims(
    provider: &Provider,
    config: &Oidc,
    id_token: Option<String>,
    nonce: &str,
) -> Result<Result<Value, String>> {
    let Some(token) = id_token else {
        return Ok(Err("the provider gave none for the code".into()));
    };
    let checked =
        provider.check_id_token(&token, &config.client_id, &config.algorithms, Some(nonce))?;
    Ok(checked.map_err(|rejection| rejection.to_string()))
}

/// Maps a claim's values to roles. `unknown_value_behaviour` applies only if the mapping has none of the
/// values.
fn roles(config: &Oidc, service_roles: &Roles, claim: &Value) -> Roles {
    let values = claim.as_array().map_or(std::slice::from_ref(claim), Vec::as_slice);
    let text = |value: &Value| match value {
        Value::String(text) => Some(text.clone()),
        Value::Bool(_) | Value::Number(_) => Some(value.to_string()),
        _ => None,
    };
    let values: Roles = values.iter().filter_map(text).collect();
    let mapped: Vec<_> = values.iter().filter_map(|value| config.mapping.get(value)).collect();
    match config.unknown_value_behaviour {
        _ if !mapped.is_empty() || values.is_empty() => {
            mapped.into_iter().flatten().cloned().collect()
        }
        UnknownValue::Throw => Roles::new(),
        UnknownValue::UseClaim => &values & service_roles,
        UnknownValue::Fallback => config.fallback_mapping.clone(),
    }
}
