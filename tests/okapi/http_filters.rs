//! Okapi's HTTP filters: three phases and six routing types.

use crate::support::*;

fn filter(phase: &str, kind: &str, more: Value) -> Value {
    let phase = Some(phase).filter(|phase| !phase.is_empty());
    with(json!({ "methods": ["*"], "pathPattern": "/*", "phase": phase, "type": kind }), more)
}

fn add_filter(gateway: &Gateway, product: &str, entry: Value, backend: &Backend) {
    gateway.add_module(
        "lib",
        json!({ "id": format!("{product}-1.0.0"), "filters": [entry] }),
        backend,
    );
}

/// Accepts the token `good`, and returns a module token for `app`.
fn auth() -> Backend {
    Backend::new(|request| match request.header("x-okapi-token") {
        Some("good") => {
            let tokens = r#"{"app-1.0.0": "for-app", "_": "for-others"}"#;
            respond(
                202,
                &[
                    ("x-okapi-module-tokens", tokens),
                    ("x-okapi-user-id", "joe"),
                    ("x-okapi-permissions", r#"["read"]"#),
                    ("x-okapi-url", "http://evil"),
                ],
                "",
            )
        }
        _ => respond(401, &[("x-why", "bad"), ("x-okapi-module-tokens", "{}")], "go away"),
    })
}

/// A gateway whose tenant has one route, with required, desired and module permissions.
fn guarded(app: &Backend, more: Value) -> Gateway {
    let gateway = Gateway::start();
    gateway.add_tenant("lib");
    let permissions = json!({
        "permissionsRequired": ["read", "more"],
        "permissionsDesired": ["extra"],
        "modulePermissions": ["db"],
    });
    gateway.add_module(
        "lib",
        module("app-1.0.0", json!([with(with(handler("POST", "/app"), permissions), more)])),
        app,
    );
    gateway
}

fn post(gateway: &Gateway) -> RequestBuilder {
    gateway
        .request("POST", "/app?q")
        .tenant("lib")
        .header("content-type", "text/plain")
        .body("request")
}

fn okapi_headers<'a, const N: usize>(message: &'a Message, names: [&str; N]) -> [&'a str; N] {
    names.map(|name| message.header(&format!("x-okapi-{name}")).unwrap_or("-"))
}

