//! Okapi's admin routes: statuses, locations, flags and layout.

use crate::support::*;

const NONE: Value = Value::Null;

fn providing(id: &str, interface: &str, version: &str) -> Value {
    json!({ "id": id, "provides": [{ "id": interface, "version": version }] })
}

fn requiring(id: &str, interface: &str, version: &str) -> Value {
    json!({ "id": id, "requires": [{ "id": interface, "version": version }] })
}

fn listed(gateway: &Gateway, query: &str) -> Vec<String> {
    let ids = field(&gateway.read(&format!("/_/proxy/modules?{query}")), "id");
    ids.into_iter().filter(|id| !id.starts_with("okapi") && !id.starts_with("oribi")).collect()
}

#[test]
fn answers_are_laid_out_as_okapis() {
    let gateway = Gateway::start();
    let descriptor = json!({
        "name": "A",
        "id": "a-1.0.0+b1",
        "tags": ["x", "y"],
        "requires": [],
        "metadata": { "z": {}, "a": [{ "b": 1 }] },
    });
    let created = gateway.admin("POST", "/_/proxy/modules", descriptor).is(201, "");
    assert_eq!(created.header("location"), Some("/_/proxy/modules/a-1.0.0%2Bb1"));
    let expected = "{\n  \"id\" : \"a-1.0.0+b1\",\n  \"name\" : \"A\",\n  \"tags\" : [ \"x\", \"y\" ],\n  \"requires\" : [ ],\n  \"metadata\" : {\n    \"z\" : { },\n    \"a\" : [ {\n      \"b\" : 1\n    } ]\n  }\n}";
    assert_eq!(created.text(), expected);
    for path in ["/_/proxy/modules/a-1.0.0%2Bb1", "/_/proxy/modules/a-1.0.0+b1"] {
        assert_eq!(gateway.admin("GET", path, NONE).text(), expected);
    }
    for (method, path, part) in [
        ("PUT", "/_/proxy/modules/a-1.0.0+b1", "No suitable module"),
        ("GET", "/_/proxy/modules/", "No suitable module"),
        ("GET", "/_/proxy/modules/none-1", "none-1"),
    ] {
        assert_eq!(
            gateway.admin(method, path, NONE).is(404, part).header("content-type"),
            Some("text/plain")
        );
    }
    assert_eq!(gateway.admin("GET", "/_/version", NONE).text(), "7.2.0");
}

#[test]
fn modules_are_checked_against_the_registry() {
    let gateway = Gateway::start();
    let post = |query: &str, descriptor| {
        gateway.admin("POST", &format!("/_/proxy/modules{query}"), descriptor)
    };
    post("", requiring("b-1.0.0", "i", "1.1"))
        .is(400, "Missing dependency: b-1.0.0 requires i: 1.1");
    post("", providing("a-1.0.0", "i", "1.0")).is(201, "");
    post("", providing("a-1.0.0", "i", "1.0")).is(201, "");
    post("", providing("a-1.0.0", "i", "1.1")).is(400, "create: module a-1.0.0 already exists");
    post("?check=false", providing("a-1.0.0", "i", "1.1")).is(201, "");
    post("", requiring("b-1.0.0", "i", "1.1"))
        .is(400, "Incompatible version for module b-1.0.0 interface i. Need 1.1. Have 1.0/a-1.0.0");
    post("?check=yes", json!({ "id": "c-1" })).is(400, "Bad boolean for parameter check: yes");
    post("", json!({ "id": "oribi-auth-9.0.0" })).is(400, "reserved");

    let import = |list| gateway.admin("POST", "/_/proxy/import/modules", list);
    import(json!([providing("a-2.0.0-RC", "i", "2.0"), requiring("c-1.0.0", "j", "1.0")]))
        .is(400, "Missing dependency");
    assert_eq!(listed(&gateway, ""), ["a-1.0.0"]);
    import(json!([requiring("b-1.0.0", "i", "2.0"), providing("a-2.0.0-RC", "i", "2.0")]))
        .is(204, "");
    post("?preRelease=false", requiring("c-1.0.0", "i", "2.0")).is(400, "Incompatible");

    let delete = |id: &str| gateway.admin("DELETE", &format!("/_/proxy/modules/{id}"), NONE);
    delete("a-2.0.0-RC")
        .is(400, "delete: module a-2.0.0-RC: Incompatible version for module b-1.0.0");
    delete("a-3.0.0").is(404, "delete: module a-3.0.0 does not exist");
    gateway.install("supertenant", "", &["a-1.0.0"]).is(200, "");
    delete("a-1.0.0").is(400, "delete: module a-1.0.0 is used by tenant supertenant");
    delete("b-1.0.0").is(204, "");
}

