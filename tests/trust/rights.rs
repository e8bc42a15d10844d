//! Nobody gains a permission that they could not have given directly.

use std::collections::BTreeSet;

use crate::support::*;

const GRANT: &str = "okapi.filters.grant";
const PUT: &str = "okapi.proxy.tenants.filters.put";

fn for_loopback(permission: &str) -> Value {
    json!({ "config": { "rules": [{ "name": "me", "ranges": ["127.0.0.1"], "permissions": [permission] }] } })
}

fn closed() -> Gateway {
    let gateway = Gateway::start();
    gateway.add_tenant("lib");
    gateway.register(http_filter("veto-1", "pre"), &Backend::saying(""));
    for tenant in ["lib", "supertenant"] {
        gateway.install(tenant, "", &["oribi-ip", "oribi-auth"]).is(200, "");
    }
    gateway
}

fn send_as(gateway: &Gateway, held: &[&str], method: &str, path: &str, body: Value) -> Message {
    let request = gateway.request(method, &format!("/_/proxy/tenants/{path}"));
    request.token(&token_holding("supertenant", held)).json(body).send()
}

#[test]
fn a_filter_that_decides_who_gets_in_needs_more_than_the_routes_permission() {
    let gateway = closed();
    let roles = json!({ "config": { "issuer": "https://id.example", "audience": "a" } });
    for (method, product, body, status) in [
        ("PUT", "oribi-ip", for_loopback("okapi.all"), 200),
        ("PUT", "oribi-oidc", roles, 200),
        ("PUT", "oribi-iiif", json!({}), 200),
        ("PUT", "veto", json!({ "onFailure": "closed" }), 200),
        ("PUT", "veto", json!({ "onFailure": "open" }), 200),
        ("DELETE", "oribi-iiif", Value::Null, 204),
    ] {
        let change = |tenant: &str, more: &[&str]| {
            let held = [&[PUT, "okapi.proxy.tenants.filters.delete"], more].concat();
            send_as(&gateway, &held, method, &format!("{tenant}/filters/{product}"), body.clone())
        };
        change("supertenant", &[GRANT]).is(403, "requires permission: okapi.all");
        change("lib", &[]).is(403, "requires permission: okapi.filters.grant");
        change("lib", &[GRANT]).is(status, "");
        change("supertenant", &[GRANT, "okapi.all"]).is(status, "");
    }
    let signing = json!({ "grants": ["sign"] });
    send_as(&gateway, &[PUT, GRANT], "PUT", "supertenant/filters/oribi-log", signing)
        .is(403, "okapi.all");
}

#[test]
fn no_route_changes_a_tenant_that_administers_for_less_than_every_permission() {
    let gateway = closed();
    for (method, path, permission, body) in [
        ("POST", "install", "install.post", install_body(&["-oribi-auth", "-oribi-ip"])),
        ("POST", "install", "install.post", install_body(&["oribi-api-key"])),
        ("POST", "modules", "modules.post", json!({ "id": "oribi-api-key" })),
        ("DELETE", "modules", "modules.delete", Value::Null),
        ("DELETE", "modules/oribi-auth-1.0.0", "modules.enabled.delete", Value::Null),
    ] {
        let held = format!("okapi.proxy.tenants.{permission}");
        send_as(&gateway, &[&held], method, &format!("supertenant/{path}"), body)
            .is(403, "okapi.all");
    }
    let install = ["okapi.proxy.tenants.install.post"];
    // A descriptor's `replaces` can widen any permission, so no module is harmless there.
    send_as(&gateway, &install, "POST", "supertenant/install", install_body(&["veto"]))
        .is(403, "okapi.all");
    send_as(&gateway, &[PUT], "PUT", "supertenant/filters/veto", json!({})).is(403, "okapi.all");
    send_as(&gateway, &install, "POST", "lib/install", install_body(&["oribi-api-key"]))
        .is(200, "");
}

#[test]
fn an_edge_into_a_tenant_that_administers_needs_every_permission() {
    let mut gateway = Gateway::start();
    ["staff", "lib"].into_iter().for_each(|tenant| gateway.add_tenant(tenant));
    gateway.enable_filter("supertenant", "oribi-auth", json!({}));
    gateway.restart_with(&["--admin-tenants=staff"]);
    let put = |from: &str, to: &str, more: &[&str]| {
        let edges = [crate::consortia::switching::edge(from, to, "/*")];
        let token = token_holding("supertenant", &[&["okapi.consortia.put"], more].concat());
        let consortium = json!({ "central": "staff", "members": ["lib"], "edges": edges });
        gateway.request("PUT", "/_/consortia/union").token(&token).json(consortium).send()
    };
    put("staff", "lib", &[]).is(200, "");
    put("lib", "staff", &[])
        .is(403, "staff administers, so an edge to it requires permission: okapi.all");
    put("lib", "staff", &["okapi.all"]).is(200, "");
    send_as(&gateway, &["okapi.proxy.tenants.delete"], "DELETE", "staff", Value::Null)
        .is(403, "okapi.all");
}

