//! The hooks that decide who gets in: filters decide, and the host enforces.

use crate::support::*;

const GRANTS: [&str; 6] =
    ["authenticate", "authorize", "call:a.get", "identify", "serve", "switch"];

fn guarded(backend: &Backend) -> Gateway {
    let gateway = Gateway::start();
    gateway.add_tenant("lib");
    let route = with(
        handler("GET", "/a"),
        json!({ "permissionsRequired": ["a.get"], "permissionsDesired": ["a.more"] }),
    );
    gateway.add_module("lib", module("app-1.0.0", json!([route])), backend);
    gateway.upload("gatekeeper");
    gateway.enable_filter("lib", "gatekeeper", json!({ "grants": GRANTS }));
    gateway
}

#[test]
#[ignore = "needs the components that scripts/test builds"]
fn each_hook_and_module_permission_needs_its_grant() {
    let gateway = guarded(&Backend::saying(""));
    for missing in GRANTS {
        let others: Vec<_> = GRANTS.into_iter().filter(|grant| *grant != missing).collect();
        gateway
            .put_filter("lib", "gatekeeper", json!({ "grants": others }))
            .is(400, &format!("needs `{missing}`"));
    }
}

#[test]
#[ignore = "needs the components that scripts/test builds"]
fn the_host_checks_what_a_guard_decides() {
    let backend = Backend::saying("fine");
    let gateway = guarded(&backend);
    for (header, value, status, cause) in [
        ("x-authenticate", "foreign", 403, "Invalid token"),
        ("x-authenticate", "service", 503, "only the host makes"),
        ("x-authenticate", "two-lines", 503, "control character"),
        ("x-okapi-token", "nobody's", 401, "Invalid token"),
        ("x-switch", "supertenant", 403, "No consortium edge"),
        ("x-authorize", "refuse", 403, "refused in authorize"),
        ("x-authorize", "two-lines", 503, "control character"),
    ] {
        gateway.get("/a").header(header, value).send().is(status, cause);
    }
    assert!(backend.take().is_empty());
    gateway.get("/a").header("x-switch", "lib").send().is(200, "fine");
    gateway.get("/missing").header("x-switch", "elsewhere").send().is(403, "No consortium edge");
    gateway.get("/missing").send().is(404, "No suitable module");
}

#[test]
#[ignore = "needs the components that scripts/test builds"]
fn all_authorizers_must_agree() {
    let backend = Backend::saying("fine");
    let gateway = guarded(&backend);
    gateway.enable_filter("lib", "oribi-auth", json!({}));
    let as_guest = || gateway.get("/a").header("x-authenticate", "guest");
    gateway.get("/a").send().is(400, "Token missing");
    as_guest().header("x-authorize", "refuse").send().is(403, "refused in authorize");
    as_guest().send().is(200, "fine");
    assert_eq!(
        backend.only().header("x-okapi-permissions"),
        Some(r#"["a.get"]"#),
        "only one of them grants a.more"
    );
}

#[test]
#[ignore = "needs the components that scripts/test builds"]
fn identify_runs_only_on_supertenant_and_cannot_invent_a_path() {
    let mut gateway = guarded(&Backend::saying("fine"));
    let identified = |gateway: &Gateway, path, prefix| {
        gateway.request("GET", path).header("x-identify", prefix).send()
    };
    identified(&gateway, "/lib/a", "/lib").is(404, "No suitable module");
    gateway.enable_filter("supertenant", "gatekeeper", json!({ "grants": GRANTS }));
    identified(&gateway, "/lib/a", "/lib").is(200, "fine");
    identified(&gateway, "/lib/a", "/li").is(503, "not whole leading segments");
    identified(&gateway, "/_/version", "refuse").is(421, "refused in identify");

    gateway.restart_with(&["--admin-token=open-sesame"]);
    let removal = gateway
        .request("DELETE", "/_/proxy/tenants/supertenant/filters/gatekeeper")
        .header("x-identify", "refuse");
    removal
        .header("x-authorize", "refuse")
        .header("authorization", "Bearer open-sesame")
        .send()
        .is(204, "");
}

#[test]
#[ignore = "needs the components that scripts/test builds"]
fn a_filter_serves_its_routes_and_its_timer() {
    let backend = Backend::saying("fine");
    let gateway = guarded(&backend);
    let served = gateway
        .request("POST", "/gate/open")
        .tenant("lib")
        .header("origin", "https://ui.example")
        .body("sent")
        .send()
        .is(200, "/gate/open sent");
    assert_eq!(
        [
            served.header("access-control-allow-origin"),
            served.header("access-control-allow-credentials")
        ],
        [Some("*"), None]
    );
    gateway
        .get("/gate/managed")
        .header("x-authorize", "refuse")
        .send()
        .is(403, "refused in authorize");

    gateway
        .admin(
            "PATCH",
            "/_/proxy/tenants/lib/timers/gatekeeper_0",
            json!({ "delay": "10", "unit": "millisecond" }),
        )
        .is(204, "");
    assert_eq!(eventually(|| backend.take().pop()).target, "/a?from=timer");
}

#[test]
#[ignore = "needs the components that scripts/test builds"]
fn the_access_log_takes_one_plain_line_and_only_with_its_grant() {
    let gateway = guarded(&Backend::saying("fine"));
    let logged = |path, notes, complaint| {
        gateway.get(path).header("x-log", notes).send().is(404, "No suitable module");
        eventually(|| gateway.stderr().contains(complaint).then_some(()));
    };
    logged("/denied", "a", "lacks the grant `access-log`");
    gateway.enable_filter(
        "lib",
        "gatekeeper",
        json!({ "grants": ([&GRANTS[..], &["access-log"]].concat()) }),
    );
    logged("/forged", "a$LFb", "control character");
    logged("/twice", "first,second", "one line for each request");
    assert_eq!(gateway.access_line("/twice")["note"], "first");
    assert_eq!(std::fs::read_to_string(gateway.path("stdout")).unwrap().lines().count(), 1);
}
