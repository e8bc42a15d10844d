//! The permissions of `oribi-directory`: where they come from, and who may hand them out.

use crate::support::*;

fn set(name: &str, members: &[&str]) -> Value {
    json!({ "permissionName": name, "subPermissions": members })
}

fn library() -> Gateway {
    let gateway = Gateway::start();
    gateway.add_secured_tenant("lib");
    gateway
}

fn declare(gateway: &Gateway, descriptor: Value) -> Message {
    let id = descriptor["id"].as_str().unwrap().to_owned();
    gateway.admin("POST", "/_/proxy/modules", descriptor).is(201, "");
    gateway.install("lib", "", &[&id])
}

fn read(gateway: &Gateway, target: &str) -> Value {
    gateway.manage("lib", "GET", target, Value::Null).is(200, "").json()
}

fn held(gateway: &Gateway, user: &str, flags: &str) -> Value {
    read(gateway, &format!("/perms/users/{user}/permissions?indexField=userId&{flags}"))["permissionNames"].clone()
}

fn definition(gateway: &Gateway, name: &str, flags: &str) -> Value {
    read(gateway, &format!("/perms/permissions?query=permissionName=={name}&{flags}"))["permissions"][0].clone()
}

#[test]
fn sets_expand_through_cycles_and_along_the_settings_chain() {
    let gateway = library();
    let page = with(
        set("ui-maps.settings.scales", &["settings.maps.enabled", "maps.a"]),
        json!({ "visible": true }),
    );
    let sets = json!([
        page,
        set("settings.maps.enabled", &["settings.enabled"]),
        set("maps.a", &["maps.b"]),
        set("maps.b", &["maps.a"]),
    ]);
    declare(&gateway, json!({ "id": "folio_maps-1.0.0", "permissionSets": sets })).is(200, "");
    let ann = gateway.add_user("lib", "ann", &["ui-maps.settings.scales"]);
    let all = [
        "ui-maps.settings.scales",
        "settings.maps.enabled",
        "maps.a",
        "settings.enabled",
        "maps.b",
    ];
    assert_eq!(held(&gateway, &ann, "expanded=true"), json!(all));
    assert_eq!(held(&gateway, &ann, "full=true")[0]["moduleName"], "folio_maps");
    assert_eq!(definition(&gateway, all[0], "expanded=true")["subPermissions"], json!(all[1..]));
    assert_eq!(
        definition(&gateway, "maps.a", "expandSubs=true")["subPermissions"][0]["subPermissions"],
        json!(["maps.a"])
    );
    let visible = read(
        &gateway,
        "/perms/permissions?query=visible==true+and+moduleName==folio_maps&length=5&start=1",
    );
    assert_eq!(field(&visible["permissions"], "permissionName"), all[..1]);

    assert_eq!(definition(&gateway, "settings.enabled", ""), Value::Null);
    assert_eq!(definition(&gateway, "settings.enabled", "includeDummy=true")["dummy"], true);
    let target = format!("/perms/users/{ann}/permissions?indexField=userId");
    gateway
        .manage("lib", "POST", &target, json!({ "permissionName": "settings.enabled" }))
        .is(400, "does not exist");
    declare(
        &gateway,
        json!({ "id": "folio_core-1.0.0", "permissionSets": [set("settings.enabled", &[])] }),
    )
    .is(200, "");
    gateway.give("lib", &ann, "settings.enabled");
    gateway
        .manage("lib", "POST", &target, json!({ "permissionName": "settings.enabled" }))
        .is(422, "already has");
}

