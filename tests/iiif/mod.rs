//! `oribi-iiif`: a museum with an image server, four ways to log in, and a rule for each.

mod assets;
mod browser;
mod documents;
mod keycloak;
mod logins;
mod management;
mod oidc;
mod servers;

use crate::support::*;

const CONTEXT: &str = "http://iiif.io/api/auth/2/context.json";
const VIEWER: &str = "https://viewer.example";
const TILE: &str = "0,0,512,512/256,/0/default.jpg";

struct Museum {
    gateway: Gateway,
    images: Backend,
}

fn english(text: &str) -> Value {
    json!({ "en": [text] })
}

fn image_server(request: &Message) -> Vec<u8> {
    let headers =
        [("cache-control", "public, max-age=9999"), ("expires", "0"), ("etag", "\"theirs\"")];
    let api = if request.path().starts_with("/v2/") { 2 } else { 3 };
    match request.path().rsplit('/').next().unwrap() {
        _ if request.path().contains("broken") => respond(200, &[], "<html>"),
        "info.json" => {
            let context = format!("http://iiif.io/api/image/{api}/context.json");
            let id = if api == 2 { "@id" } else { "id" };
            respond(
                200,
                &headers,
                json!({ "@context": context, id: "inner", "service": { "id": "theirs" }, "x": 1 }),
            )
        }
        _ => respond(200, &headers, "pixels"),
    }
}

#[test]
#[ignore = "needs bash and curl"]
fn the_manuals_commands_protect_an_image() {
    let (gateway, images) = (Gateway::start(), Backend::new(image_server));
    let page = std::fs::read_to_string(repository().join("docs/services/iiif.md")).unwrap();
    let script: String =
        page.split("```sh").skip(1).map(|rest| rest.split("```").next().unwrap()).collect();
    let script = script
        .replace("http://127.0.0.1:9130", &gateway.url())
        .replace("http://127.0.0.1:8182", &images.url());
    let output = std::process::Command::new("bash").args(["-ec", &script]).output().unwrap();
    assert!(output.status.success(), "{output:?}");
    let museum = Museum { gateway, images };
    museum.tile("1/portrait", "").is(401, "This image is restricted");
    museum.tile("1/portrait", &museum.log_in("terms", "")).is(200, "");
    assert_eq!(museum.images.only().target, format!("/iiif/3/portrait/{TILE}"));
}

fn image_module() -> Value {
    module("images-1.0.0", json!([handler("GET,HEAD,POST", "/iiif/*")]))
}

impl Museum {
    fn open() -> Self {
        Self::in_front_of(Backend::new(image_server), json!({}))
    }

    fn in_front_of(images: Backend, config: Value) -> Self {
        let gateway = Gateway::start();
        gateway.register(image_module(), &images);
        let museum = Self { gateway, images };
        museum.add_tenant("museum", config);
        museum
    }

    fn add_tenant(&self, tenant: &str, config: Value) {
        self.gateway.add_tenant(tenant);
        self.gateway.install(tenant, "", &["images"]).is(200, "");
        let config = with(json!({ "spaces": { "1": "/v3", "2": "/v2" } }), config);
        self.gateway.enable_filter(tenant, "oribi-iiif", json!({ "config": config }));
        add_catalog(&self.gateway, tenant);
    }

    fn manage(&self, method: &str, path: &str, body: Value) -> Message {
        manage(&self.gateway, "museum", method, path, body)
    }

    #[track_caller]
    fn add(&self, collection: &str, entry: Value) {
        self.manage("POST", collection, entry).is(201, "");
    }

    #[track_caller]
    fn set(&self, settings: Value) {
        self.manage("PUT", "settings", settings).is(200, "");
    }

    /// As a browser asks: with no tenant header.
    fn get(&self, target: &str, cookies: &str) -> Message {
        self.gateway.request("GET", target).header("cookie", cookies).send()
    }

    fn tile(&self, asset: &str, cookies: &str) -> Message {
        self.get(&format!("/iiif/museum/{asset}/{TILE}"), cookies)
    }

    /// Presses the button of a gesture page.
    fn confirm(&self, page: &Message, cookies: &str) -> Message {
        let form = format!(
            "singleUseToken={}",
            between(&page.text(), "name=\"singleUseToken\" value=\"", "\"")
        );
        let cookies = format!("{}; {cookies}", cookies_of(page));
        self.gateway
            .request("POST", "/auth/v2/museum/gesture")
            .header("cookie", &cookies)
            .body(form)
            .send()
    }

    /// Agrees to a service's terms, and returns the session's cookie.
    #[track_caller]
    fn log_in(&self, service: &str, cookies: &str) -> String {
        let page = self.get(&format!("/auth/v2/museum/{service}?origin={VIEWER}"), "").is(200, "");
        cookies_of(&self.confirm(&page, cookies).is(200, "window.close();</script>"))
    }

    /// What the token service posts to the viewer.
    #[track_caller]
    fn message(&self, cookies: &str) -> Value {
        posted(
            &self.get(&format!("/auth/v2/museum/token?messageId=7&origin={VIEWER}"), cookies),
            VIEWER,
        )
    }

    #[track_caller]
    fn token(&self, cookies: &str) -> String {
        self.message(cookies)["accessToken"].as_str().unwrap().into()
    }

    #[track_caller]
    fn probe(&self, asset: &str, token: &str) -> Value {
        let request = self.gateway.request("GET", &format!("/auth/v2/probe/museum/{asset}"));
        let result =
            request.header("authorization", &format!("Bearer {token}")).send().is(200, "").json();
        assert_eq!([&result["@context"], &result["type"]], [CONTEXT, "AuthProbeResult2"]);
        result
    }
}

fn manage(gateway: &Gateway, tenant: &str, method: &str, path: &str, body: Value) -> Message {
    gateway.request(method, &format!("/iiif-auth/{path}")).tenant(tenant).json(body).send()
}

/// `terms` gives `reader`, who sees `secret`. `vow` gives `keeper`, who sees all of `vault*`.
fn add_catalog(gateway: &Gateway, tenant: &str) {
    let service = |name| {
        json!({
            "name": name,
            "provider": "click",
            "label": english("The museum"),
            "heading": { "en": ["Terms"], "de": ["Bedingungen"] },
            "note": { "en": ["Be kind.", "Ask first."] },
            "confirmLabel": english("I agree"),
        })
    };
    let rule = |asset, roles: &[&str]| ("rules", json!({ "asset": asset, "roles": roles }));
    for (collection, entry) in [
        ("providers", json!({ "id": "click", "default": { "kind": "clickthrough" } })),
        ("access-services", service("terms")),
        ("access-services", service("vow")),
        ("roles", json!({ "id": "reader", "accessService": "terms" })),
        ("roles", json!({ "id": "keeper", "accessService": "vow" })),
        rule("1/open*", &[]),
        rule("1/secret", &["reader"]),
        rule("2/secret", &["reader"]),
        rule("1/vault*", &["keeper"]),
    ] {
        manage(gateway, tenant, "POST", collection, entry).is(201, "");
    }
}

#[track_caller]
fn between(text: &str, start: &str, end: &str) -> String {
    text.split_once(start)
        .unwrap_or_else(|| panic!("no {start} in {text}"))
        .1
        .split(end)
        .next()
        .unwrap()
        .into()
}

#[track_caller]
fn posted(page: &Message, origin: &str) -> Value {
    assert_eq!((page.status, page.header("content-type")), (200, Some("text/html; charset=utf-8")));
    let message =
        between(&page.text(), "window.parent.postMessage(", &format!(", \"{origin}\");</script>"));
    serde_json::from_str(&message).unwrap()
}
