//! From mod-authtoken to `oribi-auth`, and back.

use std::{
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    thread,
};

use super::*;
use crate::support::commands::run;

fn owner_of(library: &Library, name: &str) -> Value {
    let found = library.manage(
        "GET",
        &format!("/perms/permissions?query=permissionName=={name}"),
        Value::Null,
    );
    let permission = found.is(200, "").json()["permissions"][0].clone();
    assert_ne!(permission["deprecated"], true, "{permission}");
    permission["moduleName"].clone()
}

#[test]
fn the_way_back_to_mod_authtoken_is_one_install_and_the_tenant_is_never_open() {
    for release in releases() {
        let gateway = release.gateway(&[]);
        let (library, is_done) = (Library::new(&gateway), AtomicBool::new(false));
        thread::scope(|scope| {
            let _finish = scopeguard::guard((), |()| is_done.store(true, Relaxed));
            scope.spawn(|| {
                while !is_done.load(Relaxed) {
                    assert_ne!(library.request("GET", "/users").send().status, 200);
                    thread::sleep(std::time::Duration::from_millis(5));
                }
            });
            for (auth, other) in
                [("mod-authtoken", "oribi-auth"), ("oribi-auth", "mod-authtoken")].repeat(2)
            {
                gateway.install(&library.id, "", &[auth]).is(200, "");
                assert!(!gateway.enabled(&library.id).concat().contains(other));
                library
                    .request("GET", "/users")
                    .token(&library.log_in("admin"))
                    .send()
                    .is(200, "admin");
                let owners = ["auth.signtoken", "auth.token.post"].map(|name| {
                    let target = format!("/perms/permissions?query=permissionName=={name}");
                    let found = library.manage("GET", &target, Value::Null).json()["permissions"]
                        [0]
                    .clone();
                    found["moduleName"] == auth && found["deprecated"] != true
                });
                assert!(owners.contains(&true), "{auth} has none of its permissions");
            }
        });
    }
}

#[test]
fn an_import_says_how_to_announce_the_gateways_permissions_and_logins_work_before_that() {
    for release in releases() {
        // Oribi speaks Okapi's API, so one stands in for it.
        let (source, target) = (release.gateway(&[]), Gateway::start());
        let before = Library::with(&source, &["mod-authtoken"]);
        let line =
            format!("import okapi --url {} --replace-authtoken --drop-sessions", source.url());
        let said = run(&target, &line).is(0, "still to be announced");
        let library = Library { gateway: &target, ..before };
        let login = library.try_login("admin", PASSWORD).is(201, "");
        library
            .request("POST", "/authn/refresh")
            .header("cookie", &cookies_of(&login))
            .send()
            .is(201, "");

        let command = said.lines().find_map(|line| line.strip_prefix("  oribi ")).unwrap();
        assert_eq!(command, format!("install {} okapi oribi-auth --reinstall", library.id));
        run(&target, command).is(0, "");
        assert_eq!(owner_of(&library, "auth.token.sign.post"), "oribi-auth");
        library.log_in("admin");
    }
}
