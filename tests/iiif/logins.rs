//! Sessions, tokens and the pages around them.

use std::{thread::sleep, time::Duration};

use super::*;

#[test]
fn a_click_gives_a_session_that_survives_a_crash_and_ends_at_logout() {
    let mut museum = Museum::open();
    let page = museum
        .get(&format!("/auth/v2/museum/terms?origin={VIEWER}"), "")
        .is(200, ">I agree</button>");
    museum.tile("1/secret", &cookies_of(&page)).is(401, "This image is restricted");
    let done = museum.confirm(&page, "");
    let cookie = cookies_of(&done);
    assert_eq!(
        done.header("set-cookie").unwrap(),
        format!("{cookie}; Max-Age=600; Path=/; Secure; HttpOnly; SameSite=None")
    );
    let mut message = museum.message(&cookie);
    let token = message["accessToken"].take();
    let token = token.as_str().unwrap();
    assert_eq!(
        message,
        json!({ "@context": CONTEXT, "type": "AuthAccessToken2", "accessToken": null, "expiresIn": 300, "messageId": "7" })
    );

    let stored = museum.gateway.stored_by("museum", "oribi-iiif");
    assert!(
        stored.contains("session/")
            && !stored.contains(token)
            && !stored.contains(cookie.split_once('=').unwrap().1)
    );
    museum.gateway.crash_and_restart();
    museum.tile("1/secret", &cookie).is(200, "");
    assert_eq!(museum.probe("1/secret", token)["status"], 200);

    let logout = museum.get("/auth/v2/museum/terms/logout", &cookie).is(200, "You are logged out");
    assert_eq!(cookies_of(&logout), "oribi-auth2-museum=; oribi-token-museum=");
    museum.tile("1/secret", &cookie).is(401, "This image is restricted");
    assert_eq!(museum.probe("1/secret", token)["status"], 401);
    assert_eq!(museum.message(&cookie)["profile"], "expiredAspect");
}

#[test]
fn a_second_login_keeps_the_roles_under_a_new_cookie() {
    let museum = Museum::open();
    let first = museum.log_in("terms", "");
    let page = museum.get("/auth/v2/museum/vow?origin=https://second.example:443/", "");
    let second = cookies_of(&museum.confirm(&page, &first));
    museum.tile("1/secret", &first).is(401, "This image is restricted");
    for asset in ["1/secret", "1/vault"] {
        museum.tile(asset, &second).is(200, "");
    }
    for origin in [VIEWER, "https://second.example"] {
        let page =
            museum.get(&format!("/auth/v2/museum/token?messageId=&origin={origin}"), &second);
        assert_eq!(posted(&page, origin)["type"], "AuthAccessToken2");
    }
}

#[test]
fn use_extends_a_session_and_a_token_extends_nothing() {
    let museum = Museum::open();
    museum.set(json!({ "sessionSeconds": 6, "tokenSeconds": 1 }));
    let cookie = museum.log_in("terms", "");
    let token = museum.token(&cookie);
    eventually(|| (museum.probe("1/secret", &token)["status"] == 401).then_some(()));
    let mut renewals = 0;
    for _ in 0..28 {
        renewals +=
            usize::from(cookies_of(&museum.tile("1/secret", &cookie).is(200, "")) == cookie);
        sleep(Duration::from_millis(250));
    }
    assert!((1..28).contains(&renewals), "{renewals}");

    museum.set(json!({ "sessionSeconds": 6 }));
    let token = museum.token(&cookie);
    eventually(|| (museum.probe("1/secret", &token)["status"] == 401).then_some(()));
    assert_eq!(museum.message(&cookie)["profile"], "expiredAspect");
}

