//! A real FOLIO platform, with stand-ins for its modules.

use std::collections::HashSet;

use crate::support::*;

fn items(list: &Value) -> impl Iterator<Item = &Value> {
    list.as_array().into_iter().flatten()
}

/// A path that `pattern` matches, with a value that no literal route has.
fn sample_path(pattern: &str) -> String {
    let segments = pattern.split('/').map(|segment| {
        segment.split_once('{').map_or(segment.into(), |(start, _)| format!("{start}zz9"))
    });
    segments.collect::<Vec<_>>().join("/").replace('*', "zz9")
}

fn check_every_get_route(gateway: &Gateway, descriptors: &[Value]) -> usize {
    let mut connection = gateway.connect();
    let mut checked = 0;
    for descriptor in descriptors {
        let id = descriptor["id"].as_str().unwrap();
        for interface in items(&descriptor["provides"])
            .filter(|interface| interface["interfaceType"] != "system")
        {
            for entry in items(&interface["handlers"]).filter(|entry| {
                items(&entry["methods"]).any(|method| method == "GET" || method == "*")
            }) {
                let path =
                    sample_path(entry["pathPattern"].as_str().or(entry["path"].as_str()).unwrap());
                let mut request = gateway.get(&path);
                if interface["interfaceType"] == "multiple" {
                    request = request.header("x-okapi-module-id", id);
                }
                assert_eq!(request.send_on(&mut connection).is(200, "").text(), id, "{path}");
                checked += 1;
            }
        }
    }
    checked
}

#[test]
fn every_get_route_reaches_its_module_also_after_a_restart() {
    let Some(descriptors) = shared_platform() else { return };
    let mut gateway = Gateway::start();
    gateway.admin("POST", "/_/proxy/import/modules", json!(descriptors)).is(204, "");
    gateway.add_tenant("lib");
    let ids = field(&json!(descriptors), "id");
    let backends: Vec<_> = ids.iter().map(|id| Backend::saying(id)).collect();
    for (id, backend) in ids.iter().zip(&backends) {
        gateway
            .admin(
                "POST",
                "/_/discovery/modules",
                json!({ "srvcId": id, "instId": id, "url": backend.url() }),
            )
            .is(201, "");
    }
    let plan = gateway
        .install("lib", "invoke=false", &Vec::from_iter(ids.iter().map(String::as_str)))
        .is(200, "")
        .json();
    assert_eq!(
        (ids.len(), gateway.enabled("lib").len()),
        (47, 48),
        "all of them, and the okapi module that they require"
    );
    assert!(backends.iter().all(|backend| backend.take().is_empty()));

    let mut provided = HashSet::from(["okapi".to_owned()]);
    for descriptor in field(&plan, "id")
        .iter()
        .filter_map(|id| descriptors.iter().find(|descriptor| descriptor["id"] == *id))
    {
        provided.extend(
            items(&descriptor["provides"])
                .map(|interface| interface["id"].as_str().unwrap().to_owned()),
        );
        assert!(
            items(&descriptor["requires"])
                .all(|needed| provided.contains(needed["id"].as_str().unwrap())),
            "{}",
            descriptor["id"]
        );
    }

    let checked = check_every_get_route(&gateway, &descriptors);
    let auth = &backends[ids.iter().position(|id| id.starts_with("mod-authtoken")).unwrap()];
    assert!(checked > 700, "{checked}");
    assert_eq!(auth.take().len(), checked, "mod-authtoken judges every request");
    gateway.crash_and_restart();
    assert_eq!(check_every_get_route(&gateway, &descriptors), checked);
    eprintln!("{checked} GET routes");
}

#[test]
fn descriptors_come_back_as_they_were_posted() {
    let Some(descriptors) = shared_platform() else { return };
    let gateway = Gateway::start();
    gateway.admin("POST", "/_/proxy/import/modules", json!(descriptors)).is(204, "");
    let listed = gateway.read("/_/proxy/modules?full=true");
    gateway.admin("POST", "/_/proxy/import/modules", listed.clone()).is(204, "");
    for posted in &descriptors {
        let stored = items(&listed).find(|stored| stored["id"] == posted["id"]).unwrap();
        for section in ["name", "requires", "optional", "permissionSets", "metadata"] {
            assert_eq!(stored[section], posted[section], "{} {section}", posted["id"]);
        }
    }
}

#[test]
fn oribi_auth_stands_in_for_mod_authtoken_only_when_named() {
    let Some(descriptors) = shared_platform() else { return };
    let gateway = Gateway::start();
    gateway.admin("POST", "/_/proxy/import/modules", json!(descriptors)).is(204, "");
    gateway.add_tenant("lib");
    let auth_filters = |ids: &[&str]| {
        gateway.install("lib", "invoke=false", ids).is(200, "");
        field(&gateway.read("/_/proxy/tenants/lib/filters"), "product")
    };
    assert_eq!(auth_filters(&["mod-users-bl"]), ["mod-authtoken"]);
    let before = gateway.enabled("lib").len();
    assert_eq!(auth_filters(&["oribi-auth"]), ["oribi-auth"]);
    assert_eq!(gateway.enabled("lib").len(), before);
    assert!(!gateway.stderr().contains("open to all"));
}
