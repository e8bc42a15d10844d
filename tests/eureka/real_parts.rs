//! What a replacement of Kong and the sidecars must do, with a real Keycloak and a real Vault. It is
//! one test, since Keycloak is slow to start.

use std::process::Command;

use super::{
    real_realm::{Realm, SECRET_PREFIX},
    *,
};

const VAULT_TOKEN: &str = "the-token-for-vault";
const RESOURCES: [(&str, &[&str]); 3] =
    [("/notes/{id}", &["GET", "PUT"]), ("/notes", &["GET"]), ("/notes/expire", &["POST"])];

struct Vault(Peer);

impl Vault {
    fn start() -> Self {
        let vault = Self(Peer::start(|port| {
            let mut command = Command::new("vault");
            command.args([
                "server",
                "-dev",
                "-dev-no-store-token",
                &format!("-dev-listen-address=127.0.0.1:{port}"),
            ]);
            command.env("VAULT_DEV_ROOT_TOKEN_ID", VAULT_TOKEN);
            command
        }));
        eventually(|| (vault.try_write("ready", json!({ "a": "b" })).status == 200).then_some(()));
        vault
    }

    fn try_write(&self, path: &str, fields: Value) -> Message {
        let request =
            RequestBuilder::new(self.0.address, "POST", &format!("/v1/secret/data/folio/{path}"));
        request.header("x-vault-token", VAULT_TOKEN).json(json!({ "data": fields })).send()
    }

    /// The secrets of some clients, and a password for the system user.
    fn write(&self, path: &str, clients: &[(&str, &str)], password: &str) {
        let secrets = clients
            .iter()
            .map(|(field, id)| (field.to_string(), json!(format!("{SECRET_PREFIX}{id}"))));
        self.try_write(path, with(Value::from_iter(secrets), json!({ "mod-notes": password })))
            .is(200, "");
    }
}

struct Parts<'a> {
    platform: Platform,
    vault: Vault,
    diku: Realm<'a>,
    other: Realm<'a>,
}

#[test]
#[ignore = "needs Keycloak and Vault, which scripts/test installs"]
fn the_gateway_stands_in_for_kong_and_the_sidecars() {
    let (keycloak, vault) = (Keycloak::start(), Vault::start());
    let [diku, other] =
        ["diku", "other_lib"].map(|name| Realm::create(&keycloak, name, &RESOURCES));
    vault.try_write("master", json!({ "admin": PASSWORD })).is(200, "");
    let impersonation = ("impersonation-client", "impersonation-client");
    vault.write(
        "diku",
        &[("diku-login-application", "diku-login-application"), impersonation],
        PASSWORD,
    );
    // A key is cut at every underscore.
    vault.write("other/lib", &[impersonation], "an outdated password");
    vault.write("other/lib/other", &[("lib-login-application", "other_lib-login-application")], "");
    let flags = [
        &*format!("--vault-url={}", vault.0.url()),
        "--keycloak-admin-client=admin",
        "--keycloak-decision-seconds=600",
    ];
    let platform =
        Platform::with(&keycloak.url(), &flags, &[("ORIBI_VAULT_TOKEN", Some(VAULT_TOKEN))]);
    let parts = Parts { platform, vault, diku, other };

    managers_are_read_with_a_token_of_the_realm_master(&parts);
    keycloak_decides_by_pattern_and_method(&parts);
    logouts_and_withdrawals_end_a_yes(&parts);
    system_users_log_in_with_vaults_secrets(&parts);
    a_module_installs_with_its_system_user(&parts);
    timers_are_judged_by_their_token(&parts);
    tokens_are_exchanged_within_a_consortium(&parts);
    the_check_reads_the_real_parts(&parts);

    let [token, ..] = parts.diku.log_in("ann");
    let Parts { platform, .. } = parts;
    drop(keycloak);
    assert_error(
        platform.get("/notes/1").token(&token).send(),
        503,
        "service_error",
        "oribi-keycloak",
    );
    assert!(
        [SECRET_PREFIX, PASSWORD, VAULT_TOKEN, "eyJ"]
            .iter()
            .all(|secret| !platform.gateway.stderr().contains(secret))
    );
}

fn managers_are_read_with_a_token_of_the_realm_master(Parts { platform, .. }: &Parts) {
    let read = platform.managers.server.take().remove(0);
    assert!(
        unverified_claims(read.header("x-okapi-token").unwrap())["iss"]
            .as_str()
            .unwrap()
            .ends_with("/realms/master")
    );
    platform.open_in("other_lib").is(200, NOTES);
}

fn keycloak_decides_by_pattern_and_method(Parts { platform, diku, other, .. }: &Parts) {
    diku.add_user("ann");
    other.add_user("ann");
    ["/notes/{id}", "/notes"].iter().for_each(|pattern| drop(diku.allow("ann", "GET", pattern)));
    let [access, refresh, id] = diku.log_in("ann");
    let answer = platform
        .get("/notes")
        .header("cookie", &format!("folioAccessToken={access}"))
        .send()
        .is(200, NOTES);
    assert_eq!(answer.header("pragma"), Some("no-cache"));
    let sent = platform.received();
    let told = ["x-okapi-token", "x-okapi-user-id", "x-okapi-permissions"]
        .map(|name| sent.header(name).unwrap());
    assert_eq!(told, [&access, "id-of-ann", "[\"notes.domain.all\"]"]);
    platform.get("/notes/42").token(&access).send().is(200, NOTES);

    assert_denied(platform.gateway.request("PUT", "/notes/42").tenant("diku").token(&access));
    // Keycloak has no resource for this route.
    assert_denied(platform.get("/scheduler/timers").token(&access));
    for token in [&refresh, &id, &other.log_in("ann")[0]] {
        assert_unauthorized(platform.get("/notes/42").token(token));
    }
}

