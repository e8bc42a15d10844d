//! The Date and MOTD flows of Okapi's security model, with `oribi-auth` and today's formats.

use std::{collections::BTreeMap, sync::Mutex};

use crate::support::*;

const MOTD_SET: &str = "SYS#motd-1.0.0#/motd#[GET]";

pub struct Library {
    pub gateway: Gateway,
    pub accounts: Backend,
    pub cal: Backend,
    pub motd: Backend,
    pub db: Backend,
}

/// Plays mod-users and mod-permissions. It knows only the sets that it was told of.
fn accounts() -> Backend {
    let sets = Mutex::new(BTreeMap::new());
    Backend::new(move |request| {
        let target = percent_encoding::percent_decode_str(&request.target).decode_utf8_lossy();
        let body = match request.path() {
            "/users/joe-id" | "/users/ann-id" => json!({ "active": true }),
            "/users/left-id" => json!({ "active": false }),
            "/perms/users/joe-id/permissions" => {
                json!({ "permissionNames": ["motd.show", "motd.staff", "other"] })
            }
            "/perms/users/ann-id/permissions" => json!({ "permissionNames": ["motd.show"] }),
            "/perms/permissions" => {
                let sets = sets.lock().unwrap();
                json!({
                    "permissions": Vec::from_iter(sets.iter().filter(|(name, _)| target.contains(&format!("permissionName=={name}"))).map(|(_, set)| set)),
                })
            }
            "/perms/users/record" => json!({}),
            "/_/tenantpermissions" => {
                let announced = request.json()["perms"].as_array().cloned().unwrap_or_default();
                sets.lock().unwrap().extend(
                    announced.into_iter().map(|set| (set["permissionName"].to_string(), set)),
                );
                json!({})
            }
            _ => return respond(404, &[], ""),
        };
        respond(200, &[], body)
    })
}

pub fn library(auth_config: Value) -> Library {
    let motd = Backend::new(|request| {
        let gateway = request
            .header("x-okapi-url")
            .unwrap()
            .strip_prefix("http://")
            .unwrap()
            .parse()
            .unwrap();
        let passed_on = ["x-okapi-tenant", "x-okapi-token", "x-okapi-request-id"];
        let call =
            passed_on.iter().fold(RequestBuilder::new(gateway, "GET", "/db/motd"), |call, name| {
                call.header(name, request.header(name).unwrap())
            });
        let answer = call.send();
        // Echoing its headers is a mistake that real modules make.
        respond(
            answer.status,
            &[
                ("x-okapi-token", request.header("x-okapi-token").unwrap()),
                ("x-okapi-module-tokens", "{}"),
            ],
            answer.text(),
        )
    });
    let library = Library {
        gateway: Gateway::start(),
        accounts: accounts(),
        cal: Backend::saying("today"),
        motd,
        db: Backend::saying("hello"),
    };
    let gateway = &library.gateway;
    gateway.add_tenant("lib");
    let provides = json!([
        {
            "id": "users",
            "version": "16.0",
            "handlers": [guarded_by("GET", "/users/{id}", "users.item.get")],
        },
        { "id": "permissions", "version": "5.8", "handlers": [
            guarded_by("GET", "/perms/users/{id}/permissions", "perms.users.get"), guarded_by("GET", "/perms/permissions", "perms.permissions.collection.get"),
            with(handler("PUT", "/perms/users/{id}"), json!({
                "permissionsRequired": ["perms.users.item.put"],
            })),
        ] },
        system_interface("_tenantPermissions", "2.0", json!([
            handler("POST", "/_/tenantpermissions"),
        ])),
    ]);
    gateway.add_module(
        "lib",
        json!({ "id": "accounts-1.0.0", "provides": provides }),
        &library.accounts,
    );
    gateway.add_module("lib", module("cal-1.0.0", json!([handler("GET", "/date")])), &library.cal);
    gateway.add_module(
        "lib",
        module("db-1.0.0", json!([guarded_by("GET", "/db/motd", "db.motd.read")])),
        &library.db,
    );
    let lending =
        json!({ "permissionsDesired": ["motd.sta*"], "modulePermissions": ["db.motd.read"] });
    let public =
        with(handler("GET", "/public-motd"), json!({ "modulePermissions": ["db.motd.read"] }));
    gateway.add_module(
        "lib",
        module(
            "motd-1.0.0",
            json!([with(guarded_by("GET", "/motd", "motd.show"), lending), public]),
        ),
        &library.motd,
    );
    gateway.enable_filter("lib", "oribi-auth", json!({ "config": auth_config }));
    library.accounts.take();
    library
}

