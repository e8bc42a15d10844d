//! Login through `oribi-directory`, and `oribi bootstrap`.

use std::{io::Write, process::Stdio, thread};

use crate::support::*;

const WRONG: &str = "wrong.username.or.wrong.password.or.account.blocked";

/// The tenant `lib`, where joe may see the message of the day. Returns joe's id too.
fn library(flags: &[&str]) -> (Gateway, Backend, String) {
    let (gateway, motd) = (Gateway::with(flags), Backend::saying("hello"));
    gateway.add_secured_tenant("lib");
    let sets = json!({ "permissionSets": [{ "permissionName": "motd.show" }] });
    let descriptor = module("motd-1.0.0", json!([guarded_by("GET", "/motd", "motd.show")]));
    gateway.add_module("lib", with(descriptor, sets), &motd);
    let joe = gateway.add_user("lib", "joe", &["motd.show", "users-bl.all"]);
    (gateway, motd, joe)
}

fn post(gateway: &Gateway, path: &str, cookies: &str) -> Message {
    gateway.request("POST", path).tenant("lib").header("cookie", cookies).send()
}

#[test]
fn login_flow() {
    let (mut gateway, motd, joe) = library(&[]);
    gateway.crash_and_restart();
    let body = json!({ "username": "joe", "password": PASSWORD });
    let login = gateway
        .request("POST", "/authn/login")
        .tenant("lib")
        .token("")
        .json(body)
        .send()
        .is(201, "");
    let token = login.header("x-okapi-token").unwrap();
    assert_eq!(login.json(), json!({ "okapiToken": token }));
    let said = claims(token);
    assert_eq!([&said["sub"], &said["user_id"], &said["tenant"]], ["joe", &joe, "lib"]);
    assert!(said.get("extra_permissions").is_none(), "the login's own permissions stay with it");
    gateway.get("/motd").token(token).send().is(200, "hello");
    assert_eq!(motd.only().header("x-okapi-user-id"), Some(&*joe));
    gateway.get("/users").token(token).send().is(403, "users.collection.get");

    gateway.enable_filter("lib", "oribi-auth", json!({ "config": { "legacyTokens": false } }));
    let body = json!({ "userId": joe, "password": PASSWORD });
    gateway
        .request("POST", "/authn/login")
        .tenant("lib")
        .json(body)
        .send()
        .is(404, "legacy tokens off");
}

#[test]
fn cookies_are_set_renewed_and_cleared() {
    let (gateway, ..) = library(&["--url=https://folio.example/okapi"]);
    let login = gateway.try_login("lib", "JOE", PASSWORD).is(201, "refreshTokenExpiration");
    for (cookie, path) in
        login.all("set-cookie").into_iter().zip(["Path=/okapi/", "Path=/okapi/authn"])
    {
        let attributes: Vec<_> = cookie.split("; ").collect();
        assert!(
            [path, "Secure", "HttpOnly", "SameSite=Lax"].iter().all(|one| attributes.contains(one)),
            "{cookie}"
        );
        assert!(cookie.contains("Max-Age=") && !cookie.contains("Domain"));
    }
    let first = cookies_of(&login);
    gateway.get("/motd").header("cookie", &first).send().is(200, "");
    let second =
        cookies_of(&post(&gateway, "/authn/refresh", &first).is(201, "accessTokenExpiration"));
    let logout = post(&gateway, "/authn/logout", &second).is(204, "");
    assert_eq!(cookies_of(&logout), "folioAccessToken=; folioRefreshToken=");
    assert!(logout.all("set-cookie")[1].contains("Path=/okapi/authn; Max-Age=0"));
    post(&gateway, "/authn/refresh", &second).is(422, "token.refresh.unprocessable");
    post(&gateway, "/authn/refresh", "other=1").is(400, "token.parse.failure");
    post(&gateway, "/authn/refresh", "folioRefreshToken=a; folioRefreshToken=b")
        .is(400, "token.parse.failure");
    post(&gateway, "/authn/logout", "other=1").is(422, "token.logout.unprocessable");

    for path in ["/authn/logout-all", "/authn/logout"] {
        let elsewhere = cookies_of(&gateway.try_login("lib", "joe", PASSWORD));
        gateway.request("POST", path).tenant("lib").send().is(422, "token.logout.unprocessable");
        gateway
            .request("POST", path)
            .tenant("lib")
            .token(&gateway.log_in("lib", "joe"))
            .send()
            .is(204, "");
        // The other browser still sends its cookies, and they must not keep it from logging in.
        gateway.get("/motd").header("cookie", &elsewhere).send().is(401, "Invalid token");
        post(&gateway, "/authn/refresh", &elsewhere).is(422, "The refresh token is not valid");
        post(&gateway, "/authn/logout", &elsewhere).is(204, "");
        let login =
            gateway.request("POST", "/authn/login-with-expiry").header("cookie", &elsewhere);
        login.json(json!({ "username": "joe", "password": PASSWORD })).send().is(201, "");
    }
}

