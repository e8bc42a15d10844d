//! `oribi-api-key`, `oribi-ip` and `oribi-oidc`, alone and together.

use std::time::Duration;

use oribi_harness::{Component, Decision, Harness, Hook, Request, Response};

use crate::{
    auth::security_model::{Library, access, library},
    support::*,
};

/// The caller's name, or the status of the refusal if there was one.
fn subject(harness: &Harness, request: Request) -> Result<String, Option<u16>> {
    match harness.run(Hook::Authenticate, request).unwrap().decision {
        Decision::Caller(caller) => Ok(caller.subject),
        Decision::Answer(refusal) => Err(Some(refusal.status)),
        Decision::Proceed => Err(None),
        other => panic!("{other:?}"),
    }
}

fn is_refused(outcome: Result<String, Option<u16>>) -> bool {
    outcome == Err(Some(401))
}

fn issue_key(gateway: &Gateway, new_key: Value) -> Message {
    gateway
        .request("POST", "/api-keys")
        .token(&token_holding("lib", &["api-keys.all", "motd.show"]))
        .json(new_key)
        .send()
}

#[test]
fn an_api_key_is_shown_once_stored_hashed_and_revoked_at_once() {
    let Library { gateway, motd, .. } = library(json!({}));
    gateway.enable_filter("lib", "oribi-api-key", json!({}));
    gateway
        .request("POST", "/api-keys")
        .token(&sign(access("joe")))
        .json(json!({}))
        .send()
        .is(403, "api-keys.item.post");
    issue_key(&gateway, json!({ "name": "a", "permissions": ["db.motd.read"] }))
        .is(403, "which you do not hold");
    issue_key(&gateway, json!({ "name": "a", "permissions": [], "seconds": 0 })).is(400, "seconds");
    let issued =
        issue_key(&gateway, json!({ "name": "kiosk", "permissions": ["motd.show"] })).is(201, "");
    let key = issued.json()["key"].as_str().unwrap().to_owned();

    gateway.get("/motd").header("x-api-key", &key).send().is(200, "hello");
    gateway.get("/motd").header("authorization", &format!("Bearer {key}")).send().is(200, "hello");
    assert!(!format!("{:?}", motd.take()).contains(&key), "the key reached a backend");
    gateway.get("/db/motd").header("x-api-key", &key).send().is(403, "db.motd.read");
    gateway.get("/date").header("x-api-key", &format!("{key}0")).send().is(401, "Invalid API key");

    let manager = token_holding("lib", &["api-keys.all"]);
    let listed = gateway.get("/api-keys").token(&manager).send().is(200, "kiosk").text();
    let stored = gateway.stored_by("lib", "oribi-api-key");
    let secret = key.rsplit('_').next().unwrap();
    assert!(stored.contains("kiosk") && !stored.contains(secret) && !listed.contains(secret));
    gateway
        .request("DELETE", issued.header("location").unwrap())
        .token(&manager)
        .send()
        .is(204, "");
    gateway.get("/date").header("x-api-key", &key).send().is(401, "Invalid API key");
}

