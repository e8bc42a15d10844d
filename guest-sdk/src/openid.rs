//! OpenID providers: discovery, keys and the checks that every one of their tokens needs.
//!
//! Needs [`Grant::Verify`](crate::Grant::Verify), and [`Grant::Http`](crate::Grant::Http) for the
//! origins of the issuer and of its key set. Cache keys that start with `openid/` are taken.

use std::time::Duration;

use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::{
    Answer, Error, Result, cache,
    outbound::Outgoing,
    tokens::{self, Verdict},
};

/// How long a key that the provider has withdrawn is still believed.
const KEYS_TIME: Duration = Duration::from_secs(600);
/// However many bad tokens arrive, the provider is asked at most once in this time.
const RECENT_TIME: Duration = Duration::from_secs(10);

/// What a provider says about itself.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Provider {
    /// Where a browser is sent to log in.
    pub authorization_endpoint: Option<String>,
    /// Where a code is exchanged for tokens.
    pub token_endpoint: Option<String>,
    issuer: String,
    jwks_uri: String,
    #[serde(default)]
    key_set: String,
}

impl Provider {
    /// Reads the issuer's discovery document and keys, which are then kept for ten minutes.
    pub fn discover(issuer: &str) -> Result<Self> {
        match cache::get(&format!("openid/known/{issuer}")) {
            Some(known) => Ok(serde_json::from_slice(&known)?),
            None => Self::recent(issuer),
        }
    }

    /// The claims of a token that this provider signed with one of `algorithms`, that is meant
    /// for `audience`, and that has an expiry which has not passed.
    pub fn verify(
        &self,
        token: &str,
        audience: &str,
        algorithms: &[String],
    ) -> Result<Option<Value>> {
        if !algorithms.iter().any(|allowed| part(token, 0)["alg"] == *allowed) {
            return Ok(None);
        }
        let mut verdict = tokens::verify_with(token, &self.key_set)?;
        if verdict == Verdict::Invalid {
            // The provider may have a new key.
            verdict = tokens::verify_with(token, &Self::recent(&self.issuer)?.key_set)?;
        }
        let Verdict::Valid(claims) = verdict else { return Ok(None) };
        let claims: Value = serde_json::from_str(&claims)?;
        let audiences =
            claims["aud"].as_array().map_or(std::slice::from_ref(&claims["aud"]), Vec::as_slice);
        let is_ours = claims["iss"] == self.issuer && audiences.iter().any(|one| one == audience);
        Ok((is_ours && claims["exp"].is_number()).then_some(claims))
    }

    fn recent(issuer: &str) -> Result<Self> {
        // A failure is remembered too, as its text.
        let load = || {
            Ok::<_, Error>(serde_json::to_vec(
                &Self::fetch(issuer).map_err(|error| error.to_string()),
            )?)
        };
        let outcome = cache::get_or_load(&format!("openid/recent/{issuer}"), RECENT_TIME, load)?;
        serde_json::from_slice::<Result<Self, String>>(&outcome)?.map_err(Error::new)
    }

    fn fetch(issuer: &str) -> Result<Self> {
        let url = format!("{}/.well-known/openid-configuration", issuer.trim_end_matches('/'));
        let mut provider: Self = get(&url)?.parse()?;
        if provider.issuer != issuer {
            return Err(Error::new(format!(
                "the provider calls itself {}, not {issuer}",
                provider.issuer
            )));
        }
        let endpoints = [&provider.authorization_endpoint, &provider.token_endpoint];

        let is_as_safe = |url: &&String| {
            url.starts_with("https://")
                || (url.starts_with("http://") && issuer.starts_with("http://"))
        };
        if let Some(url) =
            endpoints.into_iter().flatten().chain([&provider.jwks_uri]).find(|url| !is_as_safe(url))
        {
            return Err(Error::new(format!("the provider's endpoint {url} is not HTTPS")));
        }
        provider.key_set = String::from_utf8(get(&provider.jwks_uri)?.body)?;
        cache::set(&format!("openid/known/{issuer}"), serde_json::to_vec(&provider)?, KEYS_TIME)?;
        Ok(provider)
    }
}

/// The claims of a token that nobody has verified, or `null`. They only say whose token it may be.
pub fn unverified_claims(token: &str) -> Value {
    part(token, 1)
}

fn part(token: &str, index: usize) -> Value {
    let bytes = token.split('.').nth(index).and_then(|part| URL_SAFE_NO_PAD.decode(part).ok());
    bytes.and_then(|bytes| serde_json::from_slice(&bytes).ok()).unwrap_or_default()
}

fn get(url: &str) -> Result<Answer> {
    let answer = Outgoing::get(url).with_header("accept", "application/json").send()?;
    match answer.status {
        200 => Ok(answer),
        status => Err(Error::new(format!("{url} answered {status}"))),
    }
}
