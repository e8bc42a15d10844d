//! `oribi-auth` serving mod-authtoken's routes.

use std::process::Command;

use crate::{
    auth::security_model::{access, library},
    support::*,
};

/// Calls a route as mod-login does: with a module token that holds the whole permission set.
fn as_login(gateway: &Gateway, path: &str, body: Value) -> Message {
    let module_claims = json!({
        "type": "module",
        "sub": "UNDEFINED_USER__1",
        "tenant": "lib",
        "extra_permissions": ["auth.sign-and-refresh-token.all"],
    });
    gateway.request("POST", path).tenant("lib").token(&sign(module_claims)).json(body).send()
}

fn log_in(gateway: &Gateway, user: &str) -> Value {
    as_login(
        gateway,
        "/token/sign",
        json!({ "payload": { "sub": user, "user_id": format!("{user}-id") } }),
    )
    .is(201, "")
    .json()
}

fn refresh(gateway: &Gateway, pair: &Value) -> Message {
    as_login(gateway, "/token/refresh", json!({ "refreshToken": pair["refreshToken"] }))
}

fn text(value: &Value) -> &str {
    value.as_str().unwrap()
}

#[test]
fn a_login_module_gets_tokens_with_the_tenants_lifetimes() {
    let gateway = library(json!({ "accessTokenSeconds": 100, "legacyTokens": false })).gateway;
    let pair = log_in(&gateway, "joe");
    let claims = claims(text(&pair["accessToken"]));
    let issued = claims["iat"].as_u64().unwrap();
    assert_eq!(claims, with(access("joe"), json!({ "iat": issued, "exp": issued + 100 })));
    let stated = |name: &str| {
        text(&pair[name]).parse::<chrono::DateTime<chrono::Utc>>().unwrap().timestamp() as u64
    };
    assert_eq!((stated("accessTokenExpiration"), &pair["tenantId"]), (issued + 100, &json!("lib")));
    assert!(stated("refreshTokenExpiration").abs_diff(issued + 604_800) <= 1);
    gateway.get("/motd").token(text(&pair["accessToken"])).send().is(200, "hello");
    gateway.get("/date").token(text(&pair["refreshToken"])).send().is(401, "Invalid token");

    let link = as_login(
        &gateway,
        "/token/sign",
        json!({
            "payload": { "sub": "reset", "dummy": true, "extra_permissions": ["db.motd.read"] },
        }),
    );
    gateway.get("/db/motd").token(text(&link.is(201, "").json()["token"])).send().is(200, "hello");
    as_login(&gateway, "/token/sign", json!({ "payload": { "sub": "joe" } })).is(400, "user_id");

    let legacy = || {
        as_login(&gateway, "/token", json!({ "payload": { "sub": "joe", "user_id": "joe-id" } }))
    };
    legacy().is(404, "Legacy tokens are off");
    gateway.enable_filter("lib", "oribi-auth", json!({ "config": {} }));
    let lasting = crate::support::claims(text(&legacy().is(201, "").json()["token"]));
    assert_eq!([&lasting["type"], &lasting["exp"]], [&json!("legacy-access"), &Value::Null]);
}

#[test]
fn a_user_cannot_mint_tokens_even_if_given_the_permission() {
    let backend = Backend::new(|_| {
        respond(200, &[], json!({ "active": true, "permissionNames": ["auth.token.sign.post"] }))
    });
    let gateway = Gateway::in_front_of(&backend, &[]);
    gateway.enable_filter("lib", "oribi-auth", json!({}));
    let request = gateway
        .request("POST", "/token/sign")
        .tenant("lib")
        .json(json!({ "payload": { "sub": "admin", "user_id": "1" } }));
    for request in [request.clone(), request.token(&sign(access("joe")))] {
        request
            .send()
            .is(401, "Missing required module-level permissions for endpoint '/token/sign'");
    }
}

#[test]
fn rotation_is_durable_and_reuse_revokes_only_that_users_tokens() {
    let mut gateway = library(json!({})).gateway;
    let (first, other_device, anns) =
        (log_in(&gateway, "joe"), log_in(&gateway, "joe"), log_in(&gateway, "ann"));
    let second = refresh(&gateway, &first).is(201, "").json();
    gateway.crash_and_restart();
    let third = refresh(&gateway, &second).is(201, "").json();
    for revoked in [&first, &third, &other_device] {
        refresh(&gateway, revoked).is(401, "Invalid token");
    }
    refresh(&gateway, &anns).is(201, "");
    refresh(&gateway, &log_in(&gateway, "joe")).is(201, "");
}