#[test]
fn an_api_key_gains_nothing_through_a_backend_and_reaches_no_filter() {
    let Library { gateway, cal, .. } = library(json!({}));
    gateway.enable_filter("lib", "oribi-api-key", json!({}));
    let held = ["api-keys.item.post", "auth.token.post"];
    let new_key = json!({ "name": "a", "permissions": held });
    let post = |path, token: &str, body: &Value| {
        gateway.request("POST", path).tenant("lib").token(token).json(body.clone()).send()
    };
    let issued = post("/api-keys", &token_holding("lib", &held), &new_key)
        .is(201, r#""issuedBy":"script""#)
        .json();
    let key = issued["key"].as_str().unwrap();
    gateway.get("/date").token(key).send().is(200, "");
    for token in [key, cal.only().header("x-okapi-token").unwrap()] {
        post("/api-keys", token, &new_key).is(403, "cannot issue keys");
        post("/token", token, &json!({ "payload": { "sub": "a", "dummy": true } }))
            .is(401, "module-level");
    }

    let observer = with(handler("*", "/*"), json!({ "phase": "pre", "type": "headers" }));
    gateway.add_module("lib", json!({ "id": "observer-1", "filters": [observer] }), &cal);
    gateway.get("/motd").token(key).send().is(403, "motd.show");
    assert!(!format!("{:?}", cal.take()).contains(key));
}

#[test]
fn an_api_key_expires() {
    let harness = Component::from_bytes(oribi_bundled::API_KEY).unwrap().setup().start().unwrap();
    let issuing = Request::new("POST", "/api-keys")
        .body(r#"{"name": "a", "permissions": [], "seconds": 60}"#);
    let Decision::Answer(issued) = harness.run(Hook::Serve, issuing).unwrap().decision else {
        panic!()
    };
    let issued: Value = serde_json::from_slice(&issued.body).unwrap();
    let request = Request::get("/").token(issued["key"].as_str().unwrap());
    harness.advance(Duration::from_secs(59));
    assert_eq!(
        subject(&harness, request.clone()).unwrap(),
        format!("api-key:{}", issued["id"].as_str().unwrap())
    );
    harness.advance(Duration::from_secs(1));
    assert!(is_refused(subject(&harness, request)));
}

#[test]
fn forwarded_addresses_count_only_from_trusted_proxies() {
    let component = Component::from_bytes(oribi_bundled::IP).unwrap();
    let rules = json!([
        {
            "name": "campus",
            "ranges": ["192.0.2.0/24", "2001:db8::/32", "10.0.0.0/8"],
            "permissions": [],
        },
    ]);
    let harness = component
        .setup()
        .config(json!({ "rules": rules, "trustedProxies": ["10.0.0.1", "10.0.0.2"] }))
        .start()
        .unwrap();
    for (peer, forwarded, is_campus) in [
        ("192.0.2.7", &[][..], true),
        ("2001:db8::1", &[], true),
        ("::ffff:192.0.2.7", &[], true),
        ("198.51.100.1", &["192.0.2.7"], false),
        ("10.0.0.1", &["192.0.2.7:4711, 10.0.0.2"], true),
        ("10.0.0.1", &["192.0.2.7, 198.51.100.1"], false),
        ("10.0.0.1", &["192.0.2.7", "198.51.100.1"], false),
        ("10.0.0.1", &["192.0.2.7, unknown"], false),
        ("10.0.0.1", &[], false),
    ] {
        let request = forwarded
            .iter()
            .fold(Request::get("/").peer(peer.parse().unwrap()), |request, line| {
                request.header("x-forwarded-for", line)
            });
        assert_eq!(subject(&harness, request).is_ok(), is_campus, "{peer} {forwarded:?}");
    }
    let from_a_page =
        Request::get("/").peer([192, 0, 2, 7].into()).header("origin", "https://evil.example");
    assert_eq!(subject(&harness, from_a_page), Err(None));
    let refused = component
        .setup()
        .config(json!({ "trustedProxies": ["10.0.0.0/33"] }))
        .start()
        .err()
        .unwrap();
    assert!(refused.to_string().contains("`10.0.0.0/33` is neither"), "{refused}");
}

/// The real `oidc-provider`.
struct Provider(Peer);

const AUDIENCE: &str = "https://folio.example";

impl Provider {
    fn start() -> Self {
        Self(Peer::openid_provider("https://unused.example"))
    }

    fn issuer(&self) -> String {
        self.0.url()
    }

    fn token(&self, audience: &str, scope: &str) -> String {
        let request = RequestBuilder::new(self.0.address, "POST", "/token")
            .header("content-type", "application/x-www-form-urlencoded");
        let form = format!(
            "grant_type=client_credentials&client_id=sorter&client_secret=secret&resource={audience}&scope={scope}"
        );
        request.body(form).send().is(200, "").json()["access_token"].as_str().unwrap().into()
    }

    fn config(&self) -> Value {
        json!({
            "issuer": self.issuer(),
            "audience": AUDIENCE,
            "userIdClaim": "/user_id",
            "rolesClaim": "/realm_access/roles",
            "roles": { "reader": ["motd.show"] },
        })
    }
}

#[test]
#[ignore = "needs the oidc-provider that scripts/test installs"]
fn all_ways_of_signing_in_combine_and_nested_calls_work_for_each() {
    let (Library { gateway, motd, db, .. }, provider) = (library(json!({})), Provider::start());
    gateway.enable_filter("lib", "oribi-api-key", json!({}));
    gateway.enable_filter("lib", "oribi-ip", json!({
        "config": {
            "rules": [{ "name": "desk", "ranges": ["127.0.0.0/8"], "permissions": ["motd.show"] }],
        },
    }));
    gateway.enable_filter(
        "lib",
        "oribi-oidc",
        json!({ "config": provider.config(), "grants": [format!("http:{}", provider.issuer())] }),
    );
    let key = issue_key(&gateway, json!({ "name": "a", "permissions": ["motd.show"] })).json();
    let bearer =
        |token: &str| gateway.get("/motd").header("authorization", &format!("Bearer {token}"));

    for (request, name, held) in [
        (gateway.get("/motd"), "desk", r#"["motd.show"]"#),
        (bearer(&sign(access("ann"))), "ann", r#"["motd.show"]"#),
        (
            gateway.get("/motd").header("x-api-key", key["key"].as_str().unwrap()),
            &format!("api-key:{}", key["id"].as_str().unwrap()),
            r#"["motd.show"]"#,
        ),
        (bearer(&provider.token(AUDIENCE, "reader")), "oidc:sorter", r#"["motd.show"]"#),
        (bearer(&provider.token(AUDIENCE, "as-joe")), "joe", r#"["motd.show","motd.staff"]"#),
    ] {
        request.send().is(200, "hello");
        assert_eq!(motd.only().header("x-okapi-permissions"), Some(held), "{name}");
        assert_eq!(claims(db.only().header("x-okapi-token").unwrap())["sub"], name);
    }
    for token in [
        provider.token("https://other.example", "reader"),
        Provider::start().token(AUDIENCE, "reader"),
        "nonsense".into(),
    ] {
        bearer(&token).send().is(401, "Invalid token");
    }
}

#[test]
#[ignore = "needs the oidc-provider that scripts/test installs"]
fn oidc_follows_new_keys_without_asking_the_provider_too_often_and_checks_time_and_algorithm() {
    let (provider, component) =
        (Provider::start(), Component::from_bytes(oribi_bundled::OIDC).unwrap());
    let (token, issuer) = (provider.token(AUDIENCE, "reader"), provider.issuer());
    let serving = |harness: &Harness, path: &str, from: &Provider| {
        let document = RequestBuilder::new(from.0.address, "GET", path).send().is(200, "");
        harness.fake("GET", &format!("{issuer}{path}"), Response::new(200).body(document.body));
    };
    let start = |config| {
        let harness = component
            .setup()
            .config(config)
            .grants(["authenticate".into(), "verify".into(), format!("http:{issuer}")])
            .start()
            .unwrap();
        harness.set_time(Duration::from_secs(now()));
        serving(&harness, "/.well-known/openid-configuration", &provider);
        serving(&harness, "/jwks", &provider);
        harness
    };
    let request = || Request::get("/").token(&token);
    assert!(is_refused(subject(
        &start(with(provider.config(), json!({ "algorithms": ["ES256"] }))),
        request()
    )));

    let harness = start(provider.config());
    serving(&harness, "/jwks", &Provider::start());
    assert!(is_refused(subject(&harness, request())));
    serving(&harness, "/jwks", &provider);
    assert_eq!(harness.run(Hook::Authenticate, request()).unwrap().calls, []);
    harness.advance(Duration::from_secs(10));
    assert_eq!(subject(&harness, request()).unwrap(), "oidc:sorter");
    harness.advance(Duration::from_secs(300));
    assert!(is_refused(subject(&harness, request())));
}
