//! `oribi apply` does not lock the operator out, and keeps the settings that the file does not mention.

use std::fs;

use crate::support::{
    commands::{CommandOutput, command, finish},
    *,
};

const AUTH_ONLY: &str = "tenants.lib = {}\ntenants.supertenant.filters.oribi-auth = {}";

fn apply(gateway: &Gateway, file: &str, flags: &str, token: &str) -> CommandOutput {
    fs::write(gateway.path("gateway.toml"), file).unwrap();
    let line = format!("apply gateway.toml {flags}");
    finish(command(gateway, line.trim()).env("ORIBI_ADMIN_TOKEN", token))
}

#[test]
fn it_closes_an_open_gateway_only_for_a_token_that_will_work_afterwards() {
    let gateway = Gateway::start();
    let good = token_holding("supertenant", &["okapi.proxy.tenants.filters.list"]);
    let of_another_gateway = sign_with("another key", json!({ "alg": "HS256" }), &claims(&good));
    let of_no_user =
        sign(json!({ "type": "access", "sub": "a", "user_id": "1", "tenant": "supertenant" }));
    for token in [&of_another_gateway, &of_no_user] {
        for flags in ["", "--dry-run"] {
            apply(&gateway, AUTH_ONLY, flags, token)
                .is(1, "lock you out of the admin API: your next request would get 401");
        }
    }
    assert_eq!(field(&gateway.read("/_/proxy/tenants"), "id"), ["supertenant"]);
    apply(&gateway, AUTH_ONLY, "", &good).is(0, "Changes made: 2.");
}

#[test]
fn it_does_not_prune_the_only_way_in() {
    let mut gateway = Gateway::start();
    let administrator = json!({ "username": "root", "password": PASSWORD });
    gateway.admin("POST", "/_/proxy/tenants/supertenant/bootstrap", administrator).is(201, "");
    let token = gateway.log_in("supertenant", "root");
    apply(&gateway, AUTH_ONLY, "--prune", &token).is(1, "nobody could log in to supertenant");
    apply(&gateway, AUTH_ONLY, "", &token).is(0, "? supertenant: modules oribi-directory");

    gateway.restart_with(&["--admin-token=s3cret"]);
    apply(&gateway, AUTH_ONLY, "--prune", &token).is(1, "your next request would get 401");
    gateway.log_in("supertenant", "root");
    apply(&gateway, AUTH_ONLY, "--prune", "s3cret").is(0, "- supertenant: modules oribi-directory");
}

#[test]
fn limits_that_the_file_lacks_stay_until_they_are_pruned() {
    let (gateway, limits) = (Gateway::start(), "/_/proxy/tenants/lib/limits");
    gateway.add_tenant("lib");
    gateway.admin("PUT", limits, json!({ "rate": 500 })).is(200, "");
    apply(&gateway, "tenants.lib = {}", "", "").is(0, "? lib: limits\nNothing to change.");
    let file = "tenants.lib.limits.concurrency = 7";
    apply(&gateway, file, "", "").is(0, "~ lib: limits\n? lib: limits");
    assert_eq!(gateway.read(limits), json!({ "rate": 500, "concurrency": 7 }));
    apply(&gateway, file, "--prune", "").is(0, "- lib: limits");
    assert_eq!(gateway.read(limits), json!({ "rate": null, "concurrency": 7 }));
}
