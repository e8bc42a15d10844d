//! The directory's module descriptor, made from its table of routes.

use std::collections::{BTreeMap, BTreeSet};

use oribi_catalog::{DIRECTORY_PRODUCT, ModuleDescriptor};
use serde_json::{Value, json};

use crate::{
    api::{self, INTERFACES, Route},
    permissions::ASSIGN_PERMISSIONS,
};

/// The sets that together hold all that a tenant's administrator needs from the directory.
pub const ALL_SETS: [&str; 6] =
    ["users.all", "login.all", "perms.all", "users-bl.all", "user-tenants.all", "consortia.all"];

pub fn descriptor() -> serde_json::Result<ModuleDescriptor> {
    let interfaces = INTERFACES.iter().map(|(id, version, routes)| {
        json!({
            "id": id,
            "version": version,
            "interfaceType": id.starts_with('_').then_some("system"),
            "handlers": routes.iter().map(handler).collect::<Value>(),
        })
    });
    serde_json::from_value(json!({
        "id": format!("{DIRECTORY_PRODUCT}-1.0.0"),
        "name": "Users, login and permissions",
        "provides": interfaces.collect::<Value>(),
        "permissionSets": permission_sets(),
    }))
}

fn handler(route: &Route) -> Value {
    let may_assign = route.pattern.starts_with("/perms/") && matches!(route.method, "POST" | "PUT");
    json!({
        "methods": [route.method],
        "pathPattern": route.pattern,
        "permissionsRequired": route.required.as_slice(),
        "permissionsDesired": may_assign.then_some(ASSIGN_PERMISSIONS),
    })
}

fn permission_sets() -> Vec<Value> {
    let mut shown = BTreeMap::new();
    for route in api::routes() {
        if let Some(name) = route.required {
            shown.entry(name).or_insert_with(|| format!("{} {}", route.method, route.pattern));
        }
    }
    let kinds =
        ["run-time", "modules'", "Okapi's"].map(|kind| format!("assign {kind} permissions"));
    shown.extend(ASSIGN_PERMISSIONS.into_iter().zip(kinds));
    let permission = |name: &str, shown: &str, members: Option<BTreeSet<&str>>| {
        json!({
            "permissionName": name,
            "displayName": format!("Directory - {shown}"),
            "visible": members.is_some(),
            "subPermissions": members,
        })
    };
    let atoms = shown.iter().map(|(name, shown)| permission(name, shown, None));
    // The right to hand out Okapi's own permissions is in no set.
    let [.., assign_okapi] = ASSIGN_PERMISSIONS;
    let sets = ALL_SETS.map(|set| {
        let prefix = set.trim_end_matches("all");
        let members =
            shown.keys().copied().filter(|name| name.starts_with(prefix) && *name != assign_okapi);
        permission(set, &format!("all of {prefix}*"), Some(members.collect()))
    });
    // These are mod-permissions' older names, which modules still ask for.
    let older = [
        (
            "perms.permissions.get",
            ["perms.permissions.collection.get", "perms.permissions.item.get"],
        ),
        ("perms.users.item.delete", ["perms.users.item.id.delete", "perms.users.item.perm.delete"]),
    ];
    let older =
        older.map(|(name, members)| permission(name, &members.join(" and "), Some(members.into())));
    atoms.chain(sets).chain(older).collect()
}
