//! Which tenant and which service a request goes to.

use super::*;

#[test]
fn the_most_specific_route_of_any_service_wins_and_a_module_beats_them_all() {
    let [wiki, dav, notes] = ["wiki", "dav", "notes"].map(Backend::saying);
    let gateway = in_front_of(&wiki, json!({}), &[]);
    let routes = json!([
        { "path": "/files/*", "methods": ["PROPFIND", "purge"], "stripPrefix": "/files" },
        { "path": "/files/{name}.txt", "stripPrefix": "/files" },
    ]);
    gateway.add_service("lib", "dav", &format!("{}/base/", dav.url()), json!({ "routes": routes }));
    gateway.add_module(
        "lib",
        module("notes-1.0.0", json!([handler("GET", "/files/notes*")])),
        &notes,
    );

    for (method, target, backend, sent) in [
        ("GET", "/", &wiki, "/"),
        ("BREW", "/a%20b/?c=%2F", &wiki, "/a%20b/?c=%2F"),
        ("GET", "/files/a", &wiki, "/files/a"),
        ("PROPFIND", "/files", &dav, "/base/"),
        ("PURGE", "/files/a/b?c", &dav, "/base/a/b?c"),
        ("PUT", "/files/a.txt", &dav, "/base/a.txt"),
        ("GET", "/files/notes.txt", &notes, "/files/notes.txt"),
        ("GET", "/files//a%41", &wiki, "/files//a%41"),
    ] {
        gateway.request(method, target).send().is(200, "");
        assert_eq!(backend.take_lines(), [format!("{method} {sent}")]);
    }
}

#[test]
fn a_path_or_method_with_no_route_gets_a_problem() {
    let wiki = Backend::saying("wiki");
    let gateway =
        in_front_of(&wiki, json!({ "routes": [{ "path": "/a", "methods": ["GET"] }] }), &[]);
    gateway.request("HEAD", "/a").send().is(200, "");
    assert_problem(gateway.get_without_tenant("/b").send(), 404, "No route takes this path");
    let refusal = assert_problem(gateway.request("PUT", "/a").send(), 405, "GET, HEAD");
    assert_eq!(refusal.header("allow"), Some("GET, HEAD"));
    assert_problem(gateway.get_without_tenant("/a/../b").send(), 400, "dot segments");
    // A client that speaks Okapi's protocol still gets Okapi's words.
    let refusal = gateway.get("/b").send().is(404, "No suitable module");
    assert_eq!(refusal.header("content-type"), Some("text/plain"));
}

#[test]
fn tenants_are_found_by_host_then_by_prefix_then_by_default() {
    let wiki = Backend::saying("wiki");
    let mut gateway = in_front_of(&wiki, json!({}), &[]);
    for (tenant, addresses) in [
        ("blue", json!({ "hosts": ["blue.example", "[::1]"], "prefixes": ["/blue"] })),
        ("navy", json!({ "hosts": ["blue.example:8443"], "prefixes": ["/blue/navy"] })),
    ] {
        gateway.add_tenant(tenant);
        gateway.install(tenant, "", &["wiki"]).is(200, "");
        gateway.put_addresses(tenant, addresses).is(200, "");
    }
    gateway.crash_and_restart();
    for (host, target, tenant, sent) in [
        ("other.example", "/bluer", "lib", "/bluer"),
        ("Blue.Example.:9130", "/a", "blue", "/a"),
        ("[::1]:9130", "/a", "blue", "/a"),
        ("blue.example:8443", "/a", "navy", "/a"),
        ("other.example", "/blue", "blue", "/"),
        ("other.example", "/blue/navy/a?b", "navy", "/a?b"),
        ("blue.example:8443", "/blue/a", "navy", "/blue/a"),
        ("blue.example", "/blue/navy/a", "blue", "/navy/a"),
    ] {
        gateway.get_without_tenant(target).header("host", host).send().is(200, "");
        let seen = wiki.only();
        assert_eq!(
            (seen.header("x-oribi-tenant"), &*seen.target),
            (Some(tenant), sent),
            "{host}{target}"
        );
    }
    let mixed = gateway.get_without_tenant("/").header("host", "blue.example").tenant("navy");
    assert_problem(mixed.send(), 400, "the host of another");
    // A token of the service's own must not choose the tenant.
    gateway
        .get_without_tenant("/")
        .header("authorization", &format!("Bearer {}", token_holding("blue", &[])))
        .send();
    assert_eq!(wiki.only().header("x-oribi-tenant"), Some("lib"));

    gateway.restart_with(&[]);
    let unknown = gateway
        .get_without_tenant("/")
        .header("host", "other.example")
        .header("authorization", "Basic YTpi");
    assert_problem(unknown.send(), 404, "No route");
}

#[test]
fn an_address_belongs_to_one_tenant() {
    let gateway = in_front_of(&Backend::saying("wiki"), json!({}), &[]);
    let addresses = json!({ "hosts": ["a.example"], "prefixes": ["/a"] });
    gateway.put_addresses("lib", addresses.clone()).is(200, "");
    gateway.add_tenant("other");
    gateway
        .put_addresses("other", json!({ "hosts": ["b.example", "a.example"] }))
        .is(400, "hosts[1]: a.example belongs to the tenant lib");
    gateway.put_addresses("lib", json!({ "hosts": ["https://a.example/"] })).is(400, "hosts[0]: ");
    assert_eq!(gateway.read("/_/proxy/tenants/lib/hosts"), addresses);
    assert_eq!(
        gateway.read("/_/proxy/tenants/other/hosts"),
        json!({ "hosts": [], "prefixes": [] })
    );
}

#[test]
fn routes_come_from_an_openapi_document() {
    let pets = Backend::saying("pets");
    let document = "openapi: 3.0.3
servers: [{url: 'https://pets.example/v1'}]
paths:
  /pets/{id}:
    get: {}
    delete: {x-oribi-permissions: [wiki.delete]}";
    let gateway = in_front_of(&pets, json!({ "openapi": document }), &[]);
    gateway.get_without_tenant("/v1/pets/7").send().is(200, "pets");
    assert_problem(gateway.request("DELETE", "/v1/pets/7").send(), 401, "wiki.delete");
    assert_problem(
        gateway.get_without_tenant("/v1/owners").send(),
        404,
        "No route takes this path",
    );
    assert_eq!(field(&gateway.read("/_/services/wiki")["routes"], "path"), ["/v1/pets/{id}"; 2]);

    // The gateway's own document is a real one, with some hundred operations.
    let own = json!({ "urls": [pets.url()], "openapi": gateway.read("/_/openapi.json") });
    assert!(
        gateway.put_service("admin", own).is(200, "").json()["routes"].as_array().unwrap().len()
            > 40
    );
}

#[test]
fn explain_tells_a_services_route_and_calls_nothing() {
    let wiki = Backend::saying("wiki");
    let routes =
        json!([{ "path": "/pages/{name}", "permissions": ["wiki.read"] }, { "path": "/open" }]);
    let gateway = in_front_of(&wiki, json!({ "routes": routes }), &[]);
    run(&gateway, "explain /open").is(0, "* /open of wiki-1.0.0");
    run(&gateway, "explain /pages/a").is(1, "401 Access requires a signed-in caller");
    run(&gateway, "explain /page/a").is(1, "/pages/{name}");
    assert!(wiki.take().is_empty());
}