pub fn access(user: &str) -> Value {
    json!({
        "type": "access",
        "sub": user,
        "user_id": format!("{user}-id"),
        "tenant": "lib",
        "iat": now(),
        "exp": now() + 600,
    })
}

/// The claims of the token that a module got, apart from its expiry.
fn token_claims(request: &Message) -> Value {
    let mut claims = claims(request.header("x-okapi-token").unwrap());
    assert!(claims.as_object_mut().unwrap().remove("exp").unwrap().as_u64().unwrap() >= now());
    claims
}

#[test]
fn date_flow() {
    let Library { gateway, accounts, cal, .. } = library(json!({}));
    let joe = sign(access("joe"));
    gateway.get("/date").token(&joe).send().is(200, "today");
    let seen = cal.only();
    let headers = ["tenant", "token", "user-id", "permissions"]
        .map(|name| seen.header(&format!("x-okapi-{name}")));
    assert_eq!(headers, [Some("lib"), Some(&*joe), Some("joe-id"), Some("[]")]);
    assert_eq!(
        accounts.take_lines(),
        [
            "GET /users/joe-id",
            "GET /perms/users/joe-id/permissions?expanded=true&indexField=userId"
        ]
    );

    gateway.get("/date").token(&joe).send().is(200, "today");
    assert!(accounts.take().is_empty(), "the look-ups were not cached");
}