#[test]
fn an_upgrade_renames_and_deprecates_and_a_purge_removes() {
    let gateway = library();
    let version = |version: u8, sets: Value| {
        declare(&gateway, json!({ "id": format!("maps-{version}.0.0"), "permissionSets": sets }))
    };
    version(1, json!([set("maps.old", &[]), set("maps.gone", &["users.collection.get"])]))
        .is(200, "");
    let ann = gateway.add_user("lib", "ann", &["maps.old", "maps.gone"]);
    gateway.manage("lib", "POST", "/perms/permissions", set("desk", &["maps.old"])).is(201, "");
    let token = gateway.log_in("lib", "ann");

    let renamed = with(set("maps.new", &[]), json!({ "replaces": ["maps.old"] }));
    version(2, json!([renamed])).is(200, "");
    assert_eq!(held(&gateway, &ann, ""), json!(["maps.old", "maps.gone", "maps.new"]));
    assert_eq!(definition(&gateway, "maps.gone", "")["displayName"], "(deprecated) maps.gone");
    gateway.get("/users").token(&token).send().is(200, "");

    let bob = gateway.add_user("lib", "bob", &["maps.old"]);
    gateway.install("lib", "", &["-maps"]).is(200, "");
    version(3, json!([renamed, set("maps.gone", &["users.collection.get"])])).is(200, "");
    assert_eq!(definition(&gateway, "maps.gone", "")["deprecated"], false);
    assert_eq!(held(&gateway, &bob, ""), json!(["maps.old"]), "a name is handed on once");
    version(4, json!([renamed])).is(200, "");
    let purged =
        gateway.manage("lib", "POST", "/perms/purge-deprecated", Value::Null).is(200, "").json();
    assert_eq!(purged["permissionNames"], json!(["maps.gone", "maps.old"]));
    assert_eq!(held(&gateway, &ann, ""), json!(["maps.new"]));
    assert_eq!(definition(&gateway, "desk", "")["subPermissions"], json!(["maps.new"]));
    gateway.get("/users").token(&token).send().is(403, "requires permission: users.collection.get");

    // An install, too, takes effect from the next request.
    version(5, json!([set("maps.new", &["users.collection.get"])])).is(200, "");
    gateway.get("/users").token(&token).send().is(200, "");
    gateway.install("lib", "", &["-maps"]).is(200, "");
    assert_eq!(definition(&gateway, "maps.new", "")["deprecated"], true);
}

#[test]
fn a_name_has_one_owner() {
    let gateway = library();
    gateway.manage("lib", "POST", "/perms/permissions", set("maps.all", &[])).is(201, "");
    let ann = gateway.add_user("lib", "ann", &["maps.all"]);
    let sets = json!([set("maps.all", &["users.all"])]);
    declare(&gateway, json!({ "id": "maps-1.0.0", "permissionSets": sets })).is(200, "");
    assert_eq!(held(&gateway, &ann, "expanded=true"), json!(["maps.all.1"]));
    declare(&gateway, json!({ "id": "rival-1.0.0", "permissionSets": sets }))
        .is(400, "already defined by maps");
    declare(&gateway, json!({ "id": "atlas-1.0.0", "permissionSets": sets, "replaces": ["maps"] }))
        .is(200, "");
    assert_eq!(definition(&gateway, "maps.all", "")["moduleName"], "atlas");
}

#[test]
fn run_time_sets_can_change_and_modules_cannot() {
    let gateway = library();
    let send = |method, target: &str, body| gateway.manage("lib", method, target, body);
    let made =
        send("POST", "/perms/permissions", json!({ "displayName": "Desk", "mutable": false }))
            .is(201, "")
            .json();
    let name = made["id"].as_str().unwrap();
    assert_eq!(
        json!([made["permissionName"], made["mutable"], made["visible"]]),
        json!([name, true, true])
    );
    let ann = gateway.add_user("lib", "ann", &[name]);
    let (token, target) = (gateway.log_in("lib", "ann"), format!("/perms/permissions/{name}"));
    gateway.get("/users").token(&token).send().is(403, "requires permission: users.collection.get");
    send("PUT", &target, set(name, &["users.all"])).is(200, "");
    gateway.get("/users").token(&token).send().is(200, "");
    send("PUT", &target, set("renamed", &[])).is(400, "cannot change");
    send("POST", "/perms/permissions", set(name, &[])).is(422, "already exists");
    send("POST", "/perms/permissions", set("SYS#m-1.0.0#/a#[GET]", &[])).is(422, "SYS#");
    let fixed = format!(
        "/perms/permissions/{}",
        definition(&gateway, "users.all", "")["id"].as_str().unwrap()
    );
    send("PUT", &fixed, set("users.all", &[])).is(400, "immutable");
    send("DELETE", &fixed, Value::Null).is(400, "immutable");
    send("DELETE", &target, Value::Null).is(204, "");
    send("GET", &target, Value::Null).is(404, "No permission with id");
    assert_eq!(held(&gateway, &ann, ""), json!([]));
}

