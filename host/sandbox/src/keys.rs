//! Makes and checks tokens in mod-authtoken's formats. The key never enters a guest.

use aes_gcm::{
    Aes256Gcm,
    aead::{Aead, KeyInit, Payload},
};
use arc_swap::ArcSwap;
use aws_lc_rs::hmac;
use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD as BASE64};
use jsonwebtoken::{Algorithm, AlgorithmFamily, DecodingKey, jwk::Jwk};
use serde::Deserialize;

use crate::Error;

/// `{"alg":"HS256"}`.
const JWS_HEADER: &str = "eyJhbGciOiJIUzI1NiJ9";
/// `{"alg":"HS256","typ":"switched"}`. It lets the host spot such a token without decoding any.
const SWITCHED_HEADER: &str = "eyJhbGciOiJIUzI1NiIsInR5cCI6InN3aXRjaGVkIn0";
const JWE_HEADER: &str = r#"{"enc":"A256GCM","alg":"dir"}"#;
const SIGNATURE_ROOM: usize = 48;
const TAG_BYTES: usize = 16;
/// Each candidate costs a signature check.
const MAX_CANDIDATE_KEYS: usize = 8;

/// The key that makes tokens, and former ones whose tokens are still accepted.
pub struct Keys {
    current: ArcSwap<Key>,
    former: Vec<Key>,
}

struct Key {
    bytes: [u8; 32],
    mac: hmac::Key,
}

#[derive(Deserialize)]
struct JoseHeader {
    alg: String,
    enc: Option<String>,
    kid: Option<String>,
    /// Extensions that must be understood. We understand none.
    crit: Option<serde::de::IgnoredAny>,
}

fn jose_header(encoded: &str) -> Option<JoseHeader> {
    let header: JoseHeader = serde_json::from_slice(&BASE64.decode(encoded).ok()?).ok()?;
    header.crit.is_none().then_some(header)
}

impl Keys {
    pub fn from_secret(secret: &str) -> Self {
        Self::rotated(secret, &[])
    }

    pub fn rotated(secret: &str, former: &[String]) -> Self {
        Self {
            current: ArcSwap::from_pointee(Key::new(secret)),
            former: former.iter().map(|secret| Key::new(secret)).collect(),
        }
    }

    /// For when the store turns out to hold the key.
    pub fn replace(&self, secret: &str) {
        self.current.store(Key::new(secret).into());
    }

    /// A new secret of 32 characters, which hold 192 random bits.
    pub fn generate_secret() -> Result<String, Error> {
        Ok(BASE64.encode(random::<24>()?))
    }

    pub fn sign(&self, claims: &str) -> Result<String, Error> {
        Ok(self.current.load().sign(JWS_HEADER, claims))
    }

    pub(crate) fn sign_switched(&self, claims: &str) -> Result<String, Error> {
        Ok(self.current.load().sign(SWITCHED_HEADER, claims))
    }

    /// Whether a token says that it was made for a request which has switched tenant.
    pub fn is_switched(token: &[u8]) -> bool {
        token.starts_with(SWITCHED_HEADER.as_bytes())
    }

    /// Whether such a token stands anywhere in `text`.
    pub fn mentions_switched(text: &[u8]) -> bool {
        text.windows(SWITCHED_HEADER.len()).any(Self::is_switched)
    }

    pub fn seal(&self, claims: &str) -> Result<String, Error> {
        self.current.load().seal(claims)
    }

    /// The claims of an authentic JWS or JWE, whatever its times.
    pub fn open(&self, token: &str) -> Option<String> {
        [&**self.current.load()].into_iter().chain(&self.former).find_map(|key| key.open(token))
    }
}

impl Key {
    /// As in mod-authtoken, the text's bytes are cut or zero-padded to 32, and not hashed.
    fn new(secret: &str) -> Self {
        let mut key = [0; 32];
        key.iter_mut().zip(secret.bytes()).for_each(|(slot, byte)| *slot = byte);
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
        let (header, nonce) = (BASE64.encode(JWE_HEADER), random::<12>()?);
        let payload = Payload { msg: claims.as_bytes(), aad: header.as_bytes() };
        let sealed = self.cipher().encrypt(&nonce.into(), payload).map_err(Error::unavailable)?;
        let (text, tag) = sealed.split_at(sealed.len() - TAG_BYTES);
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
                let nonce: [u8; 12] = BASE64.decode(nonce).ok()?.try_into().ok()?;
                let tag = BASE64.decode(tag).ok().filter(|tag| tag.len() == TAG_BYTES)?;
                let sealed = [BASE64.decode(text).ok()?, tag].concat();
                let payload = Payload { msg: &sealed, aad: header.as_bytes() };
                String::from_utf8(self.cipher().decrypt(&nonce.into(), payload).ok()?).ok()
            }
            _ => None,
        }
    }

    fn cipher(&self) -> Aes256Gcm {
        Aes256Gcm::new(&self.bytes.into())
    }
}

/// The claims of a JWS that one of the set's public keys signed.
pub(crate) fn open_with(token: &str, jwks: &str) -> Result<Option<String>, Error> {
    #[derive(Deserialize)]
    struct KeySet {
        keys: Vec<serde_json::Value>,
    }
    let set: KeySet = serde_json::from_str(jwks).map_err(|_| Error::invalid("not a JWK Set"))?;
    let Some(header) = token.split('.').next().and_then(jose_header) else { return Ok(None) };
    let Ok(algorithm) = header.alg.parse() else { return Ok(None) };
    let allows = |key: &serde_json::Value, field, wanted: &str| {
        key.get(field).is_none_or(|value| value == wanted)
    };
    Ok(set
        .keys
        .into_iter()
        .filter(|key| allows(key, "use", "sig") && allows(key, "alg", &header.alg))
        .filter(|key| header.kid.as_ref().is_none_or(|kid| allows(key, "kid", kid)))
        .take(MAX_CANDIDATE_KEYS)
        .filter_map(|key| DecodingKey::from_jwk(&serde_json::from_value::<Jwk>(key).ok()?).ok())
        // A published set holds no secrets, so a symmetric key in it proves nothing.
        .filter(|key| {
            key.family() != AlgorithmFamily::Hmac && key.family().algorithms().contains(&algorithm)
        })
        .find_map(|key| verified_claims(token, &key, algorithm)))
}

fn verified_claims(token: &str, key: &DecodingKey, algorithm: Algorithm) -> Option<String> {
    let (message, signature) = token.rsplit_once('.')?;
    jsonwebtoken::crypto::verify(signature, message.as_bytes(), key, algorithm)
        .ok()?
        .then_some(())?;
    String::from_utf8(BASE64.decode(message.split_once('.')?.1).ok()?).ok()
}

fn random<const N: usize>() -> Result<[u8; N], Error> {
    let mut bytes = [0; N];
    getrandom::fill(&mut bytes).map_err(Error::unavailable)?;
    Ok(bytes)
}