#[test]
fn motd_flow() {
    let Library { gateway, motd, db, .. } = library(json!({}));
    let response = gateway.get("/motd").token(&sign(access("joe"))).send().is(200, "hello");
    assert_eq!(
        [response.header("x-okapi-token"), response.header("x-okapi-module-tokens")],
        [None, None]
    );

    let (at_motd, at_db) = (motd.only(), db.only());
    assert_eq!(at_motd.header("x-okapi-permissions"), Some(r#"["motd.show","motd.staff"]"#));
    let joe = json!({ "type": "module", "sub": "joe", "user_id": "joe-id", "tenant": "lib" });
    assert_eq!(
        token_claims(&at_motd),
        with(joe.clone(), json!({ "module": "motd-1.0.0", "extra_permissions": [MOTD_SET] }))
    );
    assert_eq!(at_db.header("x-okapi-permissions"), Some(r#"["db.motd.read"]"#));
    assert_eq!(at_db.header("x-okapi-user-id"), Some("joe-id"));
    assert_eq!(token_claims(&at_db), with(joe, json!({ "extra_permissions": [] })));
    gateway
        .get("/db/motd")
        .token(at_db.header("x-okapi-token").unwrap())
        .send()
        .is(403, "requires permission: db.motd.read");

    gateway.get("/motd").token(&sign(access("ann"))).send().is(200, "hello");
    assert_eq!(motd.only().header("x-okapi-permissions"), Some(r#"["motd.show"]"#));
    gateway
        .get("/db/motd")
        .token(&sign(access("joe")))
        .send()
        .is(403, "Access for user 'joe' (joe-id) requires permission: db.motd.read");
    gateway.get("/motd").send().is(400, "Token missing, access requires permission: motd.show");
}

#[test]
fn module_permissions_can_be_inherited_as_in_mod_authtoken() {
    let Library { gateway, motd, db, .. } = library(json!({ "inheritModulePermissions": true }));
    gateway.get("/motd").token(&sign(access("joe"))).send().is(200, "hello");
    assert_eq!(db.only().header("x-okapi-token"), motd.only().header("x-okapi-token"));
}

#[test]
fn anonymous_callers_get_tokens_that_expire() {
    let Library { gateway, cal, motd, db, .. } = library(json!({}));
    gateway.get("/date").header("x-okapi-user-id", "joe-id").send().is(200, "");
    gateway.get("/public-motd").send().is(200, "hello");
    let (at_cal, at_motd, at_db) = (cal.only(), motd.only(), db.only());
    assert_eq!(
        (at_cal.header("x-okapi-user-id"), &token_claims(&at_cal)["dummy"]),
        (None, &json!(true))
    );
    for claims in [&at_cal, &at_motd, &at_db].map(|at| claims(at.header("x-okapi-token").unwrap()))
    {
        assert!(claims["sub"].as_str().unwrap().starts_with("UNDEFINED_USER__"));
        assert!((now()..=now() + 600).contains(&claims["exp"].as_u64().unwrap()), "{claims}");
    }
    gateway
        .get("/motd")
        .token(at_cal.header("x-okapi-token").unwrap())
        .send()
        .is(403, "requires permission: motd.show");
}

#[test]
fn bad_tokens_never_reach_a_handler() {
    let Library { gateway, cal, .. } = library(json!({}));
    let joe = access("joe");
    let unsigned = sign_with(SIGNING_KEY, json!({ "alg": "none" }), &joe);
    let but = |change| sign(with(joe.clone(), change));
    for (token, status, message) in [
        (but(json!({ "exp": now() - 5 })), 401, "Invalid token"),
        (but(json!({ "exp": "never" })), 401, "Invalid token"),
        (sign_with("another key", json!({ "alg": "HS256" }), &joe), 401, "Invalid token"),
        (format!("{}.", unsigned.rsplit_once('.').unwrap().0), 401, "Invalid token"),
        (unsigned, 401, "Invalid token"),
        (but(json!({ "type": "refresh" })), 401, "Invalid token"),
        (but(json!({ "type": "unheard-of" })), 400, "Invalid token"),
        (but(json!({ "tenant": "other" })), 403, "Invalid token"),
        (but(json!({ "tenant": "other", "exp": 1 })), 403, "Invalid token"),
        (sign(access("left")), 401, "Invalid token: user with id left-id is not active"),
        (sign(access("../joe")), 503, "dot segments"),
        (sign(access("ghost")), 401, "Invalid token: User with id ghost-id does not exist"),
    ] {
        // Twice, so that no cache can turn a refusal into a pass.
        for _ in 0..2 {
            gateway.get("/date").token(&token).send().is(status, message);
        }
    }
    gateway
        .get("/date")
        .token(&sign(joe))
        .header("x-okapi-user-id", "ann-id")
        .send()
        .is(403, "Invalid token");
    assert!(cal.take().is_empty());
}

#[test]
fn a_pass_counts_for_no_other_tenant_and_not_past_the_tokens_expiry() {
    let Library { gateway, .. } = library(json!({}));
    gateway.add_tenant("other");
    gateway
        .install("other", "invoke=false", &["accounts", "cal", "motd", "oribi-auth"])
        .is(200, "");
    let expiry = now() + 3;
    let joe = sign(with(access("joe"), json!({ "exp": expiry })));
    gateway.get("/date").token(&joe).send().is(200, "");
    gateway.request("GET", "/date").tenant("other").token(&joe).send().is(403, "Invalid token");
    gateway.get("/motd").send().is(400, "Token missing");
    eventually(|| (now() > expiry).then_some(()));
    gateway.get("/date").token(&joe).send().is(401, "Invalid token");
}

#[test]
fn concurrent_cold_requests_cause_one_look_up() {
    let Library { gateway, accounts, .. } = library(json!({}));
    let request = gateway.get("/date").token(&sign(access("joe")));
    // All are connected before any is sent, and all are sent before any answer is read.
    let mut connections: Vec<_> = (0..1000).map(|_| gateway.connect()).collect();
    for connection in &mut connections {
        connection.write(request.bytes());
    }
    connections.iter_mut().for_each(|connection| drop(connection.response().is(200, "")));
    assert_eq!(accounts.take().len(), 2);
}

#[test]
fn a_write_through_the_gateway_holds_from_the_next_request() {
    let Library { gateway, accounts, .. } = library(json!({}));
    let looks_joe_up_after = |writers_token: &str, status, part: &str| {
        gateway.get("/date").token(&sign(access("joe"))).send().is(200, "");
        gateway
            .request("PUT", "/perms/users/record")
            .tenant("lib")
            .token(writers_token)
            .send()
            .is(status, part);
        accounts.take();
        gateway.get("/date").token(&sign(access("joe"))).send().is(200, "");
        !accounts.take().is_empty()
    };
    assert!(looks_joe_up_after(&token_holding("lib", &["perms.users.item.put"]), 200, ""));
    assert!(!looks_joe_up_after(
        &token_holding("lib", &[]),
        403,
        "requires permission: perms.users.item.put"
    ));
}

#[test]
fn the_log_has_a_line_for_each_request_and_no_secrets() {
    let Library { gateway, .. } = library(json!({}));
    gateway.enable_filter("lib", "oribi-log", json!({}));
    let joe = sign(access("joe"));
    gateway.get("/date?patron=secret").token(&joe).header("cookie", "session=secret").send();
    gateway.get("/motd").token("secret").send();
    gateway.get("/nowhere/${jndi:x}%0A").send();
    gateway.get("/a/../b").send();

    let line = gateway.access_line("/date");
    let keys: Vec<_> = line.as_object().unwrap().keys().collect();
    assert_eq!(
        keys,
        [
            "time",
            "requestId",
            "tenant",
            "user",
            "method",
            "path",
            "module",
            "status",
            "bytes",
            "durationMs"
        ]
    );
    let known = json!({
        "tenant": "lib",
        "user": "joe",
        "method": "GET",
        "module": "cal-1.0.0",
        "status": 200,
        "bytes": 5,
    });
    assert_eq!(with(line.clone(), known), line);
    assert_eq!(
        ["/motd", "/nowhere/${jndi:x}%0A", "/a/../b"]
            .map(|path| gateway.access_line(path)["status"].clone()),
        [401, 404, 400]
    );
    let written = std::fs::read_to_string(gateway.path("stdout")).unwrap() + &gateway.stderr();
    assert!(
        !written.contains("secret") && !written.contains(&joe) && !written.contains(SIGNING_KEY),
        "{written}"
    );
}

#[test]
fn a_permission_is_found_wherever_it_sorts_and_its_neighbours_are_not() {
    let held = ["m.b", "a", "m", "zz", "m.b.c", "é", "m-"];
    let absent = ["0", "a.", "m.", "m.b.", "m.c", "z", "zzz", "ü"];
    let names = [&held[..], &absent].concat();
    let mut handlers: Vec<_> = (0..)
        .zip(&names)
        .map(|(number, name)| guarded_by("GET", &format!("/{number}"), name))
        .collect();
    handlers.push(with(handler("GET", "/desired"), json!({ "permissionsDesired": ["m.*", "*z"] })));
    let (gateway, backend) = (Gateway::start(), Backend::saying("fine"));
    gateway.add_tenant("lib");
    gateway.add_module("lib", module("app-1.0.0", handlers.into()), &backend);
    gateway.install("lib", "", &["oribi-auth"]).is(200, "");
    let token = token_holding("lib", &held);
    gateway.get("/desired").token(&token).send().is(200, "");
    assert_eq!(backend.only().header("x-okapi-permissions"), Some(r#"["m.b","m.b.c","zz"]"#));
    for (number, name) in names.iter().enumerate() {
        let answer = gateway.get(&format!("/{number}")).token(&token).send();
        match held.contains(name) {
            true => answer.is(200, ""),
            false => answer.is(403, &format!("requires permission: {name}")),
        };
    }
}