#[test]
fn of_fifty_racing_refreshes_one_wins_and_the_reuse_revokes_the_winners_token() {
    let gateway = library(json!({})).gateway;
    let pair = log_in(&gateway, "joe");
    let answers = std::thread::scope(|scope| {
        [(); 50]
            .map(|()| scope.spawn(|| refresh(&gateway, &pair)))
            .map(|racer| racer.join().unwrap())
    });
    let (won, lost): (Vec<_>, Vec<_>) =
        answers.into_iter().partition(|answer| answer.status == 201);
    assert!(
        won.len() == 1 && lost.iter().all(|answer| answer.matches(401, "Invalid token")),
        "{won:?} {lost:?}"
    );
    refresh(&gateway, &won[0].json()).is(401, "Invalid token");
}

#[test]
fn a_refresh_needs_a_refresh_token_of_an_active_user_of_this_tenant() {
    let gateway = library(json!({})).gateway;
    let pair = log_in(&gateway, "joe");
    refresh(&gateway, &json!({ "refreshToken": pair["accessToken"] })).is(401, "Invalid token");
    refresh(&gateway, &log_in(&gateway, "left")).is(401, "is not active");

    gateway.add_tenant("other");
    gateway.install("other", "invoke=false", &["accounts", "oribi-auth"]).is(200, "");
    let elsewhere = gateway
        .request("POST", "/token/refresh")
        .token(&token_holding("other", &["auth.token.refresh.post"]));
    elsewhere.json(json!({ "refreshToken": pair["refreshToken"] })).send().is(401, "Invalid token");
    refresh(&gateway, &pair).is(201, "");
}

#[test]
fn logging_out_ends_one_session_or_all() {
    let gateway = library(json!({})).gateway;
    let [one, two, three] = [(); 3].map(|()| log_in(&gateway, "joe"));
    let post = |path| gateway.request("POST", path).tenant("lib");
    post("/token/invalidate")
        .json(json!({ "refreshToken": one["refreshToken"] }))
        .send()
        .is(204, "");
    refresh(&gateway, &two).is(201, "");
    post("/token/invalidate-all").send().is(401, "Invalid token");
    post("/token/invalidate-all").token(text(&two["accessToken"])).send().is(204, "");
    refresh(&gateway, &three).is(401, "Invalid token");
    refresh(&gateway, &one).is(401, "Invalid token");
}

#[test]
fn the_signing_key_rotates_with_nobody_logged_out() {
    let mut gateway = library(json!({})).gateway;
    let old = log_in(&gateway, "joe");
    gateway.restart_with(&["--signing-key=new", &format!("--former-signing-key={SIGNING_KEY}")]);
    gateway.get("/date").token(text(&old["accessToken"])).send().is(200, "");
    let new = refresh(&gateway, &old).is(201, "").json();

    gateway.restart_with(&["--signing-key=new"]);
    gateway.get("/date").token(text(&new["accessToken"])).send().is(200, "");
    gateway.get("/date").token(text(&old["accessToken"])).send().is(401, "Invalid token");
}

#[test]
#[ignore = "needs the jwcrypto that scripts/test installs"]
fn an_independent_library_reads_our_tokens_and_we_read_its() {
    let mut gateway = library(json!({})).gateway;
    for secret in ["short", "a secret of more than thirty-two bytes, cut there"] {
        gateway.restart_with(&[
            &format!("--signing-key={secret}"),
            &format!("--former-signing-key={SIGNING_KEY}"),
        ]);
        let peer = |action: &str, text: &str| {
            let output = Command::new("python3")
                .arg(repository().join("tests/clients/jose_peer.py"))
                .args([secret, action, text])
                .output()
                .unwrap();
            assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
            String::from_utf8(output.stdout).unwrap().trim().to_owned()
        };
        let pair = log_in(&gateway, "joe");
        let [access, sealed] =
            ["accessToken", "refreshToken"].map(|name| peer("open", text(&pair[name])));
        assert!(
            sealed.contains(r#""type":"refresh""#) && sealed.contains(r#""prn":"refresh""#),
            "{sealed}"
        );
        gateway.get("/motd").token(&peer("sign", &access)).send().is(200, "hello");
        refresh(&gateway, &json!({ "refreshToken": peer("seal", &sealed) })).is(201, "");
    }
}
