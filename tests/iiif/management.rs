//! The management API, and the role check.

use super::*;

#[test]
fn entries_can_be_made_read_replaced_and_deleted() {
    let museum = Museum::open();
    let role = "https://roles.example/gold";
    let entries = [
        (
            "providers",
            "providers",
            json!({ "id": "p", "default": { "kind": "clickthrough" }, "hosts": {} }),
            "gestureTitle",
        ),
        (
            "access-services",
            "accessServices",
            json!({ "name": "s", "profile": "active", "provider": "p", "label": english("S") }),
            "heading",
        ),
        ("roles", "roles", json!({ "id": role, "accessService": "s" }), "name"),
    ];
    let mut made = Vec::new();
    for (collection, list, entry, text) in entries {
        let created = museum.manage("POST", collection, entry.clone()).is(201, "");
        let path =
            created.header("location").unwrap().strip_prefix("/iiif-auth/").unwrap().to_owned();
        museum.manage("POST", collection, entry.clone()).is(409, "exists already");
        let changed = with(entry, json!({ text: { "sv": ["Ett", "Två"] } }));
        museum.manage("PUT", &path, changed.clone()).is(200, "");
        assert_eq!(museum.manage("GET", &path, Value::Null).json(), changed);
        assert_eq!(
            museum.manage("GET", collection, Value::Null).json()[list].as_array().unwrap().last(),
            Some(&changed)
        );
        made.push(path);
    }
    museum.add("rules", json!({ "asset": "1/open-gold", "roles": [role] }));
    museum
        .manage("POST", "rules", json!({ "asset": "1/OPEN-gold", "roles": [] }))
        .is(409, "has a rule");
    museum.tile("1/open-gold", "").is(401, "This image is restricted");
    for (path, cause) in made.iter().zip([
        "needs the provider p",
        "needs the access service s",
        "rule for 1/open-gold",
    ]) {
        museum.manage("DELETE", path, Value::Null).is(409, cause);
    }
    museum
        .manage("PUT", "rules/1/open-gold", json!({ "asset": "1/open-gold", "roles": [] }))
        .is(200, "");
    museum.tile("1/open-gold", "").is(200, "");
    for path in made.iter().rev().map(String::as_str).chain(["rules/1/open-gold", "rules/1/vault*"])
    {
        museum.manage("DELETE", path, Value::Null).is(204, "");
        for method in ["GET", "DELETE"] {
            museum.manage(method, path, Value::Null).is(404, "Not found");
        }
    }
    museum.tile("1/vault", "").is(404, "No such asset");
    let first = museum.manage("GET", "rules?limit=2", Value::Null).json();
    let rest = museum
        .manage("GET", &format!("rules?after={}", first["next"].as_str().unwrap()), Value::Null)
        .json();
    assert_eq!(
        [field(&first["rules"], "asset"), field(&rest["rules"], "asset")].concat(),
        ["1/open*", "1/secret", "2/secret"]
    );
}

#[test]
fn what_would_break_the_specification_or_a_reference_is_refused() {
    let museum = Museum::open();
    let service = |changes| {
        (
            "access-services",
            with(json!({ "name": "s", "provider": "click", "label": english("S") }), changes),
        )
    };
    let rule = |changes| ("rules", with(json!({ "asset": "1/a", "roles": [] }), changes));
    let oidc = json!({ "kind": "oidc", "issuer": "https://id.example", "clientId": "c", "claimType": "t" });
    let provider =
        |changes| ("providers", json!({ "id": "p", "default": with(oidc.clone(), changes) }));
    for ((collection, entry), cause) in [
        (service(json!({ "name": "token" })), "neither token nor gesture"),
        (service(json!({ "label": null })), "needs a label"),
        (service(json!({ "label": "S" })), "expected a map"),
        (service(json!({ "label": { "en": [] } })), "language map"),
        (service(json!({ "note": english("N") })), "note needs heading"),
        (service(json!({ "errorNote": english("N") })), "errorNote needs errorHeading"),
        (service(json!({ "profile": "kiosk" })), "kind ip"),
        (service(json!({ "provider": "absent" })), "needs the provider absent"),
        (service(json!({ "lable": 1 })), "unknown field `lable`"),
        (("roles", json!({ "id": "r", "accessService": "absent" })), "needs the access service"),
        (provider(json!({ "issuer": "http://id.example" })), "HTTPS"),
        (provider(json!({ "mapping": { "a": ["absent"] } })), "needs the role absent"),
        (("rules", json!({ "asset": "1/a" })), "missing field `roles`"),
        (rule(json!({ "roles": ["absent"] })), "absent does not exist"),
        (rule(json!({ "asset": "1/a*b" })), "asset: must be"),
        (rule(json!({ "asset": "1/a%20b" })), "unencoded"),
        (rule(json!({ "asset": "1/*", "width": 1, "height": 1 })), "one asset only"),
        (
            rule(json!({ "location": { "id": "javascript:alert(1)", "type": "Image" } })),
            "must be a URL",
        ),
    ] {
        museum.manage("POST", collection, entry).is(400, cause);
    }
    museum.manage("PUT", "settings", json!({ "tokenSeconds": 0 })).is(400, "tokenSeconds");
    museum
        .manage("POST", "roles", json!({ "id": "x".repeat(70_000) }))
        .is(413, "A body may have at most 65536 bytes");
}

