//! The gateway polls Eureka's managers for tenants, applications and entitlements.

use super::*;

#[test]
fn each_tenant_is_routed_by_its_own_entitlements() {
    let (platform, _realms) = Platform::start(&[]);
    let Platform { gateway, managers, .. } = &platform;
    platform.open_in("other_lib").is(200, "/mod-notes-1.0.0/open");
    managers.records().revoke("other_lib", NOTES_APP);
    managers.records().entitle("other_lib", "app-notes-2.0.0");
    gateway.wait_for_poll();
    platform.open_in("diku").is(200, "/mod-notes-1.0.0/open");
    platform.open_in("other_lib").is(200, "/mod-notes-2.0.0/open");

    managers.records().revoke("diku", NOTES_APP);
    managers.records().remove_tenant("other_lib");
    gateway.wait_for_poll();
    assert_error(platform.open_in("diku"), 404, "route_not_found_error", "Route is not found");
    assert_error(
        platform.open_in("other_lib"),
        400,
        "tenant_not_enabled",
        "Application is not enabled for tenant: other_lib",
    );
}

#[test]
fn every_page_is_read_with_the_admin_token_and_a_quiet_poll_publishes_nothing() {
    let (platform, _realms) = Platform::start(&[]);
    let Platform { gateway, managers, .. } = &platform;
    let mut records = managers.records();
    (0..520).for_each(|number| records.add_tenant(&format!("lib{number}"), &[CORE, NOTES_APP]));
    drop(records);
    gateway.wait_for_poll();
    (0..520).for_each(|number| drop(platform.open_in(&format!("lib{number}")).is(200, NOTES)));

    let snapshots = gateway.metric("snapshots_total");
    managers.server.take();
    gateway.wait_for_poll();
    assert_eq!(gateway.metric("snapshots_total"), snapshots);
    for request in managers.server.take() {
        assert!(request.method == "GET" && !request.target.contains("full"), "{}", request.target);
        assert_eq!(
            unverified_claims(request.header("x-okapi-token").unwrap())["sub"],
            "folio-backend-admin-client"
        );
        assert_eq!(request.header("x-okapi-tenant"), None);
    }
}

#[test]
fn a_failed_read_changes_nothing_and_a_restart_serves_the_last_good_state() {
    let (mut platform, _realms) = Platform::start(&[]);
    let faults = [
        ("/tenants", respond(500, &[], "{}"), "500"),
        ("/entitlements", respond(200, &[], "<html>"), "cannot be used"),
        ("/entitlements", respond(200, &[], "{}"), "totalRecords"),
        (
            "/entitlements",
            respond(200, &[], json!({ "entitlements": [], "totalRecords": 4 })),
            "changed while it was being read",
        ),
        ("/applications/app-notes-2.0.0", respond(404, &[], "{}"), "404"),
        ("/modules/discovery", Vec::new(), "failed"),
    ];
    for (path, answer, cause) in faults {
        platform
            .managers
            .intercept(move |request, _| (request.path() == path).then(|| answer.clone()));
        platform.gateway.wait_for_poll();
        platform.managers.records().entitle("diku", "app-notes-2.0.0");
        platform.managers.records().revoke("diku", NOTES_APP);
        platform.gateway.wait_for_poll();
        let error = platform.gateway.read("/_/eureka")["managers"]["error"].to_string();
        assert!(error.contains(path) && error.contains(cause), "{error}");
        platform.open_in("diku").is(200, NOTES);
    }
    platform.gateway.crash_and_restart();
    platform.open_in("diku").is(200, NOTES);
    assert_eq!(platform.gateway.metric("eureka_up"), 0);

    platform.managers.records().interceptor = None;
    platform.gateway.wait_for_poll();
    platform.open_in("diku").is(200, "mod-notes-2.0.0");
    assert_eq!(platform.gateway.metric("eureka_up"), 1);
}

/// The total stays the same, and the second page starts one record late.
#[test]
fn a_list_that_shifts_between_its_pages_removes_no_tenant() {
    let (platform, _realms) = Platform::start(&[]);
    let Platform { gateway, managers, .. } = &platform;
    let mut records = managers.records();
    (0..520).for_each(|number| records.add_tenant(&format!("lib{number}"), &[NOTES_APP]));
    let [first, skipped] =
        [0, 500].map(|index| records.tenants.values().nth(index).unwrap().clone());
    drop(records);
    gateway.wait_for_poll();
    // A tenant that is deleted and made again has lost its recent requests.
    platform.open_in(&skipped).is(200, NOTES);
    let mut to_remove = Some(first.clone());
    managers.intercept(move |request, records| {
        if let Some(first) =
            to_remove.take_if(|_| request.target == "/tenants?limit=500&offset=500")
        {
            records.remove_tenant(&first);
            records.tenants.insert("ffffffff".into(), "last".into());
        }
        None
    });
    gateway.wait_for_poll();
    platform.open_in(&first).is(400, "tenant_not_enabled");
    assert_eq!(
        field(&gateway.read(&format!("/_/proxy/tenants/{skipped}/requests"))["requests"], "path"),
        ["/open"]
    );
}

