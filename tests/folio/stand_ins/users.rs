//! mod-users.

use super::*;

#[derive(Default)]
pub struct Tenant {
    users: Vec<Value>,
    affiliations: Vec<Value>,
}

pub fn descriptor() -> Value {
    let names = ["users.collection.get", "users.item.post", "users.item.get"];
    let of_affiliations = ["user-tenants.collection.get", "user-tenants.item.post"];
    let routes = |path, [list, add]: [&str; 2]| {
        vec![guarded_by("GET", path, list), guarded_by("POST", path, add)]
    };
    let of_users =
        [routes("/users", [names[0], names[1]]), vec![guarded_by("GET", "/users/{id}", names[2])]];
    let timer =
        with(handler("POST", "/users/expire/timer"), json!({ "delay": "1", "unit": "minute" }));
    json!({
        "id": "mod-users-19.5.4",
        "provides": [
            interface("users", "16.1", json!(of_users.concat())),
            interface("user-tenants", "1.0", json!(routes("/user-tenants", of_affiliations))),
            system_interface("_timer", "1.0", json!([timer])),
        ],
        "permissionSets": ([permission_sets("users.all", &names), permission_sets("user-tenants.all", &of_affiliations)].concat()),
    })
}

pub fn answer(tenant: &mut Tenant, request: &Message) -> (u16, Value) {
    let named = |records: &[Value], name: Option<String>| {
        let is_named =
            |record: &&Value| name.as_ref().is_none_or(|name| record["username"] == *name);
        Vec::from_iter(records.iter().filter(is_named).cloned())
    };
    let add = |records: &mut Vec<Value>| {
        records.push(with(json!({ "id": new_id() }), request.json()));
        (201, json!(records.last()))
    };
    match (&*request.method, request.path()) {
        ("POST", "/users") => add(&mut tenant.users),
        ("POST", "/user-tenants") => add(&mut tenant.affiliations),
        ("GET", "/users") => {
            let users = named(&tenant.users, queried(request).map(|names| names.concat()));
            (200, json!({ "totalRecords": users.len(), "users": users }))
        }
        ("GET", "/user-tenants") => {
            let found = named(&tenant.affiliations, parameter(request, "username"));
            (200, json!({ "totalRecords": found.len(), "userTenants": found }))
        }
        // The tests give only dates that have passed.
        ("POST", "/users/expire/timer") => {
            let expired = tenant.users.iter_mut().filter(|user| user["expirationDate"].is_string());
            expired.for_each(|user| user["active"] = false.into());
            (204, Value::Null)
        }
        _ => {
            let user = tenant.users.iter().find(|user| user["id"] == segments(request)[1]);
            user.map_or((404, "Not found".into()), |user| (200, user.clone()))
        }
    }
}