#[test]
fn unknown_wrong_and_blocked_look_the_same() {
    let (gateway, _, joe) = library(&[]);
    gateway.add_account("lib", json!({ "username": "passwordless", "active": true }), &[]);
    let wrong = gateway.try_login("lib", "joe", "a guess").is(422, WRONG).text();
    // No name is read as a pattern or as CQL.
    for name in ["nobody", "passwordless", "jo*", "j?e", "joe\" or username==\"joe", "\0"] {
        assert_eq!(gateway.try_login("lib", name, PASSWORD).is(422, WRONG).text(), wrong, "{name}");
    }
    let token = gateway.log_in("lib", "joe");
    gateway.get("/bl-users/by-username/jo*").token(&token).send().is(404, "User not found");
    gateway.edit_user("lib", &joe, json!({ "active": false }));
    assert_eq!(gateway.try_login("lib", "joe", PASSWORD).is(422, WRONG).text(), wrong);
    gateway.get("/motd").token(&token).send().is(401, "is not active");
}

#[test]
fn any_name_logs_in_as_written() {
    let (gateway, ..) = library(&[]);
    for name in ["Jörg ÿ?>", "*", "a\"b\\"] {
        gateway.add_user("lib", name, &["motd.show"]);
        let token = gateway.log_in("lib", name);
        assert_eq!(claims(&token)["sub"], name);
        // With no tenant header, the gateway itself must decode the token.
        gateway.request("GET", "/motd").token(&token).send().is(200, "");
    }
}

#[test]
fn the_fifth_wrong_password_in_a_row_locks_the_account() {
    let (mut gateway, _, joe) = library(&[]);
    let guess = |gateway: &Gateway, times| {
        (0..times).for_each(|_| drop(gateway.try_login("lib", "joe", "a guess").is(422, WRONG)));
    };
    guess(&gateway, 4);
    let token = gateway.log_in("lib", "joe");
    guess(&gateway, 4);
    gateway.get("/motd").token(&token).send().is(200, "");
    let change = json!({ "username": "joe", "password": "a guess", "newPassword": "mine" });
    gateway
        .request("POST", "/authn/update")
        .tenant("lib")
        .json(change)
        .send()
        .is(401, "Invalid credentials");
    gateway.get("/motd").token(&token).send().is(401, "is not active");
    gateway.try_login("lib", "joe", PASSWORD).is(422, WRONG);

    gateway.edit_user("lib", &joe, json!({ "active": true }));
    for flag in ["--login-fail-attempts=0", "--login-fail-timeout=0"] {
        gateway.restart_with(&[flag]);
        guess(&gateway, 6);
        gateway.log_in("lib", "joe");
    }
}

#[test]
fn passwords_are_checked_changed_and_never_shown() {
    let (gateway, _, joe) = library(&["--log-level=debug"]);
    let set = |body| gateway.manage("lib", "POST", "/authn/credentials", body);
    set(json!({ "userId": joe, "password": "another" })).is(422, "already exists");
    let target = format!("/authn/credentials?userId={joe}");
    gateway.manage("lib", "DELETE", &target, Value::Null).is(204, "");
    gateway.manage("lib", "DELETE", &target, Value::Null).is(404, "No credentials for this user");
    for password in [json!(""), json!(" "), json!("x".repeat(1025)), Value::Null] {
        set(json!({ "userId": joe, "password": password })).is(422, "must not be empty");
    }
    assert!(
        !set(json!({ "userId": joe, "password": 31337 }))
            .is(400, "wrong type")
            .text()
            .contains("31337")
    );
    assert!(set(json!({ "username": "joe", "password": "the first" })).is(201, "").body.is_empty());
    let change = json!({ "username": "joe", "password": "the first", "newPassword": PASSWORD });
    gateway.request("POST", "/authn/update").tenant("lib").json(change).send().is(204, "");
    gateway.try_login("lib", "joe", "the first").is(422, WRONG);

    let login = |body| {
        gateway.request("POST", "/bl-users/login-with-expiry").tenant("lib").json(body).send()
    };
    login(json!({ "password": "x" })).is(400, "You must provide a username or userId");
    login(json!({ "username": "joe" })).is(400, "You must provide a password");
    login(json!({ "username": "x".repeat(1 << 20) })).is(413, "limit");
    let seen = login(json!({ "username": "joe", "password": PASSWORD })).is(201, "").text()
        + &gateway.stderr();
    assert!(
        ["argon2", "salt", "hash", PASSWORD].iter().all(|secret| !seen.contains(secret)),
        "{seen}"
    );
    let stored = gateway.stored_passwords("lib") + &gateway.store_files();
    assert!(stored.contains("$argon2id$") && !stored.contains(PASSWORD));
}

