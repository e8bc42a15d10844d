//! Makes and checks tokens in mod-authtoken's formats. The key never enters a guest.

use std::sync::atomic::{AtomicU64, Ordering};

use arc_swap::ArcSwap;
use aws_lc_rs::{
    aead::{AES_256_GCM, Aad, LessSafeKey, NONCE_LEN, Nonce, UnboundKey},
    error::Unspecified,
    hmac,
};
use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD as BASE64};
use serde::Deserialize;
use serde_json::Value;

use super::Validity;
use crate::Error;

/// `{"alg":"HS256"}`.
const JWS_HEADER: &str = "eyJhbGciOiJIUzI1NiJ9";
/// `{"alg":"HS256","typ":"switched"}`. It lets the host spot such a token without decoding any.
const SWITCHED_HEADER: &str = "eyJhbGciOiJIUzI1NiIsInR5cCI6InN3aXRjaGVkIn0";
const JWE_HEADER: &str = r#"{"enc":"A256GCM","alg":"dir"}"#;
const SIGNATURE_ROOM: usize = 48;
const TAG_BYTES: usize = 16;

/// The key that makes tokens, and a former one whose tokens are still accepted.
pub struct Keys {
    current: ArcSwap<Key>,
    former: Option<Key>,
    version: AtomicU64,
}

struct Key {
    bytes: [u8; Keys::BYTES],
    mac: hmac::Key,
}

#[derive(Deserialize)]
pub(crate) struct JoseHeader {
    pub alg: String,
    enc: Option<String>,
    pub kid: Option<String>,
    /// Extensions that must be understood. We understand none.
    crit: Option<serde::de::IgnoredAny>,
}

pub(crate) fn jose_header(encoded: &str) -> Option<JoseHeader> {
    let header: JoseHeader = serde_json::from_slice(&BASE64.decode(encoded).ok()?).ok()?;
    header.crit.is_none().then_some(header)
}

impl Keys {
    /// The length of a key. Bytes of a secret beyond this are ignored.
    pub const BYTES: usize = 32;

    /// As in mod-authtoken, the text's bytes are cut or padded with zeros, and not hashed.
    pub fn bytes_of(secret: &str) -> [u8; Self::BYTES] {
        let mut key = [0; Self::BYTES];
        key.iter_mut().zip(secret.bytes()).for_each(|(slot, byte)| *slot = byte);
        key
    }

    pub fn from_secret(secret: &str) -> Self {
        Self::rotated(secret, None)
    }

    pub fn rotated(secret: &str, former: Option<&str>) -> Self {
        Self {
            current: ArcSwap::from_pointee(Key::new(secret)),
            former: former.map(Key::new),
            version: 0.into(),
        }
    }

    /// Replaces the current key. This is needed when the store turns out to hold another key already.
    pub fn replace(&self, secret: &str) {
        self.current.store(Key::new(secret).into());
        self.version.fetch_add(1, Ordering::SeqCst);
    }

    /// A number that changes after the key has. Read it before using the key.
    pub(crate) fn version(&self) -> u64 {
        self.version.load(Ordering::SeqCst)
    }

    /// A new secret of 32 characters, which hold 192 random bits.
    pub fn generate_secret() -> Result<String, Error> {
        Ok(BASE64.encode(random::<24>()?))
    }

    pub fn sign(&self, claims: &str) -> String {
        self.current.load().sign(JWS_HEADER, claims)
    }

    pub(crate) fn sign_switched(&self, claims: &str) -> String {
        self.current.load().sign(SWITCHED_HEADER, claims)
    }

    /// Whether a token says that it was made for a request which has switched tenant.
    pub fn is_switched(token: &[u8]) -> bool {
        token.starts_with(SWITCHED_HEADER.as_bytes())
    }

    /// Whether a token for a switched request occurs anywhere in `text`.
    pub fn mentions_switched(text: &[u8]) -> bool {
        text.windows(SWITCHED_HEADER.len()).any(Self::is_switched)
    }

    pub fn seal(&self, claims: &str) -> Result<String, Error> {
        self.current.load().seal(claims)
    }

    /// The claims of a token that is authentic, of this tenant, and has not expired.
    pub fn current_claims_in(&self, token: &str, tenant: &str, now_ms: u64) -> Option<Value> {
        let claims = self.open(token)?;
        let is_current = Validity::of(&claims)?.includes(now_ms);
        serde_json::from_str(&claims)
            .ok()
            .filter(|claims: &Value| is_current && claims["tenant"] == tenant)
    }

    /// The claims of an authentic JWS or JWE, whatever its times.
    pub fn open(&self, token: &str) -> Option<String> {
        [&**self.current.load()].into_iter().chain(&self.former).find_map(|key| key.open(token))
    }
}

impl Key {
    fn new(secret: &str) -> Self {
        let key = Keys::bytes_of(secret);
        Self { bytes: key, mac: hmac::Key::new(hmac::HMAC_SHA256, &key) }
    }

    fn sign(&self, header: &str, claims: &str) -> String {
        let mut token = String::with_capacity(header.len() + claims.len() * 4 / 3 + SIGNATURE_ROOM);
        token.extend([header, "."]);
        BASE64.encode_string(claims, &mut token);
        let signature = hmac::sign(&self.mac, token.as_bytes());
        token.push('.');
        BASE64.encode_string(signature, &mut token);
        token
    }