#[test]
fn sessions_are_listed_and_revoked() {
    let museum = Museum::open();
    let cookie = museum.log_in("terms", "");
    museum.tile("1/secret", &cookie).is(200, "");
    let sessions = || museum.manage("GET", "sessions", Value::Null).json()["sessions"].clone();
    let session = sessions()[0].clone();
    assert_eq!((&session["roles"], &session["origins"]), (&json!(["reader"]), &json!([VIEWER])));
    let id = session["id"].as_str().unwrap();
    museum
        .tile("1/secret", &format!("oribi-auth2-museum={id}"))
        .is(401, "This image is restricted");
    museum.manage("DELETE", &format!("sessions/{id}"), Value::Null).is(204, "");
    museum.tile("1/secret", &cookie).is(401, "This image is restricted");
    assert_eq!(sessions(), json!([]));
}

#[test]
fn management_and_the_role_check_are_never_public() {
    let mut museum = Museum::open();
    let token = museum.token(&museum.log_in("terms", ""));
    for filter in ["oribi-auth", "oribi-api-key"] {
        museum.gateway.enable_filter("museum", filter, json!({}));
    }
    let gateway = &museum.gateway;
    let new_key =
        json!({ "name": "orchestrator", "permissions": ["iiif-auth.get", "iiif-auth.check"] });
    let issuer =
        token_holding("museum", &["api-keys.item.post", "iiif-auth.get", "iiif-auth.check"]);
    let key =
        gateway.request("POST", "/api-keys").token(&issuer).json(new_key).send().is(201, "").json()
            ["key"]
            .clone();
    let with_key = |method, target| {
        gateway.request(method, target).tenant("museum").header("x-api-key", key.as_str().unwrap())
    };
    with_key("GET", "/iiif-auth/roles").send().is(200, "reader");
    with_key("DELETE", "/iiif-auth/rules/1/secret").send().is(403, "iiif-auth.edit");
    let bearer = format!("Bearer {token}");
    for (target, status) in
        [("/probe/museum/1/any?role=keeper,reader", 200), ("/probe/museum/1/any?role=keeper", 403)]
    {
        assert_eq!(
            with_key("GET", target).header("authorization", &bearer).send().is(200, "").json()["status"],
            status
        );
        gateway
            .request("GET", target)
            .header("authorization", &bearer)
            .send()
            .is(400, "Token missing");
    }
    let roles = || gateway.request("GET", "/iiif-auth/roles").tenant("museum");
    roles().header("x-api-key", "oribi_wrong").send().is(401, "Invalid API key");
    roles().token(&token_holding("gallery", &["iiif-auth.get"])).send().is(403, "Invalid token");

    gateway.install("museum", "", &["-oribi-api-key", "-oribi-auth"]).is(200, "");
    museum.gateway.restart_with(&["--admin-token=sesame"]);
    museum.manage("GET", "roles", Value::Null).is(401, "needs the admin token");
    museum.get("/probe/museum/1/any?role=reader", "").is(401, "needs the admin token");
    museum.tile("1/open", "").is(200, "");
}
