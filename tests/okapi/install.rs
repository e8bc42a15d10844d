//! The calls that carry a plan out, and their jobs.

use std::sync::{
    Arc, Barrier,
    atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst},
};

use crate::support::*;

/// `provides`, `requires` and `optional` are lists such as `"a=1.0 b=2.0"`.
pub fn linked(id: &str, provides: &str, requires: &str, optional: &str) -> Value {
    let interfaces = |list: &str| -> Value {
        list.split_whitespace()
            .filter_map(|item| item.split_once('='))
            .map(|(id, version)| json!({ "id": id, "version": version.replace('|', " ") }))
            .collect()
    };
    json!({
        "id": id,
        "provides": interfaces(provides),
        "requires": interfaces(requires),
        "optional": interfaces(optional),
    })
}

/// Adds `_tenant` in the given version, with the handlers usual for it.
fn with_tenant_api(mut descriptor: Value, version: &str) -> Value {
    let handlers = match version {
        "2.0" => json!([handler("POST", "/_/tenant"), handler("GET,DELETE", "/_/tenant/{id}")]),
        _ => json!([handler("POST", "/_/tenant/disable"), handler("POST,DELETE", "/_/tenant")]),
    };
    descriptor["provides"]
        .as_array_mut()
        .unwrap()
        .push(system_interface("_tenant", version, handlers));
    descriptor
}

pub fn library(descriptors: impl IntoIterator<Item = Value>, backend: &Backend) -> Gateway {
    let gateway = Gateway::start();
    gateway.add_tenant("lib");
    descriptors.into_iter().for_each(|descriptor| gateway.register(descriptor, backend));
    gateway
}

/// A plan as `+enabled`, `+new<old`, `-disabled` and `=kept`.
pub fn steps(plan: Message) -> String {
    let step = |step: &Value| {
        let sign = match step["action"].as_str().unwrap() {
            "enable" => '+',
            "disable" => '-',
            _ => '=',
        };
        format!(
            "{sign}{}{}",
            step["id"].as_str().unwrap(),
            step["from"].as_str().map(|from| format!("<{from}")).unwrap_or_default()
        )
    };
    plan.is(200, "").json().as_array().unwrap().iter().map(step).collect::<Vec<_>>().join(" ")
}

fn calls(backend: &Backend) -> Vec<String> {
    let body = |call: &Message| {
        if call.body.is_empty() { String::new() } else { format!(" {}", call.json()) }
    };
    backend
        .take()
        .iter()
        .map(|call| format!("{} {}{}", call.method, call.target, body(call)))
        .collect()
}

