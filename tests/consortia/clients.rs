//! A consortium as FOLIO's clients meet it.

use crate::{
    consortia::switching::{Union, affiliate, edge, put_edges, union},
    support::*,
};

fn open_union() -> Union {
    let union = union(&[]);
    put_edges(&union.gateway, json!([edge("a", "b", "/*"), edge("a", "c", "/*")]));
    union
}

#[test]
fn a_login_at_the_central_tenant_moves_to_the_users_one_home() {
    let Union { gateway, joe, .. } = open_union();
    let token = gateway.log_in("c", "joe");
    assert_eq!(claims(&token)["tenant"], "a");
    gateway.try_login("b", "joe", PASSWORD).is(422, "Wrong username or wrong password");
    let own = gateway
        .request("GET", "/consortia/union/_self")
        .tenant("c")
        .token(&token)
        .send()
        .is(200, "")
        .json();
    assert_eq!(field(&own["userTenants"], "tenantId"), ["c", "a", "b"]);
    assert_eq!(own["userTenants"][1]["isPrimary"], true);
    let read = |tenant, target: &str| {
        gateway.manage(tenant, "GET", target, Value::Null).is(200, "").json()
    };
    assert_eq!(read("c", &format!("/consortia/union/user-tenants?userId={joe}")), own);
    assert_eq!(field(&read("c", "/user-tenants?username=joe")["userTenants"], "tenantId"), ["a"]);
    assert_eq!(read("b", "/user-tenants?username=joe")["totalRecords"], 0);
    assert_eq!(read("b", "/user-tenants?limit=1")["userTenants"][0]["centralTenantId"], "c");
    assert_eq!(read("b", "/consortia-configuration")["centralTenantId"], "c");
    assert_eq!(read("b", "/consortia")["totalRecords"], 0);

    let shadow = read("b", &format!("/users/{joe}"));
    assert_eq!([&shadow["type"], &shadow["customFields"]["originaltenantid"]], ["shadow", "a"]);
    let name = shadow["username"].as_str().unwrap();
    gateway
        .manage("b", "POST", "/authn/credentials", json!({ "userId": joe, "password": PASSWORD }))
        .is(201, "");
    gateway.try_login("b", name, PASSWORD).is(422, "Wrong username or wrong password");
    gateway
        .manage(
            "b",
            "POST",
            "/consortia/union/user-tenants",
            json!({ "userId": joe, "tenantId": "b" }),
        )
        .is(404, "No such consortium");
    affiliate(&gateway, &joe, "supertenant").is(404, "tenantId");

    gateway.add_user("b", "joe", &[]);
    gateway.try_login("c", "joe", PASSWORD).is(422, "Wrong username or wrong password");
    let body = json!({ "username": "joe", "password": PASSWORD, "tenant": "b" });
    assert_eq!(
        gateway.request("POST", "/bl-users/login").tenant("c").json(body).send().is(201, "").json()
            ["tenant"],
        "b"
    );
}

#[test]
fn a_member_gains_and_blocks_nothing_with_anothers_user_id() {
    let Union { gateway, joe, .. } = open_union();
    gateway.manage("b", "DELETE", &format!("/users/{joe}"), Value::Null).is(204, "");
    affiliate(&gateway, &joe, "c").is(200, "");
    let ann = gateway.add_user("a", "ann", &[]);
    gateway.add_account("b", json!({ "id": ann, "username": "impostor", "active": true }), &[]);
    gateway
        .manage("b", "POST", "/authn/credentials", json!({ "userId": ann, "password": PASSWORD }))
        .is(201, "");
    gateway.log_in("c", "impostor");
    gateway.manage("c", "GET", &format!("/users/{ann}"), Value::Null).is(404, "User not found");

    affiliate(&gateway, &joe, "b").is(200, "");
    gateway.add_account("c", json!({ "username": "joe" }), &[]);
    gateway
        .manage(
            "c",
            "DELETE",
            &format!("/consortia/union/user-tenants?userId={joe}&tenantId=b"),
            Value::Null,
        )
        .is(204, "");
    gateway.manage("a", "DELETE", &format!("/users/{joe}"), Value::Null).is(204, "");
    assert_eq!(
        gateway.manage("c", "GET", &format!("/users/{joe}"), Value::Null).json()["active"],
        false
    );
}

#[test]
#[ignore = "needs folioclient, which scripts/test installs"]
fn folioclient_lists_the_members_and_switches() {
    let Union { gateway, .. } = open_union();
    run_python("consortium_client.py", &gateway, &[&gateway.url(), PASSWORD]);
}

#[test]
#[ignore = "needs Chromium, which scripts/test installs"]
fn stripes_logs_in_renews_switches_and_logs_out() {
    let Union { gateway, joe, .. } = open_union();
    gateway.give("a", &joe, "users.all");
    let page =
        Backend::new(|_| respond(200, &[("content-type", "text/html")], "<title>Stripes</title>"));
    run_python("stripes_sequence.py", &gateway, &[&page.url(), &gateway.url(), PASSWORD]);
}
