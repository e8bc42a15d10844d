//! Adding, changing and removing services, through the API and the command line.

use std::fs;

use super::*;

#[test]
fn bad_input_names_its_field_and_changes_nothing() {
    let wiki = Backend::saying("wiki");
    let gateway = in_front_of(&wiki, json!({}), &[]);
    gateway.register(module("notes-1.0.0", json!([])), &wiki);
    gateway.add_service("lib", "git", &wiki.url(), json!({ "routes": [{ "path": "/git/*" }] }));
    let before = gateway.read("/_/services");

    let good = json!({ "urls": ["https://a.example"] });
    let huge = format!("openapi: 3.1.0\n# {}", "a".repeat(8 << 20));
    for (name, fields, error) in [
        ("git", json!({ "urls": ["ftp://a"] }), "urls[0]: must be a URL that starts with http"),
        ("git", json!({ "urls": ["http://joe:hush@a"] }), "urls[0]: must have no user name"),
        ("git", json!({ "route": [] }), "route: unknown field `route` (did you mean `routes`?)"),
        ("git", json!({ "routes": [{ "path": "git" }] }), "routes[0].path: \"git\" is no path"),
        (
            "git",
            json!({ "routes": [{ "path": "/{a}" }, { "path": "/{b}" }] }),
            "routes[1]: /{b} ties with",
        ),
        ("git", json!({}), "routes: /* of the service git ties with /* of the service wiki"),
        ("git", json!({ "protocol": "grpc" }), "protocol: unknown value `grpc`"),
        ("git", json!({ "openapi": huge }), "openapi: is larger than the limit of 8388608 bytes"),
        ("git", json!({ "tls": { "roots": "hush" } }), "tls.roots: holds no certificate"),
        ("git", json!({ "name": "other" }), "name: differs"),
        ("notes", json!({}), "name: notes is the name of the module notes-1.0.0"),
        ("oribi-log", json!({}), "name: oribi-log is reserved"),
    ] {
        let refusal = gateway.put_service(name, with(good.clone(), fields)).is(400, error);
        assert!(!refusal.text().contains("hush"));
    }
    gateway
        .admin("POST", "/_/proxy/modules", json!({ "id": "git-2.0.0" }))
        .is(400, "the service git");
    let instance = json!({ "srvcId": "git-1.0.0", "instId": "a", "url": "http://a" });
    gateway.admin("POST", "/_/discovery/modules", instance).is(400, "srvcId: git is a service");
    gateway.admin("DELETE", "/_/services/git", Value::Null).is(400, "Disable it first for: lib");
    assert_eq!(gateway.read("/_/services"), before);

    gateway.put_service("other", good).is(200, "");
    gateway.install("lib", "", &["other"]).is(400, "ties with");
    gateway.admin("DELETE", "/_/proxy/modules/other-1.0.0", Value::Null).is(400, "is a service");
    gateway.install("lib", "", &["other", "-wiki"]).is(200, "");
}

#[test]
fn an_edit_counts_at_once_and_outlives_a_crash_and_an_import() {
    let [old, new] = ["old", "new"].map(Backend::saying);
    let mut gateway = in_front_of(&old, json!({}), &[]);
    gateway.get_without_tenant("/").send().is(200, "old");
    let groups = json!({ "next": [old.url()] });
    let service = json!({ "name": "wiki", "urls": [new.url()], "groups": groups });
    gateway.put_service("wiki", service.clone()).is(200, "");
    gateway.get_without_tenant("/").send().is(200, "new");

    let tenants = json!([{ "descriptor": { "id": "lib" }, "enabled": [] }]);
    gateway.admin("POST", "/_/import", json!({ "tenants": tenants })).is(204, "");
    gateway.crash_and_restart();
    (0..10).for_each(|_| drop(gateway.get_without_tenant("/").send().is(200, "new")));
    assert_eq!(gateway.read("/_/services/wiki"), service);

    gateway.install("lib", "", &["-wiki"]).is(200, "");
    gateway.admin("DELETE", "/_/services/wiki", Value::Null).is(204, "");
    gateway.crash_and_restart();
    gateway.admin("GET", "/_/services/wiki", Value::Null).is(404, "no service wiki");
}

#[test]
fn a_private_key_is_never_shown_and_can_be_kept() {
    let gateway = Gateway::start();
    let [own, other] = ["a", "b"].map(Certificate::of);
    let [certificate, key] = [own.chain(), own.key()].map(|file| fs::read_to_string(file).unwrap());
    let service = |certificate: &str, key: &str| json!({ "urls": ["https://a"], "tls": { "roots": certificate, "certificate": certificate, "key": key } });
    gateway.put_service("a", service(&certificate, "********")).is(400, "tls.key: is masked");
    let shown = gateway.put_service("a", service(&certificate, &key)).is(200, "").json();
    assert_eq!(shown["tls"]["key"], "********");
    assert!(!gateway.read("/_/services").to_string().contains("PRIVATE"));
    gateway.put_service("a", shown).is(200, "");
    let mismatch = service(&fs::read_to_string(other.chain()).unwrap(), "********");
    gateway.put_service("a", mismatch).is(400, "tls.key: does not go with the certificate");
}

