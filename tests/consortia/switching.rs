//! Moving a request to another tenant: the admin API, who may propose, and what the host enforces.

use std::fs;

use crate::support::*;

pub struct Union {
    pub gateway: Gateway,
    /// Serves `/notes` in `b` and `c`.
    pub notes: Backend,
    /// A user of `a`, with a shadow user in `b` that may read notes.
    pub joe: String,
}

pub fn edge(from: &str, to: &str, path: &str) -> Value {
    json!({ "from": from, "to": to, "paths": [path] })
}

/// Makes `a`, `b` and `c` a consortium, whose central tenant is `c`.
#[track_caller]
pub fn put_edges(gateway: &Gateway, edges: Value) {
    let consortium = json!({ "central": "c", "members": ["a", "b"], "edges": edges });
    gateway.admin("PUT", "/_/consortia/union", consortium).is(200, "");
}

pub fn affiliate(gateway: &Gateway, user: &str, tenant: &str) -> Message {
    gateway.manage(
        "c",
        "POST",
        "/consortia/union/user-tenants",
        json!({ "userId": user, "tenantId": tenant }),
    )
}

fn propose(gateway: &Gateway, tenant: &str, rules: Value) {
    gateway.enable_filter(tenant, "oribi-tenant", json!({ "config": { "switch": rules } }));
}

pub fn union(flags: &[&str]) -> Union {
    // Echoing its request is a mistake that real modules make.
    let notes = Backend::new(|request| {
        let echoed = ["x-okapi-token", "cookie"]
            .map(|name| (name, request.header(name).unwrap_or_default()));
        respond(200, &echoed, json!({ "in": request.header("x-okapi-tenant") }))
    });
    let gateway = Gateway::with(flags);
    let descriptor = module("notes-1.0.0", json!([guarded_by("GET,POST", "/notes*", "notes.get")]));
    gateway.register(
        with(descriptor, json!({ "permissionSets": [{ "permissionName": "notes.get" }] })),
        &notes,
    );
    for tenant in ["a", "b", "c"] {
        gateway.add_secured_tenant(tenant);
    }
    for tenant in ["b", "c"] {
        gateway.install(tenant, "", &["notes"]).is(200, "");
    }
    put_edges(&gateway, json!([edge("a", "b", "/notes*")]));
    let joe = gateway.add_user("a", "joe", &[]);
    affiliate(&gateway, &joe, "b").is(200, "");
    gateway.give("b", &joe, "notes.get");
    Union { gateway, notes, joe }
}

fn get(gateway: &Gateway, tenant: &str, target: &str, token: &str) -> Message {
    gateway.request("GET", target).tenant(tenant).token(token).send()
}

fn switches_logged(gateway: &Gateway) -> Vec<Value> {
    let stderr = gateway.stderr();
    stderr
        .lines()
        .filter_map(|line| serde_json::from_str(line.split_once(" switch ")?.1).ok())
        .collect()
}

#[test]
fn consortia_are_checked_and_durable() {
    let mut gateway = Gateway::start();
    ["a", "b", "c", "d"].iter().for_each(|tenant| gateway.add_tenant(tenant));
    let good = json!({ "id": "union", "central": "c", "members": ["a", "b"], "edges": [edge("a", "c", "/x*")] });
    for (changes, cause) in [
        (json!({ "central": "nowhere" }), "central: No such Tenant nowhere"),
        (json!({ "members": ["a", "supertenant"] }), "members[1]: supertenant"),
        (json!({ "members": ["a", "a"] }), "members[1]: a is listed twice"),
        (json!({ "edges": [edge("a", "d", "/x")] }), "edges[0].to: d is not a member"),
        (json!({ "edges": [edge("supertenant", "a", "/x")] }), "edges[0].from"),
        (json!({ "edges": [edge("a", "a", "/x")] }), "edges[0].to: is the same"),
        (json!({ "edges": [edge("a", "b", "x")] }), "edges[0].paths"),
        (
            json!({ "edges": [edge("a", "b", "/x"), edge("a", "b", "/y")] }),
            "edges[1]: edges[0] has the same",
        ),
        (
            json!({ "edges": [with(edge("a", "b", "/x"), json!({ "delegates": { "x": "*" } }))] }),
            "edges[0].delegates",
        ),
        (json!({ "edges": [with(edge("a", "b", "/x"), json!({ "delegate": {} }))] }), "delegate"),
        (json!({ "id": "other" }), "id: differs"),
    ] {
        gateway.admin("PUT", "/_/consortia/union", with(good.clone(), changes)).is(400, cause);
    }
    gateway.admin("PUT", "/_/consortia/union", good.clone()).is(200, "");
    gateway.crash_and_restart();
    assert_eq!(gateway.read("/_/consortia/union"), good);
    assert_eq!(gateway.read("/_/consortia"), json!([good]));
    gateway
        .admin("PUT", "/_/consortia/rival", json!({ "central": "d", "members": ["a"] }))
        .is(400, "a is in the consortium union");
    gateway
        .admin("DELETE", "/_/proxy/tenants/c", Value::Null)
        .is(400, "is in the consortium union");
    gateway.admin("DELETE", "/_/consortia/union", Value::Null).is(204, "");
    gateway.admin("GET", "/_/consortia/union", Value::Null).is(404, "union");
    gateway.admin("DELETE", "/_/proxy/tenants/c", Value::Null).is(204, "");
}

