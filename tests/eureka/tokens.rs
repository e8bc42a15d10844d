//! `oribi-keycloak`: tokens, Keycloak's decisions, and what modules are told of a client.

use std::time::Duration;

use super::*;

#[test]
fn only_a_current_access_token_of_the_tenants_own_realm_passes() {
    let (platform, realms) = Platform::start(&[]);
    let (good, claims) = (realms.token("diku", "ann"), realms.claims("diku", "ann"));
    let issuer = claims["iss"].as_str().unwrap();
    let elsewhere = Realms::start();
    let changed = |changes| realms.token_with("diku", "ann", changes);
    let bad = [
        changed(json!({ "exp": now() - 120 })),
        changed(json!({ "exp": null })),
        changed(json!({ "typ": "ID" })),
        changed(json!({ "iss": format!("{issuer}/") })),
        changed(json!({ "iss": issuer.replace("/realms/", "/other/realms/") })),
        realms.token("other_lib", "ann"),
        elsewhere.token("diku", "ann"),
        sign_as_keycloak(json!({ "alg": "RS256", "kid": "encrypting" }), claims.clone()),
        sign_as_keycloak(json!({ "alg": "RS256", "kid": "unknown" }), claims.clone()),
        sign_with(SIGNING_KEY, json!({ "alg": "HS256", "kid": "signing" }), &claims),
        sign(json!({ "type": "access", "sub": "ann", "user_id": "id-of-ann", "tenant": "diku" })),
        token_holding("diku", &["notes.item"]),
        format!("{}.", good.rsplit_once('.').unwrap().0),
    ];
    for token in &bad {
        ["/notes/1", "/open"]
            .iter()
            .for_each(|path| assert_unauthorized(platform.get(path).token(token)));
    }
    assert_unauthorized(platform.get("/notes/1"));
    assert_eq!((platform.modules.take_lines(), elsewhere.server.connections()), (vec![], 0));
    let asked = realms.server.take_lines();
    assert!(asked.iter().filter(|line| line.contains("/diku/")).count() <= 2, "{asked:?}");
    platform.get("/notes/1").token(&good).send().is(200, NOTES);
}

#[test]
fn keycloak_is_asked_once_for_each_token_pattern_and_method_however_many_wait() {
    let (platform, realms) = Platform::start(&[]);
    let token = realms.token("diku", "ann");
    realms.policy().delay = Duration::from_millis(300);
    std::thread::scope(|scope| {
        for number in 0..24 {
            // With one id, they claim to have caused each other.
            let request = platform
                .get(&format!("/notes/{number}"))
                .token(&token)
                .header("x-okapi-request-id", "1/a");
            scope.spawn(move || request.send().is(200, NOTES));
        }
    });
    assert_eq!(realms.take_questions(), ["/notes/{id}#GET"]);
    platform.get("/open").token(&token).send().is(200, NOTES);
    platform.gateway.request("PUT", "/notes/1").tenant("diku").token(&token).send().is(200, NOTES);
    platform.get("/notes/1").token(&realms.token("diku", "ann")).send().is(200, NOTES);
    assert_eq!(realms.take_questions(), ["/notes/{id}#PUT", "/notes/{id}#GET"]);
}

#[test]
fn a_yes_is_kept_only_as_long_as_the_tenant_has_set() {
    let (platform, realms) = Platform::start(&["--keycloak-decision-seconds=600"]);
    platform.gateway.enable_filter(
        "diku",
        "oribi-keycloak",
        json!({ "config": { "decisionSeconds": 1 } }),
    );
    let [short, long] = ["diku", "other_lib"].map(|it| {
        platform.gateway.request("GET", "/notes/1").tenant(it).token(&realms.token(it, "ann"))
    });
    [&short, &long].iter().for_each(|request| drop(request.send().is(200, NOTES)));
    realms.policy().denied.insert("ann".into());
    eventually(|| (short.send().status != 200).then_some(()));
    assert_denied(short.clone());
    long.send().is(200, NOTES);
    realms.policy().denied.clear();
    eventually(|| (short.send().status == 200).then_some(()));
}

#[test]
fn a_logout_that_passes_through_ends_what_is_kept_of_its_user() {
    let (platform, realms) = Platform::start(&["--keycloak-decision-seconds=600"]);
    let [ann, bob, cy] = ["ann", "bob", "cy"].map(|user| realms.token("diku", user));
    let note = |token| platform.get("/notes/1").token(token);
    [&ann, &bob, &cy].iter().for_each(|token| drop(note(token).send().is(200, NOTES)));
    realms.policy().denied.extend(["ann", "bob", "cy"].map(String::from));
    let logout = || platform.gateway.request("POST", "/authn/logout").tenant("diku");
    logout().token(&ann).send().is(200, "");
    logout()
        .header(
            "cookie",
            &format!(
                "folioRefreshToken={}",
                realms.token_with("diku", "bob", json!({ "typ": "Refresh" }))
            ),
        )
        .send()
        .is(200, "");
    [&ann, &bob].iter().for_each(|token| assert_denied(note(token)));
    note(&cy).send().is(200, NOTES);
}

