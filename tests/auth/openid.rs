//! `oribi-oidc` with the tokens, keys and outages of real providers.

use std::time::Duration;

use aws_lc_rs::{
    rand::SystemRandom,
    rsa::{KeyPair, KeySize},
    signature::{KeyPair as _, RSA_PKCS1_SHA256},
};
use base64::{
    Engine,
    engine::general_purpose::{URL_SAFE, URL_SAFE_NO_PAD as BASE64},
};
use oribi_harness::{Component, Decision, Harness, Hook, Identity, Request, Response};

use crate::support::*;

const ISSUER: &str = "https://id.example";
const DISCOVERY: &str = "https://id.example/.well-known/openid-configuration";
const KEYS: &str = "https://id.example/jwks";

struct Setup {
    harness: Harness,
    key: KeyPair,
}

impl Setup {
    fn new(changes: Value) -> Self {
        let roles = json!({ "Admin": ["all"], "Library Admin": ["library"] });
        let config = with(
            json!({ "issuer": ISSUER, "audience": "folio", "rolesClaim": "/role", "roles": roles }),
            changes,
        );
        let component = Component::from_bytes(oribi_bundled::OIDC).unwrap();
        let grants = ["authenticate", "verify", "http:https://id.example"];
        let harness = component.setup().config(config).grants(grants).start().unwrap();
        harness.set_time(Duration::from_secs(now()));
        harness.fake(
            "GET",
            DISCOVERY,
            Response::json(200, &json!({ "issuer": ISSUER, "jwks_uri": KEYS })),
        );
        let setup = Self { harness, key: KeyPair::generate(KeySize::Rsa2048).unwrap() };
        setup.publish(KEYS, &BASE64.encode(setup.modulus()));
        setup
    }

    fn modulus(&self) -> Vec<u8> {
        self.key.public_key().modulus().big_endian_without_leading_zero().into()
    }

    fn publish(&self, url: &str, modulus: &str) {
        let set = json!({ "keys": [{ "kty": "RSA", "n": modulus, "e": "AQAB" }] });
        self.harness.fake("GET", url, Response::json(200, &set));
    }

    fn request(&self, changes: Value) -> Request {
        let mut claims = with(
            json!({ "iss": ISSUER, "aud": "folio", "sub": "s", "exp": now() + 86_400 }),
            changes,
        );
        claims.as_object_mut().unwrap().retain(|_, value| !value.is_null());
        let message = [json!({ "alg": "RS256" }), claims]
            .map(|part| BASE64.encode(part.to_string()))
            .join(".");
        let mut signature = [0; 256];
        self.key
            .sign(&RSA_PKCS1_SHA256, &SystemRandom::new(), message.as_bytes(), &mut signature)
            .unwrap();
        Request::get("/").token(&format!("{message}.{}", BASE64.encode(signature)))
    }

    /// The caller, or the text of the refusal or the failure.
    fn caller(&self, changes: Value) -> Result<Identity, String> {
        let outcome = self.harness.run(Hook::Authenticate, self.request(changes)).unwrap();
        assert!(outcome.calls.iter().all(|call| call.header_value("user-agent").is_some()));
        match outcome.decision {
            Decision::Caller(caller) => Ok(caller),
            Decision::Answer(refusal) if refusal.status == 401 => {
                assert!(outcome.logs.concat().contains(&refusal.text()), "{:?}", outcome.logs);
                Err(refusal.text())
            }
            Decision::Failed(cause) => Err(cause),
            other => panic!("{other:?}"),
        }
    }

    #[track_caller]
    fn refuses(&self, changes: Value, cause: &str) {
        let refusal = self.caller(changes).unwrap_err();
        assert!(refusal.contains(cause), "{refusal}");
    }
}

#[test]
fn a_string_is_one_role_unless_it_holds_scopes() {
    let setup = Setup::new(json!({}));
    let held = |role| setup.caller(json!({ "role": role })).unwrap().permissions;
    assert_eq!(
        [held("Library Admin"), held("Former Admin"), held("Admin")],
        [vec!["library"], vec![], vec!["all"]]
    );
    for name in ["scope", "scp"] {
        let setup = Setup::new(json!({ "rolesClaim": format!("/{name}") }));
        assert_eq!(setup.caller(json!({ name: "openid Admin" })).unwrap().permissions, ["all"]);
    }
}

#[test]
fn a_refusal_and_the_log_name_the_check_that_failed() {
    let setup = Setup::new(json!({}));
    setup.caller(json!({ "nbf": now() + 5 })).unwrap();
    setup.refuses(json!({ "nbf": now() + 3600 }), "not valid yet");
    setup.refuses(json!({ "exp": now() - 3600 }), "has expired");
    setup.refuses(json!({ "exp": null }), "has no expiry");
    setup.refuses(json!({ "aud": "account" }), "another audience");
    setup.refuses(json!({ "typ": "ID" }), "no access token");
    setup.refuses(json!({ "sub": null }), "no subject");
}