#[test]
fn header_token_and_cookie_all_name_the_target_and_every_switch_is_logged() {
    let Union { gateway, notes, joe } = union(&[]);
    propose(&gateway, "a", json!([{ "path": "/notes*", "to": "b" }]));
    let cookies = format!("theme=dark; {}", cookies_of(&gateway.try_login("a", "joe", PASSWORD)));
    let answer = gateway
        .request("GET", "/notes")
        .tenant("a")
        .header("cookie", &cookies)
        .send()
        .is(200, "\"b\"");
    assert_eq!((answer.header("x-okapi-token"), answer.header("cookie")), (None, None));

    let seen = notes.only();
    let token = seen.header("x-okapi-token").unwrap();
    assert_eq!(seen.header("cookie").unwrap(), format!("theme=dark; folioAccessToken={token}"));
    assert_eq!(seen.header("x-okapi-user-id"), Some(&*joe));
    let said = claims(token);
    assert_eq!(
        [&said["tenant"], &said["oribi_origin"]["tenant"], &said["user_id"]],
        ["b", "a", &joe]
    );
    assert!(said["exp"].as_u64().unwrap() <= now() + 600);

    gateway.request("GET", "/notes").tenant("a").send().is(401, "Only a signed-in user");
    let logged = switches_logged(&gateway);
    let fields = |line: &Value| {
        json!(["from", "to", "user", "filter", "edge", "allowed"].map(|name| &line[name]))
    };
    assert_eq!(
        fields(&logged[0]),
        json!(["a", "b", "joe", "oribi-tenant-1.0.0", "union:a>b", true])
    );
    assert_eq!(
        fields(&logged[1]),
        json!(["a", "b", null, "oribi-tenant-1.0.0", "union:a>b", false])
    );
}

#[test]
fn the_first_rule_that_matches_wins() {
    let Union { gateway, joe, .. } = union(&[]);
    put_edges(&gateway, json!([edge("a", "b", "/notes*"), edge("a", "c", "/notes*")]));
    affiliate(&gateway, &joe, "c").is(200, "");
    gateway.give("c", &joe, "notes.get");
    let rules = json!([
        { "path": "/notes/{id}/own", "to": "a" },
        { "path": "/notes", "method": "POST", "to": "@central" },
        { "header": { "X-Shared": "yes" }, "to": "c" },
        { "query": { "scope": "all of us" }, "to": "c" },
        { "user": "ann", "to": "c" },
        { "path": "/notes*", "user": joe, "to": "b" },
    ]);
    propose(&gateway, "a", rules);
    let token = gateway.log_in("a", "joe");
    let request = |method, target| gateway.request(method, target).tenant("a").token(&token);
    request("GET", "/notes/1/own").send().is(404, "No suitable module");
    request("POST", "/notes").send().is(200, "\"c\"");
    request("POST", "/notes/1").send().is(200, "\"b\"");
    request("GET", "/notes").header("x-shared", "yes").send().is(200, "\"c\"");
    request("GET", "/notes?scope=all+of%20us").send().is(200, "\"c\"");
    request("GET", "/notes?scope=all").send().is(200, "\"b\"");
    let bad = json!({ "config": { "switch": [{ "path": "/*/x", "to": "b" }] } });
    gateway.put_filter("a", "oribi-tenant", bad).is(400, "switch[0].path");
}

