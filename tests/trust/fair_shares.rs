//! Work counts against the tenant that it reaches, and nobody uses up another's share.

use std::{
    sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst},
    thread,
    time::{Duration, Instant},
};

use crate::{
    consortia::switching::{Union, union},
    support::*,
};

fn set_rate(gateway: &Gateway, tenant: &str, rate: u32) {
    gateway
        .admin("PUT", &format!("/_/proxy/tenants/{tenant}/limits"), json!({ "rate": rate }))
        .is(200, "");
}

/// The most that a rate of five lets through in the time since `start`, however slow the machine is.
fn allowed_since(start: Instant) -> usize {
    5 + (5.0 * start.elapsed().as_secs_f64()).ceil() as usize
}

/// Runs `work` while `request` is sent again and again, from the moment that one is refused.
fn during_a_flood_of(request: &RequestBuilder, work: impl FnOnce()) {
    let (is_done, refused) = (AtomicBool::new(false), AtomicUsize::new(0));
    thread::scope(|scope| {
        scope.spawn(|| {
            while !is_done.load(SeqCst) {
                refused.fetch_add(usize::from(request.send().status == 429), SeqCst);
                thread::sleep(Duration::from_millis(2));
            }
        });
        let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| {
            eventually(|| (refused.load(SeqCst) > 0).then_some(()));
            work();
        }));
        is_done.store(true, SeqCst);
        outcome.unwrap();
    });
}

#[track_caller]
fn is_served_twice_a_second(request: &RequestBuilder) {
    for _ in 0..4 {
        request.send().is(200, "");
        thread::sleep(Duration::from_millis(500));
    }
}

#[test]
fn a_request_that_a_filter_moves_counts_against_the_tenant_that_it_reaches() {
    let Union { gateway, notes, .. } = &union(&[]);
    let rules = json!({ "config": { "switch": [{ "to": "b", "path": "/notes*" }] } });
    gateway.enable_filter("a", "oribi-tenant", rules);
    let request = gateway.request("GET", "/notes").tenant("a").token(&gateway.log_in("a", "joe"));
    request.send().is(200, "");
    set_rate(gateway, "b", 5);
    notes.take();
    let start = Instant::now();
    let refused = (0..60).map(|_| request.send()).filter(|answer| answer.status != 200);
    refused.for_each(|answer| drop(answer.is(429, "5 requests a second")));
    assert!((5..=allowed_since(start)).contains(&notes.take().len()));
}

#[test]
fn timers_keep_to_the_rate_and_take_nothing_from_users() {
    let (users, job) = (ModuleUsers::start(&[]), Backend::saying(""));
    let timer = with(handler("POST", "/tick"), json!({ "unit": "hour", "delay": "1" }));
    let descriptor =
        json!({ "id": "job-1", "provides": [system_interface("_timer", "1.0", json!([timer]))] });
    users.gateway.add_module("lib", descriptor, &job);
    set_rate(&users.gateway, "lib", 5);
    let (start, timing) = (Instant::now(), json!({ "unit": "millisecond", "delay": "10" }));
    users.gateway.admin("PATCH", "/_/proxy/tenants/lib/timers/job_0", timing).is(204, "");
    is_served_twice_a_second(&users.notes_for("1"));
    assert!((1..=allowed_since(start)).contains(&job.take().len()));
}

#[test]
fn anonymous_callers_cannot_use_up_the_rate_of_users_or_keep_them_from_renewing() {
    let gateway = Gateway::start();
    gateway.add_secured_tenant("lib");
    gateway.add_user("lib", "joe", &["users.all"]);
    let (token, mut login) =
        (gateway.log_in("lib", "joe"), gateway.try_login("lib", "joe", PASSWORD));
    set_rate(&gateway, "lib", 5);
    for anonymous in [gateway.get("/users"), gateway.get("/users").token("forged")] {
        during_a_flood_of(&anonymous, || {
            is_served_twice_a_second(&gateway.get("/users").token(&token));
            let cookies = cookies_of(&login);
            let renewal = gateway.request("POST", "/authn/refresh").tenant("lib");
            login =
                renewal.header("cookie", cookies.split("; ").nth(1).unwrap()).send().is(201, "");
        });
    }
}

