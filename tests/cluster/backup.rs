//! `oribi backup` and `oribi restore`.

use super::*;

fn data_flag(gateway: &Gateway) -> String {
    format!("--data={}", gateway.path("data").display())
}

#[track_caller]
fn succeeds(arguments: &[&str]) {
    assert_eq!(run(arguments), (true, String::new()));
}

#[test]
#[ignore = "needs PostgreSQL, and the components that scripts/test builds"]
fn a_live_store_moves_to_the_other_engine_and_back() {
    let (postgres, backend) = (Postgres::start(), Backend::saying("ok"));
    let (first, node, last) =
        (Gateway::in_front_of(&backend, &[]), postgres.node(), Gateway::start());
    first.install("lib", "", &["okapi", "oribi-directory", "oribi-auth"]).is(200, "");
    first.add_user("lib", "joe", &[]);
    first.upload("probe");
    first.enable_filter("lib", "probe", json!({}));
    let mut login = first.try_login("lib", "joe", PASSWORD).is(201, "");

    for (from, from_flag, to, to_flag) in [
        (&first, data_flag(&first), &node, postgres.flag()),
        (&node, postgres.flag(), &last, data_flag(&last)),
    ] {
        let file = from.path("backup").display().to_string();
        to.add_tenant("discarded");
        succeeds(&["backup", &file, &from_flag]);
        // The first store has a key file, and PostgreSQL has no key.
        let key = format!("--backup-key-file={}", first.path("data/store.key").display());
        is_refused(&["restore", &file, &to_flag, &key], "--replace");
        succeeds(&["restore", &file, &to_flag, &key, "--replace"]);
        to.get("/").send_until(200, "");
        for path in [
            "/_/proxy/tenants",
            "/_/proxy/modules?full=true",
            "/_/discovery/modules",
            "/_/proxy/tenants/lib/modules",
        ] {
            assert_eq!(to.read(path), from.read(path));
        }
        login = to
            .request("POST", "/authn/refresh")
            .tenant("lib")
            .header("cookie", &cookies_of(&login))
            .send()
            .is(201, "");
        to.log_in("lib", "joe");
    }
}

#[test]
fn nothing_is_overwritten_by_mistake() {
    let gateway = Gateway::in_front_of(&Backend::saying("ok"), &[]);
    let (data, file) = (data_flag(&gateway), gateway.path("backup").display().to_string());
    is_refused(&["backup", &file, "--data=absent"], "holds no store");
    for (content, cause) in [
        ("", "no backup of Oribi's"),
        ("not a backup, but long enough to have a header", "not a database"),
    ] {
        std::fs::write(&file, content).unwrap();
        is_refused(&["restore", &file, &data, "--replace"], cause);
        is_refused(&["backup", &file, &data], "it exists");
    }
    gateway.get("/").send().is(200, "ok");
}

#[test]
fn a_restore_needs_no_temporary_folder() {
    let (from, to) = (Gateway::in_front_of(&Backend::saying("ok"), &[]), Gateway::start());
    let file = from.path("backup").display().to_string();
    succeeds(&["backup", &file, &data_flag(&from)]);
    let key = format!("--backup-key-file={}", from.path("data/store.key").display());
    let mut restore = oribi();
    restore.args(["restore", &file, &data_flag(&to), &key, "--replace"]);
    let output = restore.env("TMPDIR", from.path("absent")).output().unwrap();
    assert!(output.status.success(), "{output:?}");
    to.get("/").send_until(200, "");
}