#[test]
fn an_outage_is_503_and_names_no_address() {
    let (platform, realms) = Platform::start(&[]);
    let known = realms.token("diku", "ann");
    platform.get("/notes/1").token(&known).send().is(200, NOTES);
    platform.modules.take();
    for status in [500, 404, 400] {
        realms.policy().outage = Some(status);
        for tenant in ["diku", "other_lib"] {
            let answer = platform
                .gateway
                .request("GET", "/notes/1")
                .tenant(tenant)
                .token(&realms.token(tenant, "bob"))
                .send();
            let answer = assert_error(answer, 503, "service_error", "oribi-keycloak");
            assert!(answer.header("retry-after").is_some() && !answer.text().contains("127.0.0.1"));
        }
    }
    assert_eq!(platform.modules.take_lines(), [""; 0]);
    platform.get("/notes/1").token(&known).send().is(200, NOTES);
    platform.open_in("diku").is(200, NOTES);
}

#[test]
fn a_module_is_told_only_what_was_verified_of_a_client() {
    let (platform, realms) = Platform::start(&[]);
    let token = realms.token("diku", "ann");
    let forged = |path| {
        let names = [
            "x-okapi-user-id",
            "x-okapi-permissions",
            "x-system-token",
            "x-okapi-sidecar-signature",
            "x-okapi-module-hint",
            "x-okapi-url",
            "x-real-ip",
            "forwarded",
        ];
        names.iter().fold(platform.get(path), |request, name| request.header(name, "[\"forged\"]"))
    };
    forged("/open").send().is(200, NOTES);
    assert!(!format!("{:?}", platform.received()).contains("forged"));

    forged("/notes").header("authorization", &format!("Bearer {token}")).send().is(200, NOTES);
    let [look_up, sent] = <[_; 2]>::try_from(platform.modules.take()).unwrap();
    assert!(
        look_up
            .target
            .ends_with("/users/id-of-ann/permissions?desiredPermissions=notes.domain.%2A"),
        "{}",
        look_up.target
    );
    assert!(!format!("{sent:?}").contains("forged") && sent.header("authorization").is_none());
    let told = [
        "x-okapi-token",
        "x-okapi-user-id",
        "x-okapi-permissions",
        "x-okapi-tenant",
        "x-okapi-url",
    ]
    .map(|name| sent.header(name).unwrap());
    assert_eq!(
        told,
        [
            &token,
            "id-of-ann",
            "[\"notes.domain.all\"]",
            "diku",
            &platform.gateway.address_of(NOTES, "okapiUrl")
        ]
    );
    assert!(sent.header("x-okapi-request-id").unwrap().ends_with("/notes"));
}

#[test]
fn a_user_crosses_to_another_tenant_only_along_an_edge_and_with_an_active_account() {
    let (platform, realms) = Platform::start(&["--allow-cross-tenant-requests"]);
    let [ann, gone] = ["ann", "gone"].map(|user| realms.token("diku", user));
    let there =
        |path, token| platform.gateway.request("GET", path).tenant("other_lib").token(token);
    ["/notes/1", "/open"].iter().for_each(|path| assert_unauthorized(there(path, &ann)));

    platform.link("diku", "other_lib", &["/notes/*"]);
    there("/notes/1", &ann).send().is(200, NOTES);
    let sent = platform.received();
    let exchanged = unverified_claims(sent.header("x-okapi-token").unwrap());
    assert!(
        exchanged["iss"].as_str().unwrap().ends_with("/realms/other_lib")
            && exchanged["user_id"] == "id-of-ann"
    );
    assert_eq!(sent.header("x-okapi-tenant"), Some("other_lib"));
    assert_error(there("/open", &ann).send(), 403, "authorization_error", "edge");
    assert_denied(there("/notes/1", &gone));
    assert_error(
        platform.get("/notes/1").token(&realms.token("other_lib", "ann")).send(),
        403,
        "authorization_error",
        "edge",
    );
    let forged =
        sign_as_keycloak(json!({ "alg": "RS256", "kid": "unknown" }), realms.claims("diku", "ann"));
    assert_unauthorized(there("/notes/1", &forged));
}

