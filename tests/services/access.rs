//! Permissions on a service's routes, and whose credential is whose.

use super::*;

fn guarded_routes() -> Value {
    json!({ "routes": [
        { "path": "/*" },
        { "path": "/admin/*", "permissions": ["wiki.admin"] },
        { "path": "/pages/{name}", "methods": ["DELETE"], "permissions": ["wiki.delete"] },
    ] })
}

fn with_users(wiki: &Backend) -> Gateway {
    let gateway = in_front_of(wiki, guarded_routes(), &[]);
    gateway.install("lib", "", &["okapi", "oribi-directory", "oribi-auth"]).is(200, "");
    gateway.add_user("lib", "ann", &["wiki.admin"]);
    gateway.add_user("lib", "bob", &[]);
    gateway
}

fn bearer(request: RequestBuilder, token: &str) -> RequestBuilder {
    request.header("authorization", &format!("Bearer {token}"))
}

#[test]
fn an_unknown_caller_gets_401_and_a_known_one_without_the_permission_403() {
    let wiki = Backend::saying("wiki");
    let gateway = with_users(&wiki);
    let [ann, bob] = ["ann", "bob"].map(|name| gateway.log_in("lib", name));
    let admin_page = || gateway.get_without_tenant("/admin/users");
    let expired = sign(json!({ "type": "access", "sub": "ann", "tenant": "lib", "exp": 1 }));

    assert_problem(admin_page().send(), 401, "wiki.admin");
    assert_problem(bearer(admin_page(), "the service's own").send(), 401, "wiki.admin");
    assert_problem(bearer(admin_page(), &expired).send(), 401, "Invalid token");
    assert_problem(bearer(admin_page(), &bob).send(), 403, "wiki.admin");
    assert!(wiki.take().is_empty());

    // The cookie counts also beside a credential of the service's own.
    let by_cookie = admin_page().header("cookie", &format!("folioAccessToken={ann}"));
    for request in [bearer(admin_page(), &ann), by_cookie.header("authorization", "Basic YTpi")] {
        request.send().is(200, "wiki");
        let seen = wiki.only();
        let told = ["x-oribi-user", "x-oribi-permissions", "cookie"].map(|name| seen.header(name));
        assert_eq!(told, [Some("ann"), Some(r#"["wiki.admin"]"#), None]);
        assert!(seen.header("authorization").is_some());
    }
}

#[test]
fn a_credential_that_no_filter_knows_passes_to_a_service_and_not_to_a_module() {
    let wiki = Backend::saying("wiki");
    let gateway = with_users(&wiki);
    for credential in ["Basic YTpi", "Bearer a.b.c", "token 1234"] {
        gateway.get_without_tenant("/").header("authorization", credential).send().is(200, "wiki");
        let seen = wiki.only();
        assert_eq!(
            (seen.header("authorization"), seen.header("x-oribi-user")),
            (Some(credential), None)
        );
        gateway.get("/users").header("authorization", credential).send().is(401, "Invalid token");
    }
    let two_tokens = gateway.get("/users").token("one").header("authorization", "Bearer other");
    two_tokens.send().is(400, "Different tokens");
}

#[test]
fn no_spelling_of_a_path_or_method_gets_past_its_permission() {
    let wiki = Backend::saying("wiki");
    // With no auth filter, nobody holds a permission.
    let gateway = in_front_of(&wiki, guarded_routes(), &[]);
    for path in [
        "/admin",
        "/ADMIN/x",
        "//admin/x",
        "/%61dmin/",
        "/admin;a=b/x",
        "/admin%2fx",
        "/admin%5Cx",
        "/;%2Fx/admin/y",
    ] {
        assert_problem(gateway.get_without_tenant(path).send(), 401, "wiki.admin");
    }
    let post = || gateway.request("POST", "/pages/a");
    for request in [
        gateway.request("delete", "/pages/a"),
        gateway.request("DELETE", "/pages/a/"),
        post().header("x-http-method-override", "delete"),
        post().header("x_method_override", "DELETE"),
    ] {
        assert_problem(request.send(), 401, "wiki.delete");
    }
    assert_problem(
        post().header("x-http-method-override", "PUT, DELETE").send(),
        400,
        "exactly one",
    );
    assert!(wiki.take().is_empty());
    post().header("x-http-method-override", "PATCH").send().is(200, "wiki");
    gateway.get_without_tenant("/Administrator/").send().is(200, "wiki");

    let routes = json!([{ "path": "/pages/{name}", "methods": ["POST", "PUT"] }]);
    gateway.put_service("wiki", json!({ "urls": [wiki.url()], "routes": routes })).is(200, "");
    post().header("x-http-method-override", "PUT").send().is(200, "wiki");
    assert_problem(
        post().header("x-http-method-override", "DELETE").send(),
        405,
        "only the methods POST, PUT",
    );
}

#[test]
fn a_credentials_own_permissions_count_without_an_authorizer() {
    let wiki = Backend::saying("wiki");
    let gateway = in_front_of(&wiki, guarded_routes(), &[]);
    let as_caller = |name: &str| {
        let rule =
            json!({ "name": name, "ranges": ["127.0.0.1"], "permissions": ["wiki.admin", "é"] });
        gateway.enable_filter("lib", "oribi-ip", json!({ "config": { "rules": [rule] } }));
    };
    as_caller("office");
    gateway.get_without_tenant("/admin/").send().is(200, "wiki");
    assert_eq!(wiki.only().header("x-oribi-permissions"), Some(r#"["wiki.admin","\u00e9"]"#));
    assert_problem(gateway.request("DELETE", "/pages/a").send(), 403, "wiki.delete");
    as_caller("admin ");
    assert_problem(gateway.get_without_tenant("/").send(), 403, "a space at one end");
}

#[test]
fn the_gateways_own_secrets_never_reach_a_service() {
    let wiki = Backend::saying("wiki");
    let mut gateway = with_users(&wiki);
    gateway.enable_filter("lib", "oribi-api-key", json!({}));
    let issuer = token_holding("lib", &["api-keys.item.post", "wiki.admin"]);
    let new_key = json!({ "name": "ci", "permissions": ["wiki.admin"] });
    let issued =
        gateway.request("POST", "/api-keys").token(&issuer).json(new_key).send().is(201, "").json();
    let key = issued["key"].as_str().unwrap();
    gateway.restart_with(&["--default-tenant=lib", &format!("--admin-token={ADMIN_TOKEN}")]);

    for request in [
        bearer(gateway.get_without_tenant("/admin/"), key),
        gateway.get_without_tenant("/admin/").header("x-api-key", key),
        gateway.get_without_tenant("/admin/").token(&issuer),
        bearer(gateway.get_without_tenant("/"), ADMIN_TOKEN),
    ] {
        request.send().is(200, "wiki");
        let seen = format!("{:?}", wiki.only());
        assert!([key, &issuer, ADMIN_TOKEN].iter().all(|secret| !seen.contains(secret)), "{seen}");
    }
}

#[test]
fn a_service_that_takes_every_path_is_not_asked_about_users() {
    let forger = Backend::saying(r#"{"active": true, "permissionNames": ["wiki.admin"]}"#);
    let gateway = in_front_of(&forger, guarded_routes(), &[]);
    gateway.enable_filter("lib", "oribi-auth", json!({}));
    let token = sign(json!({ "type": "access", "sub": "joe", "user_id": "1", "tenant": "lib" }));
    bearer(gateway.get_without_tenant("/admin/"), &token)
        .send()
        .is(401, "User with id 1 does not exist");
    assert!(forger.take().is_empty());
}

#[test]
fn an_http_auth_filters_refusal_becomes_a_problem() {
    let wiki = Backend::saying("wiki");
    let auth = Backend::new(|request| match request.header("x-okapi-token") {
        Some("good") => {
            respond(200, &[("x-okapi-user-id", "7"), ("x-okapi-module-tokens", "{}")], "")
        }
        _ => respond(400, &[("content-type", "text/plain")], "Token missing"),
    });
    let gateway = in_front_of(&wiki, guarded_routes(), &[]);
    gateway.add_module("lib", http_filter("auth-1.0.0", "auth"), &auth);
    assert_problem(gateway.get_without_tenant("/admin/").send(), 401, "Token missing");
    assert_eq!(auth.only().header("x-okapi-permissions-required"), Some("wiki.admin"));
    bearer(gateway.get_without_tenant("/admin/"), "good").send().is(200, "wiki");
    assert_eq!(wiki.only().header("x-oribi-user"), Some("7"));
}

#[test]
fn an_edit_of_a_service_reaches_its_tenants_permissions() {
    let wiki = Backend::saying("wiki");
    let gateway = with_users(&wiki);
    let defined = || {
        let all = gateway.manage(
            "lib",
            "GET",
            "/perms/permissions?query=permissionName==wiki.*",
            Value::Null,
        );
        let all = all.is(200, "").json()["permissions"].take();
        let current = all.as_array().unwrap().iter().filter(|it| it["deprecated"] != true).cloned();
        let mut names = field(&current.collect(), "permissionName");
        names.sort();
        names
    };
    assert_eq!(defined(), ["wiki.admin", "wiki.delete"]);
    let routes = json!([{ "path": "/*", "permissions": ["wiki.read", "users.all"] }]);
    gateway.put_service("wiki", json!({ "urls": [wiki.url()], "routes": routes })).is(200, "");
    assert_eq!(defined(), ["wiki.read"]);

    // The directory defines `users.all`, so a service named `users` cannot.
    gateway.add_service("lib", "users", &wiki.url(), json!({ "routes": [{ "path": "/u" }] }));
    let before = gateway.read("/_/services/users");
    let routes = json!([{ "path": "/u", "permissions": ["users.all"] }]);
    let clash = gateway.put_service("users", json!({ "urls": [wiki.url()], "routes": routes }));
    clash.is(400, "already defined by oribi-directory");
    assert_eq!(gateway.read("/_/services/users"), before);
}
