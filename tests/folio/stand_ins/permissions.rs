//! mod-permissions, with its rules on who owns a name, and the copy from which it expands sets.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::{Duration, Instant},
};

use super::*;

const COPY_TIME: Duration = Duration::from_secs(30);
const ASSIGN: &str = "perms.users.assign.immutable";

#[derive(Default)]
pub struct Tenant {
    by_name: BTreeMap<String, Value>,
    records: Vec<Value>,
    /// The cached copy from which sets are expanded. As in the real module, no write clears it.
    copy: Option<(Instant, BTreeMap<String, Value>)>,
}

pub fn descriptor() -> Value {
    let names = [
        "perms.users.get",
        "perms.users.item.post",
        "perms.permissions.get",
        "perms.permissions.item.post",
        ASSIGN,
    ];
    let routes = json!([
        guarded_by("GET", "/perms/users*", names[0]),
        guarded_by("POST,PUT", "/perms/users*", names[1]),
        guarded_by("GET", "/perms/permissions", names[2]),
        guarded_by("POST,PUT", "/perms/permissions*", names[3]),
    ]);
    json!({
        "id": "mod-permissions-6.5.0",
        "provides": [
            interface("permissions", "5.6", routes),
            system_interface("_tenantPermissions", "2.1", json!([handler("POST", "/_/tenantpermissions")])),
        ],
        "permissionSets": permission_sets("perms.all", &names),
    })
}

impl Tenant {
    /// The copy is made anew at once only if it lacks a name. An old one serves once more.
    fn expand(&mut self, names: Vec<String>) -> BTreeSet<String> {
        let has_all =
            |(_, copy): &(_, BTreeMap<_, _>)| names.iter().all(|name| copy.contains_key(name));
        let current = || (Instant::now(), self.by_name.clone());
        let (made, copy) = self.copy.take().filter(has_all).unwrap_or_else(current);
        let (mut found, mut waiting) = (BTreeSet::new(), names);
        while let Some(name) = waiting.pop() {
            if found.insert(name.clone()) {
                waiting.extend(
                    copy.get(&name).into_iter().flat_map(|set| strings(&set["subPermissions"])),
                );
            }
        }
        self.copy = Some(if made.elapsed() > COPY_TIME { current() } else { (made, copy) });
        found
    }

    fn announce(&mut self, body: Value) -> (u16, Value) {
        let product = body["moduleId"].as_str().unwrap().rsplit_once('-').unwrap().0;
        let declared = body["perms"].as_array().cloned().unwrap_or_default();
        // Only a module that owns no name yet is checked for collisions.
        let is_new = self.by_name.values().all(|old| old["moduleName"] != product);
        for name in field(&json!(declared), "permissionName").iter().filter(|_| is_new) {
            let is_free = |old: &Value| {
                old["deprecated"] == true
                    || strings(&body["replaces"]).iter().any(|other| old["moduleName"] == *other)
            };
            if !self.by_name.get(name).is_none_or(is_free) {
                return (400, format!("Collision on {name}").into());
            }
        }
        let own = self.by_name.values_mut().filter(|old| old["moduleName"] == product);
        own.for_each(|old| old["deprecated"] = true.into());
        for permission in declared {
            self.put(with(permission, json!({ "moduleName": product, "deprecated": false })));
        }
        (201, json!({}))
    }

    fn put(&mut self, permission: Value) -> Value {
        let permission = with(json!({ "id": new_id(), "subPermissions": [] }), permission);
        self.by_name
            .insert(permission["permissionName"].as_str().unwrap().into(), permission.clone());
        permission
    }

    fn list(&mut self, request: &Message) -> Value {
        let (names, mut sets) = (queried(request), self.by_name.clone());
        sets.retain(|name, _| names.as_ref().is_none_or(|names| names.contains(name)));
        for set in sets.values_mut().filter(|_| parameter(request, "expanded").is_some()) {
            set["subPermissions"] = json!(self.expand(strings(&set["subPermissions"])));
        }
        json!({ "permissions": Vec::from_iter(sets.into_values()) })
    }

    /// With a token, the right to assign must be the user's, or in the token's `extra_permissions`.
    fn may_assign(&mut self, request: &Message) -> bool {
        let Some(token) = request.header("x-okapi-token") else { return true };
        let own = self.record_of(request.header("x-okapi-user-id").unwrap_or_default());
        let names = [&own["permissions"], &claims(token)["extra_permissions"]].map(strings);
        names.into_iter().any(|names| self.expand(names).contains(ASSIGN))
    }

    fn record_of(&self, user_id: &str) -> Value {
        json!(self.records.iter().rfind(|record| record["userId"] == user_id))
    }
}

pub fn answer(tenant: &mut Tenant, request: &Message) -> (u16, Value) {
    let segments = segments(request);
    let segments: Vec<_> = segments.iter().map(String::as_str).collect();
    let status_of_write = if request.method == "POST" { 201 } else { 200 };
    match (&*request.method, &segments[..]) {
        (_, ["_", "tenantpermissions"]) => tenant.announce(request.json()),
        ("GET", ["perms", "permissions"]) => (200, tenant.list(request)),
        (_, ["perms", "permissions", ..]) => (status_of_write, tenant.put(request.json())),
        ("GET", ["perms", "users", id, rest @ ..]) => match (tenant.record_of(id), rest) {
            (Value::Null, _) => (404, "No such record".into()),
            (record, []) => (200, record),
            (record, _) => {
                (200, json!({ "permissionNames": tenant.expand(strings(&record["permissions"])) }))
            }
        },
        _ if !tenant.may_assign(request) => (403, "The caller may not assign these".into()),
        _ => {
            tenant.records.push(with(json!({ "id": new_id() }), request.json()));
            (status_of_write, json!(tenant.records.last()))
        }
    }
}
