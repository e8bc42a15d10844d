//! Who may administer the gateway.

use crate::support::*;

const TENANTS: &str = "/_/proxy/tenants";

/// A gateway closed by an admin token, with two tenants that have the okapi module and auth.
fn closed(flags: &[&str]) -> Gateway {
    let mut gateway = Gateway::start();
    for tenant in ["lib", "other"] {
        gateway.add_tenant(tenant);
        gateway.install(tenant, "", &["okapi", "oribi-auth"]).is(200, "");
    }
    gateway.restart_with(&[&["--admin-token=open-sesame"], flags].concat());
    gateway
}

#[test]
fn an_open_api_warns_and_answers_no_other_origin_or_name() {
    let gateway = Gateway::start();
    assert!(gateway.stderr().contains("the admin API is open"));
    let list = || gateway.request("GET", TENANTS);
    list().send().is(200, "supertenant");
    list()
        .header("host", "localhost:9130")
        .header("origin", "http://localhost:9130")
        .send()
        .is(200, "");
    for (name, value) in [
        ("origin", "https://evil.example"),
        ("origin", "null"),
        ("origin", "http://127.0.0.1:1"),
        ("host", "evil.example"),
    ] {
        list().header(name, value).send().is(403, "open admin API");
    }
    gateway.request("GET", "/_/proxy/health").header("host", "probe.example").send().is(200, "[ ]");
}

#[test]
fn the_admin_token_closes_the_api_and_reaches_no_module() {
    let backend = Backend::saying("fine");
    let mut gateway = Gateway::in_front_of(&backend, &[]);
    gateway.restart_with(&["--admin-token=open-sesame"]);
    gateway.request("GET", TENANTS).send().is(401, "admin token");
    gateway
        .request("GET", TENANTS)
        .tenant("supertenant")
        .header("authorization", "Bearer open-sesam")
        .send()
        .is(401, "needs the admin token");
    gateway
        .request("GET", TENANTS)
        .header("authorization", "Bearer open-sesame")
        .header("origin", "https://ui.example")
        .send()
        .is(200, "lib");

    gateway
        .get("/")
        .header("authorization", "Bearer open-sesame")
        .token("the-users")
        .send()
        .is(200, "");
    assert_eq!(backend.only().header("x-okapi-token"), Some("the-users"));
    assert!(!gateway.stderr().contains("sesame"));
}

#[test]
fn an_auth_filter_on_supertenant_closes_the_api() {
    let gateway = Gateway::start();
    gateway.enable_filter("supertenant", "oribi-auth", json!({}));
    let list = || gateway.request("GET", TENANTS);
    list().send().is(400, "Token missing, access requires permission: okapi.proxy.tenants.list");
    list()
        .token(&token_holding("supertenant", &["okapi.env.list"]))
        .send()
        .is(403, "okapi.proxy.tenants.list");
    list().token(&token_holding("supertenant", &["okapi.proxy.tenants.list"])).send().is(200, "");
}

#[test]
fn other_tenants_get_only_their_own_routes_whatever_they_hold() {
    let gateway = closed(&[]);
    let plain = token_holding("lib", &[]);
    for path in [
        "/_/version",
        "/_/proxy/tenants/lib/modules?full=true",
        "/_/proxy/tenants/lib/interfaces",
        "/_/proxy/tenants/lib/timers",
    ] {
        gateway
            .get(path)
            .token(&plain)
            .header("origin", "https://stripes.example")
            .send()
            .is(200, "");
        gateway.get(path).send().is(400, "Token missing");
        gateway.get(path).token("forged").send().is(401, "Invalid token");
    }
    gateway
        .get("/_/proxy/tenants/other/modules")
        .token(&plain)
        .send()
        .is(403, "okapi.proxy.tenants.modules.list");

    let mighty = token_holding(
        "lib",
        &[
            "okapi.proxy.tenants.list",
            "okapi.proxy.tenants.modules.list",
            "okapi.proxy.tenants.filters.list",
        ],
    );
    for path in [
        TENANTS,
        "/_/proxy/tenants/other/modules",
        "/_/proxy/tenants/%6Cib/modules",
        "/_/proxy/tenants/lib/filters",
    ] {
        gateway.get(path).token(&mighty).send().is(403, "Only supertenant administers");
    }
    let patch = |token: &str| {
        gateway
            .request("PATCH", "/_/proxy/tenants/lib/timers/none_0")
            .token(token)
            .json(json!({}))
            .send()
    };
    patch(&plain).is(403, "okapi.proxy.self.timers.patch");
    patch(&token_holding("lib", &["okapi.proxy.self.timers.patch"])).is(404, "none_0");
}

#[test]
fn listed_tenants_administer_too() {
    let gateway = closed(&["--admin-tenants=lib"]);
    for (tenant, status, part) in [("lib", 200, ""), ("other", 403, "Only supertenant administers")]
    {
        gateway
            .request("GET", TENANTS)
            .token(&token_holding(tenant, &["okapi.proxy.tenants.list"]))
            .send()
            .is(status, part);
    }
}

#[test]
fn a_tenant_with_no_auth_filter_is_no_way_into_a_closed_api() {
    let mut gateway = Gateway::start();
    gateway.add_tenant("lib");
    gateway.get("/_/version").send().is(404, "No suitable module");
    gateway.install("lib", "", &["okapi"]).is(200, "");
    gateway.restart_with(&["--admin-token=open-sesame", "--admin-tenants=lib"]);
    for path in [TENANTS, "/_/proxy/tenants/lib/modules"] {
        gateway.get(path).token("unverified").send().is(401, "admin token");
    }
}

#[test]
fn off_loopback_an_open_api_needs_a_flag() {
    let folder = tempfile::tempdir().unwrap();
    let refused =
        oribi().args(["serve", "--listen=0.0.0.0:0"]).current_dir(&folder).output().unwrap();
    assert!(
        !refused.status.success()
            && String::from_utf8_lossy(&refused.stderr).contains("--open-admin"),
        "{refused:?}"
    );

    let mut gateway = Gateway::start();
    gateway.enable_filter("supertenant", "oribi-auth", json!({}));
    gateway.restart_with(&["--listen=0.0.0.0:0"]);
    let rights = ["okapi.proxy.tenants.filters.delete", "okapi.filters.grant", "okapi.all"];
    let operator = token_holding("supertenant", &rights);
    gateway
        .request("DELETE", "/_/proxy/tenants/supertenant/filters/oribi-auth")
        .token(&operator)
        .send()
        .is(204, "");
    gateway.request("GET", TENANTS).send().is(403, "--open-admin");
}

#[test]
fn giving_a_grant_needs_its_own_permission() {
    let gateway = Gateway::start();
    gateway.add_tenant("lib");
    gateway.enable_filter("supertenant", "oribi-auth", json!({}));
    let put = |permissions: &[&str], settings| {
        let token = token_holding(
            "supertenant",
            &[&["okapi.proxy.tenants.filters.put"], permissions].concat(),
        );
        gateway
            .request("PUT", "/_/proxy/tenants/lib/filters/oribi-log")
            .token(&token)
            .json(settings)
            .send()
    };
    put(&[], json!({})).is(200, "access-log");
    put(&[], json!({ "grants": ["store"] })).is(403, "okapi.filters.grant");
    put(&["okapi.filters.grant"], json!({ "grants": ["store"] })).is(200, "store");
    put(&[], json!({ "grants": ["store"], "config": { "query": true } })).is(200, "store");
}