#[test]
fn listings_follow_their_flags() {
    let gateway = Gateway::start();
    let scoped = json!({
        "id": "c-1.0.0",
        "optional": [{ "id": "i", "version": "1.0" }],
        "provides": [{ "id": "j", "version": "1.0", "scope": ["s"] }],
    });
    let all = json!([
        providing("a-1.10.0", "i", "1.1"),
        providing("a-1.2.0", "i", "1.0"),
        { "id": "a-2.0.0-SNAPSHOT.1" },
        { "id": "b-1.0.4000001006" },
        scoped,
    ]);
    gateway.admin("POST", "/_/proxy/import/modules", all).is(204, "");
    for (query, expected) in [
        ("", "a-1.2.0 a-1.10.0 a-2.0.0-SNAPSHOT.1 b-1.0.4000001006 c-1.0.0"),
        ("filter=a-1&orderBy=id", "a-1.10.0 a-1.2.0"),
        ("latest=1&preRelease=false&npmSnapshot=false", "a-1.10.0 c-1.0.0"),
        ("preRelease=only&npmSnapshot=false", "a-2.0.0-SNAPSHOT.1"),
        ("provide=i%3D1.1,j", "a-1.10.0 c-1.0.0"),
        ("provide=i,j&scope=s", "c-1.0.0"),
        ("require=i", "c-1.0.0"),
    ] {
        assert_eq!(listed(&gateway, query).join(" "), expected, "{query}");
    }
    let without = gateway.admin("GET", "/_/proxy/modules?filter=a-1", json!(["a-1.2.0"])).json();
    assert_eq!(without, json!([{ "id": "a-1.10.0" }]));
    gateway
        .admin("GET", "/_/proxy/modules?filter=c&dot=true", NONE)
        .is(200, "digraph okapi {\n  c__1_0_0 [label=\"c-1.0.0\"];\n}\n");
    gateway
        .admin("GET", "/_/proxy/modules?orderBy=name", NONE)
        .is(400, "unknown orderBy field: name");
    gateway
        .admin("GET", "/_/proxy/modules?orderBy=id&order=up", NONE)
        .is(400, "invalid order value: up");
    gateway.request("GET", "/_/proxy/modules").body("{").send().is(400, "line 1");
}

#[test]
fn cleanup_drops_old_snapshots() {
    let gateway = Gateway::start();
    let all = json!([
        providing("a-1.0.0-SNAPSHOT.1", "i", "1.0"),
        { "id": "a-1.0.0-SNAPSHOT.2" },
        { "id": "a-1.0.0" },
        requiring("b-1.0.0", "i", "1.0"),
    ]);
    gateway.admin("POST", "/_/proxy/import/modules", all).is(204, "");
    let clean =
        |query: &str| gateway.admin("POST", &format!("/_/proxy/cleanup/modules?{query}"), NONE);
    clean("saveReleases=1").is(400, "Missing value for parameter 'saveSnapshots'");
    clean("saveReleases=1&saveSnapshots=1").is(400, "Removing obsolete modules");
    clean("saveReleases=1&saveSnapshots=1&removeDependencies=true").is(204, "");
    assert_eq!(listed(&gateway, ""), ["a-1.0.0-SNAPSHOT.2", "a-1.0.0"]);
}

#[test]
fn pull_takes_what_is_new_and_resolvable() {
    let (remote, gateway) = (Gateway::start(), Gateway::start());
    let all = json!([
        providing("a-1.0.0", "i", "1.0"),
        requiring("b-1.0.0", "i", "1.0"),
        requiring("c-1.0.0", "none", "1.0")
    ]);
    remote.admin("POST", "/_/proxy/import/modules?check=false", all).is(204, "");
    let broken = Backend::new(|_| respond(500, &[], ""));
    let pull = |urls| gateway.admin("POST", "/_/proxy/pull/modules", json!({ "urls": urls }));
    pull(json!([broken.url()])).is(404, "pull: none of remote URLs work");
    assert_eq!(
        pull(json!([broken.url(), remote.url()])).json(),
        json!([{ "id": "a-1.0.0" }, { "id": "b-1.0.0" }])
    );
    assert_eq!(pull(json!([remote.url()])).json(), json!([]));
}

