//! Who gets an image, and what the image server is sent.

use super::*;

#[test]
fn one_decision_serves_the_probe_and_the_image() {
    let museum = Museum::open();
    museum.add("rules", json!({ "asset": "1/vault-door", "roles": ["reader", "keeper"] }));
    museum.add("rules", json!({ "asset": "1/vault-hall*", "roles": [] }));
    let cookie = museum.log_in("terms", "");
    let token = museum.token(&cookie);
    for (asset, anonymous, reader) in [
        ("1/open", 200, 200),
        ("1/secret", 401, 200),
        ("1/vault-7", 401, 403),
        ("1/vault-door", 401, 200),
        ("1/vault-hall-2", 200, 200),
        ("1/unknown", 404, 404),
        ("9/secret", 404, 404),
    ] {
        for (cookie, token, status) in [("", "", anonymous), (&*cookie, &*token, reader)] {
            let result = museum.probe(asset, token);
            let cause = match status {
                200 => "",
                404 => "No such asset",
                _ => "This image is restricted",
            };
            let tile = museum.tile(asset, cookie);
            assert!(tile.matches(status, cause), "{asset}: {} {}", tile.status, tile.text());
            assert_eq!(result["status"], status, "{asset}");
            assert_eq!(result["heading"].is_object() && result["note"].is_object(), status != 200);
            assert_eq!(museum.images.take().len(), usize::from(status == 200));
        }
    }
    museum.set(json!({ "openByDefault": true }));
    museum.tile("1/unknown", "").is(200, "pixels");
}

#[test]
fn the_backend_gets_the_plain_path_and_none_of_our_credentials() {
    let museum = Museum::open();
    let cookie = museum.log_in("terms", "");
    let request = museum
        .gateway
        .request("GET", "/iiif/museum/1/%73ecret/full/%5E!90,90/0/default.jpg?IIIF=vault");
    let image = request
        .header("cookie", &cookie)
        .header("authorization", "Bearer ours")
        .send()
        .is(200, "pixels");
    let seen = museum.images.only();
    assert_eq!(seen.target, "/v3/secret/full/%5E!90,90/0/default.jpg");
    assert_eq!(
        ["cookie", "authorization", "x-okapi-token"].map(|name| seen.header(name)),
        [None; 3]
    );
    assert_eq!(
        (image.header("cache-control"), image.header("expires")),
        (Some("private, no-cache"), None)
    );
    assert_eq!(museum.tile("1/open", "").header("cache-control"), Some("public, max-age=9999"));
    assert_eq!(museum.tile("1/secret", "").header("cache-control"), Some("no-store"));
    let base = museum.get("/iiif/museum/1/secret", "").is(303, "");
    assert_eq!(
        base.header("location").unwrap(),
        museum.gateway.url() + "/iiif/museum/1/secret/info.json"
    );
}

#[test]
fn no_spelling_of_a_path_gets_round_a_rule() {
    let museum = Museum::open();
    museum.set(json!({ "openByDefault": true }));
    for (asset, status, cause) in [
        ("1/%73ecret", 401, "This image is restricted"),
        ("1/SECRET", 404, "No such asset"),
        ("1/Vault-7", 404, "No such asset"),
        ("1/secret%2Ffull", 400, "no plain IIIF request"),
        ("1/open/../secret", 400, "dot segments"),
        ("1/open/%2e%2e/secret", 400, "dot segments"),
        ("1//secret", 400, "no plain IIIF request"),
        ("1/open%5C..%5Csecret", 400, "dot segments"),
        ("1/secret%00", 400, "no plain IIIF request"),
        ("1/%2573ecret", 400, "no plain IIIF request"),
        ("1/secret;1", 400, "no plain IIIF request"),
        ("1/secret.", 400, "no plain IIIF request"),
        ("1/secret%20", 400, "no plain IIIF request"),
        ("1/%FF", 400, "no plain IIIF request"),
        ("1/open/secret", 404, "No such asset"),
        ("v3/secret", 404, "No such asset"),
    ] {
        let answer = museum.tile(asset, "");
        assert!(answer.matches(status, cause), "{asset}: {} {}", answer.status, answer.text());
    }
    museum
        .get("/iiif/museum/1/secret%2Ffull/max/0/default.jpg", "")
        .is(400, "no plain IIIF request");
    museum.get("/iiif/museum/1/open/a/b/c/info.json", "").is(400, "no plain IIIF request");
    assert!(museum.images.take().is_empty());

    museum.gateway.enable_filter(
        "museum",
        "oribi-iiif",
        json!({ "config": { "encodedSlashes": true } }),
    );
    museum.tile("1/vault%2Fa", "").is(401, "This image is restricted");
    museum.tile("1/open%2fa", "").is(200, "");
    assert_eq!(museum.images.only().target, format!("/iiif/museum/1/open%2Fa/{TILE}"));
}

