//! `oribi permissions lint`.

use std::fs;

use crate::support::*;

/// Each finding as `module rule permission`.
fn lint(descriptors: &[Value]) -> Vec<String> {
    let folder = tempfile::tempdir().unwrap();
    let mut command = oribi();
    command.args(["permissions", "lint", "--json"]);
    for (number, descriptor) in descriptors.iter().enumerate() {
        let file = folder.path().join(number.to_string());
        fs::write(&file, descriptor.to_string()).unwrap();
        command.arg(file);
    }
    let output = command.output().unwrap();
    let findings: Vec<Value> = serde_json::from_slice(&output.stdout).unwrap();
    assert_eq!(output.status.success(), findings.is_empty());
    let line = |found: &Value| {
        ["module", "rule", "permission"].map(|name| found[name].as_str().unwrap()).join(" ")
    };
    findings.iter().map(line).collect()
}

fn set(name: &str, members: &[&str]) -> Value {
    json!({ "permissionName": name, "displayName": "Shown", "subPermissions": members, "visible": true })
}

#[test]
fn each_convention_is_checked() {
    let maps = |required: &[&str], sets: Value| {
        let handlers = required.iter().map(|name| guarded_by("GET", "/maps", name)).collect();
        with(module("mod-maps-1.0.0", handlers), json!({ "permissionSets": sets }))
    };
    let users = json!({ "id": "mod-users-1.0.0", "permissionSets": [set("users.get", &[])] });
    let front_end = |sets: Value| json!({ "id": "folio_maps-1.0.0", "permissionSets": sets });
    let chain = json!([
        set("ui-maps.settings.view", &["settings.maps.enabled"]),
        set("settings.maps.enabled", &["settings.enabled"]),
    ]);
    let clean = [
        users.clone(),
        maps(&["atlas.get", "users.get"], json!([set("atlas.get", &[])])),
        front_end(chain),
    ];
    assert_eq!(lint(&clean), [""; 0]);

    let back = json!([set("maps.all", &["maps.get"]), { "permissionName": "maps.get" }, set("users.map", &[]), set("ui-maps.x", &[])]);
    let front = json!([
        set("ui-maps.settings.view", &[]),
        set("settings.maps.enabled", &[]),
        set("maps.ui", &[])
    ]);
    assert_eq!(
        lint(&[users, maps(&["maps.all", "maps.put"], back), front_end(front)]),
        [
            "folio_maps-1.0.0 foreign-prefix maps.ui",
            "folio_maps-1.0.0 settings-chain settings.maps.enabled",
            "folio_maps-1.0.0 settings-chain ui-maps.settings.view",
            "mod-maps-1.0.0 undefined maps.put",
            "mod-maps-1.0.0 foreign-prefix ui-maps.x",
            "mod-maps-1.0.0 foreign-prefix users.map",
            "mod-maps-1.0.0 compound-required maps.all",
            "mod-maps-1.0.0 no-display-name maps.get",
        ]
    );
}
