use std::{borrow::Cow, collections::BTreeMap};

use oribi_catalog::Grant;
use serde::Deserialize;
use serde_json::{Map, Value, value::RawValue};

use super::check_size;
use crate::{
    Error, Keys,
    bindings::imports::tokens::{Host, Verdict},
    state::HostState,
    tokens::jwks,
};

const MAX_TOKEN_BYTES: usize = 64 << 10;
const MAX_JWKS_BYTES: usize = 256 << 10;
/// Claims that only the host writes.
const RESERVED_PREFIX: &str = "oribi_";

/// A claim's name, copied only if it holds an escape.
#[derive(Deserialize, PartialEq, Eq, PartialOrd, Ord)]
struct Name<'a>(#[serde(borrow)] Cow<'a, str>);

fn judge(state: &HostState, claims: Option<String>) -> Verdict {
    let Some(text) = claims else { return Verdict::Invalid };
    let Ok(claims) = serde_json::from_str::<BTreeMap<Name, &RawValue>>(&text) else {
        return Verdict::Invalid;
    };
    let now = (state.context.now_ms() / 1000) as f64;
    let time = |name, absent| {
        claims.get(&Name(Cow::Borrowed(name))).map_or(Some(absent), |time| time.get().parse().ok())
    };
    match (time("nbf", f64::MIN), time("exp", f64::MAX)) {
        (Some(start), Some(end)) if (start..=end).contains(&now) => Verdict::Valid(text),
        (Some(_), Some(_)) => Verdict::Expired(text),
        _ => Verdict::Invalid,
    }
}

/// The claims as the host lets them stand, and the keys to make a token of them.
fn checked<'a>(
    state: &'a HostState,
    claims: &str,
) -> Result<(Map<String, Value>, &'a Keys), Error> {
    let owner = state.context.granted(&Grant::Sign)?;
    check_size("the claims", claims.len(), MAX_TOKEN_BYTES / 2)?;
    let mut claims: Map<String, Value> =
        serde_json::from_str(claims).map_err(|_| Error::invalid("claims must be a JSON object"))?;
    if claims.keys().any(|name| name.starts_with(RESERVED_PREFIX)) {
        return Err(Error::denied(format_args!(
            "claims that start with `{RESERVED_PREFIX}` belong to the host"
        )));
    }
    if *claims.entry("tenant").or_insert_with(|| (*owner.tenant).into()) != *owner.tenant {
        return Err(Error::denied("it may mint tokens only for the tenant that it runs in"));
    }
    if state.exchange.switch.as_ref().is_some_and(|switch| *switch.tenant() != *owner.tenant) {
        return Err(Error::denied("the request's token is for another tenant"));
    }
    Ok((claims, &owner.services.keys))
}

impl Host for HostState {
    fn verify(&mut self, token: String) -> Result<Verdict, Error> {
        let keys = &self.context.granted(&Grant::Verify)?.services.keys;
        Ok(judge(self, (token.len() <= MAX_TOKEN_BYTES).then(|| keys.open(&token)).flatten()))
    }

    fn verify_with(&mut self, token: String, jwks: String) -> Result<Verdict, Error> {
        self.context.granted(&Grant::Verify)?;
        check_size("the key set", jwks.len(), MAX_JWKS_BYTES)?;
        if token.len() > MAX_TOKEN_BYTES {
            return Ok(Verdict::Invalid);
        }
        Ok(judge(self, jwks::open(&token, &jwks)?))
    }

    fn sign(&mut self, claims: String) -> Result<String, Error> {
        let (claims, keys) = checked(self, &claims)?;
        match &self.exchange.switch {
            Some(switch) => switch.sign(claims, keys),
            None => Ok(keys.sign(&serde_json::to_string(&claims).map_err(Error::invalid)?)),
        }
    }

    fn seal(&mut self, claims: String) -> Result<String, Error> {
        let (claims, keys) = checked(self, &claims)?;
        if self.exchange.switch.is_some() {
            return Err(Error::denied("a request that has switched tenant cannot start a session"));
        }
        keys.seal(&Value::Object(claims).to_string())
    }
}