#[test]
fn the_token_service_names_each_failure_and_posts_only_to_an_origin() {
    let museum = Museum::open();
    let cookie = museum.log_in("terms", "");
    let ask = |query: &str, cookie| museum.get(&format!("/auth/v2/museum/token?{query}"), cookie);
    let failure = |profile, id| json!({ "@context": CONTEXT, "type": "AuthAccessTokenError2", "profile": profile, "messageId": id });
    assert_eq!(museum.message(""), failure("missingAspect", "7"));
    for unknown in ["x".into(), "x".repeat(43)] {
        assert_eq!(
            museum.message(&format!("oribi-auth2-museum={unknown}")),
            failure("invalidAspect", "7")
        );
    }
    assert_eq!(
        posted(&ask(&format!("origin={VIEWER}"), &cookie), VIEWER),
        failure("invalidRequest", "")
    );
    let other = "https://viewer.example.evil.test";
    assert_eq!(
        posted(&ask(&format!("messageId=7&origin={other}"), &cookie), other),
        failure("invalidOrigin", "7")
    );

    for origin in [
        "",
        "origin=*",
        "origin=null",
        "origin=javascript:alert(1)",
        "origin=https://a@viewer.example",
        "origin=https://viewer.example/a",
        "origin=https://a%22b",
    ] {
        assert!(
            !ask(&format!("messageId=7&{origin}"), &cookie).is(200, "").text().contains("<script"),
            "{origin}"
        );
        museum
            .get(&format!("/auth/v2/museum/terms?{origin}"), "")
            .is(400, "The viewer did not say where it is");
    }
    let page = ask(&format!("origin={VIEWER}&messageId=%3C/script%3E%22'%26%E2%80%A8"), &cookie);
    assert_eq!(posted(&page, VIEWER)["messageId"], "</script>\"'&\u{2028}");
    assert!(page.text().matches("</script>").count() == 1 && !page.text().contains('\u{2028}'));
    assert!(
        !page.header("content-security-policy").unwrap().contains("frame-ancestors")
            && page.header("x-frame-options").is_none()
    );
    assert_eq!(page.header("cache-control"), Some("no-store"));
}

#[test]
fn a_gesture_works_once_and_only_where_it_began() {
    let museum = Museum::open();
    museum.add_tenant("gallery", json!({}));
    let page = museum.get(&format!("/auth/v2/museum/terms?origin={VIEWER}"), "");
    assert_eq!(
        (page.header("x-frame-options"), page.header("cross-origin-opener-policy")),
        (Some("DENY"), None)
    );
    assert!(page.header("content-security-policy").unwrap().contains("frame-ancestors 'none'"));

    let other_browser = museum.get(&format!("/auth/v2/museum/terms?origin={VIEWER}"), "");
    let mut other_tenant = museum.get(&format!("/auth/v2/gallery/terms?origin={VIEWER}"), "");
    other_tenant
        .headers
        .iter_mut()
        .for_each(|(_, value)| *value = value.replace("gallery", "museum"));
    for stolen in [
        Message { headers: other_browser.headers, ..page.clone() },
        Message { headers: Vec::new(), ..page.clone() },
        other_tenant,
    ] {
        assert_eq!(museum.confirm(&stolen, "").is(400, "lapsed").header("set-cookie"), None);
    }
    museum.confirm(&page, "").is(200, "");
    museum.confirm(&page, "").is(400, "lapsed");
}

#[test]
fn pages_follow_the_browsers_language_and_keep_markup_as_text() {
    let museum = Museum::open();
    let page = |service, languages| {
        let request = museum.gateway.request(
            "GET",
            &format!("/auth/v2/museum/{service}?origin={VIEWER}&redirect=https://evil.test"),
        );
        request.header("accept-language", languages).send()
    };
    page("terms", "fr, en;q=0.5, de-CH;q=0.8")
        .is(200, "<h1 lang=\"de\" dir=\"auto\">Bedingungen</h1>");
    let fallback = page("terms", "fr, de;q=0")
        .is(200, ">Terms</h1>")
        .is(200, ">Be kind.</p>\n<p lang=\"en\" dir=\"auto\">Ask first.</p>");
    assert!(!fallback.text().contains("evil"));
    let hostile = english("<img src=x onerror=\"a()\">");
    museum.add("access-services", json!({ "name": "odd", "provider": "click", "label": hostile, "heading": hostile, "note": hostile, "confirmLabel": hostile }));
    assert!(!page("odd", "en").is(200, "&#60;img src=x onerror=&#34;").text().contains("<img"));
    page("absent", "en").is(404, "no such login");
}

