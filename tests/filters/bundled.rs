//! The bundled filters, each alone in the harness.

use std::{sync::LazyLock, time::Duration};

use oribi_harness::{
    Approval, CallerKind, Component, Decision, Harness, Hook, Identity, Request, Response,
};

use crate::support::{Value, json, with};

static AUTH: LazyLock<Component> =
    LazyLock::new(|| Component::from_bytes(oribi_bundled::AUTH).unwrap());

fn auth() -> Harness {
    let harness = AUTH.setup().tenant("lib").start().unwrap();
    harness.fake("GET", "/users/42", Response::json(200, &json!({ "active": true })));
    harness.fake(
        "GET",
        "/perms/users/42/permissions?*",
        Response::json(
            200,
            &json!({ "permissionNames": ["a.get", "a.b.get", "xa.get.y", "bad\nadmin"] }),
        ),
    );
    harness
}

fn joe(harness: &Harness, more: Value) -> Request {
    let claims =
        with(json!({ "type": "access", "sub": "Jørgen", "user_id": "42", "tenant": "lib" }), more);
    Request::get("/").token(&harness.sign(&claims).unwrap())
}

/// The approval, or the status and text of the refusal.
fn judge(harness: &Harness, request: Request) -> Result<Approval, (u16, String)> {
    match harness
        .run_hooks([Hook::Authenticate, Hook::Authorize], request)
        .unwrap()
        .map(|outcome| outcome.decision)
    {
        [Decision::Answer(refusal), _] | [_, Decision::Answer(refusal)] => {
            Err((refusal.status, refusal.text()))
        }
        [_, Decision::Grant(approval)] => Ok(approval),
        other => panic!("{other:?}"),
    }
}

#[test]
fn auth_expires_a_token_after_its_last_second() {
    let harness = auth();
    let request = joe(&harness, json!({ "exp": harness.now().as_secs() }));
    harness.advance(Duration::from_millis(999));
    assert!(judge(&harness, request.clone()).is_ok());
    harness.advance(Duration::from_millis(1));
    assert_eq!(judge(&harness, request), Err((401, "Invalid token".into())));
}

#[test]
fn auth_anchors_desired_patterns_and_matches_required_names_exactly() {
    let harness = auth();
    let held = |desired: &[&str]| {
        judge(&harness, joe(&harness, json!({})).desires(desired.iter().copied()))
            .unwrap()
            .permissions
    };
    assert_eq!(held(&["a.*"]), ["a.b.get", "a.get"]);
    assert_eq!(held(&["*.get", "a.get"]), ["a.b.get", "a.get"]);
    assert_eq!(held(&["*a*e*y"]), ["xa.get.y"]);
    assert!(held(&["a.ge", "get", "a.get*t"]).is_empty());
    for required in ["a.*", "A.GET", "admin", ""] {
        assert_eq!(
            judge(&harness, joe(&harness, json!({})).requires([required])).unwrap_err().0,
            403,
            "{required}"
        );
    }
}

#[test]
fn auth_sees_a_deactivation_when_its_cache_ends_or_the_caller_asks() {
    let harness = auth();
    let set_active = |active: bool| {
        harness.fake("GET", "/users/42", Response::json(200, &json!({ "active": active })))
    };
    let passes = |request| judge(&harness, request).is_ok();
    assert!(passes(joe(&harness, json!({}))));
    set_active(false);
    harness.advance(Duration::from_secs(59));
    assert!(passes(joe(&harness, json!({}))));
    harness.advance(Duration::from_secs(1));
    assert!(!passes(joe(&harness, json!({}))));

    set_active(true);
    assert!(passes(joe(&harness, json!({}))));
    set_active(false);
    assert!(!passes(joe(&harness, json!({})).header("Authtoken-Refresh-Cache", "true")));
}

#[test]
fn auth_fails_closed_when_a_look_up_does() {
    let lent = json!({ "type": "module", "extra_permissions": ["SYS#a-1#/a*#[GET]"] });
    for (target, response, claims, status, start) in [
        (
            "/users/42",
            Response::new(500),
            json!({}),
            503,
            "Unable to look up the user: the look-up got status 500",
        ),
        (
            "/users/42",
            Response::json(200, &json!({})),
            json!({}),
            401,
            "Invalid token: user with id 42 is not active",
        ),
        (
            "/perms/users/*",
            Response::new(404),
            json!({}),
            400,
            "Unable to retrieve permissions for user with id '42': User does not exist: 42",
        ),
        ("/perms/permissions?*", Response::new(404), lent, 503, "Unable to expand permissions"),
        ("/unused", Response::new(200), json!({ "sub": null }), 500, "Invalid token"),
    ] {
        let harness = auth();
        harness.fake("GET", target, response);
        let refusal = judge(&harness, joe(&harness, claims).requires(["a.get"])).unwrap_err();
        assert!(refusal.0 == status && refusal.1.starts_with(start), "{refusal:?}");
    }
}

