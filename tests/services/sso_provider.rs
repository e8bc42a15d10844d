//! An OpenID provider that a test controls. As Keycloak can, it takes each refresh token only once.

use std::{
    collections::HashMap,
    sync::{Arc, Mutex},
};

use aws_lc_rs::signature::{Ed25519KeyPair, KeyPair};
use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD as BASE64};
use sha2::{Digest, Sha256};

use super::*;

pub type Fields = HashMap<String, String>;

pub fn query_of(url: &str) -> Fields {
    form_urlencoded::parse(url.split_once('?').unwrap().1.as_bytes()).into_owned().collect()
}

#[derive(Default)]
pub struct State {
    /// They go on top of those of every new ID token.
    pub claims: Value,
    pub expires_in: u64,
    pub is_down: bool,
    /// With this set, a refresh gives no ID token, and UserInfo answers with this status.
    pub user_info_status: Option<u16>,
    pub refresh_tokens: Vec<String>,
    pub renewals: usize,
    /// The query of each login, by its code.
    logins: HashMap<String, Fields>,
}

pub struct Provider {
    pub backend: Backend,
    pub state: Arc<Mutex<State>>,
}

impl Provider {
    pub fn start() -> Self {
        let claims =
            json!({ "sub": "1", "preferred_username": "ann", "groups": ["editors", "other"] });
        let state = Arc::new(Mutex::new(State { claims, expires_in: 300, ..State::default() }));
        let (shared, key) = (state.clone(), Ed25519KeyPair::generate().unwrap());
        let backend = Backend::new(move |request| {
            let issuer = format!("http://{}", request.header("host").unwrap());
            let x = BASE64.encode(key.public_key());
            let answer = match request.path() {
                "/keys" => json!({ "keys": [{ "kty": "OKP", "crv": "Ed25519", "x": x }] }),
                "/token" => return shared.lock().unwrap().grant(request, &issuer, &key),
                "/user" => {
                    let state = shared.lock().unwrap();
                    return respond(state.user_info_status.unwrap_or(200), &[], &state.claims);
                }
                _ => json!({
                    "userinfo_endpoint": format!("{issuer}/user"),
                    "issuer": issuer,
                    "jwks_uri": format!("{issuer}/keys"),
                    "authorization_endpoint": format!("{issuer}/login"),
                    "token_endpoint": format!("{issuer}/token"),
                    "end_session_endpoint": format!("{issuer}/logout"),
                }),
            };
            respond(200, &[], answer)
        });
        Self { backend, state }
    }

    /// The filter's settings for this provider, with `config` on top.
    pub fn settings(&self, config: Value) -> Value {
        let issuer = self.backend.url();
        let usual = json!({ "issuer": issuer, "clientId": "wiki", "algorithms": ["EdDSA"] });
        json!({ "config": with(usual, config), "grants": [format!("http:{issuer}")] })
    }

    /// Plays the user who logs in at `url`. Returns where the browser is sent back to.
    pub fn approve(&self, url: &str) -> String {
        let (login, code) = (query_of(url), fastrand::u64(..).to_string());
        let back = format!("{}?code={code}&state={}", login["redirect_uri"], login["state"]);
        self.state.lock().unwrap().logins.insert(code, login);
        back
    }

    pub fn set_claims(&self, more: Value) {
        let claims = &mut self.state.lock().unwrap().claims;
        *claims = with(claims.take(), more);
    }
}

impl State {
    fn grant(&mut self, request: &Message, issuer: &str, key: &Ed25519KeyPair) -> Vec<u8> {
        if self.is_down {
            return respond(503, &[], "");
        }
        let form = query_of(&format!("?{}", request.text()));
        let mut claims = json!({ "iss": issuer, "aud": "wiki", "exp": now() + 300 });
        let is_good = match form.get("refresh_token") {
            Some(token) => {
                self.renewals += 1;
                self.refresh_tokens.extract_if(.., |known| known == token).count() == 1
            }
            None => self.logins.remove(&form["code"]).is_some_and(|login| {
                claims["nonce"] = login["nonce"].as_str().into();
                login["code_challenge"] == BASE64.encode(Sha256::digest(&form["code_verifier"]))
                    && login["redirect_uri"] == form["redirect_uri"]
            }),
        };
        if !is_good {
            return respond(400, &[], json!({ "error": "invalid_grant" }));
        }
        let parts = [json!({ "alg": "EdDSA" }), with(claims, self.claims.clone())];
        let message = parts.map(|part| BASE64.encode(part.to_string())).join(".");
        self.refresh_tokens.push(fastrand::u64(..).to_string());
        let has_id_token = form.contains_key("code") || self.user_info_status.is_none();
        let id_token = format!("{message}.{}", BASE64.encode(key.sign(message.as_bytes())));
        let tokens = json!({
            "id_token": has_id_token.then_some(id_token),
            "access_token": "opaque",
            "refresh_token": self.refresh_tokens.last(),
            "expires_in": self.expires_in,
        });
        respond(200, &[], tokens)
    }
}
