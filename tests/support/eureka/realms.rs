//! A stand-in for Keycloak, for what the real one cannot be made to do: sign a bad token, delay an
//! answer, or have a thousand realms within a second. Its answers are those of Keycloak 26.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::{Arc, LazyLock, Mutex, MutexGuard},
    time::Duration,
};

use aws_lc_rs::{
    rand::SystemRandom,
    rsa::{KeyPair, KeySize},
    signature::{KeyPair as _, RSA_PKCS1_SHA256},
};
use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD as BASE64};

use crate::support::*;

static KEY: LazyLock<KeyPair> = LazyLock::new(|| KeyPair::generate(KeySize::Rsa2048).unwrap());

#[derive(Default)]
pub struct Policy {
    /// The users to whom every route is denied. All others may use every route.
    pub denied: BTreeSet<String>,
    /// If this is set, every request is answered with this status.
    pub outage: Option<u16>,
    /// How long each answer takes.
    pub delay: Duration,
}

pub struct Realms {
    pub server: Backend,
    policy: Arc<Mutex<Policy>>,
}

pub fn unverified_claims(token: &str) -> Value {
    serde_json::from_slice(&BASE64.decode(token.split('.').nth(1).unwrap()).unwrap()).unwrap()
}

pub fn sign_as_keycloak(header: Value, claims: Value) -> String {
    let message = [header, claims].map(|part| BASE64.encode(part.to_string())).join(".");
    let mut signature = [0; 256];
    KEY.sign(&RSA_PKCS1_SHA256, &SystemRandom::new(), message.as_bytes(), &mut signature).unwrap();
    format!("{message}.{}", BASE64.encode(signature))
}

/// The claims of a user's token. The user's id is `id-of-NAME`.
fn claims_of(issuer: &str, user: &str) -> Value {
    json!({
        "exp": now() + 600, "iat": now(), "jti": fastrand::u128(..).to_string(), "iss": issuer, "typ": "Bearer",
        "sid": format!("session-of-{user}"), "scope": "email profile", "sub": user, "user_id": format!("id-of-{user}"),
    })
}

fn token_with(claims: Value) -> String {
    sign_as_keycloak(json!({ "alg": "RS256", "typ": "JWT", "kid": "signing" }), claims)
}

fn answer(request: &Message, policy: &Mutex<Policy>) -> (u16, Value) {
    let (realm, endpoint) =
        request.path().strip_prefix("/realms/").unwrap().split_once('/').unwrap();
    let issuer = format!("http://{}/realms/{realm}", request.header("host").unwrap());
    let form = BTreeMap::from_iter(form_urlencoded::parse(&request.body).into_owned());
    let grant = |user: &str| {
        (200, json!({ "access_token": token_with(claims_of(&issuer, user)), "expires_in": 600 }))
    };
    let (outage, delay) = policy.lock().map(|it| (it.outage, it.delay)).unwrap();
    std::thread::sleep(delay);
    match (
        outage,
        endpoint.rsplit('/').next().unwrap(),
        form.get("grant_type").map_or("", String::as_str),
    ) {
        (Some(status), ..) => (status, json!({ "error": "unknown_error" })),
        (_, "openid-configuration", _) => (200, json!({ "issuer": issuer })),
        (_, "certs", _) => {
            let modulus =
                BASE64.encode(KEY.public_key().modulus().big_endian_without_leading_zero());
            let key = |id, purpose, algorithm| json!({ "kid": id, "kty": "RSA", "alg": algorithm, "use": purpose, "n": modulus, "e": "AQAB" });
            (
                200,
                json!({ "keys": [key("encrypting", "enc", "RSA-OAEP"), key("signing", "sig", "RS256")] }),
            )
        }
        _ if form.get("client_secret").is_some_and(|secret| secret != PASSWORD) => {
            (401, json!({ "error": "unauthorized_client" }))
        }
        (_, "introspect", _) => (200, json!({ "active": true })),
        (_, _, "client_credentials") => grant(&form["client_id"]),
        (_, _, "password") if form["password"] == PASSWORD => grant(&form["username"]),
        (_, _, "password") => (400, json!({ "error": "invalid_grant" })),
        (_, _, "urn:ietf:params:oauth:grant-type:token-exchange") => {
            grant(&form["requested_subject"])
        }
        _ => {
            let claims = unverified_claims(request.header("authorization").unwrap());
            match policy.lock().unwrap().denied.contains(claims["sub"].as_str().unwrap()) {
                _ if claims["iss"] != issuer => (400, json!({ "error": "invalid_grant" })),
                true => (
                    403,
                    json!({ "error": "access_denied", "error_description": "not_authorized" }),
                ),
                false => (200, json!({ "result": true })),
            }
        }
    }
}

impl Realms {
    pub fn start() -> Self {
        let policy = Arc::new(Mutex::new(Policy::default()));
        let shared = policy.clone();
        let server = Backend::new(move |request| {
            let (status, body) = answer(request, &shared);
            respond(status, &[("content-type", "application/json")], body)
        });
        Self { server, policy }
    }

    pub fn policy(&self) -> MutexGuard<'_, Policy> {
        self.policy.lock().unwrap()
    }

    pub fn claims(&self, realm: &str, user: &str) -> Value {
        claims_of(&format!("{}/realms/{realm}", self.server.url()), user)
    }

    pub fn token(&self, realm: &str, user: &str) -> String {
        self.token_with(realm, user, json!({}))
    }

    pub fn token_with(&self, realm: &str, user: &str, changes: Value) -> String {
        token_with(with(self.claims(realm, user), changes))
    }

    /// The permissions for which the gateway has requested a decision since the last call.
    pub fn take_questions(&self) -> Vec<String> {
        let permission = |request: Message| {
            form_urlencoded::parse(&request.body)
                .find(|(name, _)| name == "permission")
                .map(|(_, it)| it.into_owned())
        };
        self.server.take().into_iter().filter_map(permission).collect()
    }
}
