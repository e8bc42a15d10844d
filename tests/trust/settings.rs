//! Settings and files as people type them, and what the command prints of other people's text.

use std::fs;

use crate::support::{
    commands::{command, finish, run},
    *,
};

const TENANTS: &str = "/_/proxy/tenants";

/// What `oribi serve` says when it refuses this settings file.
#[track_caller]
fn refusal_of(file: &str) -> String {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("oribi.toml"), file).unwrap();
    let mut serve = oribi();
    serve.args(["serve", "--listen=127.0.0.1:0", "--config=oribi.toml"]).current_dir(&folder);
    let ran = finish(&mut serve);
    assert_ne!(ran.code, 0);
    ran.stderr
}

#[test]
fn a_placeholder_in_the_settings_file_stands_for_its_variable_and_never_for_itself() {
    let variables =
        [("TOKEN", Some("s3cret")), ("KEY", Some(SIGNING_KEY)), ("ORIBI_SIGNING_KEY", None)];
    let mut gateway = Gateway::with_variables(&[], &variables);
    gateway.enable_filter("supertenant", "oribi-auth", json!({}));
    fs::write(gateway.path("oribi.toml"), "admin-token = '${TOKEN}'\nsigning-key = '${KEY}'")
        .unwrap();
    gateway.restart_with(&["--config=oribi.toml"]);
    let list =
        |token: &str| gateway.request("GET", TENANTS).tenant("supertenant").token(token).send();
    list("s3cret").is(200, "");
    list("${TOKEN}").is(401, "Invalid token");
    list(&token_holding("supertenant", &["okapi.proxy.tenants.list"])).is(200, "");

    for (file, cause) in [
        ("admin-token = '${UNSET_NAME}'", "admin-token: the variable \"UNSET_NAME\" is not set"),
        (
            "database = 'postgres://a:${PASSWORD}@db/a'",
            "database: ${PASSWORD} stands for a variable only",
        ),
    ] {
        assert!(refusal_of(file).contains(cause), "{}", refusal_of(file));
    }
    finish(command(&gateway, "serve").env("ORIBI_ADMIN_TOKEN", "${TOKEN}"))
        .is(2, "--admin-token: it is the text ${TOKEN}");
}

#[test]
fn any_secret_can_be_read_from_a_file() {
    let mut gateway = Gateway::with_variables(&[], &[("ORIBI_SIGNING_KEY", None)]);
    gateway.enable_filter("supertenant", "oribi-auth", json!({}));
    fs::write(gateway.path("token"), "\u{feff}s3cret\r\n").unwrap();
    fs::write(gateway.path("key"), format!("{SIGNING_KEY}\n")).unwrap();
    fs::write(gateway.path("oribi.toml"), "signing-key-file = 'key'").unwrap();
    gateway.restart_with(&["--admin-token-file=token", "--config=oribi.toml"]);
    let signed = token_holding("supertenant", &["okapi.proxy.tenants.list"]);
    gateway.request("GET", TENANTS).token(&signed).send().is(200, "");
    assert!(!gateway.stderr().contains("--signing-key"));

    run(&gateway, "tenant list --admin-token-file token").is(0, "supertenant");
    finish(command(&gateway, "tenant list").env("ORIBI_ADMIN_TOKEN_FILE", "token"))
        .is(0, "supertenant");
    finish(
        command(&gateway, "tenant list --admin-token-file=token").env("ORIBI_ADMIN_TOKEN", "old"),
    )
    .is(0, "supertenant");
    run(&gateway, "tenant list --admin-token=a --admin-token-file=token").is(2, "not both");
    run(&gateway, "tenant list --admin-token-file=absent").is(1, "absent");
    let help = run(&gateway, "serve --help").is(0, "");
    for secret in ["database", "store-key", "former-signing-key", "docker-registries"] {
        assert!(help.contains(&format!("--{secret}-file")), "{secret}");
    }
    run(&gateway, "import okapi --from-database-file=token").is(1, "must look like postgres://");
}