#[test]
fn one_gives_only_what_one_holds_or_may_assign() {
    let gateway = library();
    let managing = [
        "perms.users.item.post",
        "perms.users.item.put",
        "perms.permissions.item.post",
        "perms.permissions.item.put",
        "perms.users.item.delete",
    ];
    let clerk = gateway.add_user("lib", "clerk", &[&managing[..], &["users.all"]].concat());
    let ann = gateway.add_user("lib", "ann", &["login.all"]);
    for (name, member) in [
        ("desk", "login.item.post"),
        ("outer", "inner"),
        ("inner", "okapi.all"),
        ("loose", "awaited"),
    ] {
        gateway.manage("lib", "POST", "/perms/permissions", set(name, &[member])).is(201, "");
    }
    let token = gateway.log_in("lib", "clerk");
    let send = |method, target: &str, body| {
        gateway.request(method, target).token(&token).json(body).send()
    };
    let give = |name| {
        send(
            "POST",
            &format!("/perms/users/{ann}/permissions?indexField=userId"),
            json!({ "permissionName": name }),
        )
    };
    let refusal = |kind, name| {
        format!("Cannot add {kind} permission {name} not owned by operating user {clerk}")
    };

    give("users.item.get").is(200, "");
    give("login.item.post").is(403, &refusal("immutable", "login.item.post"));
    give("desk").is(403, &refusal("mutable", "desk"));
    send("POST", "/perms/permissions", set("mine", &["perms.all"])).is(403, "perms.all");
    send("POST", "/perms/permissions", set("awaited", &[])).is(403, "awaited");
    let desk =
        format!("/perms/permissions/{}", definition(&gateway, "desk", "")["id"].as_str().unwrap());
    send("PUT", &desk, set("desk", &["login.item.post", "perms.all"])).is(403, "perms.all");
    let record =
        read(&gateway, &format!("/perms/users?query=userId={ann}"))["permissionUsers"][0].clone();
    let put = |changes| {
        send(
            "PUT",
            &format!("/perms/users/{}", record["id"].as_str().unwrap()),
            with(record.clone(), changes),
        )
    };
    put(json!({ "permissions": ["perms.all"] })).is(403, "perms.all");
    put(json!({ "permissions": ["no.such"] })).is(422, "no.such");
    put(json!({ "userId": clerk })).is(400, "userId");
    put(json!({ "permissions": ["login.all"] })).is(200, "");
    send(
        "DELETE",
        &format!("/perms/users/{ann}/permissions/login.all?indexField=userId"),
        Value::Null,
    )
    .is(204, "");

    gateway.give("lib", &clerk, "perms.users.assign.mutable");
    give("desk").is(200, "");
    give("outer").is(403, &refusal("okapi", "okapi.all"));
    gateway.give("lib", &clerk, "perms.all");
    give("login.item.post").is(200, "");
    give("perms.users.assign.okapi").is(403, "okapi permission");
    gateway.give("lib", &clerk, "perms.users.assign.okapi");
    give("outer").is(200, "");
}

#[test]
fn a_run_time_set_is_no_way_to_a_modules_permission() {
    let gateway = library();
    let clerk = gateway.add_user(
        "lib",
        "clerk",
        &["perms.users.item.post", "perms.permissions.item.post", "perms.users.assign.mutable"],
    );
    let token = gateway.log_in("lib", "clerk");
    let post = |target: &str, body| gateway.request("POST", target).token(&token).json(body).send();
    let take = |name| {
        post(
            &format!("/perms/users/{clerk}/permissions?indexField=userId"),
            json!({ "permissionName": name }),
        )
    };
    for name in ["fines.old", "fines.undefined"] {
        post("/perms/permissions", set(name, &[])).is(201, "");
    }
    take("fines.old").is(200, "");
    let sets = json!([with(set("fines.pay", &[]), json!({ "replaces": ["fines.old"] }))]);
    let fines = module("fines-1.0.0", json!([guarded_by("GET", "/fines", "fines.undefined")]));
    declare(&gateway, with(fines, json!({ "permissionSets": sets }))).is(200, "");
    assert!(!held(&gateway, &clerk, "").to_string().contains("fines.pay"));
    take("fines.undefined").is(403, "immutable");
}

#[test]
fn a_real_platforms_permissions_load_and_give_the_settings_link() {
    let Some(mut platform) = shared_platform() else { return };
    let replaced =
        ["mod-users-", "mod-login-7", "mod-permissions-", "mod-authtoken-", "mod-consortia-"];
    platform
        .retain(|module| !replaced.iter().any(|id| module["id"].as_str().unwrap().starts_with(id)));
    let gateway = library();
    for module in platform {
        declare(
            &gateway,
            json!({ "id": module["id"], "permissionSets": module["permissionSets"] }),
        )
        .is(200, "");
    }
    let ann = gateway.add_user("lib", "ann", &["ui-users.settings.permsets.view"]);
    let held = held(&gateway, &ann, "expanded=true");
    assert!(
        ["settings.users.enabled", "settings.enabled"]
            .iter()
            .all(|name| held.as_array().unwrap().contains(&json!(name))),
        "{held}"
    );
}
