//! Bootstrap, logins, and what modules are sent.

use super::*;

fn renew(library: &Library, login: &Message) -> Message {
    library.request("POST", "/authn/refresh").header("cookie", &cookies_of(login)).send()
}

#[test]
fn an_administrator_is_made_in_the_modules_and_logs_in_renews_and_logs_out() {
    for release in releases() {
        let gateway = release.gateway(&[]);
        let library = Library::new(&gateway);
        assert!(!gateway.enabled(&library.id).concat().contains("oribi-directory"));
        library.request("GET", "/users").send().is(400, "Token missing");
        library.try_login("admin", "wrong").is(422, "password.incorrect");

        let login = library.try_login("admin", PASSWORD).is(201, "");
        let renewed = renew(&library, &login).is(201, "");
        library.request("GET", "/users").token(&access_token(&renewed)).send().is(200, "admin");
        library
            .request("POST", "/authn/logout")
            .header("cookie", &cookies_of(&renewed))
            .send()
            .is(204, "");
        renew(&library, &renewed).is(422, "token.refresh.unprocessable");

        let credentials = json!({ "username": "admin", "password": PASSWORD });
        let legacy = library.request("POST", "/authn/login").json(credentials).send().is(201, "");
        library
            .request("GET", "/users")
            .token(legacy.json()["okapiToken"].as_str().unwrap())
            .send()
            .is(200, "");
    }
}

#[test]
fn a_secured_tenant_gets_another_administrator_and_loses_no_user() {
    let gateway = Release::newest().gateway(&[]);
    let library = Library::new(&gateway);
    library.bootstrap("admin").is(409, "The user admin exists");
    library.bootstrap("a*").is(201, "");
    library.request("GET", "/users").token(&library.log_in("a*")).send().is(200, "");

    // What an interrupted bootstrap left is taken up again, and no other user.
    library.add_user(json!({ "username": "joe" }), &[]);
    gateway.install(&library.id, "", &["-oribi-auth"]).is(200, "");
    library.bootstrap("joe").is(409, "The user joe exists");
    library.bootstrap("admin").is(201, "");
    library.log_in("admin");

    gateway.install(&library.id, "", &["-mod-login"]).is(200, "");
    library.bootstrap("other").is(409, "none that provides login");
}

#[test]
fn a_users_own_minting_permission_mints_nothing_by_either_name() {
    let gateway = Release::newest().gateway(&[]);
    let library = Library::new(&gateway);
    let names = ["auth.signtoken", "auth.signrefreshtoken", "auth.sign-and-refresh-token.all"];
    let id = library.add_user(json!({ "username": "joe" }), &names);
    let (token, body) =
        (library.log_in("joe"), json!({ "payload": { "sub": "admin", "user_id": id } }));
    for path in ["/token", "/token/sign", "/token/refresh", "/refreshtoken"] {
        library
            .request("POST", path)
            .token(&token)
            .json(body.clone())
            .send()
            .is(401, "module-level");
    }
}

