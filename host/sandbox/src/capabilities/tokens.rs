//! Checks and makes tokens for a filter, which never sees the keys.

use oribi_catalog::Grant;
use serde_json::{Map, Value};

use super::check_size;
use crate::{
    CallerKind, Error, Identity, Keys,
    bindings::imports::tokens::{Host, Verdict},
    state::{
        HostState,
        token_cache::{Operation, Query},
    },
    tokens::{Validity, jwks},
};

const MAX_TOKEN_BYTES: usize = 64 << 10;
const MAX_JWKS_BYTES: usize = 256 << 10;
/// Claims that only the host writes.
const RESERVED_PREFIX: &str = "oribi_";

fn with_validity(claims: String) -> Option<(String, Validity)> {
    Validity::of(&claims).map(|validity| (claims, validity))
}

fn is_anonymous_or_system(caller: &Identity) -> bool {
    matches!(caller.kind, CallerKind::Anonymous | CallerKind::System)
}

fn verdict(state: &HostState, authentic: Option<(String, Validity)>) -> Verdict {
    match authentic {
        Some((claims, validity)) if validity.includes(state.context.now_ms()) => {
            Verdict::Valid(claims)
        }
        Some((claims, _)) => Verdict::Expired(claims),
        None => Verdict::Invalid,
    }
}

/// Returns the worker's cached result for this input and signing key, or else computes and caches it.
fn cached<E>(
    state: &HostState,
    keys: &Keys,
    operation: Operation,
    input: &str,
    compute: impl FnOnce() -> Result<(String, Validity), E>,
) -> Result<(String, Validity), E> {
    let (key_version, quota) = (keys.version(), state.context.limits.token_cache_bytes());
    let query = Query { operation, input, key_version, quota };
    let cache = &state.context.workers.own().tokens;
    if let Some(known) = cache.lock().get(query) {
        return Ok(known);
    }
    let (output, validity) = compute()?;
    cache.lock().insert(query, &output, validity);
    Ok((output, validity))
}

/// Validates the claims that a filter wants in a token, and adds `tenant` if they lack it. Returns them
/// with the signing keys.
fn checked_claims<'a>(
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
        if token.len() > MAX_TOKEN_BYTES {
            return Ok(Verdict::Invalid);
        }
        let open = || keys.open(&token).and_then(with_validity).ok_or(());
        Ok(verdict(self, cached(self, keys, Operation::Verify, &token, open).ok()))
    }

    fn verify_with(&mut self, token: String, jwks: String) -> Result<Verdict, Error> {
        self.context.granted(&Grant::Verify)?;
        check_size("the key set", jwks.len(), MAX_JWKS_BYTES)?;
        if token.len() > MAX_TOKEN_BYTES {
            return Ok(Verdict::Invalid);
        }
        Ok(verdict(self, jwks::open(&token, &jwks)?.and_then(with_validity)))
    }

    fn sign(&mut self, claims: String) -> Result<String, Error> {
        if let Some(switch) = &self.exchange.switch {
            let (claims, keys) = checked_claims(self, &claims)?;
            return switch.sign(claims, keys);
        }
        let keys = &self.context.granted(&Grant::Sign)?.services.keys;
        let sign = || {
            let claims = Value::Object(checked_claims(self, &claims)?.0).to_string();
            Ok((keys.sign(&claims), Validity::ALWAYS))
        };
        // A caller with no credential gets a new subject each time, so caching its token would be
        // useless.
        if self.exchange.token.is_none()
            && self.exchange.caller.as_ref().is_none_or(|caller| is_anonymous_or_system(caller))
        {
            return sign().map(|(token, _)| token);
        }
        cached(self, keys, Operation::Sign, &claims, sign).map(|(token, _)| token)
    }

    fn seal(&mut self, claims: String) -> Result<String, Error> {
        let (claims, keys) = checked_claims(self, &claims)?;
        if self.exchange.switch.is_some() {
            return Err(Error::denied("a request that has switched tenant cannot start a session"));
        }
        keys.seal(&Value::Object(claims).to_string())
    }
}