#[test]
fn the_command_line_adds_lists_and_removes_services() {
    let (gateway, wiki) = (Gateway::start(), Backend::saying("wiki"));
    let url = wiki.url();
    run(&gateway, "tenant add lib --host lib.example --prefix /lib").is(0, "Added");
    run(&gateway, "tenant add other --host lib.example").is(1, "belongs to the tenant lib");
    run(&gateway, "tenant hosts other")
        .is(5, "got 404: other. The gateway has nothing of that name");
    run(&gateway, "tenant hosts lib").is(0, "lib.example\n/lib");

    run(&gateway, "service add wiki localhost:3000").is(2, "urls[0]: must be a URL");
    run(&gateway, &format!("service add wiki {url} --tenant none")).is(5, "no tenant none");
    let add = format!("service add wiki {url} --tenant lib --path /wiki/* --strip-prefix /wiki");
    run(&gateway, &add).is(0, "enabled it for lib");
    gateway.get_without_tenant("/lib/wiki/a").send().is(200, "wiki");
    assert_eq!(wiki.take_lines(), ["GET /a"]);
    run(&gateway, &add).is(1, "--replace");
    run(&gateway, &add.replace("add wiki", "add twin")).is(1, "ties with");

    fs::write(gateway.path("api.yaml"), "swagger: '2.0'\npaths: {/pets: {get: {}}}").unwrap();
    run(&gateway, &format!("service add pets {url} --openapi api.yaml"))
        .is(0, "oribi install TENANT pets");
    run(&gateway, "install lib pets").is(0, "pets-1.0.0");
    assert_eq!(field(&run(&gateway, "service list --json").json(), "name"), ["pets", "wiki"]);
    run(&gateway, "service list").is(0, &format!("wiki     {url}  /wiki/*  lib"));
    let routes = run(&gateway, "routes").is(0, "");
    let words = Vec::from_iter(routes.split_whitespace()).join(" ");
    assert_eq!(words, "METHODS PATH TO STRIPS GET /pets pets * /wiki/* wiki /wiki");

    run(&gateway, "service remove pets").is(1, "Disable it first for: lib");
    run(&gateway, "install lib --disable pets").is(0, "");
    run(&gateway, "service remove pets").is(0, "Removed");
    run(&gateway, "service remove pets").is(5, "no service pets");
}

#[test]
fn apply_sets_up_services_and_moves_a_host_between_tenants() {
    let (gateway, wiki) = (Gateway::start(), Backend::saying("wiki"));
    let apply = |text: &str, flags: &str| {
        fs::write(gateway.path("gateway.toml"), text).unwrap();
        finish(command(&gateway, &format!("apply gateway.toml{flags}")).env("WIKI", wiki.url()))
    };
    let file = r#"
        [services.wiki]
        urls = ["${WIKI}"]
        [tenants.blue]
        hosts = ["a.example", "old.example"]
        services = ["wiki"]
        [tenants.green]
        prefixes = ["/green"]
        modules = ["wiki"]
    "#;
    for (from, to, error) in [
        ("${WIKI}", "ftp://a", "services.wiki.urls[0]: must be a URL"),
        ("\"/green\"", "\"/green/\"", "tenants.green.prefixes[0]: "),
        (
            "prefixes = [\"/green\"]",
            "hosts = [\"a.example\"]",
            "tenants.blue.hosts[0]: a.example belongs to",
        ),
        (
            "services = [\"wiki\"]",
            "services = [\"oribi-log\"]",
            "tenants.blue.services: there is no service",
        ),
        (
            "modules = [\"wiki\"]",
            "modules = [\"wiki\", \"b\"]\n[services.b]\nurls = [\"http://b\"]",
            "tenants.green: routes: ",
        ),
    ] {
        let ran = apply(&file.replace(from, to), "");
        assert!(ran.code != 0 && ran.stderr.contains(error), "{}", ran.stderr);
        assert_eq!(gateway.read("/_/changes"), json!([]));
    }
    apply(file, "").is(0, "+ service wiki");
    apply(file, "").is(0, "Nothing to change.");
    let tenant_at = |host| {
        let answer = gateway.get_without_tenant("/").header("host", host).send();
        (answer.status == 200).then(|| wiki.only().header("x-oribi-tenant").unwrap().to_owned())
    };
    assert_eq!(tenant_at("a.example").unwrap(), "blue");

    let moved = "[tenants.blue]\n[tenants.green]\nhosts = [\"a.example\"]\nservices = [\"wiki\"]";
    apply(moved, "").is(0, "? blue: hosts and prefixes");
    assert_eq!(
        [tenant_at("a.example").unwrap(), tenant_at("old.example").unwrap()],
        ["green", "blue"]
    );
    apply("[tenants.blue]\n[tenants.green]", " --prune").is(0, "- service wiki");
    assert_eq!((tenant_at("old.example"), gateway.read("/_/services")), (None, json!([])));
}
