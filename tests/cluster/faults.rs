//! Crashes, outages and a full disk.

use std::{thread::sleep, time::Duration};

use rustix::process::{Pid, Resource, Rlimit, prlimit};

use super::*;

#[test]
fn a_killed_gateway_loses_nothing_on_sqlite() {
    assert!(kill_during_writes(&mut Gateway::start(), 8) >= 8);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_killed_gateway_loses_nothing_on_postgres() {
    let postgres = Postgres::start();
    assert!(kill_during_writes(&mut postgres.node(), 8) >= 8);
}

#[test]
fn a_store_that_cannot_grow_refuses_writes_and_stays_whole() {
    let mut gateway = Gateway::in_front_of(&Backend::saying("ok"), &[]);
    let pid = Pid::from_raw(gateway.pid() as i32);
    let limit_files =
        |current| prlimit(pid, Resource::Fsize, Rlimit { current, maximum: None }).unwrap();
    let add = |gateway: &Gateway, number: usize| {
        gateway.admin(
            "POST",
            "/_/proxy/tenants",
            json!({ "id": format!("t{number}"), "description": "x".repeat(50_000) }),
        )
    };
    limit_files(Some(1 << 20));
    let stored = (0..100).take_while(|number| add(&gateway, *number).status == 201).count();
    add(&gateway, stored).is(503, "the store failed");
    gateway
        .admin("GET", &format!("/_/proxy/tenants/t{stored}"), Value::Null)
        .is(404, &format!("t{stored}"));
    gateway.get("/").send().is(200, "ok");

    limit_files(None);
    add(&gateway, stored).is(201, "");
    let before = gateway.read("/_/proxy/tenants");
    gateway.crash_and_restart();
    assert_eq!(
        (gateway.read("/_/proxy/tenants"), field(&before, "id").len()),
        (before.clone(), stored + 3)
    );
}

#[test]
#[ignore = "needs PostgreSQL"]
fn without_its_database_a_node_proxies_and_refuses_changes_until_it_is_back() {
    let (mut postgres, backend) = (Postgres::start(), Backend::saying("ok"));
    let [one, two] = pair(&postgres.url(), &backend);
    one.manage("lib", "POST", "/perms/permissions", json!({ "permissionName": "app.use" }))
        .is(201, "");
    one.add_user("lib", "joe", &["app.use"]);
    let request = one.get("/app").token(&one.log_in("lib", "joe"));
    request.send().is(200, "ok");

    postgres.stop();
    let change = one.request("POST", "/_/proxy/tenants").json(json!({ "id": "new" }));
    change.send().is(503, "the store");
    request.send().is(200, "ok");
    assert_eq!(field(&one.read("/_/proxy/tenants"), "id"), ["lib", "supertenant"]);
    one.request("GET", "/_/readiness").send().is(204, "");

    postgres.resume();
    change.send_until(201, "");
    two.request("GET", "/").tenant("new").send_until(404, "No suitable module");
}

#[test]
#[ignore = "needs PostgreSQL"]
fn under_load_no_idempotent_request_fails() {
    let (mut postgres, steady) = (Postgres::start(), Backend::saying("ok"));
    let mut to_kill = Gateway::in_front_of(&steady, &[]);
    let [mut leaving, staying] =
        [(); 2].map(|()| Gateway::with(&[&postgres.flag(), "--drain-delay=3"]));
    leaving.add_secured_tenant("lib");
    leaving.add_module("lib", module("app-1.0.0", json!([handler("GET,PUT", "/")])), &steady);
    // Another gateway serves as an instance that can be killed.
    leaving.add_instance("app-1.0.0", &to_kill.url());
    leaving.add_user("lib", "joe", &[]);
    let token = leaving.log_in("lib", "joe");
    staying.get("/").token(&token).send_until(200, "");

    let pause = || sleep(Duration::from_millis(500));
    let answered = under_load(&[leaving.address, staying.address], &token, || {
        pause();
        to_kill.kill();
        pause();
        postgres.stop();
        pause();
        postgres.resume();
        pause();
        leaving.stop();
        pause();
    });
    println!("{answered} requests");
    assert!(answered > 8);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn nodes_follow_a_database_that_has_lost_commits() {
    let postgres = Postgres::start();
    let node = postgres.node();
    postgres.query("CREATE TABLE earlier AS SELECT * FROM documents");
    node.add_tenant("lost");
    node.add_tenant("lost2");
    postgres.query("DELETE FROM documents; INSERT INTO documents SELECT * FROM earlier");
    postgres.query(
        "SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE application_name = 'oribi'",
    );
    node.request("GET", "/").tenant("lost").send_until(400, "No such Tenant lost");
    node.request("POST", "/_/proxy/tenants").json(json!({ "id": "lost2" })).send_until(201, "");
}
