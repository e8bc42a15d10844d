//! When a change to users or permissions takes effect, and what stays cached.

use std::{thread::sleep, time::Duration};

use super::*;

/// With these, nothing in a test expires by itself.
fn keep_for_an_hour(gateway: &Gateway, tenant: &str) {
    let config = json!({ "userCacheSeconds": 3600, "permissionSetCacheSeconds": 3600 });
    gateway.enable_filter(tenant, "oribi-auth", json!({ "config": config }));
}

/// A module whose route needs the last of `names`, and whose set `notes.all` gives them all.
fn notes(version: &str, names: &[&str]) -> Value {
    let mut sets = Vec::from_iter(names.iter().map(|name| json!({ "permissionName": name })));
    sets.push(json!({ "permissionName": "notes.all", "subPermissions": names }));
    let routes = json!([guarded_by("GET", "/notes", names.last().unwrap())]);
    with(module(&format!("notes-{version}"), routes), json!({ "permissionSets": sets }))
}

#[test]
#[ignore = "needs 90 s, for mod-permissions' cache to expire"]
fn a_changed_set_holds_once_the_module_has_renewed_its_copy() {
    let (gateway, backend) = (Release::newest().gateway(&[]), Backend::saying("ok"));
    let [edited, upgraded] = [(); 2].map(|()| Library::new(&gateway));
    gateway.register(notes("1.0.0", &["notes.get"]), &backend);
    gateway.register(notes("2.0.0", &["notes.get", "notes.item.get"]), &backend);
    let [(set, of_edited), (_, of_upgraded)] = [&edited, &upgraded].map(|library| {
        keep_for_an_hour(&gateway, &library.id);
        gateway.install(&library.id, "", &["notes-1.0.0"]).is(200, "");
        let add_set = |name, member| {
            let set =
                json!({ "permissionName": name, "subPermissions": [member], "mutable": true });
            library.manage("POST", "/perms/permissions", set).is(201, "").json()
        };
        let set = add_set("readers", "notes.all");
        add_set("staff", "readers");
        library.add_user(json!({ "username": "joe" }), &["staff"]);
        let tokens = [library.log_in("joe"), token_holding(&library.id, &["staff"])];
        (set, tokens.map(|token| library.request("GET", "/notes").token(&token)))
    });
    let all = || of_edited.iter().chain(&of_upgraded);
    // The set-up was a change too, and what is looked up after these pauses is kept for long.
    for seconds in [32, 6] {
        sleep(Duration::from_secs(seconds));
        all().for_each(|request| drop(request.send().is(200, "ok")));
    }

    let emptied = json!({ "id": set["id"], "permissionName": "readers", "subPermissions": [], "mutable": true });
    edited
        .manage("PUT", &format!("/perms/permissions/{}", set["id"].as_str().unwrap()), emptied)
        .is(200, "");
    gateway.install(&upgraded.id, "", &["notes-2.0.0"]).is(200, "");
    of_edited.iter().for_each(|request| drop(request.send().is(200, "ok")));
    of_upgraded.iter().for_each(|request| drop(request.send().is(403, "notes.item.get")));

    // After a quiet time, the module serves its old copy once more.
    sleep(Duration::from_secs(32));
    // A look-up that does not get as far as mod-permissions renews nothing.
    let unknown = json!({ "sub": "x", "user_id": "11111111-1111-4111-8111-111111111111", "tenant": edited.id });
    edited.request("GET", "/notes").token(&sign(unknown)).send().is(401, "does not exist");
    sleep(Duration::from_secs(4));
    of_edited[0].send().is(200, "ok");
    of_edited.iter().for_each(|request| drop(request.send_until(403, "requires permission")));
    of_upgraded.iter().for_each(|request| drop(request.send_until(200, "")));
}

#[test]
fn a_user_is_refused_once_the_timer_has_deactivated_them() {
    let gateway = Release::newest().gateway(&[]);
    let library = Library::new(&gateway);
    keep_for_an_hour(&gateway, &library.id);
    let timer = format!("/_/proxy/tenants/{}/timers/mod-users_0", library.id);
    let fire_every =
        |unit| gateway.admin("PATCH", &timer, json!({ "delay": "1", "unit": unit })).is(204, "");
    fire_every("hour");
    let user = json!({ "username": "joe", "expirationDate": "2020-01-01T00:00:00.000+00:00" });
    library.add_user(user, &["users.collection.get"]);
    let request = library.request("GET", "/users").token(&library.log_in("joe"));
    // After the install's announcements, answers are kept only briefly, so that alone would do it.
    let purge =
        format!("/_/proxy/tenants/{}/install?purge=true&reinstall=true&invoke=false", library.id);
    gateway.admin("POST", &purge, install_body(&["oribi-auth"])).is(200, "");
    request.send().is(200, "joe");
    fire_every("second");
    request.send_until(401, "is not active");
}

#[test]
fn a_write_evicts_only_what_it_can_have_changed() {
    const JOE: &str = "11111111-1111-4111-8111-111111111111";
    const ANN: &str = "22222222-2222-4222-8222-222222222222";
    let library = ModuleUsers::start(&[]);
    let (gateway, people) = (&library.gateway, &library.backend);
    let writes = json!([handler("POST,DELETE", "/users*"), handler("POST,PUT,DELETE", "/perms/*")]);
    let timer =
        with(handler("POST", "/users/expire/timer"), json!({ "delay": "1", "unit": "hour" }));
    let mut descriptor = module("writes-1.0.0", writes);
    descriptor["provides"].as_array_mut().unwrap().push(system_interface(
        "_timer",
        "1.0",
        json!([timer]),
    ));
    gateway.add_module("lib", descriptor, people);
    // Whether Joe, and whether a set, had to be looked up again.
    let look_ups = || {
        library.notes_for(JOE).send().is(200, "");
        gateway
            .get("/notes")
            .token(&token_holding("lib", &["a.set"]))
            .send()
            .is(403, "requires permission: notes.get");
        let lines = people.take_lines().concat();
        (lines.contains(&format!("GET /users/{JOE}")), lines.contains("GET /perms/permissions"))
    };
    assert_eq!(look_ups(), (true, true));
    for (method, target, expected) in [
        ("POST", "/users".into(), (false, false)),
        ("POST", "/perms/users".into(), (false, false)),
        ("DELETE", format!("/users/profile-picture/{JOE}"), (false, false)),
        ("PUT", format!("/users/{ANN}"), (false, false)),
        ("POST", format!("/perms/users/{ANN}/permissions?indexField=userId"), (false, false)),
        ("POST", format!("/perms/users/{JOE}/permissions?indexField=userId"), (true, false)),
        ("PUT", format!("/perms/users/{ANN}"), (true, false)),
        ("DELETE", "/users?query=a".into(), (true, false)),
        ("PUT", "/perms/permissions/7".into(), (true, true)),
    ] {
        if expected.1 {
            let timing = |delay| json!({ "delay": delay, "unit": "millisecond" });
            gateway
                .admin("PATCH", "/_/proxy/tenants/lib/timers/writes_0", timing("100"))
                .is(204, "");
            assert_eq!(
                eventually(|| Some(look_ups()).filter(|looked_up| looked_up.0)),
                (true, false)
            );
        }
        gateway.request(method, &target).tenant("lib").send().is(200, "");
        assert_eq!(look_ups(), expected, "{method} {target}");
    }
}
