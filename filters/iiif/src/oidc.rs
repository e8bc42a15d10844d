//! Logs in at an OpenID provider, by authorization code with PKCE.

use base64::{Engine, engine::general_purpose::STANDARD};
use oribi_sdk::{openid::Provider, outbound::encode, prelude::*};
use serde_json::Value;

use crate::{
    catalog::{Catalog, Oidc, Roles, UnknownValue},
    secret,
    site::Site,
    ticket::Awaited,
};

const MAX_QUOTED_CHARACTERS: usize = 300;

fn form(pairs: &[(&str, &str)]) -> String {
    form_urlencoded::Serializer::new(String::new()).extend_pairs(pairs).finish()
}

fn endpoint(url: Option<&String>) -> Result<&String> {
    url.ok_or_else(|| Error::new("the provider's discovery document lacks an endpoint"))
}

/// Redirects to the provider. `issue` keeps what the return needs, and gives a code and a cookie.
pub fn begin(
    config: &Oidc,
    callback: &str,
    issue: impl FnOnce(Awaited) -> Result<(String, String)>,
) -> Result<Answer> {
    let provider = Provider::discover(&config.issuer)?;
    let url = endpoint(provider.authorization_endpoint.as_ref())?;
    let (nonce, verifier) = (secret::generate()?, secret::generate()?);
    let challenge = secret::hash(&verifier);
    let (state, cookie) =
        issue(Awaited::Provider { issuer: config.issuer.clone(), nonce: nonce.clone(), verifier })?;
    let others = config.scopes.iter().map(String::as_str).filter(|scope| *scope != "openid");
    let query = form(&[
        ("response_type", "code"),
        ("client_id", &config.client_id),
        ("redirect_uri", callback),
        ("scope", &["openid"].into_iter().chain(others).collect::<Vec<_>>().join(" ")),
        ("state", &state),
        ("nonce", &nonce),
        ("code_challenge", &challenge),
        ("code_challenge_method", "S256"),
    ]);
    let mark = if url.contains('?') { '&' } else { '?' };
    Ok(Answer::empty(302)
        .with_header("location", format!("{url}{mark}{query}"))
        .with_header("set-cookie", cookie))
}

/// The user's roles, or what to tell them.
pub fn finish(
    site: &Site,
    config: &Oidc,
    service_roles: &Roles,
    callback: &str,
    nonce: &str,
    verifier: &str,
) -> Result<Result<Roles, String>> {
    let parameter = |name| site.request.parameter(name);
    let is_from_the_issuer = parameter("iss").is_none_or(|issuer| issuer == config.issuer);
    let Some(code) = parameter("code").filter(|_| is_from_the_issuer) else {
        let cause =
            parameter("error_description").or(parameter("error")).unwrap_or("no code".into());
        return Ok(Err(format!("The login service said: {cause:.MAX_QUOTED_CHARACTERS$}")));
    };
    let provider = Provider::discover(&config.issuer)?;
    let id_token = exchange(
        &provider,
        config,
        &[("code", &code), ("redirect_uri", callback), ("code_verifier", verifier)],
    )?;
    let claims = id_token
        .map(|token| provider.verify(&token, &config.client_id, &config.algorithms))
        .transpose()?;
    let is_ours = |claims: &Value| {
        claims["nonce"] == nonce && claims.get("azp").is_none_or(|party| *party == config.client_id)
    };
    let Some(claims) = claims.flatten().filter(is_ours) else {
        return Ok(Err("The login service's answer could not be verified.".into()));
    };
    let (catalog, mut roles) =
        (Catalog::load()?, roles(config, service_roles, &claims[&config.claim_type]));
    roles.retain(|role| catalog.has_role(role));
    Ok(if roles.is_empty() {
        Err("Your account gives no access to these images.".into())
    } else {
        Ok(roles)
    })
}

/// The ID token, unless the provider refuses the code.
fn exchange(provider: &Provider, config: &Oidc, grant: &[(&str, &str)]) -> Result<Option<String>> {
    let mut request = Outgoing::new("POST", endpoint(provider.token_endpoint.as_ref())?)
        .with_header("content-type", "application/x-www-form-urlencoded")
        .with_header("accept", "application/json");
    request.body = form(
        &[&[("grant_type", "authorization_code"), ("client_id", &config.client_id)], grant]
            .concat(),
    )
    .into();
    if let Some(secret) = &config.client_secret {
        let pair = STANDARD.encode(format!("{}:{}", encode(&config.client_id), encode(secret)));
        request = request.with_header("authorization", format!("Basic {pair}"));
    }
    let answer = request.send()?;
    match answer.status {
        200 => Ok(answer.parse::<Value>()?["id_token"].as_str().map(Into::into)),
        400 => Ok(None),
        status => Err(Error::new(format!("the provider's token endpoint answered {status}"))),
    }
}

/// The values that the mapping lacks count only if it has none of the others.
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