#[test]
fn every_kind_of_request_is_authorised_first() {
    let museum = Museum::open();
    let target = format!("/iiif/museum/1/secret/{TILE}");
    let request = |method| museum.gateway.request(method, &target);
    request("HEAD").send().is_empty(401);
    request("GET").header("range", "bytes=0-1").send().is(401, "This image is restricted");
    request("GET").header("if-none-match", "\"theirs\"").send().is(401, "This image is restricted");
    request("POST").send().is_empty(405);
    assert!(museum.images.take().is_empty());
}

#[test]
fn credentials_count_only_in_their_own_place_and_tenant() {
    let museum = Museum::open();
    museum.add_tenant("gallery", json!({}));
    let cookie = museum.log_in("terms", "");
    let (secret, token) = (cookie.split_once('=').unwrap().1, museum.token(&cookie));
    let elsewhere = format!("/iiif/gallery/1/secret/{TILE}");
    museum
        .get(&elsewhere, &format!("{cookie}; oribi-auth2-gallery={secret}"))
        .is(401, "This image is restricted");
    let bearing = |target: &str| {
        museum
            .gateway
            .request("GET", target)
            .header("authorization", &format!("Bearer {token}"))
            .send()
    };
    assert_eq!(bearing("/auth/v2/probe/gallery/1/secret").json()["status"], 401);
    bearing(&format!("/iiif/museum/1/secret/{TILE}")).is(401, "This image is restricted");
    museum
        .tile("1/secret", &format!("oribi-auth2-museum={token}"))
        .is(401, "This image is restricted");
    assert_eq!(museum.probe("1/secret", secret)["status"], 401);

    // The same image server, in a tenant that lacks the filter.
    museum.gateway.add_tenant("bare");
    museum.gateway.install("bare", "", &["images"]).is(200, "");
    for tenant in ["museum", "%6Duseum"] {
        let request = museum.gateway.request("GET", &format!("/iiif/{tenant}/1/secret/{TILE}"));
        request.tenant("bare").send().is(400, "The path names another tenant");
    }
    museum.get("/iiif/bare/1/secret/info.json", "").is(404, "No suitable module");
    assert!(museum.images.take().is_empty());
}

#[test]
fn a_tenants_own_auth_leaves_viewers_alone() {
    let museum = Museum::open();
    let cookie = museum.log_in("terms", "");
    museum.gateway.enable_filter("museum", "oribi-auth", json!({}));
    let cookies = format!("folioAccessToken=of-another-tenant; {cookie}");
    assert_eq!(museum.probe("1/secret", &museum.token(&cookies))["status"], 200);
    museum.tile("1/secret", &cookies).is(200, "");
    museum
        .gateway
        .put_filter("museum", "oribi-iiif", json!({ "onFailure": "open" }))
        .is(400, "is a guard");
}

#[test]
fn any_page_may_read_but_none_with_credentials() {
    let museum = Museum::open();
    for target in [
        "/auth/v2/probe/museum/1/secret",
        "/iiif/museum/1/secret/info.json",
        &format!("/iiif/museum/1/secret/{TILE}"),
    ] {
        let from_viewer = |method| museum.gateway.request(method, target).header("origin", VIEWER);
        let preflight = from_viewer("OPTIONS")
            .header("access-control-request-method", "GET")
            .send()
            .is(204, "");
        let options = museum.gateway.request("OPTIONS", target).send().is(204, "");
        for answer in [&preflight, &options] {
            assert!(answer.all("access-control-allow-headers").concat().contains("Authorization"));
        }
        for answer in [preflight, options, from_viewer("GET").send()] {
            assert_eq!(answer.header("access-control-allow-origin"), Some("*"), "{target}");
            assert_eq!(answer.header("access-control-allow-credentials"), None);
        }
    }
}

#[test]
fn a_restricted_image_is_open_only_where_it_is_certainly_small() {
    let museum = Museum::open();
    let rule = json!({ "asset": "1/a", "roles": ["reader"], "openSize": 100 });
    museum.add("rules", rule.clone());
    museum.add("rules", with(rule, json!({ "asset": "1/b", "width": 1000, "height": 2000 })));
    for (request, unmeasured, measured) in [
        ("full/!100,100", true, true),
        ("full/100,50", true, true),
        ("full/!100,101", false, false),
        ("full/50,", false, true),
        ("full/100,", false, false),
        ("full/,100", false, true),
        ("full/pct:5", false, true),
        ("full/pct:6", false, false),
        ("full/max", false, false),
        ("full/full", false, false),
        ("full/%5E!100,100", false, false),
        ("full/0,0", false, false),
        ("full/1e1,1e1", false, false),
        ("0,0,100,100/100,100", false, false),
        ("square/100,100", false, false),
    ] {
        let is_open = |asset| {
            museum.get(&format!("/iiif/museum/1/{asset}/{request}/0/default.jpg"), "").status == 200
        };
        assert_eq!([is_open("a"), is_open("b")], [unmeasured, measured], "{request}");
    }
}

