//! Ids as collections have them, and answers as image servers and object stores give them.

use std::io::Write;

use flate2::{Compression, write::GzEncoder};

use super::*;

const PUBLIC: &str = "https://images.example";

/// A museum whose assets are open unless a rule says otherwise.
fn mostly_open(config: Value) -> Museum {
    let museum = Museum::in_front_of(Backend::new(image_server), config);
    museum.add("rules", json!({ "asset": "1/*", "roles": [] }));
    museum
}

#[test]
fn an_id_may_be_a_url() {
    let museum = mostly_open(json!({ "encodedSlashes": true }));
    let substitute = json!([{ "id": "1/https://example.org/b.jpg", "type": "ImageService3" }]);
    let rule = json!({ "asset": "1/https://example.org/a.jpg", "roles": ["reader"], "substitute": substitute });
    museum.add("rules", rule);
    museum.add("rules", json!({ "asset": "1/a/b", "roles": ["reader"] }));
    museum.tile("1/https:%2F%2Fexample.org%2Fb.jpg", "").is(404, "No such asset");
    museum.add("rules", json!({ "asset": "1/https://example.org/*", "roles": [] }));
    for origin in
        ["https:%2F%2Fexample.org:443", "https:%2F%2Fme@example.org", "http:%2F%2Fexample.org"]
    {
        museum.tile(&format!("1/{origin}%2Fa.jpg"), "").is(404, "No such asset");
    }
    let id = "1/https%3A%2F%2Fexample.org%2Fa.jpg";
    museum.tile(id, "").is(401, "This image is restricted");
    museum.tile(id, &museum.log_in("terms", "")).is(200, "pixels");
    assert_eq!(museum.images.only().target, format!("/v3/https:%2F%2Fexample.org%2Fa.jpg/{TILE}"));
    let offered = museum.gateway.url() + "/iiif/museum/1/https:%2F%2Fexample.org%2Fb.jpg";
    assert_eq!(museum.probe(id, "")["substitute"][0]["id"], offered);

    for id in [
        "a%2F%2Fb",
        "a:%2F%2Fb",
        "HTTPS:%2Fexample.org%2Fa.jpg",
        "https:%2Fexample.org%2Fa.jpg",
        "https:%2F%2F%2Fexample.org%2Fa.jpg",
        "https:%2F%2Fexample.org%2F%2Fa.jpg",
        "HTTPS:%2F%2Fexample.org%2Fa.jpg",
    ] {
        assert!(museum.tile(&format!("1/{id}"), "").matches(400, "no plain IIIF request"), "{id}");
    }
    museum.tile("1/a%2Fc%2F..%2Fb", "").is(400, "dot segments");
}

#[test]
fn a_rule_that_no_request_could_name_is_refused() {
    let museum = mostly_open(json!({ "pages": { "suffixes": ["-{n}:{n}"] } }));
    for (asset, cause) in [
        ("1/book.pdf;2", "no request can name"),
        ("1/a#1.jpg", "no request can name"),
        ("1/a?*", "no request can name"),
        ("1/a.", "no request can name"),
        ("1/a//b*", "no request can name"),
        ("1/a-1:2", "the rule of its image"),
    ] {
        museum.manage("POST", "rules", json!({ "asset": asset, "roles": [] })).is(400, cause);
    }
    for asset in ["*", "2*", "1/a.*", "1/https:*", "1/https://*", "1/a/*", "1/a *"] {
        museum.add("rules", json!({ "asset": asset, "roles": [] }));
    }
}

#[test]
fn a_page_or_a_smaller_copy_is_judged_by_the_rule_of_its_image() {
    let suffixes = [";{n}", ";{n}:{n}", ";{n};{n}:{n}", "-{n}:{n}", "_p{n}"];
    let museum = mostly_open(json!({ "pages": { "suffixes": suffixes, "parameters": ["page"] } }));
    let cookie = museum.log_in("terms", "");
    for suffix in [";2", "%3B2", ";1:2", ";2;1:2", "-1:2", "_P2"] {
        let id = format!("1/secret{suffix}");
        museum.tile(&id, "").is(401, "This image is restricted");
        assert_eq!(museum.probe(&id, "")["status"], 401);
        museum.tile(&id, &cookie).is(200, "pixels");
        assert_eq!(
            museum.images.only().target,
            format!("/v3/secret{}/{TILE}", suffix.replace(';', "%3B"))
        );
    }
    for id in
        ["secret;x", "secret;2;3", "secret;", "secret.;2", ";2", "secret-1:2-1:2", "a-1:2.secret"]
    {
        assert!(museum.tile(&format!("1/{id}"), "").matches(400, "no plain IIIF request"), "{id}");
    }
    let info = museum.get("/iiif/museum/1/secret;2/info.json", "").is(200, "AuthProbeService2");
    assert_eq!(info.json()["id"], museum.gateway.url() + "/iiif/museum/1/secret%3B2");

    museum.images.take();
    let page =
        |query: &str, cookie| museum.get(&format!("/iiif/museum/1/secret/{TILE}?{query}"), cookie);
    page("page=2", "").is(401, "This image is restricted");
    page("page=vault", &cookie).is(400, "no plain IIIF request");
    page("IIIF=vault&page=2", &cookie).is(200, "");
    assert_eq!(museum.images.only().target, format!("/v3/secret/{TILE}?page=2"));
}

