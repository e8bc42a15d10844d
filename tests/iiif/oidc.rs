//! OIDC logins against a provider that can be made to misbehave. `browser` uses a real one.

use std::sync::{Arc, Mutex};

use aws_lc_rs::signature::{Ed25519KeyPair, KeyPair};
use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD as BASE64};
use sha2::{Digest, Sha256};

use super::*;

struct Setup {
    museum: Museum,
    provider: Backend,
    key: Ed25519KeyPair,
    next_id_token: Arc<Mutex<String>>,
    user_info: Arc<Mutex<Value>>,
}

fn parameter(query: &str, name: &str) -> String {
    let value = between(&format!("&{}", query.replace('?', "&")), &format!("&{name}="), "&");
    percent_encoding::percent_decode_str(&value).decode_utf8_lossy().into()
}

impl Setup {
    fn new() -> Self {
        Self::discovering(json!({}))
    }

    /// With these fields more in the provider's discovery document.
    fn discovering(more: Value) -> Self {
        let user_info = Arc::new(Mutex::new(json!({})));
        let info = user_info.clone();
        let (key, next_id_token) =
            (Ed25519KeyPair::generate().unwrap(), Arc::new(Mutex::new(String::new())));
        let (public, id_token) = (BASE64.encode(key.public_key()), next_id_token.clone());
        let provider = Backend::new(move |request| {
            let own = format!("http://{}", request.header("host").unwrap());
            let body = match request.path() {
                "/keys" => json!({ "keys": [{ "kty": "OKP", "crv": "Ed25519", "x": public }] }),
                "/token" => json!({ "id_token": *id_token.lock().unwrap(), "access_token": "at" }),
                "/me" if request.header("authorization") == Some("Bearer at") => {
                    info.lock().unwrap().clone()
                }
                _ => with(
                    json!({
                        "userinfo_endpoint": format!("{own}/me"),
                        "issuer": own,
                        "jwks_uri": format!("{own}/keys"),
                        "authorization_endpoint": format!("{own}/login"),
                        "token_endpoint": format!("{own}/token"),
                    }),
                    more.clone(),
                ),
            };
            if request.header("user-agent").is_none() {
                return respond(403, &[], "the firewall");
            }
            respond(200, &[], body)
        });
        let museum = Museum::in_front_of(
            Backend::new(image_server),
            json!({ "publicUrls": ["https://ours.example"] }),
        );
        museum.gateway.enable_filter(
            "museum",
            "oribi-iiif",
            json!({ "grants": [format!("http:{}", provider.url())] }),
        );
        let setup = Self { museum, provider, key, next_id_token, user_info };
        setup.museum.add("providers", setup.config(json!({ "clientSecret": "s3cret" })));
        for name in ["sso", "other"] {
            setup.museum.add(
                "access-services",
                json!({ "name": name, "provider": "idp", "label": english("Staff") }),
            );
        }
        setup
    }

    fn config(&self, changes: Value) -> Value {
        let method = json!({
            "kind": "oidc",
            "issuer": self.provider.url(),
            "clientId": "viewer",
            "algorithms": ["EdDSA"],
            "scopes": ["groups"],
            "claimType": "groups",
            "mapping": { "staff": ["reader"], "guards": ["keeper"] },
        });
        json!({ "id": "idp", "default": with(method, changes), "gestureTitle": english("Nearly there") })
    }

    /// Goes to the provider, which will then answer with a token that has these `changes`.
    fn begin(&self, origin: &str, changes: Value) -> Message {
        let redirect =
            self.museum.get(&format!("/auth/v2/museum/sso?origin={origin}"), "").is(302, "");
        let nonce = parameter(redirect.header("location").unwrap(), "nonce");
        let claims = json!({ "iss": self.provider.url(), "aud": "viewer", "exp": now() + 60, "nonce": nonce, "groups": "staff" });
        let message = [json!({ "alg": "EdDSA" }), with(claims, changes)]
            .map(|part| BASE64.encode(part.to_string()))
            .join(".");
        *self.next_id_token.lock().unwrap() =
            format!("{message}.{}", BASE64.encode(self.key.sign(message.as_bytes())));
        redirect
    }