#[test]
fn the_same_holds_with_an_http_auth_filter_which_anonymous_callers_do_not_flood() {
    let auth = Backend::new(|request| match request.header("x-okapi-token") {
        Some("good") => respond(202, &[("x-okapi-user-id", "1")], ""),
        _ => respond(401, &[], ""),
    });
    let gateway = Gateway::in_front_of(&Backend::saying(""), &[]);
    gateway.add_module("lib", http_filter("gate-1", "auth"), &auth);
    let user = gateway.get("/").token("good");
    user.send().is(200, "");
    set_rate(&gateway, "lib", 5);
    let start = Instant::now();
    during_a_flood_of(&gateway.get("/").token("forged"), || is_served_twice_a_second(&user));
    let of_anonymous_callers =
        auth.take().into_iter().filter(|call| call.header("x-okapi-token") == Some("forged"));
    assert!(of_anonymous_callers.count() <= allowed_since(start));
}

/// Gives the tenant a module with these permission sets.
fn declare(gateway: &Gateway, tenant: &str, sets: impl Iterator<Item = (String, Vec<String>)>) {
    let sets =
        sets.map(|(name, members)| json!({ "permissionName": name, "subPermissions": members }));
    let descriptor = json!({ "id": "sets-1", "permissionSets": Value::from_iter(sets) });
    gateway.admin("POST", "/_/proxy/modules", descriptor).is(201, "");
    gateway.install(tenant, "", &["sets"]).is(200, "");
}

#[test]
fn a_heavy_query_is_bounded_and_other_tenants_go_on_meanwhile() {
    let gateway = Gateway::start();
    ["lib", "other"].into_iter().for_each(|tenant| gateway.add_secured_tenant(tenant));
    let names = Vec::from_iter((0..200).map(|number| format!("s{number}")));
    declare(&gateway, "lib", names.iter().map(|name| (name.clone(), names.clone())));
    let query = |limit: usize| {
        let target =
            format!("/perms/permissions?expanded=true&limit={limit}&query=permissionName==s*");
        gateway.manage("lib", "GET", &target, Value::Null)
    };
    query(2).is(200, "s199");
    thread::scope(|scope| {
        let heavy =
            [(); 4].map(|()| scope.spawn(|| query(1000).is(400, "Ask for fewer with limit")));
        // A tenant's queries run two at a time, so the neighbour is done long before the last of them.
        for _ in 0..5 {
            gateway.manage("other", "GET", "/users", Value::Null).is(200, "");
        }
        assert!(heavy.iter().filter(|query| !query.is_finished()).count() > 2);
    });
}

#[test]
fn a_user_with_50_000_permissions_is_served_with_the_default_limits() {
    let (gateway, backend) = (Gateway::start(), Backend::saying("fine"));
    gateway.add_secured_tenant("lib");
    let members = |set: usize| {
        (0..2000).map(|number| format!("inventory-storage.set{set}.item{number}.get")).collect()
    };
    let sets = Vec::from_iter((0..25).map(|set| format!("set{set}")));
    declare(&gateway, "lib", sets.iter().cloned().zip((0..).map(members)));
    let route = guarded_by("GET", "/app", "inventory-storage.set24.item1999.get");
    gateway.add_module("lib", module("app-1", json!([route])), &backend);
    gateway.add_user("lib", "joe", &Vec::from_iter(sets.iter().map(String::as_str)));
    let request = gateway.get("/app").token(&gateway.log_in("lib", "joe"));
    (0..2).for_each(|_| drop(request.send().is(200, "fine")));
}

#[test]
fn a_token_that_has_been_ended_takes_nothing_from_users() {
    let gateway = Gateway::start();
    gateway.add_secured_tenant("lib");
    for name in ["joe", "gone"] {
        gateway.add_user("lib", name, &["users.all"]);
    }
    let cookies = cookies_of(&gateway.try_login("lib", "gone", PASSWORD));
    let post = |path| gateway.request("POST", path).tenant("lib");
    post("/authn/logout-all").header("cookie", &cookies).send().is(204, "");
    let user = gateway.get("/users").token(&gateway.log_in("lib", "joe"));
    set_rate(&gateway, "lib", 5);
    let renewal = post("/authn/refresh").header("cookie", &cookies);
    during_a_flood_of(&renewal, || is_served_twice_a_second(&user));
}

#[test]
fn a_module_can_call_others_for_an_anonymous_caller_whom_the_tenant_has_let_in() {
    let users = ModuleUsers::start(&[]);
    let module_claims = json!({ "type": "module", "sub": "UNDEFINED_USER__1", "tenant": "lib", "extra_permissions": ["notes.get"] });
    set_rate(&users.gateway, "lib", 5);
    let of_module = users.gateway.get("/notes").token(&sign(module_claims));
    during_a_flood_of(&users.gateway.get("/notes"), || is_served_twice_a_second(&of_module));
}
