//! Builds the descriptor of the built-in module `okapi`, with its permissions, from the admin routes.

use std::collections::{BTreeMap, BTreeSet};

use oribi_catalog::{ModuleDescriptor, OKAPI_PRODUCT};

use serde_json::{Value, json};

use super::{
    all_routes,
    authorization::{ALL_PERMISSIONS, GRANT_PERMISSION, PUT_FILTER_PERMISSION},
    okapi::OKAPI_VERSION,
    routes::Route,
};

const INTERFACE_VERSION: &str = "1.9";

/// The permission sets, as name, description and prefixes. Each set contains the permissions and earlier
/// sets that start with one of its prefixes and are not in a set yet.
const GROUPS: [(&str, &str, &[&str]); 11] = [
    ("okapi.services", "Manage services", &["okapi.services."]),
    ("okapi.consortia", "Manage consortia and their edges", &["okapi.consortia."]),
    (
        "okapi.filters",
        "Manage Wasm filters and their grants",
        &["okapi.filters.", "okapi.proxy.tenants.filters."],
    ),
    ("okapi.deploy", "Manage deployment and discovery", &["okapi.deployment.", "okapi.discovery."]),
    ("okapi.timers", "Manage timers", &["okapi.proxy.tenants.timers.", "okapi.proxy.self.timers."]),
    ("okapi.interfaces", "Read interfaces", &["okapi.proxy.tenants.interfaces."]),
    (
        "okapi.tenantmodules",
        "Enable modules for tenants",
        &[
            "okapi.proxy.tenants.modules.",
            "okapi.proxy.tenants.install.",
            "okapi.proxy.tenants.upgrade.",
        ],
    ),
    ("okapi.tenants", "Manage tenants", &["okapi.proxy.tenants."]),
    ("okapi.modules", "Manage modules", &["okapi.proxy."]),
    ("okapi.env", "Manage the environment of launched modules", &["okapi.env."]),
    (ALL_PERMISSIONS, "Everything", &["okapi."]),
];

const READ_ONLY: [&str; 8] = [
    "okapi.proxy.modules.list",
    "okapi.proxy.modules.get",
    "okapi.proxy.tenants.list",
    "okapi.proxy.tenants.get",
    "okapi.proxy.tenants.modules.list",
    "okapi.proxy.tenants.modules.enabled.get",
    "okapi.interfaces",
    "okapi.version.get",
];

pub fn descriptor() -> serde_json::Result<ModuleDescriptor> {
    serde_json::from_value(json!({
        "id": format!("{OKAPI_PRODUCT}-{OKAPI_VERSION}"),
        "name": "Okapi",
        "provides": [
            {
                "id": "okapi-proxy",
                "version": INTERFACE_VERSION,
                "interfaceType": "internal",
                "handlers": [],
            },
            {
                "id": "okapi",
                "version": INTERFACE_VERSION,
                "handlers": all_routes().map(handler).collect::<Value>(),
            },
        ],
        "permissionSets": permission_sets(),
    }))
}

fn handler(route: &Route) -> Value {
    // A pathPattern may not hold a dot.
    let path_field = if route.pattern.contains('.') { "path" } else { "pathPattern" };
    let may_change_access = route.method != "GET"
        && ["/_/proxy/tenants/{tenantId}", "/_/consortia/", "/_/services/"]
            .iter()
            .any(|start| route.pattern.starts_with(start));
    json!({
        "methods": [route.method],
        path_field: route.pattern,
        "type": "internal",
        "permissionsRequired": route.required,
        "permissionsDesired": may_change_access.then_some([GRANT_PERMISSION, ALL_PERMISSIONS, PUT_FILTER_PERMISSION]),
        "permissionsRequiredTenant": route.own_tenant,
    })
}

fn permission_sets() -> Vec<Value> {
    let mut descriptions = BTreeMap::from([
        (
            GRANT_PERMISSION,
            "Give grants to filters, and set up those that decide who gets in".to_owned(),
        ),
        // No route needs it, but Okapi defines it, so users hold it and scripts assign it.
        ("okapi.proxy.modules.put", "Unused".to_owned()),
    ]);
    for route in all_routes() {
        for name in route.required.iter().chain(route.own_tenant.unwrap_or_default()) {
            descriptions
                .entry(name)
                .or_insert_with(|| format!("{} {}", route.method, route.pattern));
        }
    }
    let permission = |name: &str, description: &str, members: Option<&[&str]>| {
        json!({
            "permissionName": name,
            "displayName": format!("Okapi - {description}"),
            "description": description,
            "subPermissions": members,
        })
    };
    let mut sets: Vec<_> = descriptions
        .iter()
        .map(|(name, description)| permission(name, description, None))
        .collect();
    let mut loose: BTreeSet<&str> = descriptions.into_keys().collect();
    for (name, description, prefixes) in GROUPS {
        let members: Vec<_> = loose
            .extract_if(.., |name| prefixes.iter().any(|prefix| name.starts_with(prefix)))
            .collect();
        sets.push(permission(name, description, Some(&members)));
        loose.insert(name);
    }
    sets.push(permission("okapi.readonly", "Read modules and tenants", Some(&READ_ONLY)));
    sets
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn okapi_all_contains_the_permission_of_every_route() {
        let sets = permission_sets();
        let (mut contained, mut to_expand) = (BTreeSet::new(), vec![ALL_PERMISSIONS]);
        while let Some(name) = to_expand.pop() {
            let set = sets.iter().find(|set| set["permissionName"] == name).unwrap();
            let members = set["subPermissions"].as_array().into_iter().flatten();
            to_expand.extend(members.filter_map(Value::as_str).filter(|it| contained.insert(*it)));
        }
        for name in all_routes().flat_map(|route| route.required) {
            assert!(contained.contains(name), "{name}");
        }
    }

    #[test]
    fn every_route_that_can_change_something_needs_a_permission() {
        for route in all_routes().filter(|route| route.method != "GET") {
            let is_open =
                route.required.is_empty() || route.own_tenant.is_some_and(<[_]>::is_empty);
            assert!(!is_open, "{} {}", route.method, route.pattern);
        }
    }
}
