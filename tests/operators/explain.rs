//! `/_/explain`, the dry run of a request.

use super::{library, run};
use crate::{consortia, support::*};

#[track_caller]
fn explain(gateway: &Gateway, question: Value) -> Value {
    let answer = gateway.admin("POST", "/_/explain", question).is(200, "");
    assert!(!answer.text().contains("eyJ"), "a token: {}", answer.text());
    answer.json()
}

#[test]
fn a_permission_is_held_through_a_chain_or_missing_with_the_sets_that_give_it() {
    let notes = Backend::saying("a note");
    let gateway = library(&notes, &[]);
    let token = gateway.log_in("lib", "ann");
    for question in [json!({ "tenant": "lib", "user": "ann" }), json!({ "token": token })] {
        let told =
            explain(&gateway, with(question, json!({ "method": "POST", "path": "/notes/7" })));
        assert_eq!(told["outcome"]["reachesHandler"], true, "{told:#}");
        assert_eq!(told["tenant"]["id"], "lib");
        assert_eq!(told["caller"]["subject"], "ann");
        assert_eq!(
            told["route"],
            json!({ "module": "notes-1.0.0", "methods": ["GET", "POST"], "pattern": "/notes/{id}" })
        );
        assert_eq!(field(&told["filters"], "hook"), ["authenticate", "authorize"]);
        assert!(told["filters"][1]["microseconds"].is_u64());
        assert_eq!(
            told["permissions"][0]["through"],
            json!(["notes.reader", "notes.all", "notes.get"])
        );
    }
    let told = explain(&gateway, json!({ "tenant": "lib", "user": "bob", "path": "/notes/7" }));
    assert_eq!(told["outcome"]["status"], 403);
    assert_eq!(
        told["permissions"],
        json!([{ "name": "notes.get", "held": false, "through": [], "givenBy": ["notes.reader", "notes.all"] }])
    );
    assert_eq!(notes.take_lines(), [""; 0]);

    run(&gateway, "explain --tenant lib --user ann /notes/7")
        .is(0, "notes.get is held through notes.reader > notes.all > notes.get");
    run(&gateway, "explain --tenant lib --user bob /notes/7")
        .is(1, "missing. These sets give it: notes.reader");
}

#[test]
fn its_verdict_is_that_of_the_real_request() {
    let notes = Backend::saying("a note");
    let gateway = library(&notes, &[]);
    let expired =
        sign(json!({ "type": "access", "sub": "ann", "user_id": "x", "tenant": "lib", "exp": 1 }));
    let tokens =
        [gateway.log_in("lib", "ann"), gateway.log_in("lib", "bob"), expired, "nonsense".into()];
    let mut statuses = std::collections::BTreeSet::new();
    for token in &tokens {
        for (tenant, path) in [
            ("lib", "/notes/7"),
            ("lib", "/nothing"),
            ("nobody", "/notes/7"),
            ("lib", "/notes/../x"),
        ] {
            let real = gateway.request("GET", path).tenant(tenant).token(token).send();
            let outcome = &explain(
                &gateway,
                json!({ "tenant": tenant, "path": path, "token": token }),
            )["outcome"];
            assert_eq!(
                outcome["status"].as_u64().unwrap_or(200),
                u64::from(real.status),
                "{outcome}"
            );
            statuses.insert(real.status);
        }
    }
    assert_eq!(Vec::from_iter(statuses), [200, 400, 401, 403, 404]);
    assert_eq!(notes.take().len(), 1);
}

#[test]
fn a_missing_route_comes_with_near_misses_and_modules_that_are_not_enabled() {
    let notes = Backend::saying("a note");
    let gateway = library(&notes, &[]);
    gateway.register(module("loans-2.0.0", json!([handler("GET", "/loans")])), &notes);
    for (method, path) in [("GET", "/ntoes/7"), ("DELETE", "/notes/7")] {
        let told = explain(&gateway, json!({ "tenant": "lib", "method": method, "path": path }));
        assert_eq!(told["nearMisses"][0]["pattern"], "/notes/{id}", "{told:#}");
    }
    run(&gateway, "explain --tenant lib /loans").is(1, "Not enabled  GET /loans of loans-2.0.0");
}

#[test]
fn a_switch_is_shown_with_its_edge() {
    let consortia::switching::Union { gateway, notes, .. } = consortia::switching::union(&[]);
    let rules = json!([{ "path": "/notes/c", "to": "c" }, { "path": "/notes*", "to": "b" }]);
    gateway.enable_filter("a", "oribi-tenant", json!({ "config": { "switch": rules } }));
    let told = explain(&gateway, json!({ "tenant": "a", "user": "joe", "path": "/notes" }));
    assert_eq!(told["switch"]["edge"], "union:a>b", "{told:#}");
    assert_eq!(told["outcome"]["tenant"], "b");
    assert_eq!(told["permissions"][0]["held"], true);
    run(&gateway, "explain --tenant a --user joe /notes/c").is(1, "from a to c, refused");
    assert!(notes.take().is_empty() && !gateway.stderr().contains(" switch {"));
}

