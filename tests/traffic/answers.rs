//! Answers that are early, large or irregular, and the headers that caches and browsers need in an answer.

use std::{io::Write, thread};

use super::*;

fn ejected(gateway: &Gateway) -> f64 {
    metric(gateway, r#"instances{module="app-1.0.0",state="ejected"}"#)
}

#[test]
fn an_answer_that_comes_before_the_upload_has_ended_is_passed_on() {
    let backend = Backend::raw(|mut connection| {
        connection.head();
        connection.write(respond(413, &[("connection", "close")], "too large for the module"));
    });
    let gateway = Gateway::in_front_of(&backend, &[]);
    let upload = gateway.request("POST", "/").tenant("lib").body(vec![0; 8 << 20]).bytes();
    for _ in 0..20 {
        let mut connection = gateway.connect();
        let mut writer = connection.0.get_ref().try_clone().unwrap();
        thread::scope(|scope| {
            scope.spawn(|| writer.write_all(&upload).is_ok());
            connection.response().is(413, "too large for the module");
        });
        assert_eq!(ejected(&gateway), 0.0);
    }
}

#[test]
fn an_irregular_answer_is_normalised_and_no_answer_ejects_its_instance() {
    let backend = Backend::new(|request| match request.path() {
        "/untidy" => {
            b"HTTP/1.1 200 OK\r\nX-Note : deny\r\nX-Long: a\r\n\tb\r\nContent-Length : 2\r\n\r\nok"
                .into()
        }
        "/faulty" => b"HTTP/1.1 200 OK\r\nContent-Length: two\r\n\r\nok".into(),
        _ => b"SSH-2.0-other\r\n".into(),
    });
    let gateway = Gateway::in_front_of(&backend, &[]);
    let answer = gateway.get("/untidy").send().is(200, "ok");
    assert_eq!((answer.header("x-note"), answer.header("x-long")), (Some("deny"), Some("a b")));
    gateway.get("/faulty").send().is(502, "not one number");
    assert_eq!(ejected(&gateway), 0.0);
    gateway.get("/other").send().is(502, "does not speak HTTP/1");
    assert_eq!(ejected(&gateway), 1.0);
}

/// A module that answers with a thousand header lines.
fn with_many_headers() -> Backend {
    Backend::new(|_| respond(200, &[("x-a", "1"); 1000], "ok"))
}

#[test]
fn an_answer_may_have_many_header_lines() {
    let gateway = Gateway::in_front_of(&with_many_headers(), &[]);
    assert_eq!(gateway.get("/").send().is(200, "ok").all("x-a").len(), 1000);
}

#[test]
#[ignore = "needs the components that scripts/test builds"]
fn a_filter_can_add_to_an_answer_with_many_header_lines() {
    let gateway = Gateway::in_front_of(&with_many_headers(), &[]);
    gateway.upload("probe");
    gateway.enable_filter("lib", "probe", json!({}));
    let answer = gateway.get("/").header("x-post", "status 200").send().is(200, "ok");
    assert_eq!((answer.all("x-a").len(), answer.header("x-result")), (1000, Some("done")));
}

#[test]
fn a_cache_is_told_that_an_answer_depends_on_the_origin_even_with_none() {
    let backend = Backend::new(|_| respond(200, &[("cache-control", "max-age=600")], "ok"));
    let gateway = Gateway::in_front_of(&backend, &[]);
    let plain = gateway.get("/").send();
    assert_eq!(
        (plain.header("vary"), plain.header("access-control-allow-origin")),
        (Some("origin"), None)
    );
    assert_eq!(
        gateway.get("/").header("origin", "https://a.example").send().header("vary"),
        Some("origin")
    );
}

#[test]
#[ignore = "needs Chromium"]
fn a_browser_keeps_a_session_under_each_tenants_prefix() {
    let gateway = Gateway::start();
    for tenant in ["ourlib", "theirlib"] {
        gateway.add_secured_tenant(tenant);
        gateway.add_user(tenant, "joe", &["users.collection.get"]);
    }
    let prefixes = json!({ "/ourlib": "ourlib", "/theirlib": "theirlib" });
    gateway.enable_filter(
        "supertenant",
        "oribi-tenant",
        json!({ "config": { "prefixes": prefixes } }),
    );
    run_python("prefix_sessions.py", &gateway, &[&gateway.url(), "joe", PASSWORD]);
}