    fn come_back(&self, redirect: &Message, service: &str, query: &str) -> Message {
        let state = parameter(redirect.header("location").unwrap(), "state");
        self.museum.get(
            &format!("/auth/v2/museum/{service}/oauth2/callback?state={state}&{query}"),
            &cookies_of(redirect),
        )
    }

    fn log_in(&self, changes: Value) -> Message {
        self.come_back(&self.begin("https://ours.example", changes), "sso", "code=c")
    }

    /// The statuses of `secret` and `vault` after a login with this claim.
    fn access_for(&self, groups: Value) -> [u16; 2] {
        let cookie = cookies_of(&self.log_in(json!({ "groups": groups })));
        ["1/secret", "1/vault"].map(|asset| self.museum.tile(asset, &cookie).status)
    }
}

#[test]
fn the_code_is_exchanged_with_pkce_and_the_secret() {
    let setup = Setup::new();
    // Replacing the provider without its secret keeps that.
    setup.museum.manage("PUT", "providers/idp", setup.config(json!({}))).is(200, "");
    assert!(
        !setup
            .museum
            .manage("GET", "providers", Value::Null)
            .is(200, "idp")
            .text()
            .contains("s3cret")
    );
    let redirect = setup.begin("https://viewer.ours.example", json!({}));
    let asked = |name| parameter(redirect.header("location").unwrap(), name);
    assert_eq!(
        ["response_type", "scope", "code_challenge_method"].map(asked),
        ["code", "openid+groups", "S256"]
    );
    assert_eq!(asked("redirect_uri"), "https://ours.example/auth/v2/museum/sso/oauth2/callback");
    setup.provider.take();
    let done = setup.come_back(&redirect, "sso", "code=c").is(200, "window.close();</script>");
    let exchange = setup.provider.only();
    assert_eq!(exchange.header("authorization"), Some("Basic dmlld2VyOnMzY3JldA=="));
    assert!(!exchange.text().contains("client_id"));
    assert_eq!(
        BASE64.encode(Sha256::digest(parameter(&exchange.text(), "code_verifier"))),
        asked("code_challenge")
    );
    setup.museum.tile("1/secret", &cookies_of(&done)).is(200, "");
    setup.come_back(&redirect, "sso", "code=c").is(400, "lapsed");

    setup
        .museum
        .manage("PUT", "providers/idp", setup.config(json!({ "clientId": "another" })))
        .is(200, "");
    setup.log_in(json!({ "aud": "another" })).is(200, "");
    assert_eq!(setup.provider.only().header("authorization"), None);
}

#[test]
fn a_foreign_viewer_needs_a_gesture() {
    let setup = Setup::new();
    for origin in
        ["https://ours.example.evil.test", "https://notours.example", "https://a.friend.example"]
    {
        let page = setup
            .come_back(&setup.begin(origin, json!({})), "sso", "code=c")
            .is(200, "Nearly there");
        setup.museum.tile("1/secret", &cookies_of(&page)).is(401, "This image is restricted");
        setup.museum.tile("1/secret", &cookies_of(&setup.museum.confirm(&page, ""))).is(200, "");
    }
    setup.museum.set(json!({ "cookieDomains": ["friend.example", "ours.example"] }));
    let done =
        setup.come_back(&setup.begin("https://a.friend.example", json!({})), "sso", "code=c");
    assert!(done.header("set-cookie").unwrap().contains("; Domain=ours.example;"));
}

