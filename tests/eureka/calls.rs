//! Modules' calls to each other, timers, and the secrets that they need.

use super::*;

#[test]
fn a_modules_call_needs_no_permission_and_no_live_token() {
    let (platform, realms) = Platform::start(&[]);
    realms.policy().denied.insert("ann".into());
    let expired = realms.token_with("diku", "ann", json!({ "exp": now() - 120 }));
    for token in [realms.token("diku", "ann"), expired] {
        let call = platform
            .gateway
            .call_by(SCHEDULER, "diku", "GET", "/notes/1")
            .header("x-okapi-request-id", "123456/first");
        call.token(&token).header("x-okapi-user-id", "id-of-ann").send().is(200, NOTES);
        let sent = platform.received();
        assert_eq!(
            [
                sent.header("x-okapi-token"),
                sent.header("x-okapi-user-id"),
                sent.header("x-system-token")
            ],
            [Some(&*token), Some("id-of-ann"), None]
        );
        assert!(sent.header("x-okapi-request-id").unwrap().starts_with("123456/first;"));
    }
    assert_eq!(realms.take_questions(), [""; 0]);
}

#[test]
fn a_call_with_no_token_gets_the_system_user_if_the_module_declares_one() {
    let (platform, realms) = Platform::start(&[]);
    let call = |module| platform.gateway.call_by(module, "diku", "GET", "/notes");
    for request in [call(NOTES), call(NOTES).token("null"), call(NOTES).token("")] {
        request.send().is(200, NOTES);
        let sent = platform.received();
        assert_eq!(unverified_claims(sent.header("x-okapi-token").unwrap())["sub"], "mod-notes");
        assert_eq!(sent.header("x-okapi-user-id"), Some("id-of-mod-notes"));
        assert_eq!(
            sent.header("x-okapi-permissions"),
            Some(r#"["notes.domain.all","notes.domain.own"]"#)
        );
    }
    assert_eq!(
        realms.server.take().iter().filter(|it| it.text().contains("grant_type=password")).count(),
        1
    );
    call(SCHEDULER).send().is(200, NOTES);
    assert_eq!(platform.received().header("x-okapi-token"), None);
}

#[test]
fn a_module_calls_only_for_tenants_that_have_it_and_learns_only_its_own() {
    let (platform, realms) = Platform::start(&[]);
    let gateway = &platform.gateway;
    assert_error(
        gateway.call_by("mod-notes-2.0.0", "diku", "GET", "/notes/1").send(),
        400,
        "tenant_not_enabled",
        "diku",
    );
    let ask = |about| {
        request_to(
            &gateway.address_of(NOTES, "okapiUrl"),
            "GET",
            &format!("/entitlements/modules/{about}"),
        )
    };
    assert_eq!(ask(NOTES).send().is(200, "").json(), json!(["diku", "other_lib"]));
    assert_denied(ask(SCHEDULER));
    platform.get(&format!("/entitlements/modules/{NOTES}")).send().is(404, "route_not_found_error");

    // A user's token goes to another tenant only along an edge, and is not exchanged.
    let token = realms.token("diku", "ann");
    let across = gateway.call_by(NOTES, "other_lib", "GET", "/notes/1").token(&token);
    assert_error(across.send(), 403, "authorization_error", "edge");
    platform.link("diku", "other_lib", &["/open"]);
    across.send().is(200, NOTES);
    assert_eq!(platform.received().header("x-okapi-token"), Some(&*token));
}

#[test]
fn a_timer_is_reached_only_by_a_modules_hint_and_is_judged_by_its_token() {
    let (platform, realms) = Platform::start(&[]);
    let token = realms.token("diku", "diku-system-user");
    let timer = |hint| {
        platform
            .gateway
            .call_by(SCHEDULER, "diku", "POST", "/notes/expire")
            .header("x-okapi-module-hint", hint)
    };
    for hint in [NOTES, "mod-notes"] {
        timer(hint).token(&token).send().is(200, "/mod-notes-1.0.0/notes/expire");
    }
    assert_eq!(realms.take_questions(), ["/notes/expire#POST"]);
    platform.modules.take();

    realms.policy().denied.insert("ann".into());
    assert_denied(timer(NOTES).token(&realms.token("diku", "ann")));
    assert_unauthorized(timer(NOTES));
    for request in [
        timer("mod-notes-2.0.0"),
        platform.gateway.call_by(SCHEDULER, "diku", "POST", "/notes/expire"),
        platform
            .gateway
            .request("POST", "/notes/expire")
            .tenant("diku")
            .header("x-okapi-module-hint", NOTES),
    ] {
        request.token(&token).send().is(404, "route_not_found_error");
    }
    assert_eq!(platform.modules.take_lines(), [""; 0]);
}

#[test]
fn a_secret_comes_from_its_file_at_each_grant_and_never_reaches_a_log() {
    let (realms, folder) = (Realms::start(), tempfile::tempdir().unwrap());
    let flags = [
        &*format!("--secrets-folder={}", folder.path().display()),
        "--secrets-prefix=prod",
        "--log-level=trace",
    ];
    let platform = Platform::with(&realms.server.url(), &flags, &[]);
    let call = platform.gateway.call_by(NOTES, "other_lib", "GET", "/notes/1");
    let write = |name: &str, text: &str| {
        std::fs::write(folder.path().join(format!("prod_other_lib_{name}")), text).unwrap()
    };
    let fails_with = |cause: &str| {
        eventually(|| {
            assert_error(call.send(), 503, "service_error", "oribi-keycloak");
            platform.gateway.stderr().contains(cause).then_some(())
        })
    };
    fails_with("the secret other_lib-login-application is not in");
    write("other_lib-login-application", &format!("{PASSWORD}\n"));
    write("mod-notes", "an outdated password");
    fails_with("invalid_grant");
    write("mod-notes", &format!("\u{feff}{PASSWORD}\r\n"));
    eventually(|| (call.send().status == 200).then_some(()));
    assert!(["outdated", "horse"].iter().all(|word| !platform.gateway.stderr().contains(word)));
}