#[test]
fn the_gateways_own_handlers_are_not_called_either() {
    let notes = Backend::saying("a note");
    let gateway = library(&notes, &[]);
    let cookies = cookies_of(&gateway.try_login("lib", "ann", PASSWORD));
    let refresh = json!({ "tenant": "lib", "method": "POST", "path": "/authn/refresh", "headers": { "cookie": cookies } });
    for question in [refresh, json!({ "method": "DELETE", "path": "/_/proxy/tenants/lib" })] {
        assert_eq!(explain(&gateway, question)["outcome"]["reachesHandler"], true);
    }
    gateway
        .request("POST", "/authn/refresh")
        .tenant("lib")
        .header("cookie", &cookies)
        .send()
        .is(201, "");
}

#[test]
#[ignore = "needs the components that scripts/test builds"]
fn a_filter_leaves_no_trace_and_gives_away_no_token() {
    let backend = Backend::saying("fine");
    let gateway = Gateway::in_front_of(&backend, &[]);
    gateway.upload("probe");
    gateway.enable_filter("lib", "probe", json!({ "grants": ["store", "call", "sign"] }));
    gateway.enable_filter("lib", "oribi-log", json!({}));
    let dry_run = |commands| {
        explain(
            &gateway,
            json!({ "tenant": "lib", "path": "/dry-run", "headers": { "x-pre": commands } }),
        )
    };
    let told = dry_run(
        r#"set k v ; increment n ; cache-set k v ; count hits ; sign {"sub":"x","tenant":"lib"}"#,
    );
    assert_eq!(told["outcome"]["reachesHandler"], true, "{told:#}");
    assert!(
        dry_run("call POST /write")["outcome"]["message"]
            .as_str()
            .unwrap()
            .contains("a dry run sends no POST")
    );
    assert!(backend.take().is_empty());

    assert_eq!(gateway.read("/_/proxy/tenants/lib/filters/probe")["usage"]["calls"], 0);
    gateway.get("/real").header("x-pre", "get k ; increment n ; cache-get k").send().is(200, "");
    assert_eq!(backend.only().all("x-result").join(", "), "none, 1, none");
    assert_eq!(gateway.read("/_/proxy/tenants/lib/filters/probe")["usage"]["counters"], json!({}));
    gateway.access_line("/real");
    assert!(!std::fs::read_to_string(gateway.path("stdout")).unwrap().contains("/dry-run"));
}

#[test]
fn a_query_may_be_given_as_it_is_typed() {
    let gateway = library(&Backend::saying("a note"), &[]);
    let question = json!({ "tenant": "lib", "path": "/notes?query=title==\"a b\" and size<>1" });
    gateway.admin("POST", "/_/explain", question).is(200, "/notes");
}

#[test]
fn a_bad_question_is_named() {
    let gateway = library(&Backend::saying("a note"), &[]);
    for (question, cause) in [
        (json!({ "user": "ann" }), "user: give a tenant"),
        (json!({ "tenant": "lib", "user": "a*" }), "no such user"),
        (json!({ "method": "G T" }), "method"),
        (json!({ "headers": { "a": "b\r\nc: d" } }), "headers"),
        (json!({ "tennant": "lib" }), "tenant"),
    ] {
        gateway.admin("POST", "/_/explain", with(json!({ "path": "/" }), question)).is(400, cause);
    }
}

#[test]
fn hidden_sets_are_offered_last_and_a_failed_look_up_is_named() {
    let library = ModuleUsers::start(&[]);
    let set =
        |name, more| with(json!({ "permissionName": name, "subPermissions": ["notes.get"] }), more);
    let sets = json!({ "permissionNames": [], "permissions": [
        { "permissionName": "notes.get" },
        set("a.hidden", json!({})),
        set("b.visible", json!({ "visible": true })),
        set("c.gone", json!({ "deprecated": true })),
        set("SYS#notes-1.0.0#/notes#[GET]", json!({})),
    ] });
    library.answer(move |request| {
        request.path().starts_with("/perms/").then(|| respond(200, &[], &sets))
    });
    let ask = || explain(&library.gateway, json!({ "tenant": "lib", "path": "/notes" }));
    let told = ask();
    assert_eq!(
        (&told["permissions"][0]["givenBy"], &told["notes"]),
        (&json!(["b.visible", "a.hidden"]), &json!([]))
    );

    library
        .answer(|request| (request.path() == "/perms/permissions").then(|| respond(500, &[], "")));
    run(&library.gateway, "explain --tenant lib /notes")
        .is(1, "Note         The look-up of the permission sets failed (it got status 500)");
}

#[test]
fn a_route_of_a_multiple_interface_is_said_to_need_the_header() {
    let gateway = Gateway::start();
    let mut descriptor = module("fields-1.0.0", json!([handler("GET", "/fields")]));
    descriptor["provides"][0]["interfaceType"] = "multiple".into();
    gateway.add_tenant("lib");
    gateway.add_module("lib", descriptor, &Backend::saying("ok"));
    let told = explain(&gateway, json!({ "tenant": "lib", "path": "/fields" }));
    assert!(
        told["notes"][0].as_str().unwrap().contains("X-Okapi-Module-Id must name fields-1.0.0")
    );
    assert_eq!(told["nearMisses"], json!([]));
}