#[test]
fn kiosk_and_external_go_by_address_and_trust_only_listed_proxies() {
    let museum = Museum::open();
    museum.add(
        "providers",
        json!({ "id": "house", "default": { "kind": "ip", "ranges": ["192.0.2.0/24"] } }),
    );
    for profile in ["kiosk", "external"] {
        museum.add(
            "access-services",
            json!({ "name": profile, "profile": profile, "provider": "house" }),
        );
        museum.add("roles", json!({ "id": profile, "accessService": profile }));
        museum.add("rules", json!({ "asset": format!("1/{profile}"), "roles": [profile] }));
        let access = museum.get(&format!("/iiif/museum/1/{profile}/info.json"), "").json()["service"][1]["service"][0].clone();
        assert_eq!(
            (access.get("id").is_some(), access["service"].as_array().unwrap().len()),
            (profile == "kiosk", 1)
        );
    }
    let from_inside = |target: &str| {
        museum.gateway.request("GET", target).header("x-forwarded-for", "192.0.2.7").send()
    };
    let (kiosk, tile) = (
        format!("/auth/v2/museum/kiosk?origin={VIEWER}"),
        format!("/iiif/museum/1/external/{TILE}"),
    );
    from_inside(&kiosk).is(403, "window.close();</script>");
    from_inside(&tile).is(401, "This image is restricted");

    museum.gateway.enable_filter(
        "museum",
        "oribi-iiif",
        json!({ "config": { "trustedProxies": ["127.0.0.1"] } }),
    );
    from_inside(&format!("/iiif/museum/1/kiosk/{TILE}")).is(401, "This image is restricted");
    museum
        .tile("1/kiosk", &cookies_of(&from_inside(&kiosk).is(200, "window.close();</script>")))
        .is(200, "");
    from_inside(&tile).is(200, "");
    let token =
        posted(&from_inside(&format!("/auth/v2/museum/token?messageId=1&origin={VIEWER}")), VIEWER)
            ["accessToken"]
            .clone();
    assert_eq!(from_inside("/auth/v2/probe/museum/1/external").json()["status"], 200);
    assert_eq!(museum.probe("1/external", token.as_str().unwrap())["status"], 401);
}

#[test]
fn either_versions_cookie_opens_an_image() {
    let museum = Museum::open();
    let old = cookies_of(&museum.get(&format!("/auth/museum/terms?origin={VIEWER}"), ""));
    assert!(old.starts_with("oribi-token-museum="));
    let stale = museum.log_in("terms", "");
    museum.get("/auth/museum/terms/logout", &stale).is(200, "");
    museum.tile("1/secret", &format!("{stale}; {old}")).is(200, "");

    let page = museum.get(&format!("/auth/museum/token?messageId=1&origin={VIEWER}"), &old);
    assert_eq!(
        Vec::from_iter(posted(&page, VIEWER).as_object().unwrap().keys()),
        ["accessToken", "expiresIn", "messageId"]
    );
    assert!(
        !museum.get("/auth/museum/token?messageId=1", &old).is(200, "").text().contains("<script")
    );
    museum.get("/auth/museum/token", "").is(401, "missingCredentials");
    museum.get("/auth/v2/museum/terms/logout", &old).is(200, "");
    museum.get("/auth/museum/token", &old).is(401, "invalidCredentials");
}

#[test]
fn a_login_without_a_click_passes_no_roles_to_a_new_origin() {
    let museum = Museum::open();
    let log_in = |service, origin, cookies: &str| {
        cookies_of(&museum.get(&format!("/auth/museum/{service}?origin={origin}"), cookies))
    };
    let both = log_in("terms", VIEWER, &log_in("vow", VIEWER, ""));
    museum.tile("1/vault", &both).is(200, "");
    let foreign = log_in("terms", "https://foreign.example", &both);
    museum.tile("1/vault", &foreign).is(403, "This image is restricted");

    museum.set(json!({ "legacyLogins": false }));
    museum.get("/auth/museum/terms", "").is(404, "No such IIIF service");
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_session_its_rules_and_its_end_hold_on_every_node() {
    let (postgres, images) = (Postgres::start(), Backend::new(image_server));
    let [one, two] = [(); 2].map(|()| Museum { gateway: postgres.node(), images: images.clone() });
    one.gateway.register(image_module(), &images);
    one.add_tenant("museum", json!({}));
    let comes_to = |asset, cookie, status, part| {
        eventually(|| two.tile(asset, cookie).matches(status, part).then_some(()))
    };
    comes_to("1/open", "", 200, "");
    let page = one.get(&format!("/auth/v2/museum/terms?origin={VIEWER}"), "");
    let cookie = cookies_of(&two.confirm(&page, "").is(200, ""));
    one.confirm(&page, "").is(400, "lapsed");
    let token = one.token(&cookie);
    two.tile("1/secret", &cookie).is(200, "");
    assert_eq!(two.probe("1/secret", &token)["status"], 200);

    one.add("rules", json!({ "asset": "1/open", "roles": ["keeper"] }));
    comes_to("1/open", "", 401, "This image is restricted");
    one.get("/auth/v2/museum/terms/logout", &cookie).is(200, "");
    comes_to("1/secret", &cookie, 401, "This image is restricted");
    assert_eq!(two.probe("1/secret", &token)["status"], 401);
}
