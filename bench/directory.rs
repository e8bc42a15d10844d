//! The directory with many users, and the proxy beside a flood of logins.

use std::{
    process::Command,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    thread,
    time::{Duration, Instant},
};

use crate::support::*;

const PERMISSIONS: usize = 5000;
const SAMPLES: usize = 1000;

/// Writes the users straight to the store, since each costs three commits through the API.
const SEED_USERS: &str = r#"
import json, sqlite3, sys
with sqlite3.connect(sys.argv[1]) as store:
    for n in range(int(sys.argv[2]), int(sys.argv[3])):
        id = f"00000000-0000-4000-8000-{n:012}"
        user = {"id": id, "username": f"user{n}", "active": True}
        holder = {"id": id, "userId": id, "permissions": ["p.0"]}
        for row in ("user", id, f"user{n}", json.dumps(user)), ("holder", id, id, json.dumps(holder)):
            store.execute("INSERT INTO records VALUES ('lib', ?, ?, ?, ?, 2)", row)
"#;

fn percentiles(mut times: Vec<Duration>) -> String {
    times.sort();
    format!("p50 {:.2?}, p99 {:.2?}", times[times.len() / 2], times[times.len() * 99 / 100])
}

fn timed(count: usize, mut work: impl FnMut()) -> String {
    let once = |_| {
        let start = Instant::now();
        work();
        start.elapsed()
    };
    percentiles((0..count).map(once).collect())
}

pub fn look_ups() {
    let gateway = Gateway::start();
    gateway.add_tenant("lib");
    // A tree, in which p.0 holds all the others.
    let set = |number: usize| {
        let members = (10 * number + 1..=10 * number + 10).filter(|member| *member < PERMISSIONS);
        let members: Vec<_> = members.map(|member| format!("p.{member}")).collect();
        json!({ "permissionName": format!("p.{number}"), "subPermissions": members })
    };
    let descriptor =
        json!({ "id": "p-1.0.0", "permissionSets": Value::from_iter((0..PERMISSIONS).map(set)) });
    gateway.admin("POST", "/_/proxy/modules", descriptor).is(201, "");
    gateway.install("lib", "", &["oribi-directory", "p"]).is(200, "");
    for (before, users) in [(0, 1000), (1000, 100_000)] {
        let mut seed = Command::new("python3");
        seed.args(["-c", SEED_USERS]).arg(gateway.path("data/oribi.db"));
        assert!(
            seed.args([before, users].map(|count: usize| count.to_string()))
                .status()
                .unwrap()
                .success()
        );
        let mut connection = gateway.connect();
        let find_and_expand = || {
            let number = fastrand::usize(..users);
            let mut get = |target: String| gateway.get(&target).send_on(&mut connection);
            let found = get(format!("/users?query=username==user{number}")).json();
            let id = found["users"][0]["id"].as_str().unwrap();
            get(format!("/perms/users/{id}/permissions?indexField=userId&expanded=true"))
                .is(200, "\"totalRecords\":5000");
        };
        println!("{users} users: {}", timed(SAMPLES, find_and_expand));
    }
}

pub fn logins() {
    let (gateway, backend) = (Gateway::with(&["--login-fail-attempts=0"]), Backend::saying("fine"));
    gateway.add_secured_tenant("lib");
    gateway.add_module("lib", module("app-1.0.0", json!([handler("GET", "/app")])), &backend);
    gateway.add_user("lib", "joe", &[]);
    gateway.edit_user("lib", &gateway.add_user("lib", "blocked", &[]), json!({ "active": false }));
    for name in ["joe", "nobody", "blocked"] {
        println!(
            "wrong password of {name}: {}",
            timed(100, || drop(
                gateway.try_login("lib", name, "x").is(422, "Wrong username or wrong password")
            ))
        );
    }
    let (request, mut connection) =
        (gateway.get("/app").token(&gateway.log_in("lib", "joe")), gateway.connect());
    let mut proxied = || timed(10 * SAMPLES, || drop(request.send_on(&mut connection).is(200, "")));
    println!("proxy alone: {}", proxied());
    let is_done = AtomicBool::new(false);
    thread::scope(|scope| {
        for _ in 0..64 {
            scope.spawn(|| {
                while !is_done.load(Relaxed) {
                    gateway
                        .try_login("lib", "joe", "x")
                        .is(422, "Wrong username or wrong password");
                }
            });
        }
        println!("proxy beside 64 logins in flight: {}", proxied());
        is_done.store(true, Relaxed);
    });
}
