//! Every token that the gateway makes expires or can be revoked.

use std::{
    sync::atomic::{AtomicBool, Ordering::SeqCst},
    thread,
    time::Duration,
};

use crate::support::*;

const WEEK: u64 = 7 * 24 * 3600;
const ID: &str = "0a1b2c3d-0000-4000-8000-00000000abcd";

/// The tenant `lib` with the user `joe`, and `/notes`, whose handler has a module permission.
fn library() -> (Gateway, Backend, String) {
    let (gateway, backend) = (Gateway::start(), Backend::saying("a note"));
    gateway.add_secured_tenant("lib");
    let notes = with(handler("GET", "/notes"), json!({ "modulePermissions": ["users.item.get"] }));
    gateway.add_module("lib", module("notes-1", json!([notes])), &backend);
    let joe = gateway.add_user("lib", "joe", &[]);
    (gateway, backend, joe)
}

fn post(gateway: &Gateway, path: &str) -> RequestBuilder {
    gateway.request("POST", path).tenant("lib")
}

/// A token that never expires, one that does, and what a module gets for each.
fn all_kinds_of_token(gateway: &Gateway, backend: &Backend, password: &str) -> Vec<String> {
    let login = |path| {
        post(gateway, path)
            .json(json!({ "username": "joe", "password": password }))
            .send()
            .is(201, "")
            .json()
    };
    let own = [
        login("/authn/login")["okapiToken"].clone(),
        login("/authn/login-with-expiry?cookies=false")["accessToken"].clone(),
    ];
    let with_the_modules = |token: Value| {
        gateway.get("/notes").token(token.as_str().unwrap()).send().is(200, "");
        [token.as_str().unwrap().into(), backend.only().header("x-okapi-token").unwrap().into()]
    };
    own.into_iter().flat_map(with_the_modules).collect()
}

#[test]
fn logging_out_everywhere_and_a_new_password_end_all_of_a_users_tokens() {
    let (gateway, backend, joe) = library();
    gateway.add_user("lib", "ann", &[]);
    let anns = gateway.log_in("lib", "ann");
    let log_out =
        |token: &str| drop(post(&gateway, "/authn/logout-all").token(token).send().is(204, ""));
    let change = json!({ "username": "joe", "password": PASSWORD, "newPassword": PASSWORD });
    let change =
        |_: &str| drop(post(&gateway, "/authn/update").json(change.clone()).send().is(204, ""));
    let reset = |_: &str| {
        gateway
            .manage("lib", "DELETE", &format!("/authn/credentials?userId={joe}"), Value::Null)
            .is(204, "");
        gateway
            .manage(
                "lib",
                "POST",
                "/authn/credentials",
                json!({ "userId": joe, "password": PASSWORD }),
            )
            .is(201, "");
    };
    for end in [&log_out as &dyn Fn(&str), &log_out, &change, &reset] {
        let tokens = all_kinds_of_token(&gateway, &backend, PASSWORD);
        let session = cookies_of(&gateway.try_login("lib", "joe", PASSWORD));
        let refresh_cookie = session.split("; ").nth(1).unwrap();
        tokens.iter().for_each(|token| {
            drop(gateway.get("/bl-users/_self").token(token).send().is(200, "joe"))
        });
        end(&tokens[0]);
        tokens.iter().for_each(|token| {
            drop(gateway.get("/bl-users/_self").token(token).send().is(401, "Invalid token"))
        });
        post(&gateway, "/authn/refresh")
            .header("cookie", refresh_cookie)
            .send()
            .is(422, "not valid");
    }
    gateway.get("/notes").token(&anns).send().is(200, "");
    post(&gateway, "/token/invalidate-all")
        .json(json!({ "userId": joe }))
        .send()
        .is(401, "Invalid token");
}

#[test]
fn the_tokens_of_modules_timers_and_installs_expire_after_their_setting() {
    let (gateway, backend, _) = library();
    let lasts = |token: &str, life: u64| {
        let left = claims(token)["exp"].as_u64().unwrap() - now();
        assert!((life * 98 / 100..=life).contains(&left), "{left} of {life}");
    };
    let tokens = all_kinds_of_token(&gateway, &backend, PASSWORD);
    [&tokens[1], &tokens[3]].into_iter().for_each(|token| lasts(token, WEEK));

    gateway.enable_filter("lib", "oribi-auth", json!({ "config": { "moduleTokenSeconds": 3600 } }));
    gateway.get("/notes").token(&token_holding("lib", &[])).send().is(200, "");
    lasts(backend.only().header("x-okapi-token").unwrap(), 3600);
    let timer = with(handler("POST", "/tick"), json!({ "unit": "millisecond", "delay": "50" }));
    let job =
        json!({ "id": "job-1", "provides": [system_interface("_timer", "1.0", json!([timer]))] });
    gateway.add_module("lib", with_tenant_calls(job), &backend);
    let mut calls = Vec::new();
    eventually(|| {
        calls.extend(backend.take());
        calls.get(1).map(drop)
    });
    calls.iter().for_each(|call| lasts(call.header("x-okapi-token").unwrap(), 3600));
}

