//! Finding the token, the tenant and the route, and CORS.

use crate::support::*;

#[test]
fn the_longest_literal_prefix_wins_and_a_miss_echoes_nothing() {
    let (gateway, general, specific) =
        (Gateway::start(), Backend::saying("general"), Backend::saying("specific"));
    gateway.add_tenant("lib");
    let legacy = json!({
        "methods": ["GET"],
        "path": "/old",
        "rewritePath": "/v1",
        "permissionsRequired": [],
    });
    gateway.add_module(
        "lib",
        module("a-1.0.0", json!([handler("GET", "/items/*"), legacy])),
        &general,
    );
    gateway.add_module(
        "lib",
        module("b-1.0.0", json!([handler("GET", "/items/new"), handler("GET", "/items/by/{id}")])),
        &specific,
    );
    for (path, module) in [
        ("/items/new", "specific"),
        ("/items/by/a%2Fb", "specific"),
        ("/items/by/a/b", "general"),
        ("/items/", "general"),
    ] {
        gateway.get(path).send().is(200, module);
    }
    general.take();
    gateway.get("/older?a=1").send().is(200, "");
    assert_eq!(general.only().target, "/v1/older?a=1");

    for (method, path) in [("GET", "/ITEMS/<script>"), ("POST", "/items/new"), ("GET", "/items")] {
        let missed =
            gateway.request(method, path).tenant("lib").send().is(404, "No suitable module");
        assert_eq!(
            (missed.text().as_str(), missed.header("x-okapi-trace")),
            ("No suitable module found for path and tenant", None)
        );
    }
    gateway.request("HEAD", "/items/new").tenant("lib").send().is_empty(404);
}

#[test]
fn multiple_interfaces_route_only_by_module_id_and_system_ones_never() {
    let (gateway, one, two) = (Gateway::start(), Backend::saying("one"), Backend::saying("two"));
    gateway.add_tenant("lib");
    for (id, backend) in [("one-1.0.0", &one), ("two-1.0.0", &two)] {
        let provides = json!([
            {
                "id": "codex",
                "version": "1.0",
                "interfaceType": "multiple",
                "handlers": [handler("GET", "/codex")],
            },
            { "id": id, "version": "1.0", "handlers": [handler("GET", "/plain")] },
            system_interface("_other", "1.0", json!([handler("GET", "/system")])),
        ]);
        gateway.add_module("lib", json!({ "id": id, "provides": provides }), backend);
    }
    gateway.get("/codex").header("x-okapi-module-id", "two-1.0.0").send().is(200, "two");
    assert_eq!(two.only().header("x-okapi-module-id"), None);
    gateway.get("/codex").send().is(404, "No suitable module");
    gateway
        .get("/plain")
        .header("x-okapi-module-id", "two-1.0.0")
        .send()
        .is(404, "No suitable module");
    gateway.get("/system").send().is(404, "No suitable module");
}

#[test]
fn a_token_may_come_three_ways_which_must_agree() {
    let backend = Backend::saying("fine");
    let gateway = Gateway::in_front_of(&backend, &[]);
    // The claims encode to base64url's `-` and `_`, and hold UTF-8.
    let token = sign(json!({ "sub": "Jørgen ~~~???>>>", "tenant": "lib" }));
    let cookie = format!("a=1; folioAccessToken={token}");
    for (name, value) in [
        ("x-okapi-token", &token),
        ("authorization", &format!("Bearer {token}")),
        ("authorization", &token),
        ("cookie", &cookie),
    ] {
        gateway.request("GET", "/").header(name, value).send().is(200, "");
        let seen = backend.only();
        assert_eq!(
            [
                seen.header("x-okapi-token"),
                seen.header("x-okapi-tenant"),
                seen.header("authorization")
            ],
            [Some(&*token), Some("lib"), None]
        );
        assert_eq!(seen.header("cookie").is_some(), name == "cookie");
    }
    gateway.get("/").token("").header("cookie", &cookie).send().is(200, "");
    gateway
        .get("/")
        .token("other")
        .header("cookie", &cookie)
        .send()
        .is(400, "Different tokens in Authentication and X-Okapi-Token");
    gateway
        .get("/")
        .header("cookie", &format!("{cookie}; {cookie}"))
        .send()
        .is(400, "Different tokens");
    gateway.request("GET", "/").token("unreadable").send().is(400, "Invalid Token: ");
    gateway.get("/").token("unreadable").send().is(200, "");
}

#[test]
fn the_tenant_comes_from_the_header_or_from_invoke() {
    let backend = Backend::saying("fine");
    let gateway = Gateway::in_front_of(&backend, &[]);
    gateway.request("GET", "/_/invoke/tenant/lib//saml/callback?a=1&b").send().is(200, "");
    let seen = backend.only();
    assert_eq!(
        (&*seen.target, seen.header("x-okapi-tenant")),
        ("//saml/callback?a=1&b", Some("lib"))
    );

    gateway.request("GET", "/_/invoke/tenant//lib/x").send().is(404, "No suitable module");
    gateway
        .request("GET", "/_/invoke/tenant/${jndi:x}/a")
        .send()
        .is(400, "tenantId must not contain ${");
    gateway
        .request("GET", "/_/invoke/tenant/lib/a")
        .tenant("supertenant")
        .send()
        .is(400, "Different tenants");
    gateway.get("/").tenant("supertenant").send().is(400, "Different tenants");
    gateway.request("GET", "/").tenant("nobody").send().is(400, "No such Tenant nobody");
    gateway.request("GET", "/").send().is(404, "No suitable module");
}