#[test]
fn a_member_speaks_only_for_its_own_shadow_users() {
    let (platform, realms) = Platform::start(&[]);
    platform.managers.records().add_tenant("central", &[CORE]);
    platform.gateway.wait_for_poll();
    let edge = |from, to| json!({ "from": from, "to": to, "paths": ["/notes/*"] });
    let edges = [edge("diku", "other_lib"), edge("other_lib", "diku")];
    let consortium =
        json!({ "central": "central", "members": ["diku", "other_lib"], "edges": edges });
    platform.gateway.admin("PUT", "/_/consortia/all", consortium).is(200, "");
    let cross = |user, from, to| {
        platform.gateway.request("GET", "/notes/1").tenant(to).token(&realms.token(from, user))
    };
    cross("shadow", "diku", "other_lib").send().is(200, NOTES);
    assert_denied(cross("ann", "diku", "other_lib"));
    assert_denied(cross("shadow", "other_lib", "diku"));
}

#[test]
fn a_users_own_tokens_do_not_cross_to_another_tenants_service() {
    let (platform, realms) = Platform::start(&[]);
    let (gateway, wiki, token) =
        (&platform.gateway, Backend::saying("a page"), realms.token("diku", "ann"));
    let routes = json!([{ "path": "/wiki/*", "permissions": ["wiki.read"] }, { "path": "/wiki/edit/*", "permissions": ["wiki.edit"] }]);
    gateway
        .admin("PUT", "/_/services/wiki", json!({ "urls": [wiki.url()], "routes": routes }))
        .is(200, "");
    gateway.install("other_lib", "", &["wiki"]).is(200, "");
    platform.link("diku", "other_lib", &["/wiki/*"]);
    let page = |path| {
        gateway
            .request("GET", path)
            .tenant("other_lib")
            .header("authorization", &format!("Bearer {token}"))
    };
    page("/wiki/a").header("cookie", "folioRefreshToken=r; theme=dark").send().is(200, "a page");
    let sent = wiki.only();
    assert_eq!(
        ["authorization", "cookie", "x-oribi-user"].map(|name| sent.header(name)),
        [None, Some("theme=dark"), Some("ann@diku")]
    );
    assert_eq!(realms.take_questions(), ["/wiki/*#GET"]);
    page("/wiki/EDIT/a").send().is(400, "ambiguous");
}

#[test]
fn a_path_that_a_java_module_would_read_as_another_route_is_refused() {
    let (platform, realms) = Platform::start(&[]);
    let routes = json!([
        guarded_by("GET", "/roles/users", "users"),
        guarded_by("GET", "/roles/{id}", "item")
    ]);
    platform
        .managers
        .records()
        .add_application(application("app-roles-1.0.0", &[module("mod-roles-1.0.0", routes)]));
    platform.managers.records().entitle("diku", "app-roles-1.0.0");
    platform.gateway.wait_for_poll();
    let get = |path| platform.get(path).token(&realms.token("diku", "ann")).send();
    get("/roles/1;x").is(200, "/roles/1;x");
    for path in ["/roles/users;x", "/roles/%75sers;x", "/roles/%75sers"] {
        assert_error(get(path), 400, "service_error", "ambiguous");
    }
}

#[test]
fn desired_permissions_are_looked_up_whatever_that_route_requires() {
    let (platform, realms) = Platform::start(&[]);
    let users = module(
        "mod-users-keycloak-2.0.0",
        json!([guarded_by("GET", "/users-keycloak/users/{id}/permissions", "a.new.name")]),
    );
    platform.managers.records().add_application(application("app-users-2.0.0", &[users]));
    platform.managers.records().entitle("diku", "app-users-2.0.0");
    platform.gateway.wait_for_poll();
    platform.get("/notes").token(&realms.token("diku", "ann")).send().is(200, NOTES);
    assert_eq!(platform.received().header("x-okapi-permissions"), Some("[\"notes.domain.all\"]"));
}

#[test]
fn a_request_goes_on_without_desired_permissions_that_do_not_come_in_time() {
    let (platform, realms) = Platform::start(&[]);
    platform.get("/notes").token(&realms.token("diku", "slow")).send().is(200, NOTES);
    assert_eq!(platform.received().header("x-okapi-permissions"), None);
}

#[test]
#[ignore = "needs the components that scripts/test builds"]
fn another_auth_filter_cannot_speak_as_the_one_for_keycloak() {
    let (platform, _realms) = Platform::start(&[]);
    platform.gateway.upload("gatekeeper");
    platform.gateway.enable_filter("diku", "gatekeeper", json!({ "approveGrants": true }));
    let as_told = |how| platform.get("/notes/1").header("x-authenticate", how);
    assert_denied(as_told("guest"));
    assert_error(as_told("as-keycloak").send(), 503, "service_error", "gatekeeper");
}
