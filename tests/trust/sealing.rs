//! The store's files alone give no secret away.

use std::{fs, os::unix::fs::PermissionsExt};

use crate::support::{commands::run, *};

const NEW_KEY: &str = "--store-key=another key from outside";

fn with_a_password() -> Gateway {
    let gateway = Gateway::with_variables(&[], &[("ORIBI_SIGNING_KEY", None)]);
    gateway
        .admin("POST", "/_/env", json!({ "name": "DB_PASSWORD", "value": "hunter2" }))
        .is(201, "");
    gateway
}

#[track_caller]
fn has_the_password(gateway: &Gateway) {
    assert_eq!(gateway.read("/_/env/DB_PASSWORD")["value"], "hunter2");
}

#[test]
#[ignore = "needs the components that scripts/test builds"]
fn the_files_hold_no_config_variable_key_hash_or_stored_value_in_clear() {
    let (gateway, backend) = (with_a_password(), Backend::saying(""));
    gateway.add_tenant("lib");
    gateway.add_module("lib", module("app-1.0.0", json!([handler("*", "/app")])), &backend);
    gateway.upload("probe");
    let settings = json!({ "config": { "secret": "hush-hush" }, "grants": ["store"] });
    gateway.enable_filter("lib", "probe", settings);
    gateway.get("/app").header("x-pre", "set name kept-value").send().is(200, "");
    let administrator = json!({ "username": "root", "password": PASSWORD });
    gateway.admin("POST", "/_/proxy/tenants/lib/bootstrap", administrator).is(201, "");
    assert!(gateway.stored_by("lib", "probe").contains("kept-value"));

    let documents =
        with_store(&gateway.path(""), async |store| store.changes_since(0).await.unwrap());
    let signing_key = documents.into_iter().find(|document| document.key == "signing-key").unwrap();
    let signing_key = signing_key.body.unwrap().replace('"', "");
    let store_key = fs::read_to_string(gateway.path("data/store.key")).unwrap();
    let files = gateway.store_files();
    assert!(files.contains("DB_PASSWORD"), "the files must be those that were written");
    for secret in
        ["hunter2", "hush-hush", "kept-value", "$argon2id$", &signing_key, store_key.trim()]
    {
        assert!(!files.contains(secret), "{secret}");
    }
}

#[test]
fn the_files_are_private_even_if_they_were_not() {
    let mut gateway = with_a_password();
    let files = ["oribi.db", "oribi.db-wal", "oribi.db-shm", "store.key"]
        .map(|name| gateway.path(&format!("data/{name}")));
    let modes =
        || files.each_ref().map(|file| fs::metadata(file).unwrap().permissions().mode() & 0o777);
    assert_eq!(modes(), [0o600; 4]);
    gateway.crash_and(|_| {
        files[..3]
            .iter()
            .for_each(|file| fs::set_permissions(file, PermissionsExt::from_mode(0o644)).unwrap());
    });
    assert_eq!(modes(), [0o600; 4]);
}

#[test]
fn the_store_opens_only_with_its_key_which_can_be_changed() {
    let mut gateway = with_a_password();
    gateway.stop();
    let serve = "serve --data=data --listen=127.0.0.1:0";
    fs::rename(gateway.path("data/store.key"), gateway.path("old.key")).unwrap();
    run(&gateway, serve).is(1, "store.key is missing");
    assert!(!gateway.path("data/store.key").exists());
    run(&gateway, &format!("{serve} --store-key=not-the-right-one-at-all"))
        .is(2, "sealed with another key");
    run(&gateway, &format!("{serve} --store-key=short")).is(2, "at least 16 bytes");

    gateway.restart_with(&[NEW_KEY, "--former-store-key-file=old.key"]);
    has_the_password(&gateway);
    gateway.restart_with(&[NEW_KEY]);
    has_the_password(&gateway);
    gateway.stop();
    run(&gateway, &format!("{serve} --store-key-file=old.key")).is(2, "sealed with another key");
}

#[test]
fn backup_and_restore_say_which_key_they_need() {
    let (first, mut second) = (with_a_password(), Gateway::start());
    run(&first, "backup monday.db --data=data")
        .is(0, "you also need the store key, from data/store.key");
    let backup = first.path("monday.db");
    assert_eq!(fs::metadata(&backup).unwrap().permissions().mode() & 0o777, 0o600);
    assert!(!String::from_utf8_lossy(&fs::read(&backup).unwrap()).contains("hunter2"));
    run(&first, "restore monday.db --data=data --replace").is(0, "Restored");

    let restore = format!("restore {} --data=data --replace", backup.display());
    run(&second, &restore)
        .is(1, "sealed with another key. Give the key of the store that it was made of");
    let key = first.path("data/store.key");
    run(&second, &format!("{restore} --backup-key-file={}", key.display())).is(0, "Restored");
    second.crash_and_restart();
    has_the_password(&second);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_cluster_without_a_key_is_warned_and_can_be_given_one_node_by_node() {
    let postgres = Postgres::start();
    let [mut one, two] = [postgres.node(), postgres.node()];
    assert!(one.stderr().contains("give every node the same ORIBI_STORE_KEY"));
    one.restart_with(&[&postgres.flag(), NEW_KEY]);
    assert!(!one.stderr().contains("ORIBI_STORE_KEY"));
    two.admin("POST", "/_/env", json!({ "name": "DB_PASSWORD", "value": "hunter2" })).is(201, "");
    has_the_password(&one);
    run(&two, &format!("serve --listen=127.0.0.1:0 {}", postgres.flag())).is(2, "no key was given");
}
