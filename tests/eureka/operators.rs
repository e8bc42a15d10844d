//! An operator's daily work on Eureka's tenants, and `oribi eureka check`.

use super::*;
use crate::support::commands::{CommandOutput, command, finish, run};

#[test]
fn an_operators_filters_run_in_a_tenant_and_outlast_its_changes() {
    let (platform, _realms) = Platform::start(&[]);
    let Platform { gateway, managers, .. } = &platform;
    let tagging = json!({ "config": { "responseHeaders": { "x-tag": "ours" } } });
    gateway.add_tenant("not_yet");
    ["diku", "not_yet"]
        .iter()
        .for_each(|tenant| gateway.enable_filter(tenant, "oribi-rewrite", tagging.clone()));
    managers.records().add_tenant("not_yet", &[NOTES_APP]);
    managers.records().remove_tenant("diku");
    gateway.wait_for_poll();
    platform.open_in("diku").is(404, "route_not_found_error");
    managers.records().add_tenant("diku", &["app-notes-2.0.0"]);
    gateway.wait_for_poll();
    let tags = ["diku", "not_yet", "other_lib"]
        .map(|tenant| platform.open_in(tenant).is(200, "mod-notes").all("x-tag").concat());
    assert_eq!(tags, ["ours", "ours", ""]);
    assert_unauthorized(gateway.request("GET", "/notes/1").tenant("not_yet"));
}

#[test]
fn what_the_managers_decide_cannot_be_changed_at_the_gateway() {
    let (platform, _realms) = Platform::start(&[]);
    let gateway = &platform.gateway;
    gateway
        .admin("DELETE", "/_/proxy/tenants/diku", Value::Null)
        .is(400, "Delete it at mgr-tenants");
    gateway
        .admin("DELETE", "/_/proxy/tenants/diku/filters/oribi-keycloak", Value::Null)
        .is(400, "cannot be disabled");
    gateway
        .admin("DELETE", "/_/proxy/tenants/diku/modules", Value::Null)
        .is(400, "cannot be disabled");
    gateway.install("diku", "", &["okapi"]).is(400, "gets its modules from Eureka's managers");
    gateway
        .put_filter(
            "diku",
            "oribi-keycloak",
            json!({ "config": { "internalUrl": "http://127.0.0.2:1" } }),
        )
        .is(400, "http:http://127.0.0.2:1");
    let tenants = json!([{ "descriptor": { "id": "diku" }, "enabled": ["mod-a-1.0.0"] }]);
    let installation = json!({ "modules": [module("mod-a-1.0.0", json!([handler("GET", "/a")]))], "instances": [], "tenants": tenants });
    gateway
        .admin("POST", "/_/import", installation)
        .is(400, "gets its modules from Eureka's managers");
    assert_unauthorized(platform.get("/notes/1"));
}

#[test]
fn apply_and_export_leave_the_managers_tenants_and_modules_alone() {
    let (platform, _realms) = Platform::start(&[]);
    let gateway = &platform.gateway;
    let file = format!(
        "[tenants.diku.filters.oribi-log]\n[instances]\n\"{NOTES}\" = [\"{}\"]\n",
        Backend::saying("registered").url()
    );
    std::fs::write(gateway.path("gateway.toml"), file).unwrap();
    run(gateway, "apply gateway.toml --prune --delete-tenants").is(0, "Changes made: 2.");
    ["diku", "other_lib"]
        .iter()
        .for_each(|tenant| drop(platform.open_in(tenant).is(200, "registered")));
    let export = run(gateway, "export").is(0, "oribi-log");
    assert!(export.contains(NOTES) && !export.contains(SCHEDULER), "{export}");
    std::fs::write(gateway.path("gateway.toml"), export).unwrap();
    run(gateway, "apply gateway.toml --prune --delete-tenants").is(0, "Nothing to change.");
}

#[test]
fn routes_explain_and_metrics_cover_eurekas_tenants() {
    let (platform, realms) = Platform::start(&[]);
    let gateway = &platform.gateway;
    run(gateway, "routes diku").is(0, "/notes/{id}");
    run(gateway, "module list --tenant diku").is(0, SCHEDULER);
    realms.policy().denied.insert("bob".into());
    let explain = |who: Value| {
        gateway
            .admin("POST", "/_/explain", with(json!({ "tenant": "diku", "path": "/notes/1" }), who))
            .is(200, "")
            .json()
    };
    let denied = explain(json!({ "token": realms.token("diku", "bob") }));
    assert_eq!(denied["outcome"]["status"], 403);
    assert!(
        denied.to_string().contains("Keycloak has denied this route to the user"),
        "{denied:#}"
    );
    let allowed = explain(json!({ "user": "ann" }));
    assert!(
        allowed["outcome"]["status"].is_null() && allowed.to_string().contains(NOTES),
        "{allowed:#}"
    );
    assert!(platform.modules.take_lines().iter().all(|line| !line.contains("/notes")));

    platform.open_in("diku").is(200, NOTES);
    let counted = r#"oribi_requests_total{tenant="diku",module="mod-notes",status="2xx"} 1"#;
    eventually(|| {
        gateway.admin("GET", "/_/metrics", Value::Null).text().contains(counted).then_some(())
    });
}

#[test]
#[ignore = "needs Chromium, which scripts/test installs"]
fn the_console_shows_a_tenants_applications() {
    let (platform, _realms) = Platform::start(&[]);
    run_python(
        "console_scenarios.py",
        &platform.gateway,
        &["eureka_tenant", &platform.gateway.url(), "", ""],
    );
}