#[test]
fn the_manual_says_what_every_admin_permission_reaches() {
    let descriptor = Gateway::start().read("/_/proxy/modules/okapi-7.2.0");
    let sets = descriptor["permissionSets"].as_array().unwrap().iter();
    let single = sets.filter(|set| set["subPermissions"].is_null());
    let defined =
        BTreeSet::from_iter(single.map(|set| set["permissionName"].as_str().unwrap().to_owned()));
    let page =
        std::fs::read_to_string(repository().join("docs/operating/admin-permissions.md")).unwrap();
    let first_cells = page.lines().filter_map(|line| line.strip_prefix("| `")?.split('|').next());
    let listed = first_cells
        .flat_map(|cell| cell.split('`').step_by(2))
        .filter(|name| !name.trim().is_empty());
    assert_eq!(BTreeSet::from_iter(listed.map(|name| format!("okapi.{name}"))), defined);
}

/// A user's token as `oribi-auth` makes it for someone who has signed in with a role.
fn with_a_role(user_id: &str, permissions: &[&str]) -> String {
    let role = json!({ "derived": true, "extra_permissions": permissions, "exp": now() + 300 });
    sign(with(json!({ "type": "access", "sub": "joe", "user_id": user_id, "tenant": "lib" }), role))
}

#[test]
fn what_a_role_gives_ends_with_its_token() {
    let gateway = Gateway::start();
    gateway.add_secured_tenant("lib");
    gateway.enable_filter("lib", "oribi-api-key", json!({}));
    let joe = gateway.add_user("lib", "joe", &[]);
    let token = with_a_role(&joe, &["users.all", "api-keys.item.post", "perms.users.item.post"]);
    let post = |target: &str, token: &str, body| {
        gateway.request("POST", target).tenant("lib").token(token).json(body).send()
    };

    let new_key = json!({ "name": "k", "permissions": ["users.item.get"] });
    let key = post("/api-keys", &token, new_key.clone()).is(201, "").json();
    assert!(key["expires"].as_u64() <= claims(&token)["exp"].as_u64(), "{key}");
    let own = format!("/perms/users/{joe}/permissions?indexField=userId");
    for name in ["users.all", "perms.users.item.post"] {
        post(&own, &token, json!({ "permissionName": name }))
            .is(403, "not owned by operating user");
    }
    let both =
        json!({ "name": "both", "permissions": ["users.item.get", "perms.users.item.post"] });
    let key = post("/api-keys", &token, both).is(201, "").json();
    let by_key = gateway
        .request("POST", &own)
        .tenant("lib")
        .header("x-api-key", key["key"].as_str().unwrap());
    by_key.json(json!({ "permissionName": "users.item.get" })).send().is(403, "not owned");

    gateway.add_user("lib", "ann", &["users.all", "api-keys.item.post"]);
    let key = post("/api-keys", &gateway.log_in("lib", "ann"), new_key).is(201, "").json();
    assert!(key["expires"].as_u64().unwrap() > now() + 364 * 24 * 3600);
}

#[test]
fn an_address_gets_no_key_to_take_elsewhere() {
    let gateway = Gateway::start();
    gateway.add_tenant("lib");
    gateway.install("lib", "", &["oribi-auth", "oribi-api-key"]).is(200, "");
    gateway.enable_filter("lib", "oribi-ip", for_loopback("api-keys.item.post"));
    let issue = gateway.request("POST", "/api-keys").tenant("lib");
    issue.json(json!({ "name": "k", "permissions": [] })).send().is(403, "only by their address");
}

#[test]
fn an_access_check_runs_only_settings_that_its_caller_could_put() {
    let gateway = closed();
    let modules = ["okapi-7.2.0", "oribi-auth-1.0.0", "oribi-log-1.0.0"];
    let check = |more: &[&str], limits: Value| {
        let held = [&["okapi.proxy.tenants.filters.list"], more].concat();
        let body = json!({ "modules": modules, "filters": { "oribi-log": { "limits": limits } } });
        send_as(&gateway, &held, "POST", "supertenant/access-check", body)
    };
    check(&[], json!({})).is(403, PUT);
    check(&[PUT, "okapi.all"], json!({ "instances": 0 })).is(400, "limits.instances");
    check(&[PUT, "okapi.all"], json!({})).is(204, "");
}