#[test]
fn white_space_around_the_admin_token_and_between_tenants_does_not_count() {
    let variables =
        [("ORIBI_ADMIN_TOKEN", Some("s3cret\n")), ("ORIBI_ADMIN_TENANTS", Some("a, b"))];
    let gateway = Gateway::with_variables(&[], &variables);
    gateway.request("GET", TENANTS).header("authorization", "Bearer s3cret").send().is(200, "");
    for tenant in ["a", "b"] {
        for line in [format!("tenant add {tenant}"), format!("install {tenant} okapi oribi-auth")] {
            finish(command(&gateway, &line).env("ORIBI_ADMIN_TOKEN", "s3cret\n")).is(0, "");
        }
        let token = token_holding(tenant, &["okapi.proxy.tenants.list"]);
        gateway.request("GET", TENANTS).token(&token).send().is(200, "");
    }
    assert!(refusal_of("admin-tenants = 'a b'").contains("--admin-tenants"));
    let refusal = refusal_of(r#"admin-token = "first\nsecond""#);
    assert!(refusal.contains("--admin-token: it holds a line break") && !refusal.contains("first"));
}

#[test]
fn a_signing_key_that_is_not_used_as_typed_is_warned_of() {
    let long = format!("{SIGNING_KEY}-2026");
    for (key, warning) in [(&*long, "only the first 32 bytes"), ("folio-key\n", "white space")] {
        let stderr = Gateway::with_variables(&[], &[("ORIBI_SIGNING_KEY", Some(key))]).stderr();
        assert!(stderr.contains(warning) && !stderr.contains(key.trim()), "{stderr}");
    }
    let same = format!("signing-key = '{SIGNING_KEY}-2027'\nformer-signing-key = '{long}'");
    assert!(refusal_of(&same).contains("--former-signing-key: it is the same key"));
}

#[test]
fn a_number_in_a_file_keeps_its_digits_where_a_version_or_a_secret_belongs() {
    let (mut gateway, backend) = (Gateway::start(), Backend::saying(""));
    for version in ["1.1", "1.10"] {
        let filters = [with(handler("*", "/*"), json!({ "phase": "pre", "type": "headers" }))];
        gateway.register(json!({ "id": format!("hello-{version}"), "filters": filters }), &backend);
    }
    fs::write(gateway.path("gateway.toml"), "tenants.lib.filters.hello.version = 1.10").unwrap();
    run(&gateway, "apply gateway.toml").is(0, "");
    assert_eq!(gateway.enabled("lib"), ["hello-1.10"]);

    fs::write(gateway.path("oribi.toml"), "admin-token = 1234.50").unwrap();
    gateway.restart_with(&["--config=oribi.toml"]);
    gateway.request("GET", TENANTS).token("1234.50").send().is(200, "");
}

#[test]
fn no_output_holds_a_control_character_of_someone_elses_text() {
    let gateway = Gateway::start();
    gateway.admin("POST", TENANTS, json!({ "id": "lib", "name": "a\u{9b}2J\u{202e}" })).is(201, "");
    fs::write(gateway.path("bad.json"), r#"{"id": "a-1", "x\u001b[2J": 1}"#).unwrap();
    fs::write(gateway.path("bad.toml"), r#"tenants.lib.modules = ["a\u001b[2J"]"#).unwrap();
    for (line, code, escaped) in [
        ("module add bad.json", 1, r"x\u001b[2J"),
        ("permissions lint bad.json", 1, r"x\u001b[2J"),
        ("apply bad.toml", 1, "[2J"),
        ("tenant list --json", 0, r"a\u009b2J\u202e"),
    ] {
        let ran = run(&gateway, line);
        let all = format!("{}{}", ran.stdout, ran.stderr);
        assert!(!all.replace('\n', "").contains(char::is_control), "{line}: {all:?}");
        assert!((ran.code == 0) == (code == 0) && all.contains(escaped), "{line}: {all}");
    }
    assert_eq!(run(&gateway, "tenant list --json").json()[0]["name"], "a\u{9b}2J\u{202e}");
}

#[test]
fn a_list_in_the_settings_file_may_be_empty() {
    let mut gateway = Gateway::start();
    fs::write(gateway.path("oribi.toml"), "docker-registries = []\nadmin-tenants = []").unwrap();
    gateway.restart_with(&["--config=oribi.toml"]);
    assert_eq!(gateway.read(TENANTS)[0]["id"], "supertenant");
}