#[test]
fn no_faulty_answer_gives_a_session() {
    let setup = Setup::new();
    let refused = |answer: Message, status, cause| {
        assert_eq!(answer.is(status, cause).header("set-cookie"), None)
    };
    for changes in [
        json!({ "iss": "https://else.example" }),
        json!({ "aud": "another" }),
        json!({ "aud": ["viewer", "another"], "azp": "another" }),
        json!({ "exp": now() - 5 }),
        json!({ "exp": null }),
        json!({ "nbf": now() + 3600 }),
        json!({ "nonce": "replayed" }),
    ] {
        refused(setup.log_in(changes), 403, "could not be verified");
    }
    let begin = || setup.begin("https://ours.example", json!({}));
    let redirect = begin();
    setup.next_id_token.lock().unwrap().push('A');
    refused(setup.come_back(&redirect, "sso", "code=c"), 403, "could not be verified");
    refused(setup.come_back(&begin(), "other", "code=c"), 400, "lapsed");
    refused(
        setup.come_back(&begin(), "sso", "code=c&iss=https://else.example"),
        403,
        "another login service",
    );
    refused(setup.come_back(&begin(), "sso", "error=%3Cb%3Eno"), 403, "&#60;b&#62;no");
    let mut in_another_browser = begin();
    in_another_browser.headers.retain(|(name, _)| name != "set-cookie");
    refused(setup.come_back(&in_another_browser, "sso", "code=c"), 400, "lapsed");
    setup
        .museum
        .manage("PUT", "providers/idp", setup.config(json!({ "algorithms": ["RS256"] })))
        .is(200, "");
    refused(setup.log_in(json!({})), 403, "could not be verified");
}

#[test]
fn claims_map_to_roles() {
    let setup = Setup::new();
    let configure = |changes| {
        drop(setup.museum.manage("PUT", "providers/idp", setup.config(changes)).is(200, ""))
    };
    assert_eq!(setup.access_for(json!("staff")), [200, 403]);
    assert_eq!(setup.access_for(json!(["staff", "guards", "cooks"])), [200, 200]);
    assert_eq!(setup.access_for(json!("Staff")), [401, 401]);
    configure(json!({ "unknownValueBehaviour": "UseClaim" }));
    assert_eq!(setup.access_for(json!(["keeper"])), [401, 401], "another service's role");
    let role = json!({ "id": "keeper", "accessService": "sso" });
    setup.museum.manage("PUT", "roles/keeper", role).is(200, "");
    assert_eq!(setup.access_for(json!(["keeper"])), [403, 200]);
    assert_eq!(setup.access_for(json!(["keeper", "staff"])), [200, 403]);
    configure(json!({ "unknownValueBehaviour": "Fallback", "fallbackMapping": ["reader"] }));
    assert_eq!(setup.access_for(json!("cooks")), [200, 403]);
    assert_eq!(setup.access_for(Value::Null), [401, 401]);
}

#[test]
fn the_secret_goes_where_the_provider_or_the_setting_wants_it() {
    let setup = Setup::discovering(
        json!({ "token_endpoint_auth_methods_supported": ["client_secret_post"] }),
    );
    let exchange = || {
        setup.log_in(json!({ "nbf": now() + 5 })).is(200, "window.close()");
        setup.provider.take().pop().unwrap()
    };
    let listed = exchange();
    assert!(
        listed.header("authorization").is_none()
            && listed.text().contains("client_id=viewer&client_secret=s3cret")
    );
    let basic = setup.config(json!({ "clientAuthentication": "client_secret_basic" }));
    setup.museum.manage("PUT", "providers/idp", basic).is(200, "");
    let chosen = exchange();
    assert!(chosen.header("authorization").is_some() && !chosen.text().contains("s3cret"));
}

#[test]
fn a_claim_may_be_nested_or_come_from_user_info_about_the_same_user() {
    let setup = Setup::new();
    let is_let_in =
        |claims| setup.museum.tile("1/secret", &cookies_of(&setup.log_in(claims))).status == 200;
    *setup.user_info.lock().unwrap() = json!({ "sub": "s-1", "groups": ["staff"] });
    assert!(is_let_in(json!({ "sub": "s-1", "groups": null })));
    assert!(!is_let_in(json!({ "sub": "s-2", "groups": null })));
    assert!(!is_let_in(json!({ "sub": "s-1", "groups": ["cooks"] })));
    for (name, claims) in [
        ("/realm_access/roles", json!({ "realm_access": { "roles": ["staff"] } })),
        ("https://a.example/groups", json!({ "https://a.example/groups": ["staff"] })),
    ] {
        setup
            .museum
            .manage("PUT", "providers/idp", setup.config(json!({ "claimType": name })))
            .is(200, "");
        assert!(is_let_in(claims) && !is_let_in(json!({})), "{name}");
    }
    let unusable = setup.config(json!({ "algorithms": ["HS256"] }));
    setup.museum.manage("PUT", "providers/idp", unusable).is(400, "one or more of RS256");
}