#[test]
fn a_members_user_logs_in_at_the_central_tenant_and_no_other_module_mints_for_another_tenant() {
    for release in releases() {
        let mut gateway = release.gateway(&["--allow-cross-tenant-requests"]);
        let [central, member, other] = [(); 3].map(|()| Library::new(&gateway));
        let id = member.add_user(json!({ "username": "joe" }), &["users.collection.get"]);
        let affiliation = json!({ "userId": id, "username": "joe", "tenantId": member.id });
        for library in [&central, &member, &other] {
            let request = library
                .request("POST", "/user-tenants")
                .token(&token_holding(&library.id, &["user-tenants.item.post"]));
            request.json(with(affiliation.clone(), json!({ "id": id }))).send().is(201, "");
        }
        let logs_in = || {
            let login = central.try_login("joe", PASSWORD).is(201, "");
            assert_eq!(claims(&access_token(&login))["tenant"], member.id);
            member.request("GET", "/users").token(&access_token(&login)).send().is(200, "joe");
            login
        };
        logs_in();

        let declare = |paths: &str| {
            let ends = [(&central, &member), (&member, &central), (&other, &member)];
            let edges =
                ends.map(|(from, to)| json!({ "from": from.id, "to": to.id, "paths": [paths] }));
            let consortium =
                json!({ "central": central.id, "members": [member.id, other.id], "edges": edges });
            assert!(gateway.admin("PUT", "/_/consortia/all", consortium).status < 300);
        };
        declare("/*");
        renew(&central, &logs_in()).is(201, "");
        assert_ne!(other.try_login("joe", PASSWORD).status, 201);

        let by_module = |from: &str, granted: &str, to: &str, method, path| {
            let claims = json!({ "type": "module", "sub": "UNDEFINED_USER__1", "tenant": from, "extra_permissions": [granted] });
            let body = json!({ "payload": { "sub": "joe", "user_id": id } });
            RequestBuilder::new(gateway.address, method, path)
                .tenant(to)
                .token(&sign(claims))
                .json(body)
        };
        let (mints, sign_path) = ("auth.token.sign.post", "/token/sign");
        by_module(&central.id, mints, &member.id, "POST", sign_path).send().is(201, "");
        let of_central = sign(
            json!({ "type": "module", "sub": "UNDEFINED_USER__1", "tenant": central.id, "extra_permissions": [mints] }),
        );
        let dummy =
            json!({ "payload": { "sub": "x", "dummy": true, "extra_permissions": ["perms.all"] } });
        member
            .request("POST", sign_path)
            .token(&of_central)
            .json(dummy)
            .send()
            .is(403, "only a user's tokens");
        for (from, granted, to, method, path) in [
            (&other, mints, &member, "POST", sign_path),
            (&member, mints, &central, "POST", sign_path),
            (&central, "users.all", &member, "POST", sign_path),
            (&central, "users.all", &member, "GET", "/users"),
            (&central, mints, &member, "POST", "/users"),
        ] {
            by_module(&from.id, granted, &to.id, method, path)
                .send()
                .is(401, "Only a signed-in user");
        }
        by_module(&central.id, mints, &other.id, "POST", sign_path)
            .send()
            .is(403, "No consortium edge");
        declare("/users*");
        by_module(&central.id, mints, &member.id, "POST", sign_path)
            .send()
            .is(403, "does not cover this path");

        declare("/*");
        let (from, to) = (central.id.clone(), member.id.clone());
        gateway.restart_with(&[]);
        let claims = json!({ "type": "module", "sub": "UNDEFINED_USER__1", "tenant": from, "extra_permissions": [mints] });
        gateway
            .request("GET", "/users")
            .tenant(&to)
            .token(&sign(claims))
            .send()
            .is(403, "--allow-cross-tenant-requests");
    }
}

#[test]
fn a_caller_with_many_permissions_fits_a_modules_limit_on_headers() {
    let (mut gateway, notes) = (Release::newest().gateway(&[]), Backend::saying("ok"));
    let tenant = Library::new(&gateway).id;
    let mut names: Vec<_> = (0..300)
        .map(|number| format!("inventory-storage.holdings-{number}.collection.get"))
        .collect();
    names.push("users.collection.get".into());
    let lending =
        with(handler("GET", "/lending"), json!({ "modulePermissions": ["users.item.get"] }));
    let routes =
        json!([handler("GET", "/plain"), lending, guarded_by("GET", "/last", &names[299])]);
    gateway.add_module(&tenant, module("notes-1.0.0", routes), &notes);
    let rule = json!({ "name": "campus", "ranges": ["127.0.0.1"], "permissions": names });
    gateway.enable_filter(&tenant, "oribi-ip", json!({ "config": { "rules": [rule] } }));
    gateway.request("GET", "/users").tenant(&tenant).send().is(200, "admin");

    let token_sent_on = |request: RequestBuilder| {
        request.tenant(&tenant).send().is(200, "ok");
        let seen = notes.only();
        assert!(stand_ins::header_bytes(&seen) < 2000, "{seen:?}");
        seen.header("x-okapi-token").unwrap().to_owned()
    };
    let tokens = ["/plain", "/lending"].map(|path| token_sent_on(gateway.request("GET", path)));
    // A module's own calls hold the caller's permissions, also on a node that has cached nothing.
    gateway.restart_with(&[]);
    for token in tokens {
        let nested = token_sent_on(gateway.request("GET", "/lending").token(&token));
        token_sent_on(gateway.request("GET", "/last").token(&nested));
        gateway
            .request("POST", "/users")
            .tenant(&tenant)
            .token(&nested)
            .send()
            .is(403, "users.item.post");
    }
}

#[test]
fn a_member_never_sees_the_token_of_the_central_login_module() {
    let (gateway, users) =
        (Gateway::with(&["--allow-cross-tenant-requests"]), Backend::saying("ok"));
    gateway.add_secured_tenant("central");
    gateway.add_tenant("member");
    gateway.add_module("member", module("people-1.0.0", json!([handler("GET", "/users")])), &users);
    let edge = json!({ "from": "central", "to": "member", "paths": ["/*"] });
    gateway.admin(
        "PUT",
        "/_/consortia/all",
        json!({ "central": "central", "members": ["member"], "edges": [edge] }),
    );
    let granted = ["auth.token.sign.post"];
    let token = sign(
        json!({ "type": "module", "sub": "UNDEFINED_USER__1", "tenant": "central", "extra_permissions": granted }),
    );
    let request = gateway.request("GET", "/users").tenant("member").token(&token);
    request.header("cookie", &format!("folioAccessToken={token}")).send().is(200, "ok");
    assert!(!format!("{:?}", users.only()).contains(&token));
}