#[test]
fn other_claims_can_name_the_user_and_the_audience() {
    let cognito = json!({ "aud": null, "token_use": "access", "client_id": "folio" });
    let keycloak = Setup::new(json!({ "userIdClaim": "/user_id" }));
    let caller = keycloak.caller(json!({ "sub": null, "user_id": "joe-id" })).unwrap();
    assert_eq!(caller.user_id.as_deref(), Some("joe-id"));
    keycloak.refuses(cognito.clone(), "another audience");
    let setup = Setup::new(json!({ "audienceClaim": "/client_id" }));
    setup.caller(cognito).unwrap();
    setup.refuses(json!({ "client_id": "another" }), "another audience");
}

#[test]
fn a_key_may_have_a_leading_zero_or_padding() {
    let setup = Setup::new(json!({}));
    let modulus = setup.modulus();
    for form in [BASE64.encode([&[0], &modulus[..]].concat()), URL_SAFE.encode(&modulus)] {
        setup.publish(KEYS, &form);
        setup.harness.advance(Duration::from_secs(601));
        setup.caller(json!({})).unwrap();
    }
}

#[test]
fn the_last_good_keys_outlast_an_outage_for_hours_but_not_a_withdrawal() {
    let setup = Setup::new(json!({}));
    let after_minutes = |minutes: u64| setup.harness.advance(Duration::from_secs(minutes * 60));
    setup.caller(json!({})).unwrap();
    for outage in [Response::new(200).body("<h1>Maintenance</h1>"), Response::new(503)] {
        setup.harness.fake("GET", KEYS, outage);
        after_minutes(170);
        setup.caller(json!({})).unwrap();
    }
    after_minutes(21);
    setup.refuses(json!({}), "answered 503");

    setup.publish(KEYS, &BASE64.encode(setup.modulus()));
    after_minutes(1);
    setup.caller(json!({})).unwrap();
    setup.harness.fake("GET", KEYS, Response::json(200, &json!({ "keys": [] })));
    after_minutes(11);
    setup.refuses(json!({}), "none of the provider's keys");
}

#[test]
fn redirects_are_followed_within_the_granted_origins_and_never_to_plain_http() {
    let setup = Setup::new(json!({}));
    setup.publish("https://id.example/keys", &BASE64.encode(setup.modulus()));
    let redirect = |location| {
        setup.harness.fake("GET", KEYS, Response::new(302).header("location", location));
        setup.harness.advance(Duration::from_secs(10));
    };
    for (location, cause) in [
        ("https://else.example/keys", "http:https://else.example"),
        ("http://id.example/keys", "is not HTTPS"),
        ("/jwks", "more than 3 redirects"),
    ] {
        redirect(location);
        setup.refuses(json!({}), cause);
    }
    redirect("/keys");
    setup.caller(json!({})).unwrap();
}

#[test]
fn algorithms_with_which_no_token_can_pass_are_refused() {
    let gateway = Gateway::start();
    gateway.add_tenant("lib");
    for algorithms in [json!([]), json!(["HS256"]), json!(["none"]), json!(["RS256", "rs256"])] {
        let config = json!({ "issuer": ISSUER, "audience": "a", "algorithms": algorithms });
        gateway
            .put_filter("lib", "oribi-oidc", json!({ "config": config }))
            .is(400, "one or more of RS256");
    }
}

#[test]
fn the_manuals_examples_take_tokens_in_the_form_that_their_providers_document() {
    for (provider, changes) in [
        ("Entra ID", json!({ "roles": ["Reader"], "ver": "2.0" })),
        ("Okta", json!({ "groups": ["Everyone", "Readers"], "scp": ["openid"] })),
        ("Cognito", json!({ "cognito:groups": ["readers"], "token_use": "access" })),
        ("Google", json!({ "email": "harvester@ourlib.iam.gserviceaccount.com" })),
    ] {
        let [filter, method]: [Value; 2] =
            serde_json::from_str(&provider_examples(provider)).unwrap();
        let config = &filter["config"];
        let setup = Setup::new(with(config.clone(), json!({ "issuer": ISSUER })));
        let audience = config["audienceClaim"].as_str().unwrap_or("/aud")[1..].to_owned();
        let claims =
            with(with(json!({ "aud": null }), json!({ audience: config["audience"] })), changes);
        assert_eq!(setup.caller(claims).unwrap().permissions, ["notes.get"], "{provider}");

        let gateway = Gateway::start();
        gateway.add_tenant("lib");
        gateway.enable_filter("lib", "oribi-iiif", json!({}));
        for (collection, entry) in [
            ("providers", json!({ "id": "click", "default": { "kind": "clickthrough" } })),
            (
                "access-services",
                json!({ "name": "terms", "provider": "click", "label": { "en": ["A"] } }),
            ),
            ("roles", json!({ "id": "reader", "accessService": "terms" })),
            ("providers", json!({ "id": "idp", "default": method })),
        ] {
            gateway
                .request("POST", &format!("/iiif-auth/{collection}"))
                .tenant("lib")
                .json(entry)
                .send()
                .is(201, "");
        }
        gateway.enable_filter("lib", "oribi-oidc", filter);
    }
}