#[test]
fn a_page_is_no_more_open_than_its_size_or_an_earlier_rule_allows() {
    let museum = mostly_open(json!({}));
    museum.add("rules", json!({ "asset": "1/a-1:2", "roles": ["reader"] }));
    museum.add(
        "rules",
        json!({ "asset": "1/b", "roles": ["reader"], "openSize": 100, "width": 90, "height": 90 }),
    );
    let configure = |pages: Value| {
        let config = json!({ "spaces": { "1": "/v3" }, "pages": pages });
        museum.gateway.put_filter("museum", "oribi-iiif", json!({ "config": config }))
    };
    configure(json!({ "suffixes": ["{n}"] })).is(400, "pages.suffixes: `{n}` must");
    configure(json!({ "parameters": ["a&b"] })).is(400, "pages.parameters: `a&b`");
    configure(json!({ "suffixes": [";{n}", "-{n}:{n}"], "parameters": ["page"] })).is(200, "");
    museum.tile("1/a-1:2", "").is(404, "No such asset");

    // Another page may be larger than the rule's width and height say.
    for (id, size, query, status) in [
        ("b", "max", "", 200),
        ("b;2", "max", "", 401),
        ("b", "max", "?page=2", 401),
        ("b;2", "!100,100", "", 200),
    ] {
        museum
            .get(&format!("/iiif/museum/1/{id}/full/{size}/0/default.jpg{query}"), "")
            .is(status, if status == 200 { "" } else { "This image is restricted" });
    }
}

#[test]
fn the_image_servers_own_address_is_in_no_header() {
    let images = Backend::new(|request| {
        let host = request.header("x-forwarded-host").or(request.header("host")).unwrap();
        let own = format!("http://{host}/v3/open/full/900,600/0/default.jpg");
        let link = format!(
            "<{own}>;rel=\"canonical\", <http://iiif.io/api/image/3/level2.json>;rel=\"profile\""
        );
        let location =
            if request.path().contains("away") { "https://cdn.example/v3/a" } else { &own };
        respond(303, &[("location", location), ("link", &link), ("x-source", &own)], "")
    });
    let museum = Museum::in_front_of(images, json!({ "publicUrls": [PUBLIC] }));
    let request = museum.gateway.request("GET", &format!("/iiif/museum/1/open/{TILE}"));
    let answer = request.header("x-forwarded-host", "forged.example").send().is(303, "");
    let public = format!("{PUBLIC}/iiif/museum/1/open/full/900,600/0/default.jpg");
    assert_eq!(answer.header("location"), Some(&*public));
    let link = format!(
        "<{public}>;rel=\"canonical\", <http://iiif.io/api/image/3/level2.json>;rel=\"profile\""
    );
    assert_eq!(answer.header("link"), Some(&*link));
    assert!(!format!("{:?}", answer.headers).contains("127.0.0.1"), "{answer:?}");
    assert_eq!(museum.tile("1/open-away", "").header("location"), Some("https://cdn.example/v3/a"));
}

#[test]
fn a_document_may_be_compressed_or_start_with_a_byte_order_mark() {
    let images = Backend::new(|request| {
        let padding = " ".repeat(if request.path().contains("large") { 1 << 20 } else { 0 });
        let document = format!("\u{feff}{}{padding}", json!({ "id": "inner" }));
        if request.path().contains("plain") {
            return respond(200, &[("repr-digest", "sha-256=:AA==:")], document);
        }
        let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
        encoder.write_all(document.as_bytes()).unwrap();
        let body = encoder.finish().unwrap();
        let head = format!(
            "HTTP/1.1 200 OK\r\ncontent-encoding: gzip\r\ncontent-length: {}\r\n\r\n",
            body.len()
        );
        [head.into_bytes(), body].concat()
    });
    let museum = Museum::in_front_of(images, json!({}));
    let info = |name: &str| museum.get(&format!("/iiif/museum/1/{name}/info.json"), "");
    for name in ["open-plain", "open-packed", "open-large"] {
        let answer = info(name).is(200, "");
        assert_eq!(answer.json()["id"], format!("{}/iiif/museum/1/{name}", museum.gateway.url()));
        assert_eq!((answer.header("content-encoding"), answer.header("repr-digest")), (None, None));
    }
    museum.gateway.enable_filter("museum", "oribi-iiif", json!({ "limits": { "bodyMb": 1 } }));
    info("open-large").is(502, "too large");
}

#[test]
fn a_default_port_is_the_same_as_none() {
    let config = json!({ "publicUrls": [PUBLIC, "https://b.example"] });
    let museum = Museum::in_front_of(Backend::new(image_server), config);
    for (host, base) in [("B.example:443", "https://b.example"), ("b.example:80", PUBLIC)] {
        let request = museum.gateway.request("GET", "/iiif/museum/1/open/info.json");
        assert_eq!(
            request.header("host", host).send().json()["id"],
            format!("{base}/iiif/museum/1/open")
        );
    }
}