#[test]
fn tenants() {
    let gateway = Gateway::start();
    let post = |tenant| gateway.admin("POST", "/_/proxy/tenants", tenant);
    assert_eq!(
        post(json!({ "id": "lib", "name": "A" })).is(201, "").header("location"),
        Some("/_/proxy/tenants/lib")
    );
    assert_eq!(post(json!({})).is(201, "").json()["id"].as_str().unwrap().len(), 31);
    for (id, cause) in [
        ("lib", "Duplicate tenant id lib"),
        ("a_b", "underscore"),
        ("a-b", "minus"),
        ("A", "Invalid tenant id"),
        (&"a".repeat(32), "exceed 31"),
    ] {
        post(json!({ "id": id })).is(400, cause);
    }
    gateway.install("lib", "", &["okapi"]).is(200, "");
    gateway
        .admin("PUT", "/_/proxy/tenants/lib", json!({ "id": "lib", "name": "B" }))
        .is(200, "\"B\"");
    assert_eq!(gateway.enabled("lib"), ["okapi-7.2.0"]);
    gateway
        .admin("PUT", "/_/proxy/tenants/lib", json!({ "id": "x" }))
        .is(400, "The tenant id must not be changed");
    gateway.admin("PUT", "/_/proxy/tenants/a_b", json!({ "id": "a_b" })).is(400, "underscore");
    gateway
        .admin("DELETE", "/_/proxy/tenants/supertenant", NONE)
        .is(400, "Can not delete the superTenant");
    gateway.install("supertenant", "", &["-okapi"]).is(400, "can not be disabled");
    gateway.admin("DELETE", "/_/proxy/tenants/lib", NONE).is(204, "");
    gateway.admin("GET", "/_/proxy/tenants/lib", NONE).is(404, "lib");
    gateway.get("/").send().is(400, "No such Tenant lib");
}

#[test]
fn a_tenants_modules_one_at_a_time() {
    let gateway = Gateway::start();
    gateway.add_tenant("lib");
    let all = json!([
        providing("a-1.0.0", "i", "1.0"),
        providing("a-1.1.0", "i", "1.1"),
        requiring("b-1.0.0", "i", "1.0")
    ]);
    gateway.admin("POST", "/_/proxy/import/modules", all).is(204, "");
    let call = |method, rest: &str, body| {
        gateway.admin(method, &format!("/_/proxy/tenants/lib/{rest}"), body)
    };
    call("POST", "modules", json!({ "id": "b" }))
        .is(400, "interface i required by module b-1.0.0 not found");
    call("POST", "modules", json!({ "id": "c" })).is(404, "c");
    call("POST", "modules", json!({ "id": "a-1.0.0" })).is(201, "");
    call("POST", "modules", json!({ "id": "a-1.0.0" })).is(400, "Module a-1.0.0 already provided");
    call("POST", "modules", json!({ "id": "a" }))
        .is(400, "Multiple modules a-1.0.0, a-1.1.0 provide interface i");
    assert_eq!(
        call("POST", "modules", json!({ "id": "b" })).is(201, "").json(),
        json!({ "id": "b-1.0.0" })
    );
    let upgraded = call("POST", "modules/a-1.0.0", json!({ "id": "a" })).is(201, "");
    assert_eq!(upgraded.header("location"), Some("/_/proxy/tenants/lib/modules/a-1.1.0"));

    call("GET", "modules/a-1.0.0", NONE).is(404, "a-1.0.0");
    assert_eq!(
        call("GET", "interfaces?type=proxy", NONE).json(),
        json!([{ "id": "i", "version": "1.1" }])
    );
    assert_eq!(call("GET", "interfaces/i", NONE).json(), json!([{ "id": "a-1.1.0" }]));
    call("DELETE", "modules/a-1.1.0", NONE)
        .is(400, "interface i required by module b-1.0.0 not found");
    call("DELETE", "modules/a-1.0.0", NONE).is(204, "");
    assert_eq!(gateway.enabled("lib"), ["a-1.1.0", "b-1.0.0"]);
    call("DELETE", "modules", NONE).is(204, "");
    assert!(gateway.enabled("lib").is_empty());
}

