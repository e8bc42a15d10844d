//! A look-up that fails is 503, and is not remembered. Clients end the session on a 401.

use crate::support::*;

fn token_route(gateway: &Gateway, path: &str, body: Value) -> Message {
    let minter = token_holding("lib", &["auth.token.sign.post", "auth.token.refresh.post"]);
    gateway.request("POST", path).tenant("lib").token(&minter).json(body).send()
}

#[test]
fn a_failed_look_up_is_not_blamed_on_the_caller() {
    let users = ModuleUsers::start(&[]);
    let failures =
        [respond(500, &[], ""), respond(429, &[], ""), respond(200, &[], "<html>"), Vec::new()];
    for (number, failure) in failures.into_iter().enumerate() {
        for (path, cause) in [
            ("/users/", "Unable to look up the user"),
            ("/perms/users/", "Unable to retrieve permissions"),
        ] {
            let (failure, request) =
                (failure.clone(), users.notes_for(&format!("{number}-{}", path.len())));
            users.answer(move |request| request.path().starts_with(path).then(|| failure.clone()));
            request.send().is(503, cause);
            users.answer(|_| None);
            request.send().is(200, "");
        }
    }
}

#[test]
fn a_renewal_that_meets_an_outage_can_be_tried_again() {
    let users = ModuleUsers::start(&[]);
    let payload = json!({ "payload": { "sub": "joe", "user_id": "1" } });
    let pair = token_route(&users.gateway, "/token/sign", payload).is(201, "").json();
    let renew = || {
        token_route(
            &users.gateway,
            "/token/refresh",
            json!({ "refreshToken": pair["refreshToken"] }),
        )
    };
    users.answer(|_| Some(respond(500, &[], "")));
    renew().is(503, "Unable to look up the user");
    users.answer(|_| None);
    renew().is(201, "");
}

#[test]
fn a_module_with_no_instance_is_an_outage_and_not_an_unknown_user_or_an_empty_set() {
    let users = ModuleUsers::start(&[]);
    let by_set = users.gateway.get("/notes").token(&token_holding("lib", &["notes.all"]));
    users.gateway.admin("DELETE", "/_/discovery/modules/people-1.0.0", Value::Null).is(204, "");
    users.notes_for("1").send().is(503, "Unable to look up the user");
    by_set.send().is(503, "Unable to expand permissions");

    let sets = json!({ "permissions": [{ "permissionName": "notes.all", "subPermissions": ["notes.get"] }] });
    users.answer(move |request| {
        (request.path() == "/perms/permissions").then(|| respond(200, &[], &sets))
    });
    users.gateway.add_instance("people-1.0.0", &users.backend.url());
    by_set.send().is(200, "");
}

#[test]
#[ignore = "needs PostgreSQL"]
fn with_the_database_down_no_session_is_blamed_or_lost() {
    let mut postgres = Postgres::start();
    let gateway = postgres.node();
    gateway.add_secured_tenant("lib");
    let [cached, uncached] = ["joe", "ann"].map(|name| {
        gateway.add_user("lib", name, &[]);
        cookies_of(&gateway.try_login("lib", name, PASSWORD))
    });
    gateway.get("/bl-users/_self").header("cookie", &cached).send().is(200, "joe");
    let post = |path: &str, cookies: &str| {
        gateway.request("POST", path).tenant("lib").header("cookie", cookies).send()
    };

    postgres.stop();
    std::thread::scope(|scope| {
        for path in ["/authn/refresh", "/authn/logout", "/authn/logout-all"] {
            for cookies in [&cached, &uncached] {
                scope.spawn(move || {
                    let answer = post(path, cookies);
                    let causes = ["the store", "auth filter answered 503"];
                    assert!(
                        causes.iter().any(|cause| answer.matches(503, cause)),
                        "{}",
                        answer.text()
                    );
                });
            }
        }
    });
    postgres.resume();
    eventually(|| Some(post("/authn/refresh", &cached)).filter(|answer| answer.status != 503))
        .is(201, "");
}