#[test]
fn a_tenant_or_a_module_that_cannot_be_served_is_named_and_affects_no_other() {
    let (platform, _realms) = Platform::start(&[]);
    let Platform { gateway, managers, .. } = &platform;
    gateway.add_secured_tenant("taken");
    let broken = module("mod-broken-1.0.0", json!([handler("FETCH", "/broken")]));
    managers.records().add_application(application(
        "app-mixed-1.0.0",
        &[broken, module("mod-fine-1.0.0", json!([handler("GET", "/fine")]))],
    ));
    for tenant in ["supertenant", "master", "taken", "fine"] {
        managers.records().add_tenant(tenant, &["app-mixed-1.0.0"]);
    }
    gateway.wait_for_poll();
    gateway.request("GET", "/fine").tenant("fine").send().is(200, "mod-fine");
    gateway.request("GET", "/fine").tenant("taken").send().is(404, "No suitable module");
    let problems = gateway.read("/_/eureka")["managers"]["problems"].to_string();
    for cause in
        ["supertenant", "master", "modules, services or auth of its own", "unknown method `FETCH`"]
    {
        assert!(
            problems.contains(cause) && gateway.stderr().matches(cause).count() >= 1,
            "{cause}: {problems}"
        );
    }
    assert_eq!(gateway.metric("eureka_problems"), 4);
}

#[test]
fn an_application_that_is_posted_again_is_read_when_it_is_gained_and_at_a_start() {
    let (mut platform, _realms) = Platform::start(&[]);
    let post = |platform: &Platform, handler| {
        platform
            .managers
            .records()
            .add_application(application(NOTES_APP, &[module(NOTES, json!([handler]))]));
    };
    post(&platform, guarded_by("GET", "/open", "notes.list"));
    platform.managers.records().add_tenant("new", &[NOTES_APP]);
    platform.gateway.wait_for_poll();
    assert_unauthorized(platform.get("/open"));
    post(&platform, handler("GET", "/open"));
    platform.gateway.crash_and_restart();
    platform.gateway.wait_for_poll();
    platform.open_in("diku").is(200, NOTES);
}

#[test]
fn an_application_that_cannot_be_read_holds_up_only_the_tenants_that_gain_it() {
    let (platform, _realms) = Platform::start(&[]);
    platform.managers.records().entitle("diku", "app-lost-1.0.0");
    platform.managers.records().revoke("other_lib", NOTES_APP);
    platform.gateway.wait_for_poll();
    platform.open_in("diku").is(200, NOTES);
    platform.open_in("other_lib").is(404, "route_not_found_error");
    assert!(
        platform.gateway.read("/_/eureka")["managers"]["error"]
            .to_string()
            .contains("app-lost-1.0.0")
    );
}

#[test]
fn with_no_template_a_module_is_called_at_its_discovery_url_unless_that_is_the_gateways() {
    let (mut platform, _realms) = Platform::start(&[]);
    let without_template = platform.flags.iter().filter(|it| !it.starts_with("--module-url"));
    platform.gateway.restart_with(&Vec::from_iter(without_template.map(String::as_str)));
    let locate = |url| {
        platform.managers.records().discovery.insert(NOTES.into(), url);
        platform.gateway.wait_for_poll();
    };
    locate(Backend::saying("the sidecar").url());
    platform.open_in("diku").is(200, "the sidecar");
    locate(platform.gateway.address_of(NOTES, "location"));
    assert_error(
        platform.open_in("diku"),
        503,
        "service_error",
        "No running module instance found for mod-notes-1.0.0",
    );
}

#[test]
fn the_real_applications_are_served_as_they_are() {
    let Some(applications) = shared_files("eureka-platform") else { return };
    let (platform, realms) = Platform::start(&[]);
    let ids = field(&json!(applications), "id");
    applications.into_iter().for_each(|it| platform.managers.records().add_application(it));
    platform.managers.records().add_tenant("real", &Vec::from_iter(ids.iter().map(String::as_str)));
    platform.gateway.wait_for_poll();
    assert_eq!(platform.gateway.read("/_/eureka")["managers"]["problems"], json!([]));
    assert_eq!(platform.gateway.enabled("real").len(), 13 + 35 + 1 + ["oribi-keycloak"].len());
    let token = realms.token("real", "ann");
    for (path, module) in [
        ("/circulation/loans/1", "/mod-circulation-"),
        ("/consortia", "/mod-consortia-keycloak-"),
        ("/_/version", "/mod-okapi-facade-"),
    ] {
        platform.gateway.request("GET", path).tenant("real").token(&token).send().is(200, module);
    }
    let storage = platform
        .gateway
        .enabled("real")
        .into_iter()
        .find(|id| id.starts_with("mod-inventory-storage"))
        .unwrap();
    platform
        .gateway
        .request("GET", "/_/jsonSchemas")
        .tenant("real")
        .header("x-okapi-module-id", &storage)
        .send()
        .is(200, &storage);
    assert!(realms.take_questions().contains(&"/circulation/loans/{id}#GET".into()));
}