#[test]
fn refusals_name_their_rule_and_no_tenant_outside_the_consortium() {
    let Union { gateway, notes, joe } = union(&[]);
    gateway.add_secured_tenant("outsider");
    let rule = |to: &str| json!({ "header": { "x-to": to }, "to": to });
    propose(&gateway, "a", ["b", "c", "outsider", "nowhere", "supertenant"].map(rule).into());
    let token = gateway.log_in("a", "joe");
    let go = |to, path, token: &str| {
        gateway.request("GET", path).tenant("a").token(token).header("x-to", to).send()
    };
    for to in ["c", "outsider", "nowhere", "supertenant"] {
        assert_eq!(
            go(to, "/notes", &token).is(403, "No consortium edge allows").text(),
            "No consortium edge allows this request to move to another tenant"
        );
    }
    get(&gateway, "outsider", "/users", &token).is(403, "No consortium edge");
    assert_eq!(switches_logged(&gateway).len(), 5);
    go("b", "/users", &token).is(403, "does not cover this path");
    go("b", "/notes", &token_holding("a", &["notes.get"])).is(403, "Only a user with an account");
    gateway.add_user("a", "ann", &[]);
    go("b", "/notes", &gateway.log_in("a", "ann")).is(403, "no shadow user in b");

    let disaffiliate = |tenant| {
        gateway.manage(
            "c",
            "DELETE",
            &format!("/consortia/union/user-tenants?userId={joe}&tenantId={tenant}"),
            Value::Null,
        )
    };
    go("b", "/notes", &token).is(200, "");
    disaffiliate("a").is(400, "primary");
    disaffiliate("b").is(204, "");
    go("b", "/notes", &token).is(403, "shadow user in b is deactivated");
    affiliate(&gateway, &joe, "b").is(200, "");
    go("b", "/notes", &token).is(200, "");
    gateway.edit_user("b", &joe, json!({ "type": "staff" }));
    go("b", "/notes", &token).is(403, "belongs to another user in b");
    affiliate(&gateway, &joe, "b").is(422, "Several members");
    gateway.edit_user("a", &joe, json!({ "active": false }));
    go("b", "/notes", &token).is(401, "not active in their home tenant a");
    assert_eq!(notes.take().len(), 2);
}

#[test]
fn a_switched_token_expires_starts_no_session_and_issues_no_key() {
    let Union { gateway, notes, joe } = union(&[]);
    gateway.enable_filter("b", "oribi-api-key", json!({}));
    gateway.give("b", &joe, "api-keys.all");
    let login = with(
        handler("POST", "/notes/login"),
        json!({ "modulePermissions": ["auth.token.post", "auth.token.sign.post"] }),
    );
    gateway.add_module("b", module("signin-1.0.0", json!([login])), &notes);
    let end = now() + 4;
    let brief =
        sign(json!({ "type": "access", "sub": "joe", "user_id": joe, "tenant": "a", "exp": end }));
    gateway.request("POST", "/notes/login").tenant("b").token(&brief).send().is(200, "");
    let module_token = notes.only().header("x-okapi-token").unwrap().to_owned();
    assert_eq!(claims(&module_token)["exp"], end);

    let post =
        |path, token: &str, body| gateway.request("POST", path).token(token).json(body).send();
    let payload = json!({ "payload": { "sub": "joe", "user_id": joe } });
    post("/token/sign", &module_token, payload.clone()).is(503, "cannot start a session");
    assert_eq!(
        claims(
            post("/token", &module_token, payload).is(201, "").json()["token"].as_str().unwrap()
        )["exp"],
        end
    );
    eventually(|| {
        get(&gateway, "b", "/notes", &module_token).matches(401, "Invalid token").then_some(())
    });

    notes.take();
    get(&gateway, "b", "/notes", &gateway.log_in("a", "joe")).is(200, "");
    let switched = notes.only().header("x-okapi-token").unwrap().to_owned();
    post("/api-keys", &switched, json!({ "name": "k", "permissions": [] })).is(403, "guest");
}