#[test]
fn oribi_tenant_names_the_tenant_before_the_token_does() {
    let backend = Backend::saying("fine");
    let gateway = Gateway::in_front_of(&backend, &[]);
    gateway.add_tenant("other");
    gateway.enable_filter(
        "supertenant",
        "oribi-tenant",
        json!({
            "config": { "hosts": { "lib.example.org": "lib" }, "prefixes": { "/ourlib": "lib" } },
        }),
    );
    gateway
        .request("GET", "/ourlib/date?a")
        .token(&sign(json!({ "tenant": "other" })))
        .send()
        .is(200, "");
    gateway.request("GET", "/date").header("host", "LIB.example.org:9130").send().is(200, "");
    gateway.request("GET", "http://lib.example.org/absolute").send().is(200, "");
    assert_eq!(backend.take_lines(), ["GET /date?a", "GET /date", "GET /absolute"]);
    gateway.request("GET", "/ourlibrary/date").send().is(404, "No suitable module");
    gateway
        .request("GET", "/date")
        .header("host", "lib.example.org")
        .tenant("other")
        .send()
        .is(404, "No suitable module");
}

#[test]
fn request_ids_grow_with_each_hop() {
    let backend = Backend::saying("fine");
    let gateway = Gateway::in_front_of(&backend, &[]);
    gateway.get("/users/1?a").header("x-okapi-request-id", "111111/first").send();
    let id = backend.only().header("x-okapi-request-id").unwrap().to_owned();
    let digits = id.strip_prefix("111111/first;").unwrap().strip_suffix("/users").unwrap();
    assert!(digits.len() == 6 && digits.parse::<u32>().is_ok(), "{id}");
}

#[test]
fn cors_echoes_any_origin_unless_a_route_takes_it_over() {
    let backend = Backend::new(|_| {
        respond(200, &[("access-control-allow-origin", "https://own.example")], "body")
    });
    let gateway = Gateway::start();
    gateway.add_tenant("lib");
    let delegating = with(handler("POST", "/own"), json!({ "delegateCORS": true }));
    gateway.add_module(
        "lib",
        module("app-1.0.0", json!([delegating, handler("POST", "/usual")])),
        &backend,
    );
    let from_ui =
        |method, path| gateway.request(method, path).header("origin", "https://ui.example");

    let preflight = from_ui("OPTIONS", "/nowhere")
        .tenant("nobody")
        .header("access-control-request-method", "PUT")
        .send()
        .is(204, "");
    assert_eq!(preflight.header("access-control-allow-methods"), Some("PUT,PATCH,DELETE,GET,POST"));
    assert_eq!(preflight.header("access-control-max-age"), Some("7200"));
    assert!(preflight.header("access-control-allow-headers").unwrap().contains("X-Okapi-Tenant"));
    for response in [
        preflight,
        from_ui("POST", "/usual").tenant("lib").send(),
        from_ui("POST", "/own").tenant("lib").send(),
        from_ui("GET", "/missing").send(),
    ] {
        assert_eq!(response.header("access-control-allow-origin"), Some("https://ui.example"));
        assert_eq!(response.header("access-control-allow-credentials"), Some("true"));
    }

    backend.take();
    let delegated = from_ui("OPTIONS", "/_/invoke/tenant/lib/own")
        .header("access-control-request-method", "POST")
        .send();
    assert_eq!((delegated.status, delegated.text()), (200, String::new()));
    for response in [delegated, from_ui("POST", "/_/invoke/tenant/lib/own").send()] {
        assert_eq!(response.header("access-control-allow-origin"), Some("https://own.example"));
    }
    assert_eq!(backend.take_lines(), ["OPTIONS /own", "POST /own"]);
}

#[test]
fn trace_headers_name_each_call_without_its_query() {
    let backend = Backend::saying("fine");
    let response = Gateway::in_front_of(&backend, &["--trace-headers"]).get("/a?secret").send();
    let trace = response.header("x-okapi-trace").unwrap();
    assert!(
        trace.starts_with(&format!("GET app-1.0.0 {}/a.. : 200 ", backend.url()))
            && trace.ends_with("us"),
        "{trace}"
    );
}

#[test]
fn a_path_that_a_backend_could_read_as_another_route_is_refused() {
    let (gateway, backend) = (Gateway::start(), Backend::saying("fine"));
    gateway.add_tenant("lib");
    gateway.add_module(
        "lib",
        module("app-1.0.0", json!([handler("GET", "/a/*"), handler("GET", "/a/admin")])),
        &backend,
    );
    for path in ["/a/%61dmin", "/a//admin"] {
        gateway.get(path).send().is(400, "ambiguous");
    }
    gateway.get("/a/%61//b%").send().is(200, "");
    assert_eq!(backend.only().target, "/a/%61//b%");
}