#[test]
#[ignore = "needs PostgreSQL, which scripts/test installs"]
fn the_nodes_of_a_cluster_share_addresses_installs_and_logouts() {
    let postgres = Postgres::start();
    let (platform, realms) = Platform::start(&[
        &postgres.flag(),
        "--keycloak-decision-seconds=600",
        "--eureka-poll=3600",
    ]);
    let shared = platform.flags.iter().filter(|flag| !flag.contains("-listen=")).cloned();
    let flags = Vec::from_iter(shared.chain(private_listeners()));
    let (one, other) =
        (&platform.gateway, Gateway::with(&Vec::from_iter(flags.iter().map(String::as_str))));
    let port =
        |node: &Gateway| node.address_of(NOTES, "okapiUrl").rsplit(':').next().unwrap().to_owned();
    assert_eq!(port(one), port(&other));

    platform.managers.records().add_tenant("new", &[CORE]);
    request_to(&one.address_of(NOTES, "location"), "POST", "/_/tenant")
        .tenant("new")
        .json(json!({ "module_to": NOTES }))
        .send()
        .is(200, NOTES);
    other.call_by(NOTES, "new", "GET", "/notes/1").token("stale").send().is(200, NOTES);

    let token = realms.token("diku", "ann");
    let note = other.request("GET", "/notes/1").tenant("diku").token(&token);
    note.send().is(200, NOTES);
    realms.policy().denied.insert("ann".into());
    one.request("POST", "/authn/logout").tenant("diku").token(&token).send().is(200, "");
    note.send_until(403, "Access Denied");
}

fn check(platform: &Platform, more: &[&str]) -> CommandOutput {
    let flags = platform
        .flags
        .iter()
        .filter(|flag| !flag.contains("-listen="))
        .map(|flag| flag.split_once('=').unwrap());
    let variables = flags.map(|(flag, value)| {
        (format!("ORIBI_{}", flag[2..].replace('-', "_").to_uppercase()), value)
    });
    finish(command(&platform.gateway, "eureka check").envs(variables).args(more))
}

#[test]
fn the_check_names_what_would_not_work_and_changes_nothing() {
    let (mut platform, realms) = Platform::start(&[]);
    platform.gateway.stop();
    check(&platform, &[]).is(1, "problem: The tenant diku lacks the secret mod-notes.");
    let secrets = platform.gateway.path("filters");
    for tenant in ["diku", "other_lib"] {
        for name in ["mod-notes".into(), format!("{tenant}-login-application")] {
            std::fs::write(secrets.join(format!("folio_{tenant}_{name}")), PASSWORD).unwrap();
        }
    }
    let check = |more: &[&str]| check(&platform, &[more, &["--secrets-folder=filters"]].concat());
    platform.managers.server.take();
    realms.server.take();
    check(&[]).is(0, "Tenants: 2. Applications in use: 2. Modules: 5. Problems: 0.");
    assert!(
        [&platform.managers.server, &realms.server]
            .iter()
            .flat_map(|it| it.take())
            .all(|request| request.method == "GET")
    );
    assert_eq!(platform.modules.take_lines(), [""; 0]);

    let internal = format!("--keycloak-internal-url={}", realms.server.url());
    check(&["--keycloak-url=https://id.example.org", &internal])
        .is(1, "only those of https://id.example.org/realms/diku would pass");
    let mut records = platform.managers.records();
    records.add_application(application(
        "app-twin-1.0.0",
        &[module("mod-twin-1.0.0", json!([handler("GET", "/open")]))],
    ));
    records.add_tenant("master", &[]);
    ["app-notes-2.0.0", "app-twin-1.0.0"].iter().for_each(|id| records.entitle("diku", id));
    drop(records);
    let closed = format!("--module-url=http://127.0.0.1:{}", free_port());
    let report: Value =
        serde_json::from_str(&check(&[&closed, "--json"]).is(1, "would not work as it is"))
            .unwrap();
    for cause in [
        "would both be called at",
        "mod-twin-1.0.0 cannot be reached",
        "has both mod-notes-1.0.0 and",
        "have GET /open",
        "name is reserved",
    ] {
        assert!(report["problems"].to_string().contains(cause), "{cause}: {report:#}");
    }
    platform.managers.intercept(|_, _| Some(respond(503, &[], "")));
    check(&[]).is(1, "the managers cannot be read");
}

#[test]
fn settings_that_cannot_work_are_named() {
    for (flags, cause) in [
        ("--eureka-tenants=http://127.0.0.1:1", "needs all of --eureka-applications"),
        ("--eureka-manager-routes", "needs all of --eureka-applications"),
        (
            "--eureka-tenants=http://127.0.0.1:1 --eureka-applications=http://127.0.0.1:1 --eureka-entitlements=http://127.0.0.1:1",
            "--keycloak-url",
        ),
        ("--vault-url=http://127.0.0.1:1", "ORIBI_VAULT_TOKEN"),
        ("--keycloak-url=http://admin:hidden@127.0.0.1:1", "--keycloak-url: not an http"),
        ("--module-url=http://{module}:8081", "the placeholders are"),
        ("--module-listen=127.0.0.1:0 --private-host=a/b", "--private-host"),
    ] {
        let folder = tempfile::tempdir().unwrap();
        let ran = finish(
            oribi()
                .args(["serve", "--listen=127.0.0.1:0"])
                .args(flags.split(' '))
                .current_dir(&folder),
        );
        assert!(!ran.stderr.contains("hidden"));
        ran.is(2, cause);
    }
}
