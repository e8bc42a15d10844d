//! The users of `oribi-directory`.

use crate::support::*;

fn library() -> Gateway {
    let gateway = Gateway::start();
    gateway.add_secured_tenant("lib");
    gateway
}

#[test]
fn users_are_kept_as_given_and_bad_ones_refused() {
    let gateway = library();
    let send = |method, target: &str, body| gateway.manage("lib", method, target, body);
    let given =
        json!({ "username": "Ann", "active": true, "personal": { "lastName": "Ø" }, "tags": {} });
    let created = send("POST", "/users", given.clone()).is(201, "");
    let (id, target) = (created.json()["id"].clone(), created.header("location").unwrap());
    assert_eq!(send("GET", target, Value::Null).json(), with(given, json!({ "id": id })));
    for (user, cause) in [
        (json!({ "username": "ann" }), "username already exists"),
        (json!({ "id": id }), "id already exists"),
        (json!({ "id": "7" }), "must be a UUID"),
        (json!({ "username": "a\nb" }), "control character"),
        (json!({ "username": "UNDEFINED_USER__1" }), "must not start with"),
        (json!({ "active": "yes" }), "expected a boolean"),
        (json!({ "password": "x" }), "/authn/credentials"),
        (json!({ "barcode": "x".repeat(70_000) }), "at most 65536 bytes"),
    ] {
        send("POST", "/users", user).is(422, cause);
    }
    send("PUT", target, json!({ "id": "11111111-1111-4111-8111-111111111111" }))
        .is(400, "id field");
    send("PUT", target, json!({ "username": "anne" })).is(204, "");
    send("POST", "/users", json!({ "username": "ann" })).is(201, "");
}

#[test]
fn a_deleted_user_leaves_nothing_to_a_new_user_of_the_same_name() {
    let gateway = library();
    let id = gateway.add_user("lib", "ann", &["users.all"]);
    let token = gateway.log_in("lib", "ann");
    gateway.get("/users").token(&token).send().is(200, "");
    gateway.manage("lib", "DELETE", &format!("/users/{id}"), Value::Null).is(204, "");
    gateway.get("/users").token(&token).send().is(401, "Invalid token");
    gateway.add_account("lib", json!({ "id": id, "username": "ann", "active": true }), &[]);
    gateway.get("/users").token(&token).send().is(401, "Invalid token");
    gateway.try_login("lib", "ann", PASSWORD).is(422, "Wrong username or wrong password");
}

#[test]
fn queries_sort_and_page_across_the_whole_collection() {
    let gateway = Gateway::start();
    gateway.add_tenant("lib");
    gateway.install("lib", "", &["oribi-directory"]).is(200, "");
    let mut connection = gateway.connect();
    for number in 0..620 {
        let user = json!({ "username": format!("u{number:03}"), "active": number % 2 == 0 });
        gateway
            .request("POST", "/users")
            .tenant("lib")
            .json(user)
            .send_on(&mut connection)
            .is(201, "");
    }
    let list = |query: &str| gateway.get(&format!("/users?{}", query.replace(' ', "%20"))).send();
    for (query, names, total) in [
        ("query=username==U007", &["u007"][..], 1),
        ("query=username==(u001 or u002 or u002) and active==true", &["u002"], 1),
        (
            "query=active==false sortby username/sort.descending&limit=2&offset=1",
            &["u617", "u615"],
            310,
        ),
        ("query=username==u61? sortby username&offset=8", &["u618", "u619"], 10),
        ("limit=0", &[], 620),
    ] {
        let found = list(query).is(200, "").json();
        assert_eq!(field(&found["users"], "username"), names, "{query}");
        assert_eq!(found["totalRecords"], total, "{query}");
    }
    let page = |offset| field(&list(&format!("limit=400&offset={offset}")).json()["users"], "id");
    assert_eq!(std::collections::BTreeSet::from_iter([page(0), page(400)].concat()).len(), 620);
    list("query=username any x").is(400, "Unsupported CQL: the relation `any`");
    list("limit=-1").is(400, "limit");
}

#[test]
fn tenants_are_apart_and_only_a_purge_removes_their_users() {
    let gateway = library();
    gateway.add_secured_tenant("other");
    let count = |tenant| {
        gateway.manage(tenant, "GET", "/users", Value::Null).json()["totalRecords"].clone()
    };
    gateway.add_user("lib", "ann", &[]);
    gateway.try_login("other", "ann", PASSWORD).is(422, "Wrong username or wrong password");
    gateway.add_user("other", "ann", &[]);
    for (query, left) in [("", 1), ("purge=true", 0)] {
        gateway.install("lib", query, &["-oribi-directory"]).is(200, "");
        gateway.install("lib", "", &["oribi-directory"]).is(200, "");
        assert_eq!([count("lib"), count("other")], [left, 1]);
    }
    gateway.admin("DELETE", "/_/proxy/tenants/other", Value::Null).is(204, "");
    gateway.add_secured_tenant("other");
    assert_eq!(count("other"), 0);
}

#[test]
fn with_no_auth_filter_the_directory_is_as_closed_as_the_admin_api() {
    let gateway = Gateway::with(&["--admin-token=sesame"]);
    let admin = |target, body| gateway.request("POST", target).token("sesame").json(body).send();
    admin("/_/proxy/tenants", json!({ "id": "lib" })).is(201, "");
    admin("/_/proxy/tenants/lib/install", json!([{ "id": "oribi-directory" }])).is(200, "");
    gateway.get("/users").send().is(401, "admin token");
    gateway.get("/users").token("sesame").send().is(200, "");
}