#[test]
fn the_auth_filter_is_asked_and_its_answer_reaches_the_handler() {
    let (app, auth, pre, after) = (
        Backend::saying("handled"),
        auth(),
        Backend::saying("ignored"),
        Backend::saying("ignored"),
    );
    let gateway = guarded(&app, json!({}));
    add_filter(&gateway, "auth", filter("auth", "headers", json!({})), &auth);
    add_filter(&gateway, "pre", filter("pre", "headers", json!({})), &pre);
    add_filter(&gateway, "post", filter("post", "request-only", json!({})), &after);
    post(&gateway)
        .token("good")
        .header("x-okapi-additional-token", "more")
        .header("x-okapi-user-id", "claimed")
        .send()
        .is(200, "handled");

    let asked = auth.only();
    let question = [
        "filter",
        "permissions-required",
        "permissions-desired",
        "module-permissions",
        "additional-token",
        "user-id",
    ];
    assert_eq!(
        okapi_headers(&asked, question),
        ["auth /*", "read,more", "extra", r#"{"app-1.0.0":["db"]}"#, "more", "claimed"]
    );
    assert_eq!((&*asked.target, asked.body.len()), ("/app?q", 0));
    let handled = app.only();
    assert_eq!(okapi_headers(&handled, question), ["-", "-", "-", "-", "-", "joe"]);
    assert_eq!(
        okapi_headers(&handled, ["token", "permissions", "url", "match-path-pattern"]),
        ["for-app", r#"["read"]"#, &gateway.url(), "/app"]
    );
    assert_eq!(handled.text(), "request");
    assert_eq!(
        okapi_headers(&pre.only(), ["filter", "token", "auth-result"]),
        ["pre /*", "for-others", "-"]
    );
    let seen = after.only();
    assert_eq!(
        (okapi_headers(&seen, ["filter", "handler-result"]), seen.text()),
        (["post /*", "200"], "handled".into())
    );
}

#[test]
fn after_a_denial_no_handler_runs_whatever_its_level_but_observers_do() {
    let (app, pre, after) =
        (Backend::saying("handled"), Backend::saying("ignored"), Backend::saying("ignored"));
    let gateway = guarded(&app, json!({ "level": "01", "phase": "pre" }));
    add_filter(&gateway, "auth", filter("auth", "headers", json!({ "level": "20" })), &auth());
    add_filter(&gateway, "pre", filter("pre", "request-only", json!({})), &pre);
    add_filter(&gateway, "post", filter("post", "headers", json!({})), &after);
    for _ in 0..2 {
        let refused = post(&gateway).token("bad").send().is(401, "go away");
        assert_eq!(
            [refused.header("x-why"), refused.header("x-okapi-module-tokens")],
            [Some("bad"), None]
        );
        let seen = pre.only();
        assert_eq!(
            (okapi_headers(&seen, ["auth-result"]), seen.text()),
            (["401"], "request".into())
        );
        assert_eq!(okapi_headers(&after.only(), ["auth-result", "handler-result"]), ["401", "-"]);
    }
    assert!(app.take().is_empty());
    gateway.get("/missing").send().is(404, "No suitable module");
    assert!(pre.take().is_empty(), "no filter runs for a missing route");
}

#[test]
fn an_auth_filter_that_is_not_asked_grants_nothing() {
    let app = Backend::saying("handled");
    let gateway = guarded(&app, json!({}));
    add_filter(
        &gateway,
        "auth",
        filter("auth", "headers", json!({ "pathPattern": "/elsewhere" })),
        &auth(),
    );
    post(&gateway).send().is(403, "Access requires permission: read");
    add_filter(&gateway, "deaf", filter("auth", "request-log", json!({})), &auth());
    post(&gateway).token("good").send().is(403, "Access requires permission: read");
    assert!(app.take().is_empty());
}

#[test]
fn each_type_gets_and_passes_on_its_body() {
    for (kind, filter_gets, handler_gets, is_chunked) in [
        ("headers", "", "request", false),
        ("request-only", "request", "request", false),
        ("request-log", "request", "request", true),
        ("request-response", "request", "filtered", true),
        ("request-response-1.0", "request", "filtered", false),
    ] {
        let app = Backend::saying("handled");
        let middle = Backend::new(|_| {
            respond(
                200,
                &[
                    ("content-type", "text/new"),
                    ("x-added", "1"),
                    ("other", "1"),
                    ("x-okapi-tenant", "supertenant"),
                ],
                "filtered",
            )
        });
        let gateway = guarded(&app, json!({}));
        add_filter(&gateway, "middle", filter("", kind, json!({ "level": "30" })), &middle);
        let head = gateway
            .request("POST", "/app")
            .tenant("lib")
            .header("content-type", "text/old")
            .header("x-added", "by the client")
            .header("transfer-encoding", "chunked");
        gateway
            .connect()
            .write(head.bytes())
            .write("7\r\nrequest\r\n0\r\n\r\n")
            .response()
            .is(200, "handled");

        let (filtered, handled) = (eventually(|| middle.take().pop()), app.only());
        assert_eq!(
            (&*filtered.text(), filtered.header("transfer-encoding").is_some()),
            (filter_gets, is_chunked),
            "{kind}"
        );
        let content_type = if handler_gets == "filtered" { "text/new" } else { "text/old" };
        assert_eq!(
            (&*handled.text(), handled.header("content-type")),
            (handler_gets, Some(content_type)),
            "{kind}"
        );
        let merged =
            [handled.header("x-added"), handled.header("other"), handled.header("x-okapi-tenant")];
        assert_eq!(
            merged,
            [Some(if kind == "request-log" { "by the client" } else { "1" }), None, Some("lib")],
            "{kind}"
        );
    }
}

#[test]
fn a_post_filter_can_change_the_body_but_not_the_status() {
    let app = Backend::new(|_| respond(201, &[("x-from", "app")], "handled"));
    let gateway = guarded(&app, json!({}));
    let upper = Backend::new(|request| {
        respond(200, &[("x-from", "filter")], request.text().to_uppercase() + "!")
    });
    add_filter(&gateway, "upper", filter("post", "request-response", json!({})), &upper);
    let response = post(&gateway).header("accept-encoding", "gzip").send().is(201, "HANDLED!");
    assert_eq!(
        (response.header("x-from"), app.only().header("accept-encoding")),
        (Some("app"), None)
    );
}

#[test]
fn a_refused_request_is_refused_again_beside_pre_and_post_filters() {
    let (backend, observer) = (Backend::saying("fine"), Backend::saying(""));
    let gateway = Gateway::start();
    gateway.add_tenant("lib");
    gateway.add_module(
        "lib",
        module("app-1.0.0", json!([guarded_by("GET", "/a", "a.get")])),
        &backend,
    );
    let filters = ["pre", "post"]
        .map(|phase| with(handler("*", "/*"), json!({ "phase": phase, "type": "headers" })));
    gateway.add_module("lib", json!({ "id": "observer-1.0.0", "filters": filters }), &observer);
    gateway.enable_filter("lib", "oribi-auth", json!({}));
    let request = gateway.get("/a").token(&token_holding("lib", &[]));
    for _ in 0..2 {
        request.send().is(403, "a.get");
    }
    assert_eq!((backend.take().len(), observer.take().len()), (0, 4));
}

#[test]
fn a_pre_filters_refusal_counts_only_when_the_operator_says_so() {
    let app = Backend::saying("handled");
    let gateway = guarded(&app, json!({}));
    add_filter(
        &gateway,
        "veto",
        filter("pre", "headers", json!({})),
        &Backend::new(|_| respond(418, &[], "no")),
    );
    post(&gateway).send().is(200, "handled");
    gateway
        .put_filter("lib", "veto", json!({ "config": {} }))
        .is(400, "takes only version, onFailure");
    gateway.enable_filter("lib", "veto", json!({ "onFailure": "closed" }));
    post(&gateway).send().is(418, "no");
    assert_eq!(app.take().len(), 1);
}

#[test]
fn a_filter_with_no_phase_can_refuse_or_stop_and_a_dead_one_aborts() {
    let app = Backend::saying("handled");
    let gateway = guarded(&app, json!({}));
    let early = Backend::new(|request| match request.header("x-do") {
        Some("stop") => respond(200, &[("x-okapi-stop", "1")], "stopped"),
        Some("refuse") => respond(403, &[], "refused"),
        _ => Vec::new(),
    });
    add_filter(
        &gateway,
        "early",
        filter("", "request-response", json!({ "level": "100" })),
        &early,
    );
    for (action, status, text) in [
        ("stop", 200, "stopped"),
        ("refuse", 403, "refused"),
        ("die", 502, "proxyClient failure: early-1.0.0"),
    ] {
        post(&gateway).header("x-do", action).send().is(status, text);
    }
    assert!(app.take().is_empty(), "level 100 sorts before 50");
}

#[test]
fn redirects_lead_to_a_handler_under_its_permissions() {
    let (app, auth) = (Backend::saying("handled"), auth());
    let gateway = guarded(&app, json!({}));
    add_filter(&gateway, "auth", filter("auth", "headers", json!({})), &auth);
    let redirect = |from: &str, to: &str| {
        filter(
            "",
            "redirect",
            json!({ "pathPattern": from, "redirectPath": to, "modulePermissions": ["lent"] }),
        )
    };
    let filters = [
        redirect("/alias", "/second"),
        redirect("/second", "/app"),
        redirect("/loop", "/loop"),
        redirect("/lost", "/none"),
        redirect("/sneak", "/_/env"),
    ];
    gateway.add_module(
        "lib",
        json!({ "id": "aliases-1.0.0", "filters": filters }),
        &Backend::saying("unused"),
    );
    gateway.install("lib", "", &["okapi"]).is(200, "");
    let call = |path| gateway.request("POST", path).tenant("lib").token("good").send();

    call("/alias?q").is(200, "handled");
    assert_eq!(app.only().target, "/app?q");
    assert_eq!(
        okapi_headers(&auth.only(), ["permissions-required", "extra-permissions"]),
        ["read,more", r#"["lent"]"#]
    );
    call("/loop").is(500, "Redirect loop:");
    call("/lost").is(500, "Redirecting /lost to /none FAILED");
    call("/sneak").is(403, "Only supertenant");
}

#[test]
#[ignore = "needs the components that scripts/test builds"]
fn wasm_and_http_filters_share_one_order() {
    let (app, early, late) = (Backend::saying("handled"), Backend::saying(""), Backend::saying(""));
    let gateway = guarded(&app, json!({}));
    gateway.upload("probe");
    gateway.enable_filter(
        "lib",
        "probe",
        json!({ "level": "05", "config": { "pre": "header x-okapi-user-id" } }),
    );
    add_filter(&gateway, "auth", filter("auth", "headers", json!({})), &auth());
    add_filter(&gateway, "early", filter("pre", "headers", json!({ "level": "30" })), &early);
    add_filter(&gateway, "late", filter("pre", "headers", json!({ "level": "45" })), &late);
    let results = || {
        post(&gateway).token("good").header("x-okapi-user-id", "claimed").send().is(200, "handled");
        [&early, &late, &app]
            .map(|backend| backend.only().header("x-result").unwrap_or("-").to_owned())
    };
    assert_eq!(results(), ["joe", "joe", "joe"], "no level puts `pre` before auth");
    gateway.enable_filter("lib", "probe", json!({ "level": "35" }));
    assert_eq!(results(), ["-", "joe", "joe"]);
    assert_eq!(
        field(&gateway.read("/_/proxy/tenants/lib/filters"), "product"),
        ["auth", "early", "probe", "late"]
    );
}

#[test]
fn a_null_token_from_auth_means_none() {
    let app = Backend::saying("handled");
    let gateway = guarded(&app, json!({}));
    let auth = Backend::new(|_| {
        respond(202, &[("x-okapi-module-tokens", r#"{"app-1.0.0": null, "_": "default"}"#)], "")
    });
    add_filter(&gateway, "auth", filter("auth", "headers", json!({})), &auth);
    post(&gateway).token("good").send().is(200, "handled");
    assert_eq!(app.only().header("x-okapi-token"), None);
}