fn logouts_and_withdrawals_end_a_yes(Parts { platform, diku, .. }: &Parts) {
    let bob = diku.add_user("bob");
    let permission = diku.allow("bob", "GET", "/notes/{id}");
    let note = |token: &str| platform.get("/notes/1").token(token);
    let [access, refresh, _] = diku.log_in("bob");
    note(&access).send().is(200, NOTES);
    // This is what mod-login-keycloak does when the logout reaches it.
    diku.manage("POST", &format!("{bob}/logout"), Value::Null);
    note(&access).send().is(200, NOTES);
    platform
        .gateway
        .request("POST", "/authn/logout")
        .tenant("diku")
        .header("cookie", &format!("folioRefreshToken={refresh}"))
        .send()
        .is(200, "");
    assert_unauthorized(note(&access));

    platform.gateway.enable_filter(
        "diku",
        "oribi-keycloak",
        json!({ "config": { "decisionSeconds": 1 } }),
    );
    let access = eventually(|| {
        Some(diku.log_in("bob")[0].clone()).filter(|token| note(token).send().status == 200)
    });
    diku.manage("DELETE", &permission, Value::Null);
    note(&access).send_until(403, "Access Denied");
    diku.edit(&bob, json!({ "enabled": false }));
    note(&access).send_until(401, "Unauthorized");
}

fn system_users_log_in_with_vaults_secrets(Parts { platform, vault, diku, other }: &Parts) {
    [diku, other].iter().for_each(|realm| drop(realm.add_user("mod-notes")));
    let call = platform.gateway.call_by(NOTES, "other_lib", "GET", "/scheduler/timers");
    assert_error(call.send(), 503, "service_error", "oribi-keycloak");
    vault.write("other/lib", &[("impersonation-client", "impersonation-client")], PASSWORD);
    eventually(|| (call.send().status == 200).then_some(()));
    let sent = platform.received();
    assert_eq!(
        unverified_claims(sent.header("x-okapi-token").unwrap())["azp"],
        "other_lib-login-application"
    );
    assert_eq!(sent.header("x-okapi-user-id"), Some("id-of-mod-notes"));
}

fn a_module_installs_with_its_system_user(Parts { platform, .. }: &Parts) {
    let (gateway, module) = (&platform.gateway, "mod-notes-2.0.0");
    request_to(&gateway.address_of(module, "location"), "POST", "/_/tenant")
        .tenant("diku")
        .json(json!({ "module_to": module }))
        .send()
        .is(200, module);
    let own = platform.received().header("x-okapi-url").unwrap().to_owned();
    request_to(&own, "GET", &format!("/entitlements/modules/{module}"))
        .send()
        .is(200, "[\"diku\"]");
    request_to(&own, "GET", "/notes/1").tenant("diku").send().is(200, module);
    assert_eq!(
        unverified_claims(platform.received().header("x-okapi-token").unwrap())["sub"],
        "mod-notes"
    );
}

fn timers_are_judged_by_their_token(Parts { platform, diku, .. }: &Parts) {
    diku.add_user("diku-system-user");
    diku.allow("diku-system-user", "POST", "/notes/expire");
    let timer = platform
        .gateway
        .call_by(SCHEDULER, "diku", "POST", "/notes/expire")
        .header("x-okapi-module-hint", NOTES);
    timer.clone().token(&diku.log_in("diku-system-user")[0]).send().is(200, NOTES);
    assert_denied(timer.token(&diku.log_in("ann")[0]));
}

fn tokens_are_exchanged_within_a_consortium(Parts { platform, diku, other, .. }: &Parts) {
    let there = |method, token: &str| {
        platform.gateway.request(method, "/notes/1").tenant("other_lib").token(token)
    };
    let cy = diku.add_user("cyd");
    let [ann, no_shadow] = ["ann", "cyd"].map(|user| diku.log_in(user)[0].clone());
    other.allow("ann", "GET", "/notes/{id}");
    assert_unauthorized(there("GET", &ann));
    platform.link("diku", "other_lib", &["/notes/*"]);
    there("GET", &ann).send().is(200, NOTES);
    let exchanged = unverified_claims(platform.received().header("x-okapi-token").unwrap());
    assert_eq!([&exchanged["azp"], &exchanged["user_id"]], ["impersonation-client", "id-of-ann"]);
    assert_denied(there("PUT", &ann));
    assert_denied(there("GET", &no_shadow));
    diku.manage("POST", &format!("{cy}/logout"), Value::Null);
    there("GET", &no_shadow).send_until(401, "Unauthorized");
}

fn the_check_reads_the_real_parts(Parts { platform, .. }: &Parts) {
    let check = |token| {
        let flags = platform.flags.iter().filter(|flag| !flag.contains("-listen="));
        commands::finish(
            commands::command(&platform.gateway, "eureka check")
                .args(flags)
                .env("ORIBI_VAULT_TOKEN", token),
        )
    };
    check(VAULT_TOKEN).is(0, "Problems: 0.");
    check("another-token").is(1, "Vault answered 403");
}
