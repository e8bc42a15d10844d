//! Modules' own addresses and system users, in tenants that have `oribi-auth` and no Keycloak.

use std::net::TcpListener;

use super::*;
use crate::support::commands::run;

const PLAIN: &str = "mod-plain-1.0.0";

/// The tenant `lib` has the notes, with no timer, and a module that declares no system user.
fn start(flags: &[&str]) -> (Gateway, Backend, [String; 2]) {
    let (listeners, backend) = (private_listeners(), Backend::saying("{}"));
    let gateway = Gateway::with(&[&[listeners[0].as_str(), &listeners[1]], flags].concat());
    gateway.add_secured_tenant("lib");
    let mut notes = notes_module("1.0.0");
    notes["provides"].as_array_mut().unwrap().remove(1);
    gateway.add_module("lib", notes, &backend);
    gateway.add_module("lib", module(PLAIN, json!([handler("GET", "/plain")])), &backend);
    (gateway, backend, listeners)
}

#[test]
fn the_private_listeners_are_off_by_default() {
    let gateway = Gateway::in_front_of(&Backend::saying(""), &[]);
    assert_eq!(gateway.read("/_/addresses"), json!([]));
    run(&gateway, "module addresses").is(0, "only on a gateway with --module-listen");
}

#[test]
fn a_module_has_its_address_before_it_runs_and_keeps_it_over_a_restart() {
    let (mut gateway, backend, _) = start(&[]);
    let own = gateway.address_of(NOTES, "okapiUrl");
    assert_eq!(backend.only().header("x-okapi-url"), Some(&*own), "in the install call");
    gateway.get("/open").send().is(200, "");
    assert_eq!(backend.only().header("x-okapi-url"), Some(&*own));

    gateway
        .admin("POST", "/_/proxy/modules", module("a-first-1.0.0", json!([handler("GET", "/a")])))
        .is(201, "");
    let before = gateway.read("/_/addresses");
    assert_eq!(field(&before, "id"), ["a-first-1.0.0", NOTES, PLAIN]);
    assert_eq!(std::collections::BTreeSet::from_iter(field(&before, "okapiUrl")).len(), 3);
    gateway.crash_and_restart();
    request_to(&own, "GET", "/notes").tenant("lib").send().is(200, "");
    assert_eq!(gateway.read("/_/addresses"), before);
    run(&gateway, "module addresses").is(0, &own);
}

#[test]
fn a_call_with_no_token_gets_the_system_user_that_the_descriptor_declares() {
    let (gateway, backend, _) = start(&[]);
    backend.take();
    gateway
        .call_by(NOTES, "lib", "GET", "/notes")
        .header("x-okapi-user-id", "forged")
        .send()
        .is(200, "");
    let first = backend.only();
    assert_eq!(claims(first.header("x-okapi-token").unwrap())["sub"], "mod-notes");
    assert_eq!(first.header("x-okapi-user-id").map(str::len), Some(36));
    gateway.call_by(NOTES, "lib", "GET", "/notes/1").send().is(403, "notes.item");

    // The module that was called goes on with the token that it was given.
    gateway
        .call_by(PLAIN, "lib", "GET", "/notes")
        .token(first.header("x-okapi-token").unwrap())
        .send()
        .is(200, "");
    assert_eq!(backend.only().header("x-okapi-user-id"), first.header("x-okapi-user-id"));
}

#[test]
fn nobody_else_gets_a_system_user() {
    let (gateway, _, [listen, _]) = start(&[]);
    gateway.add_secured_tenant("other");
    gateway.install("other", "", &[PLAIN]).is(200, "");
    gateway.add_module(
        "other",
        module("mod-b-1.0.0", json!([guarded_by("GET", "/notes", "notes.list")])),
        &Backend::saying(""),
    );
    let own = gateway.address_of(NOTES, "okapiUrl");
    for request in [
        gateway.get("/notes"),
        gateway.call_by(PLAIN, "lib", "GET", "/notes"),
        gateway.call_by(NOTES, "other", "GET", "/notes"),
        // A web page could make a browser send this.
        request_to(&own, "GET", "/_/invoke/tenant/lib/notes"),
    ] {
        request.send().is(400, "Token missing");
    }
    gateway
        .call_by(NOTES, "lib", "GET", "/notes")
        .token(&token_holding("lib", &[]))
        .send()
        .is(403, "notes.list");
    let base = listen.replace("--module-listen=", "http://");
    request_to(&base, "GET", "/notes").tenant("lib").send().is(404, "no module's address");
}

