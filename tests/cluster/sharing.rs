//! A change that is made on one node reaches all others.

use super::*;

#[test]
#[ignore = "needs PostgreSQL, and the components that scripts/test builds"]
fn admin_changes_and_uploaded_filters_reach_every_node() {
    let (postgres, backend) = (
        Postgres::start(),
        Backend::new(|_| {
            respond(200, &[("content-type", "application/json")], json!({ "pin": "1234" }))
        }),
    );
    let [one, two] = [postgres.node(), postgres.node()];
    one.add_tenant("lib");
    two.admin("POST", "/_/proxy/tenants", json!({ "id": "lib" })).is(400, "Duplicate");
    two.add_module("lib", module("app-1.0.0", json!([handler("GET", "/app")])), &backend);
    one.get("/app").send_until(200, "1234");

    two.upload("redact");
    two.enable_filter(
        "lib",
        "redact",
        json!({ "config": { "fields": ["pin"] }, "grants": ["body"] }),
    );
    eventually(|| (!one.get("/app").send().is(200, "").text().contains("1234")).then_some(()));

    two.admin("DELETE", "/_/proxy/tenants/lib", Value::Null).is(204, "");
    one.get("/app").send_until(400, "No such Tenant lib");
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_change_to_a_user_and_a_logout_hold_on_every_node() {
    let (postgres, backend) = (Postgres::start(), Backend::saying("ok"));
    let [one, two] = pair(&postgres.url(), &backend);
    let id = one.add_user("lib", "joe", &[]);
    let request = two.get("/app").token(&one.log_in("lib", "joe"));
    // Without evictions, each answer would stay in the cache for longer than we wait.
    request.send().is(403, "app.use");
    one.manage("lib", "POST", "/perms/permissions", json!({ "permissionName": "app.use" }))
        .is(201, "");
    one.give("lib", &id, "app.use");
    request.send_until(200, "");

    let with = |node: &Gateway, path, login: &Message| {
        node.request("POST", path).tenant("lib").header("cookie", &cookies_of(login)).send()
    };
    let renewed = with(&two, "/authn/refresh", &one.try_login("lib", "joe", PASSWORD)).is(201, "");
    with(&one, "/authn/logout", &renewed).is(204, "");
    with(&two, "/authn/refresh", &renewed).is(422, "The refresh token is not valid");

    one.edit_user("lib", &id, json!({ "active": false }));
    request.send_until(401, "is not active");
}

#[test]
#[ignore = "needs PostgreSQL"]
fn nodes_that_start_together_migrate_once_and_agree_on_a_key() {
    let postgres = Postgres::start();
    let start = || Gateway::with_variables(&[&postgres.flag()], &[("ORIBI_SIGNING_KEY", None)]);
    let nodes = std::thread::scope(|scope| {
        [(); 3].map(|()| scope.spawn(start)).map(|node| node.join().unwrap())
    });
    assert_eq!(postgres.query("SELECT version FROM oribi_schema"), "2");
    let bootstrap = json!({ "username": "root", "password": PASSWORD });
    nodes[0].add_tenant("lib");
    nodes[1].admin("POST", "/_/proxy/tenants/lib/bootstrap", bootstrap).is(201, "");
    let token = nodes[1].log_in("lib", "root");
    for node in &nodes {
        node.get("/users").token(&token).send_until(200, "root");
    }
    nodes[1]
        .get("/users")
        .token(&token_holding("lib", &["users.all"]))
        .send()
        .is(401, "Invalid token");
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_node_that_missed_notices_catches_up() {
    let (postgres, backend) = (Postgres::start(), Backend::saying("ok"));
    let [one, two] = pair(&postgres.url(), &backend);
    one.manage("lib", "POST", "/perms/permissions", json!({ "permissionName": "app.use" }))
        .is(201, "");
    one.add_user("lib", "joe", &["app.use"]);
    let request = two.get("/app").token(&one.log_in("lib", "joe"));
    request.send().is(200, "");

    // Writes that send no notice at all.
    postgres.query("DELETE FROM records WHERE alias = 'joe'");
    one.add_tenant("quiet");
    postgres.query("CREATE TABLE kept AS SELECT * FROM documents WHERE key = 'quiet'");
    one.admin("DELETE", "/_/proxy/tenants/quiet", Value::Null).is(204, "");
    two.admin("GET", "/_/proxy/tenants/quiet", Value::Null).is(404, "quiet");
    postgres.query(
        "UPDATE documents SET body = (SELECT body FROM kept),
        revision = (SELECT max(revision) + 1 FROM documents) WHERE key = 'quiet'",
    );
    two.request("GET", "/").tenant("quiet").send_until(404, "No suitable module");
    postgres.query(
        "SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE application_name = 'oribi'",
    );
    request.send_until(401, "does not exist");
}

#[test]
#[ignore = "needs PostgreSQL"]
fn the_database_must_prove_its_name_and_its_password_is_never_shown() {
    let certificate = Certificate::of("localhost");
    let postgres = Postgres::with_tls(&certificate);
    let flag = |host, roots: &Certificate| {
        format!(
            "--database=postgres://oribi:hunter2@{host}:{}/postgres?sslrootcert={}",
            postgres.port,
            roots.chain()
        )
    };
    let node = Gateway::with(&[&flag("localhost", &certificate), "--log-level=trace"]);
    let encrypted = "SELECT bool_and(ssl) FROM pg_stat_ssl JOIN pg_stat_activity USING (pid) WHERE application_name = 'oribi'";
    assert_eq!(postgres.query(encrypted), "t");
    let mut mistyped = oribi();
    mistyped
        .args(["backup", "unused", &flag("127.0.0.1", &certificate)])
        .env("PGSSLMODE", "verify_full");
    commands::finish(mistyped.current_dir(node.path(""))).is(1, "not valid for name");
    let refusal = |flag: &str, cause| is_refused(&["serve", "--listen=127.0.0.1:0", flag], cause);
    for output in [
        node.stderr(),
        refusal(&flag("127.0.0.1", &certificate), "not valid for name"),
        refusal(&flag("localhost", &Certificate::of("localhost")), "invalid peer certificate"),
        refusal("--database=postgres://oribi:hunter2@[", "must look like"),
    ] {
        assert!(!output.contains("hunter2"), "{output}");
    }
}
