//! The provider's public keys, found through its discovery document.

use std::time::Duration;

use oribi_sdk::prelude::*;

/// How long a key that the provider has withdrawn is still believed.
const KEYS_TIME: Duration = Duration::from_secs(600);
/// However many bad tokens arrive, the provider is asked at most once in this time.
const RECENT_TIME: Duration = Duration::from_secs(10);

pub fn keys(issuer: &str) -> Result<String> {
    match cache::get("keys") {
        Some(keys) => Ok(String::from_utf8(keys)?),
        None => recent_keys(issuer),
    }
}

pub fn recent_keys(issuer: &str) -> Result<String> {
    // A failure is remembered too, as its text.
    let load =
        || Ok::<_, Error>(serde_json::to_vec(&fetch(issuer).map_err(|error| error.to_string()))?);
    serde_json::from_slice::<Result<String, String>>(&cache::get_or_load(
        "recent",
        RECENT_TIME,
        load,
    )?)?
    .map_err(Error::new)
}

fn fetch(issuer: &str) -> Result<String> {
    #[derive(Deserialize)]
    struct Discovery {
        issuer: String,
        jwks_uri: String,
    }
    let discovery: Discovery =
        get(&format!("{}/.well-known/openid-configuration", issuer.trim_end_matches('/')))?
            .parse()?;
    if discovery.issuer != issuer {
        return Err(Error::new(format!(
            "the provider calls itself {}, not {issuer}",
            discovery.issuer
        )));
    }
    let keys = get(&discovery.jwks_uri)?.body;
    cache::set("keys", &keys, KEYS_TIME)?;
    Ok(String::from_utf8(keys)?)
}

fn get(url: &str) -> Result<Answer> {
    let answer = Outgoing::get(url).with_header("accept", "application/json").send()?;
    if answer.status == 200 {
        Ok(answer)
    } else {
        Err(Error::new(format!("{url} answered {}", answer.status)))
    }
}
