//! The manager's install calls, and what a module may do while it installs.

use super::*;

const NEW_NOTES: &str = "mod-notes-2.0.0";

fn install(gateway: &Gateway, module: &str, tenant: &str, body: Value) -> Message {
    request_to(&gateway.address_of(module, "location"), "POST", "/_/tenant")
        .tenant(tenant)
        .json(body)
        .send()
}

fn tenants_of(gateway: &Gateway, module: &str) -> Value {
    request_to(
        &gateway.address_of(module, "okapiUrl"),
        "GET",
        &format!("/entitlements/modules/{module}"),
    )
    .send()
    .is(200, "")
    .json()
}

/// No regular poll comes in time, so the install call itself must find the tenant and the application.
#[test]
fn a_module_calls_its_dependencies_and_itself_while_it_installs_for_a_new_tenant() {
    let (platform, _realms) = Platform::start(&["--eureka-poll=3600"]);
    let Platform { gateway, managers, .. } = &platform;
    let installing = Backend::new(|request| {
        let call = |path| {
            request_to(request.header("x-okapi-url").unwrap(), "GET", path)
                .tenant("new")
                .token("stale")
                .send()
                .status
        };
        let own = if request.path() == "/_/tenant" {
            json!([call("/scheduler/timers"), call("/notes/1")])
        } else {
            json!("notes")
        };
        respond(201, &[("location", "/_/tenant/job")], own)
    });
    gateway.add_instance(NEW_NOTES, &installing.url());
    managers.records().add_tenant("new", &[CORE]);

    let answer =
        install(gateway, NEW_NOTES, "new", json!({ "module_to": NEW_NOTES })).is(201, "[200,201]");
    assert_eq!(answer.header("location"), Some("/_/tenant/job"));
    let call = installing.take().remove(0);
    assert_eq!((call.header("x-okapi-tenant"), call.header("x-okapi-token")), (Some("new"), None));
    assert_eq!(call.json(), json!({ "module_to": NEW_NOTES }));
    assert_eq!(tenants_of(gateway, NEW_NOTES), json!(["new"]));
    platform.open_in("new").is(404, "route_not_found_error");
    managers.records().entitle("new", "app-notes-2.0.0");
    eventually(|| (platform.open_in("new").status == 201).then_some(()));
}

#[test]
fn clients_keep_the_old_version_until_the_upgrade_is_shown() {
    let (mut platform, _realms) = Platform::start(&[]);
    install(&platform.gateway, NEW_NOTES, "diku", json!({ "module_to": NEW_NOTES }))
        .is(200, "/mod-notes-2.0.0/_/tenant");
    platform.gateway.crash_and_restart();
    let Platform { gateway, managers, .. } = &platform;
    platform.open_in("diku").is(200, NOTES);
    for version in [NOTES, NEW_NOTES] {
        gateway.call_by(version, "diku", "GET", "/notes/1").send().is(200, version);
    }
    managers.records().entitle("diku", "app-notes-2.0.0");
    managers.records().revoke("diku", NOTES_APP);
    gateway.wait_for_poll();
    platform.open_in("diku").is(200, NEW_NOTES);
    assert_eq!(gateway.read("/_/eureka")["tenants"]["diku"]["installing"], json!([]));
    assert_eq!(
        [NOTES, NEW_NOTES].map(|it| tenants_of(gateway, it)),
        [json!(["other_lib"]), json!(["diku"])]
    );
}

#[test]
fn an_install_that_fails_or_is_undone_leaves_the_module_no_way_in() {
    let (platform, _realms) = Platform::start(&[]);
    let gateway = &platform.gateway;
    let call = || gateway.call_by(NEW_NOTES, "diku", "GET", "/scheduler/timers").send();
    install(
        gateway,
        NEW_NOTES,
        "diku",
        json!({ "module_to": NEW_NOTES, "parameters": ["must-fail"] }),
    )
    .is(500, "no schema");
    assert_error(call(), 400, "tenant_not_enabled", "diku");
    install(gateway, NEW_NOTES, "diku", json!({ "module_to": NEW_NOTES })).is(200, "");
    call().is(200, SCHEDULER);
    install(gateway, NEW_NOTES, "diku", json!({ "module_from": NEW_NOTES, "purge": true }))
        .is(200, "");
    assert_error(call(), 400, "tenant_not_enabled", "diku");
}

#[test]
fn system_interfaces_are_served_only_on_the_listener_for_installs_and_nothing_else_is() {
    let (platform, realms) = Platform::start(&[]);
    let (gateway, purge) = (&platform.gateway, json!({ "module_from": NOTES, "purge": true }));
    for request in [
        gateway.request("POST", "/_/tenant").tenant("diku").token(&realms.token("diku", "ann")),
        gateway.call_by(NOTES, "diku", "POST", "/_/tenant"),
        gateway
            .call_by(SCHEDULER, "diku", "POST", "/_/tenant")
            .header("x-okapi-module-hint", NOTES),
        gateway.call_by(SCHEDULER, "diku", "POST", "/_/tenant").header("x-okapi-module-id", NOTES),
    ] {
        request.json(purge.clone()).send().is(404, "route_not_found_error");
    }
    let location = gateway.address_of(NOTES, "location");
    for (method, path) in [("GET", "/notes/1"), ("POST", "/notes/expire")] {
        request_to(&location, method, path)
            .tenant("diku")
            .send()
            .is(404, "has no system interface");
    }
    request_to(&location, "GET", "/_/tenant/..%2F..%2Fnotes").tenant("diku").send().is(400, "path");
    request_to(&location, "POST", "/_/tenant")
        .json(purge.clone())
        .send()
        .is(404, "Route is not found");
    gateway.add_tenant("okapis");
    install(gateway, NOTES, "okapis", purge).is(400, "no tenant okapis");
    request_to(&gateway.address_of(NEW_NOTES, "location"), "GET", "/_/tenant/1")
        .tenant("diku")
        .send()
        .is(400, "does not have");
    assert_eq!(platform.modules.take_lines(), [""; 0], "and the gateway has fired no timer");
}

/// The manager does not call a module again that an earlier attempt has installed.
#[test]
fn a_resumed_install_reaches_the_other_modules_of_its_application() {
    let (platform, _realms) = Platform::start(&[]);
    let Platform { gateway, managers, .. } = &platform;
    let [first, second] = ["mod-first-1.0.0", "mod-second-1.0.0"];
    let modules = [(first, "/first"), (second, "/second")]
        .map(|(id, path)| with_tenant_calls(module(id, json!([handler("GET", path)]))));
    managers.records().add_application(application("app-both-1.0.0", &modules));
    gateway.wait_for_poll();
    install(gateway, second, "diku", json!({ "module_to": second })).is(200, second);
    gateway.call_by(second, "diku", "GET", "/first").send().is(200, first);
    assert_eq!([first, second].map(|it| tenants_of(gateway, it)), [json!([]), json!(["diku"])]);
}