#[test]
fn a_folio_hash_is_accepted_and_replaced() {
    let gateway = Gateway::start();
    gateway.add_secured_tenant("lib");
    let id = gateway.add_account("lib", json!({ "username": "ann", "active": true }), &[]);
    let import = |hash: &str| {
        let body = json!({ "userId": id, "hash": hash, "salt": "0A".repeat(20) });
        gateway.manage("lib", "POST", "/authn/credentials", body)
    };
    import("ABC").is(422, "40 hexadecimal digits");
    // From Python's hashlib.pbkdf2_hmac, with SHA-1 and 1,000 rounds.
    import("6B2ADDC6DECD2F2182F782044C938B27D2E0D566").is(201, "");
    let has_argon2 = || gateway.stored_passwords("lib").contains("$argon2id$");
    gateway.try_login("lib", "ann", "password").is(422, WRONG);
    assert!(!has_argon2());
    thread::scope(|scope| {
        for _ in 0..3 {
            scope.spawn(|| gateway.try_login("lib", "ann", "pässword").is(201, ""));
        }
    });
    assert!(has_argon2());
    gateway.try_login("lib", "ann", "pässword").is(201, "");
}

fn bootstrap(gateway: &Gateway, arguments: &[&str], input: &str) -> Result<(), String> {
    let mut command = oribi();
    command.args(["bootstrap", "--url", &gateway.url()]).args(arguments);
    let mut child =
        command.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::piped()).spawn().unwrap();
    child.stdin.take().unwrap().write_all(input.as_bytes()).unwrap();
    let output = child.wait_with_output().unwrap();
    output.status.success().then_some(()).ok_or(String::from_utf8(output.stderr).unwrap())
}

#[test]
fn bootstrap_secures_the_gateway_and_then_a_tenant() {
    let gateway = Gateway::start();
    gateway.add_tenant("lib");
    let line = format!("{PASSWORD}\r\n");
    assert!(bootstrap(&gateway, &["admin"], "").unwrap_err().contains("must not be empty"));
    // No account exists until one is made, and a failure has locked nobody out.
    assert_eq!(gateway.read("/users")["totalRecords"], 0);
    bootstrap(&gateway, &["admin"], &line).unwrap();
    gateway.admin("GET", "/_/proxy/tenants", Value::Null).is(400, "Token missing");
    gateway.try_login("supertenant", "admin", "admin").is(422, WRONG);
    let admin = gateway.log_in("supertenant", "admin");
    gateway.request("GET", "/_/proxy/tenants").token(&admin).send().is(200, "lib");

    assert!(
        bootstrap(&gateway, &["--tenant=lib", "ann"], &line).unwrap_err().contains("Token missing")
    );
    assert!(
        bootstrap(&gateway, &["--admin-token", &admin, "second"], &line)
            .unwrap_err()
            .contains("403")
    );
    let arguments = ["--tenant=lib", "--admin-token", &admin, "ann"];
    bootstrap(&gateway, &arguments, &line).unwrap();
    assert!(
        bootstrap(&gateway, &arguments, "stolen").unwrap_err().contains("409: The user ann exists")
    );
    let ann = gateway.log_in("lib", "ann");
    gateway.get("/users").token(&ann).send().is(200, "ann");
    gateway.get("/_/version").token(&ann).send().is(200, "");
    gateway
        .get("/_/proxy/tenants")
        .token(&ann)
        .send()
        .is(403, "requires permission: okapi.proxy.tenants.list");
    for path in ["/_/bootstrap", "/_/tenantpermissions", "/_/tenant"] {
        gateway
            .request("POST", path)
            .tenant("lib")
            .token(&ann)
            .send()
            .is(404, "No suitable module");
    }
}

#[test]
fn bootstrap_displaces_no_module() {
    let gateway = Gateway::start();
    gateway.add_tenant("lib");
    let users =
        json!({ "id": "mod-users-1.0.0", "provides": [{ "id": "users", "version": "16.0" }] });
    gateway.add_module("lib", users, &Backend::saying(""));
    let error = bootstrap(&gateway, &["--tenant=lib", "ann"], PASSWORD).unwrap_err();
    assert!(error.contains("mod-users-1.0.0"), "{error}");
    assert_eq!(gateway.enabled("lib"), ["mod-users-1.0.0"]);
}

#[test]
#[ignore = "needs folioclient and foliolib, which scripts/test installs"]
fn python_clients_log_in_call_renew_and_log_out() {
    let (gateway, _, joe) = library(&[]);
    gateway.give("lib", &joe, "users.all");
    gateway.enable_filter("lib", "oribi-log", json!({}));
    gateway.enable_filter("lib", "oribi-auth", json!({ "config": { "accessTokenSeconds": 3 } }));
    run_python(
        "login_clients.py",
        &gateway,
        &[&gateway.address.port().to_string(), PASSWORD, &joe],
    );
    assert_eq!(gateway.access_line("/authn/logout")["status"], 204);
}