#[test]
fn the_admin_api_is_not_open_on_the_private_listeners() {
    let (gateway, ..) = start(&[]);
    for url in ["okapiUrl", "location"].map(|kind| gateway.address_of(NOTES, kind)) {
        for request in [
            request_to(&url, "POST", "/_/proxy/tenants"),
            request_to(&url, "POST", "/_/proxy/tenants").tenant("supertenant"),
        ] {
            let answer = request.json(json!({ "id": "intruder" })).send();
            let causes = ["No suitable module", "does not follow Eureka's managers"];
            assert!(causes.iter().any(|cause| answer.matches(404, cause)), "{url}: {answer:?}");
        }
    }
    gateway.admin("GET", "/_/proxy/tenants/intruder", Value::Null).is(404, "intruder");
}

#[test]
fn a_module_is_never_sent_the_address_of_a_port_that_another_program_has() {
    let (mut gateway, backend, _) = start(&[]);
    let (own, mut other_program) = (gateway.address_of(NOTES, "okapiUrl"), None);
    gateway.crash_and(|_| {
        other_program = Some(TcpListener::bind(own.strip_prefix("http://").unwrap()).unwrap())
    });
    assert!(gateway.stderr().contains(&format!("cannot listen on {own}")));
    let sent_url = || {
        gateway.get("/open").send().is(200, "");
        backend.take().pop().unwrap().header("x-okapi-url").unwrap().to_owned()
    };
    assert_eq!(sent_url(), gateway.url());
    drop(other_program);
    eventually(|| (sent_url() == own).then_some(()));
}

#[test]
fn a_module_with_no_instance_is_found_by_the_template() {
    let backend = Backend::new(|request| respond(200, &[], &request.target));
    let gateway =
        Gateway::with(&[&format!("--module-url={}/{{name}}/{{dashed-version}}", backend.url())]);
    gateway.add_tenant("lib");
    gateway
        .admin("POST", "/_/proxy/modules", module(PLAIN, json!([handler("GET", "/plain")])))
        .is(201, "");
    gateway.install("lib", "", &[PLAIN]).is(200, "");
    gateway.get("/plain").send().is(200, "/mod-plain/1-0-0/plain");
    gateway.add_instance(PLAIN, &Backend::saying("registered").url());
    gateway.get("/plain").send().is(200, "registered");
}

#[test]
fn a_restore_takes_no_port_from_a_module_that_has_got_one_since() {
    let (mut gateway, ..) = start(&[]);
    run(&gateway, "backup --data data before").is(0, "");
    let register = |gateway: &Gateway, id| {
        gateway
            .admin("POST", "/_/proxy/modules", module(id, json!([handler("GET", "/a")])))
            .is(201, "");
        gateway.address_of(id, "okapiUrl")
    };
    let [late, early] = ["mod-z-1.0.0", "mod-a-1.0.0"].map(|id| register(&gateway, id));
    gateway.crash_and(|folder| {
        commands::finish(
            oribi().args(["restore", "--data=data", "--replace", "before"]).current_dir(folder),
        )
        .is(0, "Restored");
    });
    assert_eq!(["mod-a-1.0.0", "mod-z-1.0.0"].map(|id| register(&gateway, id)), [early, late]);
}

#[test]
fn the_coming_version_of_a_module_gets_a_port_however_many_came_before() {
    let (platform, _realms) = Platform::start(&["--module-ports=12"]);
    let mut last = NOTES_APP.to_owned();
    for version in (3..12).map(|number| format!("{number}.0.0")) {
        let next = format!("app-notes-{version}");
        let mut records = platform.managers.records();
        records.applications.remove("app-notes-2.0.0");
        records.add_application(application(&next, &[notes_module(&version)]));
        drop(records);
        platform.gateway.wait_for_poll();
        let own = platform.gateway.address_of(&format!("mod-notes-{version}"), "okapiUrl");
        let mut records = platform.managers.records();
        for tenant in ["diku", "other_lib"] {
            records.revoke(tenant, &last);
            records.entitle(tenant, &next);
        }
        drop(records);
        platform.gateway.wait_for_poll();
        platform.open_in("diku").is(200, &version);
        assert_eq!(platform.received().header("x-okapi-url"), Some(&*own));
        last = next;
    }
}
