//! The store of 0.1.0, which has format 1 and components for WIT 1.0.

use std::fs;

use super::*;
use crate::support::commands::run;

const RELEASE: Release = Release("0.1.0");

/// Parts of a filter's config, of a password's hash and of a value that a filter has stored.
const SECRETS: [&str; 3] = ["hush", "$argon2id$", "\"sha256\""];

/// How a node of this release writes, if it is still running.
const OLD_WRITES: [&str; 3] = [
    "INSERT INTO documents VALUES ('env', 'X', '{}', 1000)",
    "INSERT INTO filter_state VALUES ('lib', 'probe', 'x', 'y', 2, 0)",
    "INSERT INTO records VALUES ('lib', 'user', 'x', NULL, '{}')",
];

/// The store has the tenants `lib` and `branch`, and `probe` and `gatekeeper` as they were built then.
fn assert_whole(gateway: &Gateway) {
    let admin = |method, target: &str| gateway.request(method, target).token(ADMIN_TOKEN).send();
    let answers = RELEASE.answers();
    assert_answers(gateway, &answers);
    let backend = Backend::saying("a note");
    admin("DELETE", "/_/discovery/modules").is(204, "");
    let instance = json!({ "srvcId": "notes-1.0.0", "instId": "new", "url": backend.url() });
    gateway
        .request("POST", "/_/discovery/modules")
        .token(ADMIN_TOKEN)
        .json(instance)
        .send()
        .is(201, "");

    // Passwords, permissions, a filter's state, its secret and the generated key.
    let commands = format!(
        "caller ; increment visits ; set-header x-secret $SECRET ; verify {}",
        answers["token"].as_str().unwrap()
    );
    gateway
        .get("/notes/1")
        .token(&gateway.log_in("lib", "ann"))
        .header("x-pre", &commands)
        .send()
        .is(200, "a note");
    let seen = backend.only();
    assert!(
        seen.all("x-result").join(", ").starts_with("ann, 2, done, Verdict::Valid("),
        "{:?}",
        seen.all("x-result")
    );
    assert_eq!(seen.header("x-secret"), Some("hush"));
    let key = format!("Bearer {}", answers["apiKey"].as_str().unwrap());
    gateway.get("/notes/1").header("authorization", &key).send().is(200, "a note");
    gateway.get("/notes/1").send().is(400, "notes.get");

    // The hooks that the probe lacks.
    let grants =
        ["access-log", "authenticate", "authorize", "identify", "serve", "switch", "call:a.get"];
    gateway
        .request("PUT", "/_/proxy/tenants/branch/filters/gatekeeper")
        .token(ADMIN_TOKEN)
        .json(json!({ "grants": grants }))
        .send()
        .is(200, "");
    let gate =
        |path| gateway.request("GET", path).tenant("branch").header("x-authenticate", "guest");
    gate("/gate/open").header("x-log", "seen").send().is(200, "/gate/open");
    assert_eq!(gateway.access_line("/gate/open")["note"], "seen");
    gate("/gate/open").header("x-authorize", "refuse").send().is(403, "refused in authorize");
    gate("/gate/open").header("x-switch", "supertenant").send().is(403, "No consortium edge");
    gateway
        .request("GET", "/")
        .header("x-identify", "refuse")
        .send()
        .is(421, "refused in identify");
}

#[test]
fn the_sqlite_store_of_0_1_0_opens_whole() {
    let mut gateway = Gateway::with_variables(&[], VARIABLES);
    RELEASE.restart_on_sqlite(&mut gateway);
    let (in_clear, sealed) = (
        String::from_utf8_lossy(&RELEASE.unpacked("oribi.db.gz")).into_owned(),
        gateway.store_files(),
    );
    for secret in SECRETS {
        assert!(in_clear.contains(secret) && !sealed.contains(secret), "{secret}");
    }
    assert_whole(&gateway);
}

#[test]
fn a_backup_of_0_1_0_is_restored_and_backing_up_its_store_leaves_that_as_it_is() {
    let gateway = Gateway::with_variables(&[], VARIABLES);
    fs::create_dir(gateway.path("old")).unwrap();
    fs::write(gateway.path("old/oribi.db"), RELEASE.unpacked("oribi.db.gz")).unwrap();
    run(&gateway, "backup sealed.db --data=old").is(0, "old/store.key");
    run(&gateway, "restore sealed.db --data=old").is(2, "the store is in use");
    assert!(fs::read(gateway.path("old/oribi.db")).unwrap() == RELEASE.unpacked("oribi.db.gz"));
    run(&gateway, "restore sealed.db --data=data --replace --backup-key-file=old/store.key")
        .is(0, "");
    run(&gateway, "restore old/oribi.db --data=data --replace").is(0, "");
    let mut gateway = gateway;
    gateway.crash_and_restart();
    assert_whole(&gateway);
}

#[test]
#[ignore = "needs PostgreSQL, which scripts/test installs"]
fn the_postgresql_store_of_0_1_0_opens_whole() {
    let postgres = RELEASE.postgres();
    OLD_WRITES.iter().for_each(|write| drop(postgres.query(&format!("BEGIN; {write}; ROLLBACK"))));
    let readable = || {
        postgres.query(
            "SELECT body FROM documents UNION ALL SELECT body FROM records
            UNION ALL SELECT encode(value, 'escape') FROM filter_state",
        )
    };
    assert!(SECRETS.iter().all(|secret| readable().contains(secret)));
    let flags = [&postgres.flag(), "--store-key=a key from outside the store"];
    let gateway = Gateway::with_variables(&flags, VARIABLES);
    assert!(!SECRETS.iter().any(|secret| readable().contains(secret)));
    for write in OLD_WRITES {
        assert_eq!(postgres.try_query(write), None, "{write}");
    }
    assert_whole(&gateway);
}