#[test]
fn each_version_of_the_tenant_interface_gets_its_calls() {
    let parameters = r#""parameters":[{"key":"a","value":"1=2"},{"key":"b"}]"#;
    for (version, extra, disable, purge) in [
        ("1.0", String::new(), None, "DELETE /_/tenant".into()),
        ("1.1", String::new(), Some("/_/tenant/disable"), "DELETE /_/tenant".into()),
        ("1.2", format!(",{parameters}"), Some("/_/tenant/disable"), "DELETE /_/tenant".into()),
        (
            "2.0",
            format!(r#","purge":false,{parameters}"#),
            Some("/_/tenant"),
            format!(r#"POST /_/tenant {{"module_from":"a-1","purge":true,{parameters}}}"#),
        ),
    ] {
        let backend = Backend::saying("");
        let gateway = library(
            ["a-1", "a-2"].map(|id| with_tenant_api(linked(id, "", "", ""), version)),
            &backend,
        );
        let run = |query: &str, id| {
            gateway
                .install("lib", &format!("tenantParameters=a%3D1%3D2,b&{query}"), &[id])
                .is(200, "");
            calls(&backend)
        };
        let enable = format!(r#"POST /_/tenant {{"module_to":"a-1"{extra}}}"#);
        assert_eq!(run("", "a-1"), [&*enable]);
        assert_eq!(
            run("", "a-2"),
            [format!(r#"POST /_/tenant {{"module_to":"a-2","module_from":"a-1"{extra}}}"#)]
        );
        assert_eq!(
            run("", "-a"),
            Vec::from_iter(
                disable.map(|path| format!(r#"POST {path} {{"module_from":"a-2"{extra}}}"#))
            )
        );
        assert_eq!(run("purge=true", "a-1"), [&*purge, &enable]);
        assert_eq!(run("purge=true", "-a"), [purge]);
        assert!(run("invoke=false", "a-1").is_empty() && run("invoke=b.*", "a-2").is_empty());
    }
}

#[test]
fn a_tenant_job_is_polled_to_its_end_and_its_error_is_ours() {
    let polls = AtomicUsize::new(0);
    let backend = Backend::new(move |request| match &*request.method {
        "POST" => respond(
            201,
            &[("location", "/ignored")],
            json!({ "id": request.header("x-okapi-tenant") }),
        ),
        "GET" if polls.fetch_add(1, SeqCst) == 0 => respond(200, &[], json!({ "complete": false })),
        "GET" if request.path() == "/_/tenant/lib" => {
            respond(200, &[], json!({ "complete": true }))
        }
        "GET" => respond(
            200,
            &[],
            json!({ "complete": true, "error": "no schema", "messages": ["one", "two"] }),
        ),
        _ => respond(200, &[], ""),
    });
    let gateway = library(
        [
            with_tenant_api(linked("a-1", "", "", ""), "2.0"),
            with_tenant_api(linked("b-1", "", "", ""), "3.0"),
        ],
        &backend,
    );
    gateway.install("lib", "", &["a"]).is(200, "");
    assert_eq!(
        backend.take_lines(),
        ["POST /_/tenant", "GET /_/tenant/lib", "GET /_/tenant/lib", "DELETE /_/tenant/lib"]
    );
    gateway
        .install("supertenant", "", &["a"])
        .is(500, "Tenant operation failed for module a-1: no schema\none\ntwo");
    assert_eq!(gateway.enabled("supertenant"), ["okapi-7.2.0"]);
    gateway.install("lib", "", &["b"]).is(400, "Unsupported interface _tenant: 3.0");
}

#[test]
fn each_version_of_the_permissions_interface_gets_its_body() {
    let own = json!({ "permissionName": "a.new", "replaces": ["a.old"] });
    let lending = with(handler("GET,POST", "/a"), json!({ "modulePermissions": ["b.get"] }));
    let name = "SYS#a-1#/a#[GET, POST]";
    let system = json!({
        "permissionName": name, "displayName": format!("System generated: {name}"), "description": "System generated permission set",
        "subPermissions": ["b.get"], "visible": false,
    });
    for (version, announced) in [
        ("1.0", json!({ "perms": [{ "permissionName": "a.new" }] })),
        ("1.1", json!({ "perms": [{ "permissionName": "a.new" }, system] })),
        ("2.0", json!({ "perms": [own, system] })),
        ("2.1", json!({ "perms": [own, system], "replaces": ["old"] })),
    ] {
        let backend = Backend::saying("");
        let receiver = json!({
            "id": "perms-1",
            "provides": [system_interface("_tenantPermissions", version, json!([handler("POST", "/perms")]))],
        });
        let subject = with(
            module("a-1", json!([lending])),
            json!({ "permissionSets": [own], "replaces": ["old"] }),
        );
        let gateway = library([with_tenant_api(receiver, "1.1"), subject], &backend);
        gateway.install("lib", "", &["a", "perms"]).is(200, "");
        let announcement = format!("POST /perms {}", with(json!({ "moduleId": "a-1" }), announced));
        assert_eq!(
            calls(&backend),
            [
                r#"POST /_/tenant {"module_to":"perms-1"}"#,
                r#"POST /perms {"moduleId":"perms-1"}"#,
                &announcement
            ]
        );
        gateway.install("lib", "", &["-a"]).is(200, "");
        assert_eq!(
            calls(&backend),
            Vec::from_iter(
                (version >= "2.0").then_some(r#"POST /perms {"moduleId":"a-1","perms":[]}"#)
            )
        );
    }
}

#[test]
fn system_calls_carry_the_target_tenant_and_never_the_callers_token() {
    let (backend, auth) = (
        Backend::saying(""),
        Backend::new(|_| respond(202, &[("x-okapi-module-tokens", r#"{"a-1": "lent"}"#)], "")),
    );
    let lending = system_interface(
        "_tenant",
        "1.1",
        json!([with(handler("POST", "/_/tenant"), json!({ "modulePermissions": ["b.get"] }))]),
    );
    let gateway = library([json!({ "id": "a-1", "provides": [lending] })], &backend);
    gateway.add_module(
        "lib",
        json!({
            "id": "auth-1",
            "filters": [with(handler("*", "/*"), json!({ "phase": "auth", "type": "headers" }))],
        }),
        &auth,
    );
    gateway.enable_filter("supertenant", "oribi-auth", json!({}));
    let operator = token_holding("supertenant", &["okapi.proxy.tenants.install.post", "okapi.all"]);
    let install = |tenant: &str| {
        gateway
            .request("POST", &format!("/_/proxy/tenants/{tenant}/install"))
            .token(&operator)
            .header("x-mine", "1")
            .json(json!([{ "id": "a" }]))
            .send()
    };

    install("lib").is(200, "");
    let seen = |call: &Message| {
        [
            "x-okapi-tenant",
            "x-okapi-token",
            "x-okapi-filter",
            "x-okapi-module-permissions",
            "x-mine",
        ]
        .map(|name| call.header(name).unwrap_or("-").to_owned())
    };
    assert_eq!(seen(&auth.only()), ["lib", "-", "auth", r#"{"a-1":["b.get"]}"#, "1"]);
    let call = backend.only();
    assert_eq!(seen(&call), ["lib", "lent", "-", "-", "1"]);
    assert_eq!(
        [call.header("x-okapi-url"), call.header("x-okapi-url-to")],
        [Some(&*gateway.url()), Some(&*backend.url())]
    );

    install("supertenant").is(200, "");
    let minted = claims(backend.only().header("x-okapi-token").unwrap());
    assert_eq!(minted["extra_permissions"], json!(["b.get"]));
    assert_ne!(minted["sub"], "script");
}

fn failing_for(module: &'static str) -> Backend {
    Backend::new(move |request| {
        if request.text().contains(module) {
            respond(500, &[], "disk full")
        } else {
            respond(200, &[], "")
        }
    })
}

#[test]
fn a_failure_stops_the_job_unless_errors_are_ignored() {
    let modules = [
        linked("a-1", "", "", ""),
        linked("bad-1", "i=1.0", "", ""),
        linked("user-1", "", "i=1.0", ""),
        linked("z-1", "", "", ""),
    ];
    let gateway =
        library(modules.map(|module| with_tenant_api(module, "1.1")), &failing_for("bad-1"));
    let all = ["a", "bad", "user", "z"];
    gateway
        .install("lib", "", &all)
        .is(400, "POST request for bad-1 /_/tenant failed with 500: disk full");
    assert_eq!(gateway.enabled("lib"), ["a-1"]);
    let job = gateway.read("/_/proxy/tenants/lib/install")[0].clone();
    assert_eq!(
        (&job["complete"], field(&job["modules"], "stage").join(" ")),
        (&json!(true), "done invoke pending pending".into())
    );

    let messages =
        field(&gateway.install("lib", "ignoreErrors=true", &all).is(200, "").json(), "message");
    assert!(
        messages.len() == 2
            && messages[0].contains("disk full")
            && messages[1].starts_with("Skipped"),
        "{messages:?}"
    );
    assert_eq!(gateway.enabled("lib"), ["a-1", "z-1"]);
}

#[test]
fn parallel_steps_overlap_but_wait_for_what_they_require() {
    let (both_started, running) = (Barrier::new(2), AtomicUsize::new(0));
    let backend = Backend::new(move |request| {
        if request.text().contains("user-1") {
            return respond(if running.load(SeqCst) == 0 { 200 } else { 500 }, &[], "");
        }
        running.fetch_add(1, SeqCst);
        both_started.wait();
        running.fetch_sub(1, SeqCst);
        respond(200, &[], "")
    });
    let modules = [
        linked("a-1", "i=1.0", "", ""),
        linked("b-1", "j=1.0", "", ""),
        linked("user-1", "", "i=1.0 j=1.0", ""),
    ];
    let gateway = library(modules.map(|module| with_tenant_api(module, "1.1")), &backend);
    gateway.install("lib", "parallel=0", &["user"]).is(400, "parallel");
    gateway.install("lib", "parallel=2&depCheck=false", &["user"]).is(400, "parallel");
    gateway.install("lib", "parallel=3", &["user"]).is(200, "");
    assert_eq!(gateway.enabled("lib"), ["a-1", "b-1", "user-1"]);
}

#[test]
fn a_job_cut_off_by_a_crash_says_so_and_can_be_run_again() {
    let hangs = Arc::new(AtomicBool::new(true));
    let flag = hangs.clone();
    let backend = Backend::new(move |request| {
        eventually(|| {
            (!request.text().contains("slow-1") || !flag.load(SeqCst))
                .then(|| respond(200, &[], ""))
        })
    });
    let mut gateway = library(
        ["a-1", "slow-1"].map(|id| with_tenant_api(linked(id, "", "", ""), "2.0")),
        &backend,
    );
    gateway.install("lib", "async=true", &["gone"]).is(400, "Module gone not found");
    let started = gateway.install("lib", "async=true", &["a", "slow"]).is(201, "slow-1");
    let job = started.header("location").unwrap();
    eventually(|| {
        (field(&gateway.read(job)["modules"], "stage") == ["done", "invoke"]).then_some(())
    });
    gateway.admin("DELETE", job, Value::Null).is(400, "Cannot delete non-completed job");

    gateway.crash_and_restart();
    hangs.store(false, SeqCst);
    let after = gateway.read(job);
    assert_eq!((&after["complete"], &after["modules"][0]["message"]), (&json!(true), &Value::Null));
    assert!(after["modules"][1]["message"].as_str().unwrap().contains("The gateway stopped"));
    assert_eq!(steps(gateway.install("lib", "", &["a", "slow"])), "=a-1 +slow-1");
    gateway.admin("DELETE", "/_/proxy/tenants/lib/install", Value::Null).is(204, "");
    gateway.admin("GET", job, Value::Null).is(404, "lib/");
}

#[test]
fn a_tenant_never_opens_by_accident() {
    let auth_filter = json!({
        "filters": [with(handler("*", "/*"), json!({ "phase": "auth", "type": "headers" }))],
    });
    let backend = Backend::new(|request| match request.header("x-okapi-filter") {
        Some("auth /*") => respond(401, &[], "closed"),
        None if request.text().contains("broken-1") => respond(500, &[], ""),
        _ => respond(200, &[], ""),
    });
    let modules = [
        module("app-1", json!([handler("GET", "/app")])),
        linked("users-1", "u=1.0", "", ""),
        with(linked("auth-1", "auth=1.0", "u=1.0", ""), auth_filter.clone()),
        linked("auth-2", "other=1.0", "", ""),
        with_tenant_api(with(linked("broken-1", "auth=1.0", "", ""), auth_filter), "1.1"),
    ];
    let gateway = library(modules, &backend);
    gateway.install("lib", "", &["app", "auth-1"]).is(200, "");
    gateway.install("lib", "", &["-users"]).is(400, "disable auth-1 explicitly");
    gateway.install("lib", "", &["auth-2"]).is(400, "disable auth-1 explicitly");
    gateway.install("lib", "depCheck=false", &["auth-2"]).is(400, "disable auth-1 explicitly");
    gateway
        .admin("POST", "/_/proxy/tenants/lib/modules", json!({ "id": "auth-2" }))
        .is(400, "disable auth-1 explicitly");
    gateway.install("lib", "", &["auth-2", "broken"]).is(400, "failed with 500");
    gateway
        .install("lib", "ignoreErrors=true", &["auth-2", "broken"])
        .is(200, "Enable the new auth filter first");
    gateway.install("lib", "", &["-auth", "broken"]).is(400, "failed with 500");
    gateway.install("lib", "ignoreErrors=true", &["-auth", "broken"]).is(200, "Skipped");
    gateway.get("/app").send().is(401, "closed");

    gateway.install("lib", "", &["-auth", "oribi-auth"]).is(200, "");
    gateway.get("/app").token("bad").send().is(401, "Invalid token");
    assert!(!gateway.stderr().contains("open to all"));
    gateway.install("lib", "", &["-oribi-auth"]).is(200, "");
    assert!(
        gateway.stderr().contains("tenant lib has no auth filter any more, and is open to all")
    );
}

#[test]
#[ignore = "needs the foliolib that scripts/test installs"]
fn foliolib_adds_installs_upgrades_and_lists() {
    let (gateway, backend) = (Gateway::start(), Backend::saying(""));
    let modules = [
        linked("mod-a-1.0.0", "a=1.0", "", ""),
        linked("mod-a-1.1.0", "a=1.1", "", ""),
        linked("mod-b-1.0.0", "b=1.0", "a=1.0", ""),
    ];
    let modules =
        modules.map(|module| with_tenant_api(with(module, json!({ "name": "A module" })), "2.0"));
    run_python(
        "foliolib_client.py",
        &gateway,
        &[&gateway.address.port().to_string(), &backend.url(), &json!(modules).to_string()],
    );
    assert_eq!(gateway.enabled("lib"), ["mod-a-1.1.0", "mod-b-1.0.0", "okapi-7.2.0"]);
    assert_eq!(
        field(&Value::from_iter(backend.take().iter().map(Message::json)), "module_to"),
        ["mod-a-1.0.0", "mod-b-1.0.0", "mod-a-1.1.0"]
    );
}