#[test]
fn an_http_filter_proposes_only_with_the_grant() {
    let Union { gateway, joe, .. } = union(&[]);
    let resolver = Backend::new(|request| match request.header("x-to").unwrap() {
        "refuse" => respond(451, &[], "not for you"),
        to => respond(200, &[("x-okapi-tenant", to)], ""),
    });
    let filter = with(handler("*", "/notes*"), json!({ "phase": "pre", "type": "headers" }));
    gateway.add_module("a", json!({ "id": "resolver-1.0.0", "filters": [filter] }), &resolver);
    let cookies = cookies_of(&gateway.try_login("a", "joe", PASSWORD));
    let go = |to| {
        gateway
            .request("GET", "/notes")
            .tenant("a")
            .header("cookie", &cookies)
            .header("x-to", to)
            .send()
    };
    go("b").is(404, "No suitable module");
    gateway.put_filter("a", "resolver", json!({ "grants": ["store"] })).is(400, "HTTP filter");
    gateway.enable_filter("a", "resolver", json!({ "grants": ["switch"] }));
    go("b").is(200, "\"b\"");
    let asked = resolver.only();
    assert_eq!(
        ["x-okapi-user-id", "x-okapi-token", "cookie"].map(|name| asked.header(name)),
        [Some(&*joe), None, None]
    );
    go("c").is(403, "No consortium edge");
    go("a").is(404, "No suitable module");
    go("refuse").is(451, "not for you");
}

#[test]
fn nothing_moves_where_the_checks_cannot_be_made() {
    let Union { gateway, notes, .. } = union(&[]);
    let token = gateway.log_in("a", "joe");
    let auth = json!({ "id": "auth-1.0.0", "filters": [with(handler("*", "/*"), json!({ "phase": "auth", "type": "headers" }))] });
    gateway.add_module("b", auth, &Backend::saying(""));
    get(&gateway, "b", "/notes", &token).is(403, "HTTP auth filter");
    gateway.install("b", "", &["-auth", "-oribi-directory"]).is(200, "");

    // A users module that is down might hold a deactivated shadow user.
    put_edges(
        &gateway,
        json!([with(
            edge("a", "b", "/notes*"),
            json!({ "delegates": { "notes.get": "users.all" } })
        )]),
    );
    gateway.add_user("a", "ann", &["users.all"]);
    let token = gateway.log_in("a", "ann");
    get(&gateway, "b", "/notes", &token).is(200, "");
    gateway
        .admin(
            "POST",
            "/_/proxy/modules",
            module("people-1.0.0", json!([handler("GET", "/users/{id}")])),
        )
        .is(201, "");
    gateway.install("b", "", &["people"]).is(200, "");
    get(&gateway, "b", "/notes", &token).is(503, "look-up of the user in b failed");
    assert_eq!(notes.take().len(), 1);
}

#[test]
fn the_loose_rule_is_off_by_default_and_only_for_undeclared_consortia() {
    let Union { mut gateway, notes, joe } = union(&[]);
    gateway.add_tenant("old");
    let people = Backend::new(|request| {
        let is_member = request.header("x-okapi-tenant") == Some("old");
        respond(
            200,
            &[],
            json!({ "totalRecords": u8::from(is_member), "active": true, "permissionNames": ["notes.get"] }),
        )
    });
    let routes = ["/user-tenants", "/users/{id}", "/perms/users/{id}/permissions"]
        .map(|path| handler("GET", path));
    gateway.add_module("old", module("people-1.0.0", json!(routes)), &people);
    gateway.install("old", "", &["notes", "oribi-auth"]).is(200, "");
    let token = gateway.log_in("a", "joe");
    gateway.restart_with(&["--allow-cross-tenant-requests"]);
    get(&gateway, "old", "/notes", &token).is(403, "No consortium edge");

    gateway.admin("DELETE", "/_/consortia/union", Value::Null).is(204, "");
    get(&gateway, "old", "/notes", &token).is(200, "old");
    assert_eq!(notes.only().header("x-okapi-user-id"), Some(&*joe));
    assert_eq!(switches_logged(&gateway)[1]["allowed"], true);
    get(&gateway, "b", "/notes", &token).is(403, "Invalid token");
    get(&gateway, "old", "/notes", &token_holding("a", &["notes.get"])).is(200, "");
    gateway.enable_filter("supertenant", "oribi-auth", json!({}));
    get(&gateway, "old", "/notes", &token_holding("supertenant", &["notes.get"]))
        .is(403, "Invalid token");
    for flags in [&[][..], &["--allow-cross-tenant-requests", "--admin-tenants=old"]] {
        gateway.restart_with(flags);
        get(&gateway, "old", "/notes", &token).is(403, "Invalid token");
    }
}