#[test]
fn a_substitute_comes_with_a_denial_and_a_location_with_a_redirect() {
    let museum = Museum::open();
    let service = |id| json!({ "id": id, "type": "ImageService3" });
    let substitutes = json!([
        with(service("1/open"), json!({ "label": english("Small") })),
        service("1/secret"),
        service("1/absent")
    ]);
    let location = service("https://cdn.example/a");
    museum.add("rules", json!({ "asset": "1/a", "roles": ["keeper"], "substitute": substitutes, "location": location }));
    let base = museum.gateway.url();
    let reader = museum.log_in("terms", "");
    let denied = museum.probe("1/a", &museum.token(&reader));
    assert_eq!((&denied["status"], denied.get("location")), (&json!(401), None));
    let offers = denied["substitute"].as_array().unwrap();
    assert_eq!(
        offers[0],
        json!({ "id": format!("{base}/iiif/museum/1/open"), "type": "ImageService3", "label": english("Small") })
    );
    assert_eq!(
        (offers.len(), &offers[1]["service"][0]["id"]),
        (2, &json!(format!("{base}/auth/v2/probe/museum/1/secret")))
    );

    let keeper = museum.log_in("vow", "");
    let granted = museum.probe("1/a", &museum.token(&keeper));
    assert_eq!((&granted["status"], granted.get("substitute")), (&json!(302), None));
    assert_eq!(granted["location"], location);
    assert_eq!(
        museum.tile("1/a", &keeper).is(302, "").header("location").unwrap(),
        format!("https://cdn.example/a/{TILE}")
    );
}

#[test]
#[ignore = "needs Python"]
fn a_failing_store_opens_nothing() {
    let museum = Museum::open();
    let cookie = museum.log_in("terms", "");
    museum.gateway.enable_filter("museum", "oribi-iiif", json!({ "limits": { "storeMb": 1 } }));
    let break_store = "import sqlite3, sys; sqlite3.connect(sys.argv[1]).execute('ALTER TABLE filter_state RENAME TO gone')";
    let mut python = std::process::Command::new("python3");
    assert!(
        python
            .args(["-c", break_store])
            .arg(museum.gateway.path("data/oribi.db"))
            .status()
            .unwrap()
            .success()
    );
    museum.tile("1/secret", &cookie).is(503, "the store failed");
    assert_eq!(museum.probe("1/secret", "")["status"], 503);
    assert_eq!(museum.message(&cookie)["profile"], "unavailable");
}

#[test]
fn public_paths_are_public_behind_a_prefix_and_when_refused() {
    let museum = Museum::open();
    museum.gateway.enable_filter(
        "supertenant",
        "oribi-tenant",
        json!({ "config": { "prefixes": { "/m": "museum" } } }),
    );
    museum.gateway.enable_filter("museum", "oribi-auth", json!({}));
    let cookie = museum.log_in("terms", "");
    let bearer = format!("Bearer {}", museum.token(&cookie));
    for (path, status, part) in [
        (format!("/m/iiif/museum/1/secret/{TILE}"), 200, ""),
        ("/m/auth/v2/probe/museum/1/secret".into(), 200, ""),
        ("/auth/v2/probe/museum/1/a/b".into(), 200, ""),
        ("/iiif/museum/1/%2e%2e/info.json".into(), 400, "dot segments"),
    ] {
        let request =
            museum.gateway.request("GET", &path).header("origin", "https://foreign.example");
        let answer = request
            .header("cookie", &cookie)
            .header("authorization", &bearer)
            .send()
            .is(status, part);
        assert_eq!(answer.header("access-control-allow-origin"), Some("*"), "{path}");
        assert_eq!(answer.header("access-control-allow-credentials"), None, "{path}");
    }
}

#[test]
fn a_session_cookie_reaches_no_module_of_any_tenant() {
    let (museum, notes) = (Museum::open(), Backend::saying("ok"));
    museum.gateway.add_tenant("other");
    museum.gateway.add_module(
        "other",
        module("notes-1.0.0", json!([handler("GET", "/notes")])),
        &notes,
    );
    let cookies =
        format!("theme=dark; {}; __Host-oribi-login-museum=1", museum.log_in("terms", ""));
    museum
        .gateway
        .request("GET", "/notes")
        .tenant("other")
        .header("cookie", &cookies)
        .send()
        .is(200, "");
    assert_eq!(notes.only().all("cookie"), ["theme=dark"]);
}

#[test]
fn a_prefix_rule_may_end_in_a_sigma() {
    let museum = Museum::open();
    museum.add("rules", json!({ "asset": "1/openΟΣ*", "roles": ["reader"] }));
    museum.tile("1/open%CE%9F%CE%A3%CE%91", "").is(401, "This image is restricted");
}
