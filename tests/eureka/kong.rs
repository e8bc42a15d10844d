//! What Kong does in Eureka: the cookie, CORS, cache headers and the managers' routes.

use super::*;

#[test]
fn the_cookie_becomes_the_token_and_only_it_is_taken_out() {
    let (platform, realms) = Platform::start(&[]);
    let token = realms.token("diku", "ann");
    let with_cookie = platform
        .get("/notes/1")
        .header("cookie", &format!("a=1; folioAccessToken={token}; folioRefreshToken=r"));
    with_cookie.clone().header("priority", "u=1").send().is(200, NOTES);
    let sent = platform.received();
    assert_eq!(
        ["x-okapi-token", "cookie", "priority"].map(|name| sent.header(name)),
        [Some(&*token), Some("a=1; folioRefreshToken=r"), None]
    );
    assert_error(
        with_cookie.token(&realms.token("diku", "bob")).send(),
        400,
        "service_error",
        "different tokens",
    );
}

#[test]
fn no_answer_may_be_cached_and_refusals_have_eurekas_shape() {
    let (platform, realms) = Platform::start(&[]);
    platform.gateway.add_instance(SCHEDULER, &format!("http://127.0.0.1:{}", free_port()));
    let down = platform.get("/scheduler/timers").token(&realms.token("diku", "ann")).send();
    assert!(!down.text().contains("127.0.0.1"));
    for answer in [
        platform.open_in("diku").is(200, NOTES),
        assert_error(down, 502, "service_error", "Failed to proxy request"),
        assert_error(
            platform.get("/none").send(),
            404,
            "route_not_found_error",
            "Route is not found",
        ),
        assert_error(
            platform.gateway.request("GET", "/open").send(),
            404,
            "route_not_found_error",
            "Route is not found",
        ),
        assert_error(
            platform.get("/open").body("x").send(),
            400,
            "service_error",
            "GET requests should not have a body",
        ),
        assert_error(platform.get("/notes/../open").send(), 400, "service_error", "path"),
    ] {
        assert_eq!(answer.all("cache-control"), ["private, no-cache, no-store, max-age=0"]);
        assert_eq!(
            ["pragma", "expires", "x-system-token"].map(|name| answer.header(name)),
            [Some("no-cache"), Some("0"), None]
        );
        assert!(
            answer.header("strict-transport-security").unwrap().starts_with("max-age=31536000")
        );
    }
}

#[test]
fn only_a_listed_origin_may_use_the_users_cookies() {
    let allowed = |flags: &[&str], origin: &str| {
        let (platform, _realms) = Platform::start(flags);
        let preflight = platform
            .gateway
            .request("OPTIONS", "/notes/1")
            .header("access-control-request-method", "PUT");
        let preflight = preflight
            .header("access-control-request-headers", "x-okapi-tenant")
            .header("origin", origin)
            .send()
            .is(200, "");
        assert_eq!(preflight.header("access-control-allow-headers"), Some("x-okapi-tenant"));
        assert_eq!(platform.modules.take_lines(), [""; 0]);
        let of = |answer: Message| {
            ["origin", "credentials"]
                .map(|it| answer.all(&format!("access-control-allow-{it}")).concat())
        };
        let [asked, sent] =
            [preflight, platform.get("/open").header("origin", origin).send()].map(of);
        assert_eq!(asked, sent);
        sent
    };
    let (ours, listed) =
        ("https://folio.example.org", ["--cors-origins=https://folio.example.org"]);
    assert_eq!(allowed(&[], ours), ["*", ""]);
    assert_eq!(allowed(&listed, ours), [ours, "true"]);
    assert_eq!(allowed(&listed, "https://other.example.org"), ["", ""]);
}

#[test]
fn the_managers_declared_routes_are_served_only_if_the_operator_asks() {
    let (closed, _realms) = Platform::start(&[]);
    closed.gateway.request("GET", "/tenants").send().is(404, "route_not_found_error");

    let (platform, _realms) = Platform::start(&["--eureka-manager-routes", "--eureka-poll=3600"]);
    let Platform { gateway, managers, .. } = &platform;
    managers.server.take();
    gateway
        .request("POST", "/entitlements?async=true")
        .header("authorization", "Bearer the-operators")
        .json(json!({ "a": 1 }))
        .send()
        .is(201, "");
    let sent = managers.server.only();
    assert_eq!((&*sent.target, sent.json()), ("/entitlements?async=true", json!({ "a": 1 })));
    assert_eq!(
        [sent.header("x-okapi-token"), sent.header("x-okapi-tenant")],
        [Some("the-operators"), None]
    );
    platform.get("/applications").send().is(200, CORE);
    let sent = managers.server.only();
    assert_eq!([sent.header("x-okapi-token"), sent.header("x-okapi-tenant")], [None, Some("diku")]);
    for path in ["/admin/health", "/tenants/1/other", "/tenants/%61"] {
        gateway.request("GET", path).send().is(404, "route_not_found_error");
    }
    assert_eq!(managers.server.take_lines(), [""; 0]);
}

#[test]
fn the_facade_has_its_paths_in_a_tenant_and_the_admin_api_has_them_outside() {
    let (platform, _realms) = Platform::start(&[]);
    for path in ["/_/proxy/tenants/diku/modules", "/_/version"] {
        platform.get(path).send().is(200, &format!("/mod-okapi-facade-1.0.0{path}"));
    }
    platform.get("/_/proxy/tenants").send().is(404, "route_not_found_error");
    platform.gateway.admin("GET", "/_/version", Value::Null).is(200, "7.2.0");
}

#[test]
fn a_cookie_counts_only_where_a_header_names_the_tenant() {
    let (platform, realms) = Platform::start(&[]);
    let (gateway, token) = (&platform.gateway, realms.token("diku", "ann"));
    gateway
        .admin("PUT", "/_/proxy/tenants/diku/hosts", json!({ "hosts": ["diku.example.org"] }))
        .is(200, "");
    let by_host = gateway.request("PUT", "/notes/1").header("host", "diku.example.org");
    for request in [by_host.clone(), gateway.request("PUT", "/_/invoke/tenant/diku/notes/1")] {
        request
            .header("cookie", &format!("folioAccessToken={token}"))
            .send()
            .is(404, "route_not_found_error");
    }
    by_host.token(&token).send().is(200, NOTES);
}