#[test]
fn auth_asks_for_sets_literally_and_accepts_only_those_it_asked_for() {
    let harness = auth();
    let sets = json!({
        "permissions": [
            { "permissionName": "a*\"", "subPermissions": ["b"] },
            { "permissionName": "all", "subPermissions": ["admin"] },
        ],
    });
    harness.fake("GET", "/perms/permissions?*", Response::json(200, &sets));
    let request =
        joe(&harness, json!({ "type": "dummy", "dummy": true, "extra_permissions": ["a*\""] }))
            .desires(["b", "admin"]);
    let [_, outcome] = harness.run_hooks([Hook::Authenticate, Hook::Authorize], request).unwrap();
    let asked = percent_encoding::percent_decode_str(&outcome.calls[0].target).decode_utf8_lossy();
    assert_eq!(
        asked,
        r#"/perms/permissions?expanded=true&limit=20&query=(permissionName=="a\*\"")"#
    );
    assert!(matches!(outcome.decision, Decision::Grant(approval) if approval.permissions == ["b"]));
}

#[test]
fn auth_mints_tokens_that_keep_a_custom_callers_own_permissions_but_not_module_permissions() {
    let harness = auth();
    let machine = Identity {
        permissions: vec!["own".into()],
        ..Identity::new(CallerKind::External, "sorter", "lib")
    };
    let first = harness
        .run(Hook::Authorize, Request::get("/").caller(machine).lends("a-1", ["lent"]))
        .unwrap()
        .decision;
    let Decision::Grant(first) = first else { panic!("{first:?}") };
    let held =
        |token: &str| judge(&harness, Request::get("/").token(token).desires(["*"])).unwrap();
    assert_eq!(held(first.token.as_ref().unwrap()).permissions, ["own"]);

    let second = held(&first.module_tokens[0].1);
    assert_eq!(second.permissions, ["lent", "own"]);
    let cleaned = second.token.unwrap();
    assert_eq!(held(&cleaned).permissions, ["own"]);
    assert_eq!(harness.claims(&cleaned).unwrap()["exp"], harness.now().as_secs() + 600);
}

#[test]
fn auth_never_lets_a_custom_users_tokens_outlive_their_credential() {
    let harness = auth();
    let expires = harness.now().as_secs() + 30;
    let user = Identity {
        user_id: Some("42".into()),
        expires: Some(expires),
        ..Identity::new(CallerKind::User, "joe", "lib")
    };
    let first = harness.run(Hook::Authorize, Request::get("/").caller(user)).unwrap().decision;
    let Decision::Grant(first) = first else { panic!("{first:?}") };
    let nested = Request::get("/").token(&first.token.unwrap()).lends("a-1", ["lent"]);
    let lent = &judge(&harness, nested).unwrap().module_tokens[0].1;
    assert_eq!(harness.claims(lent).unwrap()["exp"], expires);
}

#[test]
fn tenant_takes_the_longest_whole_prefix_and_then_the_host() {
    let component = Component::from_bytes(oribi_bundled::TENANT).unwrap();
    let config = json!({
        "hosts": { "lib.example.org": "host", "lib.example.org:8443": "port", "[::1]": "six" },
        "prefixes": { "/a": "short", "/a/b": "long" },
    });
    let harness = component.setup().config(config).start().unwrap();
    for (host, path, expected) in [
        ("lib.example.org", "/a/b/c", Some(("long", Some("/a/b")))),
        ("other", "/a/bc", Some(("short", Some("/a")))),
        ("other", "/a", Some(("short", Some("/a")))),
        ("Lib.Example.org.:80", "/ab", Some(("host", None))),
        ("lib.example.org:8443", "/", Some(("port", None))),
        ("[::1]", "/", Some(("six", None))),
        ("evil.lib.example.org", "/ab", None),
    ] {
        let named = |(tenant, prefix): (&str, Option<&str>)| Decision::Tenant {
            tenant: tenant.into(),
            strip_prefix: prefix.map(Into::into),
        };
        assert_eq!(
            harness.run(Hook::Identify, Request::get(path).header("host", host)).unwrap().decision,
            expected.map_or(Decision::Proceed, named)
        );
    }
    for bad in [
        json!({ "prefixes": { "a": "t" } }),
        json!({ "prefixes": { "/_": "t" } }),
        json!({ "hosts": { "UPPER": "t" } }),
        json!({ "host": {} }),
    ] {
        assert!(component.setup().config(bad.clone()).start().is_err(), "{bad}");
    }
}

#[test]
fn log_writes_one_line_whatever_the_request_held() {
    let harness = Component::from_bytes(oribi_bundled::LOG)
        .unwrap()
        .setup()
        .config(json!({ "query": true }))
        .start()
        .unwrap();
    let caller = Identity::new(CallerKind::User, "a\n\"b\u{7f}", "test");
    let request = Request::get(&format!("/{}?q=1", "ü".repeat(30_000)))
        .caller(caller)
        .answered_with(Response::new(404).body("gone"));
    let line: Value =
        serde_json::from_str(&harness.run(Hook::Log, request).unwrap().access_line.unwrap())
            .unwrap();
    let known = json!({
        "time": "2026-01-01T00:00:00.000Z",
        "user": "a\n\"b\u{7f}",
        "query": "q=1",
        "status": 404,
        "bytes": 4,
    });
    assert_eq!(with(line.clone(), known), line);
}
