//! Counts in memory, shown with `oribi-rate-limit`.

use std::thread;

use super::*;

fn limited(backend: &Backend, config: Value) -> Gateway {
    proxy_with(backend, "oribi-rate-limit", with(json!({ "seconds": 3600 }), config))
}

#[track_caller]
fn assert_third_is_limited([first, second, third]: [Message; 3]) {
    first.is(200, "");
    second.is(200, "");
    third.is(429, "Too many requests");
}

#[test]
fn it_is_exact_when_many_connections_on_all_workers_race() {
    let backend = Backend::saying("fine");
    let gateway = limited(&backend, json!({ "requests": 150, "by": "header:x-caller" }));
    let race = |number: usize| {
        let (mut connection, caller) = (gateway.connect(), ["a", "b"][number % 2]);
        for _ in 0..25 {
            gateway.request("GET", "/").header("x-caller", caller).send_on(&mut connection);
        }
    };
    thread::scope(|scope| (0..32).for_each(|number| drop(scope.spawn(move || race(number)))));
    let passed = backend.take();
    let of_a = passed.iter().filter(|request| request.header("x-caller") == Some("a")).count();
    assert_eq!((passed.len(), of_a), (300, 150));
    assert_eq!(usage(&gateway, "oribi-rate-limit")["counters"]["refused"], 500);

    let refused = gateway.request("GET", "/").header("x-caller", "a").send().is(429, "Too many");
    assert!((3000..=3600).contains(&refused.header("retry-after").unwrap().parse().unwrap()));
}

#[test]
fn each_user_has_a_count_and_anonymous_callers_go_by_address() {
    let gateway = Gateway::in_front_of(&Backend::saying("fine"), &["--trusted-proxies=127.0.0.1"]);
    gateway.enable_filter("lib", "oribi-auth", json!({}));
    gateway.enable_filter(
        "lib",
        "oribi-rate-limit",
        json!({ "config": { "requests": 1, "seconds": 3600 } }),
    );
    let user = |name| sign(json!({ "type": "dummy", "dummy": true, "sub": name, "tenant": "lib" }));
    assert_third_is_limited(
        ["ann", "joe", "ann"].map(|name| gateway.get("/").token(&user(name)).send()),
    );
    let from = |address| gateway.get("/").header("x-forwarded-for", address).send();
    assert_third_is_limited(["192.0.2.1", "192.0.2.2", "192.0.2.1"].map(from));
}

#[test]
fn explain_reads_the_count_and_spends_none_of_it() {
    let gateway = limited(&Backend::saying("fine"), json!({ "requests": 1 }));
    let before = [(); 2].map(|()| explained(&gateway, json!({})));
    gateway.request("GET", "/").send().is(200, "fine");
    assert_eq!(before[0], before[1]);
    assert!(explained(&gateway, json!({})).as_str().unwrap().contains("429"));
}

#[test]
fn a_full_table_refuses_new_callers_and_names_the_limit() {
    let gateway =
        limited(&Backend::saying("fine"), json!({ "requests": 9, "by": "header:x-caller" }));
    gateway.enable_filter("default", "oribi-rate-limit", json!({ "limits": { "counts": 1 } }));
    let ask = |caller| gateway.request("GET", "/").header("x-caller", caller).send();
    ask("a").is(200, "fine");
    ask("b").is(503, "the limit of 1 (counts)");
    ask("a").is(200, "fine");

    gateway.enable_filter("default", "oribi-auth", json!({}));
    let signed_in = gateway.request("GET", "/").token(&token_holding("default", &[]));
    signed_in.header("x-caller", "c").send().is(200, "fine");
}

#[test]
fn the_users_of_an_http_auth_filter_each_have_a_count() {
    let auth = Backend::new(|it| {
        respond(202, &[("x-okapi-user-id", it.header("x-name").unwrap_or("none"))], "")
    });
    let gateway = Gateway::in_front_of(&Backend::saying("fine"), &[]);
    gateway.add_module("lib", http_filter("auth-1.0.0", "auth"), &auth);
    gateway.enable_filter(
        "lib",
        "oribi-rate-limit",
        json!({ "config": { "requests": 1, "seconds": 3600 } }),
    );
    assert_third_is_limited(
        ["ann", "joe", "ann"].map(|name| gateway.get("/").header("x-name", name).send()),
    );
}
