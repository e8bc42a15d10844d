//! `oribi login` and `oribi logout`, and the session that the other commands use.

use std::{fs, os::unix::fs::PermissionsExt, process::Stdio, thread};

use super::{CommandOutput, command, finish, run};
use crate::support::*;

fn with_password(gateway: &Gateway, line: &str, password: &str) -> CommandOutput {
    fs::write(gateway.path("password"), password).unwrap();
    finish(
        command(gateway, line)
            .stdin(Stdio::from(fs::File::open(gateway.path("password")).unwrap())),
    )
}

#[test]
fn bootstrap_signs_the_command_line_in_and_logout_ends_the_session() {
    let gateway = Gateway::start();
    with_password(&gateway, "login admin", PASSWORD).is(4, "oribi bootstrap");
    with_password(&gateway, "bootstrap admin", PASSWORD).is(0, "You are signed in.");
    run(&gateway, "tenant add lib").is(0, "Added");
    let file = gateway.path("config/oribi/sessions.json");
    let kept = fs::read_to_string(&file).unwrap();
    assert!(!kept.contains(PASSWORD));
    assert_eq!(fs::metadata(&file).unwrap().permissions().mode() & 0o777, 0o600);

    // No other server gets the session's token.
    let other = Backend::saying("");
    run(&gateway, &format!("tenant list --url {}", other.url()))
        .is(3, "not from Oribi's admin API");
    assert_eq!(other.only().header("x-okapi-token"), None);

    run(&gateway, "logout").is(0, "signed out");
    run(&gateway, "tenant list").is(4, "Sign in with `oribi login`");
    let session = serde_json::from_str::<Value>(&kept).unwrap()[gateway.url()].take();
    let cookie = format!("folioRefreshToken={}", session["refreshToken"].as_str().unwrap());
    gateway
        .request("POST", "/authn/refresh")
        .header("cookie", &cookie)
        .send()
        .is(422, "The refresh token is not valid");
    run(&gateway, "logout").is(0, "were not signed in");

    with_password(&gateway, "login admin", "wrong").is(4, "the password is wrong");
    with_password(&gateway, "login admin", PASSWORD).is(0, "signed in");
    run(&gateway, "tenant remove lib").is(0, "Removed");
}

#[test]
fn a_service_that_takes_every_path_never_gets_the_password() {
    let service = Backend::saying("");
    let gateway = Gateway::with(&["--proxy", &service.url()]);
    with_password(&gateway, "login admin --tenant default", PASSWORD).is(4, "default has no login");
    assert!(service.take().is_empty());
}

#[test]
fn commands_that_run_at_once_share_the_renewals_of_one_session() {
    let gateway = Gateway::start();
    with_password(&gateway, "bootstrap admin", PASSWORD).is(0, "");
    // Every command then finds the token due for renewal.
    fs::write(gateway.path("auth.toml"), "accessTokenSeconds = 19").unwrap();
    run(&gateway, "filter enable supertenant oribi-auth --config auth.toml").is(0, "");
    with_password(&gateway, "login admin", PASSWORD).is(0, "");
    let kept = || fs::read_to_string(gateway.path("config/oribi/sessions.json")).unwrap();
    let before = kept();
    thread::scope(|scope| {
        (0..6)
            .for_each(|_| drop(scope.spawn(|| run(&gateway, "tenant list").is(0, "supertenant"))));
    });
    assert_ne!(kept(), before);

    // A refresh token that has been used ends the session, and the command says what to do.
    fs::write(gateway.path("config/oribi/sessions.json"), before).unwrap();
    run(&gateway, "tenant list").is(4, "oribi login");
    assert_eq!(kept(), "{}");
}
