//! Where the admin API is served, and which paths a service may have.

use std::net::SocketAddr;

use super::*;

#[test]
fn no_service_gets_a_path_of_the_admin_api() {
    let wiki = Backend::saying("wiki");
    let routes = json!([{ "path": "/*" }, { "path": "/wiki/*", "stripPrefix": "/wiki" }]);
    let gateway = in_front_of(&wiki, json!({ "routes": routes }), &[]);
    gateway
        .put_addresses("lib", json!({ "hosts": ["127.0.0.1"], "prefixes": ["/lib"] }))
        .is(200, "");
    for path in ["/_/x", "/_", "//_/x", "/%5F/x", "/wiki/_/x", "/lib/_/x", "/_/invoke/tenant/lib/a"]
    {
        for request in [gateway.get_without_tenant(path), gateway.get(path)] {
            let answer = request.send();
            // A client that names its tenant has no prefix cut off.
            let has_no_route = ["No suitable module", "No route takes this path"]
                .iter()
                .any(|cause| answer.matches(404, cause));
            assert!(has_no_route || wiki.only().target == "/lib/_/x", "{path}");
        }
    }
    assert!(wiki.take().is_empty());
    run(&gateway, "tenant add other").is(0, "Added");
    gateway.read("/_/proxy/tenants/other");
    gateway.get_without_tenant("/_x").send().is(200, "wiki");
}

#[test]
fn the_admin_api_moves_to_its_own_listener() {
    let wiki = Backend::saying("wiki");
    let mut gateway = in_front_of(&wiki, json!({}), &[]);
    gateway.add_secured_tenant("folio");
    let admin = SocketAddr::from(([127, 0, 0, 1], free_port()));
    let moved = ["--default-tenant=lib", &format!("--admin-listen={admin}")];
    // The API is open, which is safe now that it is on loopback alone.
    gateway.restart_with(&[&moved[..], &["--listen=0.0.0.0:0"]].concat());

    RequestBuilder::new(admin, "GET", "/_/proxy/tenants").send().is(200, "folio");
    RequestBuilder::new(admin, "GET", "/_/console").send().is(200, "<title>Oribi");
    RequestBuilder::new(admin, "GET", "/").tenant("lib").send().is(404, "No suitable module");
    gateway.get_without_tenant("/_/proxy/tenants").send().is(200, "wiki");
    gateway.get_without_tenant("/_/readiness").send().is(204, "");
    for path in ["/_/proxy/tenants", "/_/console", "/_/proxy/tenants/supertenant/modules"] {
        gateway.get_without_tenant(path).tenant("supertenant").send().is(404, "No suitable module");
    }
    // FOLIO's clients still learn of their own tenant's modules.
    let as_user = |path| {
        gateway
            .get_without_tenant(path)
            .tenant("folio")
            .token(&token_holding("folio", &["okapi.all"]))
    };
    as_user("/_/proxy/tenants/folio/modules").send().is(200, "oribi-auth");
    as_user("/_/proxy/tenants/lib/modules").send().is(404, "No suitable module");

    run(&gateway, "tenant add other").is(3, "got 200, but not from Oribi's admin API");
    run(&gateway, &format!("tenant add other --url http://{admin}")).is(0, "Added");

    gateway.restart_with(&[&moved[..], &[&format!("--admin-token={ADMIN_TOKEN}")]].concat());
    RequestBuilder::new(admin, "GET", "/_/proxy/tenants").send().is(401, "needs the admin token");
    RequestBuilder::new(admin, "GET", "/_/proxy/tenants")
        .token(ADMIN_TOKEN)
        .send()
        .is(200, "folio");
    gateway
        .get_without_tenant("/_/proxy/tenants")
        .tenant("supertenant")
        .token(ADMIN_TOKEN)
        .send()
        .is(404, "No suitable module");
}

#[test]
fn a_directory_with_no_auth_is_not_open_on_the_public_listener() {
    let mut gateway = Gateway::start();
    gateway.add_tenant("lib");
    gateway.install("lib", "", &["oribi-directory"]).is(200, "");
    gateway.restart_with(&["--admin-listen=127.0.0.1:0"]);
    gateway.get("/users").send().is(401, "admin token");
}

#[test]
fn the_command_line_takes_no_other_servers_answer_for_success() {
    let inner = Gateway::start();
    let mut outer =
        Gateway::with(&[&format!("--proxy={}", inner.url()), "--admin-listen=127.0.0.1:0"]);
    // Even a service that has the admin API's mark is not believed.
    run(&outer, "tenant list").is(3, "not from Oribi's admin API");
    outer.stop();

    let other = Backend::saying("[]");
    for line in [
        "tenant list",
        "tenant remove a",
        "export",
        "routes a",
        "install a b",
        "login admin",
        "bootstrap admin",
    ] {
        run(&inner, &format!("{line} --url {}", other.url())).is(3, "not from Oribi's admin API");
    }
    assert!(other.take().iter().all(|request| !request.text().contains("password")));
}
