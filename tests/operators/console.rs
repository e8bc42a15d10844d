//! The web console, in Chromium and over HTTP.

use super::library;
use crate::{consortia::switching::edge, support::*};

const HOSTILE: &str = "<img src=x onerror=alert(1)>\"'</script><b>";

/// With `ORIBI_TEST_PICTURES` set to a folder, the scenarios leave screenshots there.
fn run_scenario(scenario: &str, gateway: &Gateway) {
    let components = component("probe").with_file_name("");
    run_python(
        "console_scenarios.py",
        gateway,
        &[scenario, &gateway.url(), HOSTILE, components.to_str().unwrap()],
    );
}

#[test]
fn it_is_served_under_a_strict_policy_with_no_credential() {
    let gateway = Gateway::with(&["--admin-token=the-token-of-the-operator"]);
    let page = gateway.request("GET", "/_/console").send().is(200, "<title>Oribi");
    let policy = page.header("content-security-policy").unwrap();
    assert!(policy.starts_with("default-src 'none'") && !policy.contains("unsafe"));
    gateway.request("GET", "/_/console/main.js").send().is(200, "import");
    gateway.request("GET", "/_/console/Cargo.toml").send().is(404, "No such file");
    let with_slash = gateway.request("GET", "/_/console/").send().is(308, "");
    assert_eq!(with_slash.header("location"), Some("../console"));
}

#[test]
#[ignore = "needs Chromium, and the components that scripts/test builds"]
fn an_operator_sets_up_a_service_and_follows_a_request_to_its_explanation() {
    let wiki = Backend::saying("a page");
    let gateway = library(&wiki, &[]);
    gateway
        .get("/notes/7")
        .token(&gateway.log_in("lib", "bob"))
        .send()
        .is(403, "requires permission: notes.get");
    std::fs::write(gateway.path("wiki-url"), wiki.url()).unwrap();
    std::fs::write(gateway.path("api.yaml"), "openapi: 3.1.0\npaths: {/pets: {get: {}}}").unwrap();
    run_scenario("services", &gateway);
    let routes = json!([
        { "path": "/wiki/*", "stripPrefix": "/wiki" },
        { "path": "/edit/{page}", "methods": ["GET", "PUT"], "permissions": ["wiki.edit"] },
        { "path": "/pets", "methods": ["GET"] },
    ]);
    assert_eq!(
        gateway.read("/_/services/wiki"),
        json!({ "name": "wiki", "urls": [wiki.url()], "routes": routes, "preserveHost": false })
    );
    assert_eq!(gateway.read("/_/proxy/tenants/lib/limits")["rate"], 500);
}

#[test]
#[ignore = "needs Chromium, and the components that scripts/test builds"]
fn an_operator_does_a_days_work_among_hostile_names() {
    let notes = Backend::saying("a note");
    let gateway = library(&notes, &[]);
    let named = |id| json!({ "id": id, "name": HOSTILE });
    gateway.admin("POST", "/_/proxy/tenants", named("branch")).is(201, "");
    gateway.register(
        with(named("loans-1.0.0"), json!({ "requires": [{ "id": "notes", "version": "1.0" }] })),
        &notes,
    );
    let edge =
        with(edge("branch", "lib", "/notes*"), json!({ "delegates": { "notes.get": "<b>x</b>" } }));
    let consortium =
        with(named("union"), json!({ "central": "lib", "members": ["branch"], "edges": [edge] }));
    gateway.admin("PUT", "/_/consortia/union", consortium).is(200, "");
    gateway.upload("probe-2");
    run_scenario("work", &gateway);
    assert!(gateway.enabled("branch").contains(&"loans-1.0.0".into()));
    let probe = gateway.read("/_/proxy/tenants/branch/filters/probe");
    assert_eq!((&probe["version"], &probe["grants"]), (&json!("1.0.0"), &json!(["store"])));
}

#[test]
#[ignore = "needs Chromium, and the components that scripts/test builds"]
fn a_closed_gateway_asks_for_a_login_or_a_token() {
    let mut gateway = Gateway::start();
    let administrator = json!({ "username": "admin", "password": PASSWORD });
    gateway.admin("POST", "/_/proxy/tenants/supertenant/bootstrap", administrator).is(201, "");
    gateway.restart_with(&["--admin-token=the-token-of-the-operator"]);
    run_scenario("sign_in", &gateway);
}

#[test]
#[ignore = "needs Chromium, and the components that scripts/test builds"]
fn every_page_works_empty_and_with_a_thousand_tenants() {
    let gateway = Gateway::start();
    run_scenario("empty", &gateway);
    let ids: Vec<_> = (0..1000).map(|number| format!("library{number:03}")).collect();
    let tenants: Value = ids.iter().map(|id| json!({ "descriptor": { "id": id, "name": format!("Public {id}") }, "enabled": [] })).collect();
    gateway.admin("POST", "/_/import", json!({ "tenants": tenants })).is(204, "");
    let edges: Value = ids[1..].iter().map(|id| edge(id, &ids[0], "/notes*")).collect();
    gateway
        .admin(
            "PUT",
            "/_/consortia/union",
            json!({ "central": ids[0], "members": ids, "edges": edges }),
        )
        .is(200, "");
    run_scenario("crowded", &gateway);
}

#[test]
fn another_origin_cannot_borrow_an_administrators_cookie() {
    for tenant in ["supertenant", "staff"] {
        let mut gateway = Gateway::start();
        gateway.restart_with(&["--admin-tenants=staff"]);
        gateway.add_tenant("staff");
        let administrator = json!({ "username": "admin", "password": PASSWORD });
        let bootstrap = format!("/_/proxy/tenants/{tenant}/bootstrap");
        gateway.admin("POST", &bootstrap, administrator).is(201, "");
        let token = gateway.log_in(tenant, "admin");
        let cookie = format!("folioAccessToken={token}");
        for path in ["/_/proxy/tenants", "/users"] {
            let with_cookie = || gateway.request("GET", path).header("cookie", &cookie);
            let from_afar = || with_cookie().header("origin", "https://other.example");
            with_cookie().send().is(200, "");
            from_afar().send().is(403, "only with a token in X-Okapi-Token");
            from_afar().token(&token).send().is(200, "");
        }
    }
}