#[test]
fn discovery_health_nodes_and_env_survive_a_crash() {
    let (mut gateway, backend) = (Gateway::start(), Backend::new(|_| respond(404, &[], "")));
    let broken = Backend::new(|_| Vec::new());
    let post = |record| gateway.admin("POST", "/_/discovery/modules", record);
    let created =
        post(json!({ "srvcId": "a-1.0.0", "instId": "one 1", "url": backend.url() })).is(201, "");
    assert_eq!(created.header("location"), Some("/_/discovery/modules/a-1.0.0/one+1"));
    post(json!({ "srvcId": "a-1.0.0", "instId": "two", "url": broken.url() })).is(201, "");
    post(json!({ "instId": "x" })).is(400, "Needs srvcId");
    post(json!({ "srvcId": "a-1.0.0" })).is(400, "Needs instId");
    post(json!({ "srvcId": "b-1.0.0", "instId": "two" })).is(400, "Duplicate instId two");
    post(json!({ "srvcId": "a-1.0.0", "descriptor": {} })).is(400, "missing nodeId");
    post(json!({ "srvcId": "a-1.0.0", "nodeId": "far", "descriptor": {} }))
        .is(404, "Node far not found");
    post(json!({ "srvcId": "a-1.0.0", "instId": "x", "url": "http://a/\r\nb: c" }))
        .is(400, "url: not an http");
    gateway.admin("POST", "/_/env", json!({ "name": "A" })).is(400, "missing value");
    gateway.admin("POST", "/_/env", json!({ "name": "A", "value": "100%" })).is(201, "");
    let node = with(gateway.read("/_/discovery/nodes/localhost"), json!({ "nodeName": "first" }));
    gateway
        .admin("PUT", "/_/discovery/nodes/localhost", with(node.clone(), json!({ "url": "x" })))
        .is(400, "Can not change");
    gateway.admin("PUT", "/_/discovery/nodes/localhost", node).is(200, "first");

    gateway.crash_and_restart();
    assert_eq!(gateway.read("/_/env"), json!([{ "name": "A", "value": "100%" }]));
    assert_eq!(gateway.read("/_/discovery/nodes/first")["nodeId"], "localhost");
    assert_eq!(gateway.read("/_/discovery/modules/a-1.0.0/one%201"), created.json());
    let health = gateway.read("/_/discovery/health/a-1.0.0");
    assert_eq!(
        health[0],
        json!({
            "instId": "one 1",
            "srvcId": "a-1.0.0",
            "healthMessage": "OK",
            "healthStatus": true,
        })
    );
    assert!(
        health[1]["healthMessage"].as_str().unwrap().starts_with("Fail: ")
            && health[1]["healthStatus"] == false
    );
    for (path, id) in [
        ("/_/env/A", "A"),
        ("/_/discovery/modules/a-1.0.0/two", "a-1.0.0/two"),
        ("/_/discovery/modules/a-1.0.0", "a-1.0.0"),
    ] {
        gateway.admin("DELETE", path, NONE).is(204, "");
        gateway.admin("GET", path, NONE).is(404, id);
    }
}

#[test]
fn every_permission_of_the_okapi_module_is_in_okapi_all() {
    let descriptor = Gateway::start().read("/_/proxy/modules/okapi-7.2.0");
    let sets = descriptor["permissionSets"].as_array().unwrap();
    let members = |name: &Value| {
        sets.iter().find(|set| set["permissionName"] == *name).unwrap()["subPermissions"]
            .as_array()
            .cloned()
            .unwrap_or_default()
    };
    let all: Vec<_> = members(&json!("okapi.all"))
        .iter()
        .flat_map(|group| [members(group), vec![group.clone()]].concat())
        .collect();
    for handler in descriptor["provides"][1]["handlers"].as_array().unwrap() {
        let required = handler["permissionsRequired"].as_array().unwrap();
        assert!(required.iter().all(|name| all.contains(name)), "{handler}");
        let path = handler.get("pathPattern").unwrap_or(&handler["path"]).as_str().unwrap();
        let public = [
            "/_/proxy/health",
            "/_/openapi.json",
            "/_/console",
            "/_/console/",
            "/_/console/{file}",
        ];
        assert_eq!(required.is_empty(), public.contains(&path), "{path}");
    }
    let tenants = "delete get hosts.get hosts.put limits.get limits.put list post put routes.list";
    let tenants = tenants.split(' ').map(|verb| json!(format!("okapi.proxy.tenants.{verb}")));
    assert_eq!(members(&json!("okapi.tenants")), Vec::from_iter(tenants));
}
