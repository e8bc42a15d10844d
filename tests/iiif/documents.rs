//! The services in `info.json`, manifests and descriptions.

use std::sync::{Arc, Mutex};

use super::*;

fn expected_probe(base: &str, asset: &str) -> Value {
    json!({
        "id": format!("{base}/auth/v2/probe/museum/{asset}"),
        "type": "AuthProbeService2",
        "errorHeading": english("This image is restricted"),
        "errorNote": english("Log in with an account that may see it."),
        "service": [{
            "id": format!("{base}/auth/v2/museum/terms"),
            "type": "AuthAccessService2",
            "profile": "active",
            "label": english("The museum"),
            "heading": { "de": ["Bedingungen"], "en": ["Terms"] },
            "note": { "en": ["Be kind.", "Ask first."] },
            "confirmLabel": english("I agree"),
            "service": [
                { "id": format!("{base}/auth/v2/museum/token"), "type": "AuthAccessTokenService2" },
                { "id": format!("{base}/auth/v2/museum/terms/logout"), "type": "AuthLogoutService2", "label": english("The museum") },
            ],
        }],
    })
}

#[test]
fn info_json_gets_the_public_id_and_the_probe() {
    let urls = ["https://images.example/iiif-gateway", "https://other.example"];
    let museum = Museum::in_front_of(Backend::new(image_server), json!({ "publicUrls": urls }));
    let info =
        |asset: &str| museum.gateway.request("GET", &format!("/iiif/museum/{asset}/info.json"));
    let forged =
        info("1/secret").header("host", "evil.example").header("x-forwarded-host", "evil.example");
    let answer =
        forged.header("range", "bytes=0-1").header("accept-encoding", "br").send().is(200, "");
    let seen = museum.images.only();
    assert_eq!((seen.header("range"), seen.header("accept-encoding")), (None, Some("identity")));
    assert_eq!(
        answer.json(),
        json!({
            "@context": [CONTEXT, "http://iiif.io/api/image/3/context.json"],
            "id": format!("{}/iiif/museum/1/secret", urls[0]),
            "service": [{ "id": "theirs" }, expected_probe(urls[0], "1/secret")],
            "x": 1,
        })
    );
    let tag = answer.header("etag").unwrap();
    assert_ne!(tag, "\"theirs\"");
    info("1/secret").header("if-none-match", tag).send().is(304, "");
    info("1/secret").header("if-none-match", "\"theirs\"").send().is(200, "");

    let open = info("1/open").header("host", "other.example").send().json();
    assert_eq!(
        (&open["id"], &open["service"]),
        (&json!("https://other.example/iiif/museum/1/open"), &json!({ "id": "theirs" }))
    );
    let older = info("2/secret").send().json();
    assert_eq!(older["@id"], format!("{}/iiif/museum/2/secret", urls[0]));
    assert_eq!(
        (older["@context"].is_string(), older["service"].as_array().unwrap().len()),
        (true, 2)
    );
    info("1/open-broken").send().is(502, "no JSON");
    assert_eq!(
        museum.gateway.request("HEAD", "/iiif/museum/1/secret/info.json").send().status,
        200
    );
}

#[test]
fn service_ids_are_https_or_on_loopback() {
    let mut museum = Museum::open();
    let config = json!({ "config": { "publicUrls": ["http://images.example"] } });
    museum.gateway.put_filter("museum", "oribi-iiif", config).is(400, "HTTPS or on loopback");
    museum.gateway.restart_with(&["--url=http://gateway.internal"]);
    museum
        .get("/iiif/museum/1/secret/info.json", "")
        .is(503, "failed in post: it reported an error");
}

#[test]
fn a_manifest_gets_a_probe_on_each_restricted_body_once() {
    let served = Arc::new(Mutex::new(Value::Null));
    let source = served.clone();
    let museum = Museum::in_front_of(
        Backend::new(move |_| respond(200, &[], source.lock().unwrap())),
        json!({}),
    );
    let base = museum.gateway.url();
    let body = |service: String| json!({ "id": format!("{service}/full/max/0/default.jpg"), "type": "Image", "service": [{ "id": service, "type": "ImageService3" }] });
    let [secret, open] =
        ["secret", "open"].map(|name| body(format!("{base}/iiif/museum/1/{name}")));
    let foreign = body("https://else.example/iiif/museum/1/secret".into());
    let choice = json!({ "type": "Choice", "items": [secret, open, foreign] });
    let context = "http://iiif.io/api/presentation/3/context.json";
    *served.lock().unwrap() = json!({ "@context": context, "x": null, "items": [{ "items": [{ "items": [{ "body": choice }] }] }] });

    let mut expected = served.lock().unwrap().clone();
    expected["@context"] = json!([CONTEXT, context]);
    let restricted = &mut expected["items"][0]["items"][0]["items"][0]["body"]["items"][0];
    restricted["service"][0]["service"] = json!([expected_probe(&base, "1/secret")]);
    restricted["service"].as_array_mut().unwrap().push(expected_probe(&base, "1/secret"));
    for _ in 0..2 {
        let injected = museum.get("/iiif/museum/1/open-book/manifest.json", "").is(200, "").json();
        assert_eq!(injected, expected);
        *served.lock().unwrap() = injected;
    }
}

#[test]
fn the_description_needs_roles_and_no_asset() {
    let museum = Museum::open();
    let described =
        museum.get("/auth/v2/service/museum/1/any?role=reader,unknown", "").is(200, "").json();
    assert_eq!(described, json!({ "service": [expected_probe(&museum.gateway.url(), "1/any")] }));
    let both = museum.get("/auth/v2/service/museum/1/any?role=reader,keeper", "").json();
    assert_eq!(both["service"][0]["service"].as_array().unwrap().len(), 2);
    museum
        .get("/auth/v2/service/museum/1/any?role=unknown", "")
        .is(404, "role: none of these exists");
}

#[test]
fn the_flag_gives_older_viewers_their_401_and_their_services() {
    let museum = Museum::open();
    let info = || museum.gateway.request("GET", "/iiif/museum/2/secret/info.json");
    info().send().is(200, "");
    museum.set(json!({ "legacyInfoStatus": true }));
    let denied = info().header("accept-language", "de").send().is(401, "AuthProbeService2");
    assert_eq!(denied.header("cache-control"), Some("private, no-store"));
    let (base, api) = (museum.gateway.url() + "/auth/museum", "http://iiif.io/api/auth/1");
    assert_eq!(
        denied.json()["service"][2],
        json!({
            "@context": format!("{api}/context.json"),
            "@id": format!("{base}/terms"),
            "profile": format!("{api}/clickthrough"),
            "label": "The museum",
            "header": "Bedingungen",
            "description": "Be kind. Ask first.",
            "confirmLabel": "I agree",
            "service": [
                { "@id": format!("{base}/token"), "profile": format!("{api}/token") },
                { "@id": format!("{base}/terms/logout"), "profile": format!("{api}/logout"), "label": "The museum" },
            ],
        })
    );
    let cookie =
        cookies_of(&museum.get("/auth/museum/terms", "").is(200, "window.close();</script>"));
    let token = museum.get("/auth/museum/token", &cookie).is(200, "").json()["accessToken"].clone();
    info()
        .header("authorization", &format!("Bearer {}", token.as_str().unwrap()))
        .send()
        .is(200, "");
    info().header("cookie", &cookie).send().is(200, "");
    museum.get("/iiif/museum/1/open/info.json", "").is(200, "");
    museum.set(json!({ "legacyInfoStatus": true, "legacyVersion": "0.9" }));
    info().send().is(401, "http://iiif.io/api/auth/0/clickthrough");
}