    fn seal(&self, claims: &str) -> Result<String, Error> {
        let (header, nonce) = (BASE64.encode(JWE_HEADER), random::<NONCE_LEN>()?);
        let (cipher, mut text) = (self.cipher().map_err(Error::unavailable)?, Vec::from(claims));
        let tag = cipher
            .seal_in_place_separate_tag(
                Nonce::assume_unique_for_key(nonce),
                Aad::from(&header),
                &mut text,
            )
            .map_err(Error::unavailable)?;
        Ok(format!(
            "{header}..{}.{}.{}",
            BASE64.encode(nonce),
            BASE64.encode(text),
            BASE64.encode(tag)
        ))
    }

    fn open(&self, token: &str) -> Option<String> {
        match token.splitn(6, '.').collect::<Vec<_>>()[..] {
            [header, claims, signature]
                if header == JWS_HEADER || jose_header(header)?.alg == "HS256" =>
            {
                let message = &token[..header.len() + 1 + claims.len()];
                hmac::verify(&self.mac, message.as_bytes(), &BASE64.decode(signature).ok()?)
                    .ok()?;
                String::from_utf8(BASE64.decode(claims).ok()?).ok()
            }
            [header, "", nonce, text, tag] => {
                jose_header(header).filter(|header| {
                    header.alg == "dir" && header.enc.as_deref() == Some("A256GCM")
                })?;
                // RFC 7518 §5.3 requires a nonce of 96 bits, which is also the only length that this takes.
                let nonce = Nonce::try_assume_unique_for_key(&BASE64.decode(nonce).ok()?).ok()?;
                let tag = BASE64.decode(tag).ok().filter(|tag| tag.len() == TAG_BYTES)?;
                let mut sealed = [BASE64.decode(text).ok()?, tag].concat();
                let claims =
                    self.cipher().ok()?.open_in_place(nonce, Aad::from(header), &mut sealed);
                str::from_utf8(claims.ok()?).ok().map(Into::into)
            }
            _ => None,
        }
    }

    fn cipher(&self) -> Result<LessSafeKey, Unspecified> {
        UnboundKey::new(&AES_256_GCM, &self.bytes).map(LessSafeKey::new)
    }
}

fn random<const N: usize>() -> Result<[u8; N], Error> {
    let mut bytes = [0; N];
    getrandom::fill(&mut bytes).map_err(Error::unavailable)?;
    Ok(bytes)
}

#[cfg(test)]
mod tests {
    use super::*;

    const CLAIMS: &str = r#"{"sub":"ada"}"#;
    /// Python's `jwcrypto` made these two tokens from `CLAIMS` and the secret `secret`.
    const JWS: &str =
        "eyJhbGciOiJIUzI1NiJ9.eyJzdWIiOiJhZGEifQ.Sl2SLd0LojSQ-rhW2V5n4GC4rb0qp17dPUjkNSSZpKc";
    const JWE: &str = "eyJhbGciOiJkaXIiLCJlbmMiOiJBMjU2R0NNIn0..ZBMs79osarAWYtOb._3V5Ohbf6YIZwXdgfQ.MFo_WftiHCM9hrxs_XKlOw";

    #[test]
    fn tokens_agree_with_those_of_another_library() {
        let keys = Keys::from_secret("secret");
        assert_eq!(keys.sign(CLAIMS), JWS);
        assert_eq!(keys.open(JWS).as_deref(), Some(CLAIMS));
        assert_eq!(keys.open(JWE).as_deref(), Some(CLAIMS));
    }

    #[test]
    fn each_sealed_token_is_different_and_opens_only_with_its_key() {
        let keys = Keys::from_secret("secret");
        let token = keys.seal(CLAIMS).unwrap();
        assert_ne!(token, keys.seal(CLAIMS).unwrap());
        assert_eq!(keys.open(&token).as_deref(), Some(CLAIMS));
        assert_eq!(Keys::from_secret("other").open(&token), None);
    }

    #[test]
    fn a_sealed_token_does_not_open_once_any_part_is_changed() {
        // This header means the same as the token's own, so only the tag can reveal the change.
        let header = BASE64.encode(JWE_HEADER);
        for (index, changed) in [
            (0, &*header),
            (2, "ABMs79osarAWYtOb"),
            (2, "ZBMs79osarAWYtObAAAA"),
            (3, "A3V5Ohbf6YIZwXdgfQ"),
            (4, "MFo_WftiHCM9hrxs"),
        ] {
            let mut parts = Vec::from_iter(JWE.split('.'));
            parts[index] = changed;
            assert_eq!(Keys::from_secret("secret").open(&parts.join(".")), None, "{changed}");
        }
    }

    #[test]
    fn the_former_key_opens_tokens_but_makes_none() {
        let keys = Keys::rotated("new", Some("secret"));
        assert_eq!(
            [keys.open(JWS), keys.open(JWE)],
            [Some(CLAIMS.to_owned()), Some(CLAIMS.to_owned())]
        );
        assert_eq!(keys.sign(CLAIMS), Keys::from_secret("new").sign(CLAIMS));
    }

    #[test]
    fn a_signed_token_needs_hs256_and_no_critical_extension() {
        let opened = |header: &str| {
            let token = Key::new("secret").sign(&BASE64.encode(header), CLAIMS);
            Keys::from_secret("secret").open(&token)
        };
        assert_eq!(opened(r#"{"typ":"JWT","alg":"HS256"}"#).as_deref(), Some(CLAIMS));
        assert_eq!(opened(r#"{"alg":"none"}"#), None);
        assert_eq!(opened(r#"{"alg":"HS256","crit":["b64"]}"#), None);
    }
}