#[test]
fn a_page_can_keep_a_session_in_memory_but_cannot_read_one_from_cookies() {
    let (gateway, ..) = library();
    let login = json!({ "username": "joe", "password": PASSWORD });
    let first =
        post(&gateway, "/authn/login-with-expiry?cookies=false").json(login).send().is(201, "");
    assert!(first.all("set-cookie").is_empty());
    let send = |path: &str, tokens: &Value| {
        post(&gateway, &format!("/authn/{path}?cookies=false"))
            .json(json!({ "refreshToken": tokens["refreshToken"] }))
            .send()
    };
    let second = send("refresh", &first.json()).is(201, "accessTokenExpiration").json();
    gateway.get("/notes").token(second["accessToken"].as_str().unwrap()).send().is(200, "");
    send("logout", &second).is(204, "");
    send("refresh", &second).is(422, "not valid");

    let cookies = cookies_of(&gateway.try_login("lib", "joe", PASSWORD));
    post(&gateway, "/authn/refresh?cookies=false")
        .header("cookie", &cookies)
        .json(json!({}))
        .send()
        .is(400, "Bad JSON");
}

#[test]
fn a_user_who_has_expired_is_inactive() {
    let (gateway, _, joe) = library();
    for past in ["2020-01-01T00:00:00Z", "2020-01-01T00:00:00.000+0000", "2020-01-01"] {
        gateway.edit_user(
            "lib",
            &joe,
            json!({ "active": true, "expirationDate": "2999-01-01T00:00:00.000+00:00" }),
        );
        let (token, login) =
            (gateway.log_in("lib", "joe"), gateway.try_login("lib", "joe", PASSWORD));
        gateway.edit_user("lib", &joe, json!({ "active": true, "expirationDate": past }));
        gateway.try_login("lib", "joe", PASSWORD).is(422, "account blocked");
        let cookies = cookies_of(&login);
        post(&gateway, "/authn/refresh")
            .header("cookie", cookies.split("; ").nth(1).unwrap())
            .send()
            .is(422, "not valid");
        gateway.get("/notes").token(&token).send().is(401, "is not active");
    }
    let user = json!({ "username": "joe", "active": true, "expirationDate": "01/02/2030" });
    gateway
        .manage("lib", "PUT", &format!("/users/{joe}"), user)
        .is(422, "expirationDate: must be a time");
}

/// Makes the module deactivate every user on a `PUT`, which it answers after `delay`.
fn deactivate_on_put(users: &ModuleUsers, delay: Duration) -> RequestBuilder {
    let is_active = AtomicBool::new(true);
    users.answer(move |request| {
        if request.method == "PUT" {
            is_active.store(false, SeqCst);
            thread::sleep(delay);
        }
        (!is_active.load(SeqCst)).then(|| respond(200, &[], json!({ "active": false })))
    });
    users
        .gateway
        .request("PUT", &format!("/users/{ID}"))
        .tenant("lib")
        .json(json!({ "active": false }))
}

#[test]
fn a_write_that_gets_no_answer_drops_the_cached_user() {
    let users = ModuleUsers::start(&["--upstream-timeout=1"]);
    users.notes_for(ID).send().is(200, "");
    deactivate_on_put(&users, Duration::from_secs(4)).send().is(504, "no answer within 1 s");
    users.notes_for(ID).send().is(401, "is not active");
}

#[test]
fn a_uuid_has_one_entry_in_any_case_and_other_ids_keep_theirs() {
    let users = ModuleUsers::start(&[]);
    users.answer(|request| (request.path() == "/users/JOE").then(|| respond(404, &[], "")));
    users.notes_for("joe").send().is(200, "");
    users.notes_for("JOE").send().is(401, "does not exist");

    let spellings = [ID.to_uppercase(), ID.into()];
    spellings.iter().for_each(|id| drop(users.notes_for(id).send().is(200, "")));
    deactivate_on_put(&users, Duration::ZERO).send().is(200, "");
    spellings.iter().for_each(|id| drop(users.notes_for(id).send().is(401, "is not active")));
}

#[test]
fn the_tokens_of_a_deleted_user_of_another_login_module_do_not_pass_to_one_of_the_same_name() {
    let gateway = Gateway::start();
    gateway.add_secured_tenant("lib");
    let minting = json!({ "modulePermissions": ["auth.token.post"] });
    let login = module("saml-1", json!([with(handler("POST", "/saml/callback"), minting)]));
    gateway.add_module("lib", login, &Backend::saying(""));
    let id = "11111111-1111-4111-8111-111111111111";
    let user = json!({ "id": id, "username": "ann", "active": true });
    gateway.add_account("lib", user.clone(), &["users.all"]);
    let claims = json!({ "sub": "ann", "user_id": id, "tenant": "lib", "iat": now() });
    let request = gateway.get("/users").token(&sign(claims));
    request.send().is(200, "");
    gateway.manage("lib", "DELETE", &format!("/users/{id}"), Value::Null).is(204, "");
    gateway.add_account("lib", user, &["users.all"]);
    request.send().is(401, "Invalid token");
}