/// The proof of concept of FOLIO's spike on tenant resolution, on the real descriptors.
#[test]
fn a_user_of_a_reaches_notes_in_b_and_eholdings_in_c() {
    let Some(platform) = shared_platform() else { return };
    let real = |id: &str| {
        platform
            .iter()
            .find(|module| module["id"].as_str().unwrap().starts_with(id))
            .unwrap()
            .clone()
    };
    let notes = Backend::new(|request| {
        let gateway = request.header("x-okapi-url").unwrap()["http://".len()..].parse().unwrap();
        let user = format!("/users/{}", request.header("x-okapi-user-id").unwrap());
        let call = |target: &str| {
            let [tenant, token] =
                ["x-okapi-tenant", "x-okapi-token"].map(|name| request.header(name).unwrap());
            RequestBuilder::new(gateway, "GET", target).tenant(tenant).token(token).send()
        };
        let (user, configuration) =
            (call(&user).is(200, "").json(), call("/configurations/entries").status);
        respond(201, &[], json!([user["type"], configuration]))
    });
    let (configuration, eholdings) = (Backend::saying("{}"), Backend::saying("titles"));
    let gateway = Gateway::start();
    ["a", "b", "c"].iter().for_each(|tenant| gateway.add_secured_tenant(tenant));
    for (tenant, id, backend) in [
        ("b", "mod-notes-", &notes),
        ("b", "mod-configuration-", &configuration),
        ("c", "mod-kb-ebsco-java-", &eholdings),
    ] {
        let descriptor = real(id);
        gateway.register(descriptor.clone(), backend);
        let id = descriptor["id"].as_str().unwrap();
        gateway.install(tenant, "invoke=oribi-.*", &[id]).is(200, "");
    }
    let viewing = "kb-ebsco.titles.collection.get";
    gateway
        .manage("a", "POST", "/perms/permissions", json!({ "permissionName": "kb.view" }))
        .is(201, "");
    put_edges(
        &gateway,
        json!([
            edge("a", "b", "/notes*"),
            with(edge("a", "c", "/eholdings*"), json!({ "delegates": { viewing: "kb.view" } }))
        ]),
    );
    propose(
        &gateway,
        "a",
        json!([{ "path": "/notes*", "to": "b" }, { "path": "/eholdings*", "to": "@central" }]),
    );
    let joe = gateway.add_user("a", "joe", &["kb.view"]);
    affiliate(&gateway, &joe, "b").is(200, "");
    gateway.give("b", &joe, "notes.item.post");
    let token = gateway.log_in("a", "joe");

    let post_note = || gateway.request("POST", "/notes").tenant("a").token(&token).send();
    post_note().is(201, r#"["shadow",403]"#);
    gateway.give("b", &joe, "configuration.entries.collection.get");
    notes.take();
    post_note().is(201, r#"["shadow",200]"#);
    get(&gateway, "a", "/eholdings/titles", &token).is(200, "titles");
    get(&gateway, "a", "/eholdings/kb-credentials", &token)
        .is(403, "kb-ebsco.kb-credentials.collection.get");

    let notes_set = format!("SYS#{}#/notes#[POST]", real("mod-notes-")["id"].as_str().unwrap());
    for (backend, tenant, extra) in [
        (notes, "b", json!([notes_set])),
        (configuration, "b", json!([])),
        (eholdings, "c", json!([viewing])),
    ] {
        let seen = backend.only();
        let said = claims(seen.header("x-okapi-token").unwrap());
        assert_eq!(seen.header("x-okapi-tenant"), Some(tenant));
        assert_eq!(
            [&said["tenant"], &said["user_id"], &said["oribi_origin"]["tenant"]],
            [tenant, &joe, "a"]
        );
        assert_eq!((&said["oribi_hops"], &said["extra_permissions"]), (&json!([tenant]), &extra));
    }
    assert!(
        fs::read_to_string(gateway.path("stdout")).unwrap().is_empty(),
        "no log filter is enabled"
    );
    assert_eq!(switches_logged(&gateway).len(), 4);
}
