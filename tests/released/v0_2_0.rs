//! The store of 0.2.0. It is sealed, and has services, modules' ports, a tenant of Eureka, and a
//! component for WIT 1.1.

use std::{fs, io::Write, process::Command};

use flate2::{Compression, write::GzEncoder};

use super::*;
use crate::support::{commands::run, eureka::*};

const RELEASE: Release = Release("0.2.0");
const STORE_KEY: &str = "--store-key=the-key-of-the-released-store";
const NOTES: &str = "mod-notes-1.0.0";
/// Nothing listens there. A test that opens the store gives each backend a real address.
const NOWHERE: &str = "http://127.0.0.1:9";
const KEYCLOAK: &str = "--keycloak-url=http://127.0.0.1:9";
const RECORDED: [&str; 13] = [
    "/_/proxy/tenants",
    "/_/proxy/modules/mod-notes-1.0.0",
    "/_/discovery/modules",
    "/_/services/wiki",
    "/_/consortia",
    "/_/env",
    "/_/proxy/tenants/lib/hosts",
    "/_/proxy/tenants/lib/limits",
    "/_/proxy/tenants/lib/timers",
    "/_/proxy/tenants/lib/install",
    "/_/proxy/tenants/real_lib/routes",
    "/_/filters/conformance-1.0.0",
    "/_/eureka",
];

#[track_caller]
fn admin(gateway: &Gateway, method: &str, target: &str, body: Value) -> Message {
    let answer = gateway.request(method, target).token(ADMIN_TOKEN).json(body).send();
    assert!(answer.status < 300, "{method} {target}: {}", answer.text());
    answer
}

fn start(more_flags: &[&str]) -> Gateway {
    Gateway::with_variables(
        &[&[STORE_KEY, KEYCLOAK, &private_listeners()[0]], more_flags].concat(),
        VARIABLES,
    )
}

fn port_of_notes(gateway: &Gateway) -> Value {
    let url =
        field(&admin(gateway, "GET", "/_/addresses", Value::Null).json(), "okapiUrl").remove(1);
    url.rsplit(':').next().into()
}

/// Stores one of everything, and returns what a later release must give back. The gateway is then
/// running with no managers.
fn fill(gateway: &mut Gateway) -> Value {
    let (managers, listener) = (Managers::start(), &private_listeners()[0]);
    let loans = module(
        "mod-loans-1.0.0",
        json!([handler("GET", "/loans/open"), guarded_by("GET", "/loans", "loans.get")]),
    );
    managers.records().add_application(application("app-loans-1.0.0", &[loans]));
    managers.records().add_tenant("real_lib", &["app-loans-1.0.0"]);
    let eureka = managers.flags();
    gateway.restart_with(&[STORE_KEY, listener, KEYCLOAK, &eureka[0], &eureka[1], &eureka[2]]);
    gateway.restart_with(&[STORE_KEY, listener]);

    let mut notes = module(NOTES, json!([guarded_by("GET", "/notes", "notes.get")]));
    let timer =
        json!({ "methods": ["POST"], "pathPattern": "/expire", "unit": "day", "delay": "1" });
    notes["provides"].as_array_mut().unwrap().push(system_interface(
        "_timer",
        "1.0",
        json!([timer]),
    ));
    let wiki = json!({ "urls": [NOWHERE], "groups": { "next": [NOWHERE] }, "routes": [{ "path": "/wiki/*", "stripPrefix": "/wiki" }] });
    let consortium = json!({ "central": "lib", "members": ["branch"], "edges": [{ "from": "lib", "to": "branch", "paths": ["/notes"] }] });
    let config = json!({ "key": "Jefe", "url": NOWHERE, "tick": "" });
    let grants = ["body", "secrets", "store", "tick", &format!("http:{NOWHERE}")];
    gateway
        .request("POST", "/_/filters")
        .token(ADMIN_TOKEN)
        .body(fs::read(component("conformance")).unwrap())
        .send()
        .is(201, "");
    for (method, target, body) in [
        ("POST", "/_/proxy/tenants", json!({ "id": "lib", "name": "Bibliothèque" })),
        ("POST", "/_/proxy/tenants", json!({ "id": "branch" })),
        (
            "POST",
            "/_/proxy/modules",
            with(notes, json!({ "permissionSets": [{ "permissionName": "notes.get" }] })),
        ),
        (
            "POST",
            "/_/discovery/modules",
            json!({ "srvcId": NOTES, "instId": "one", "url": NOWHERE }),
        ),
        ("PUT", "/_/services/wiki", wiki),
        ("PUT", "/_/consortia/all", consortium),
        ("POST", "/_/env", json!({ "name": "DB_PASSWORD", "value": "hush" })),
        (
            "PUT",
            "/_/proxy/tenants/lib/hosts",
            json!({ "hosts": ["lib.example.org"], "prefixes": ["/lib"] }),
        ),
        ("PUT", "/_/proxy/tenants/lib/limits", json!({ "rate": 5000 })),
        ("POST", "/_/proxy/tenants/lib/install", install_body(&[NOTES, "wiki", "oribi-directory"])),
        (
            "PATCH",
            "/_/proxy/tenants/lib/timers/mod-notes_0",
            json!({ "unit": "day", "delay": "2" }),
        ),
        (
            "PUT",
            "/_/proxy/tenants/lib/filters/conformance",
            json!({ "config": config, "grants": grants }),
        ),
    ] {
        admin(gateway, method, target, body);
    }
    let add = |target, body| {
        gateway
            .request("POST", target)
            .tenant("lib")
            .token(ADMIN_TOKEN)
            .json(body)
            .send()
            .is(201, "")
            .json()
    };
    let id = add("/users", json!({ "username": "ann", "active": true }))["id"].clone();
    add("/perms/users", json!({ "userId": id, "permissions": ["notes.get"] }));
    gateway
        .request("POST", "/authn/credentials")
        .tenant("lib")
        .token(ADMIN_TOKEN)
        .json(json!({ "userId": id, "password": PASSWORD }))
        .send()
        .is(201, "");
    admin(gateway, "PUT", "/_/proxy/tenants/lib/filters/oribi-auth", json!({}));
    gateway
        .get("/wiki/a")
        .header("x-pre", "store set kept a-stored-value - ; answer 200 x-a b")
        .send()
        .is(200, "own");

    let answers = RECORDED
        .map(|target| (target.to_owned(), admin(gateway, "GET", target, Value::Null).json()));
    json!({ "admin": Value::from_iter(answers), "port": port_of_notes(gateway) })
}

fn assert_whole(gateway: &Gateway, answers: &Value) {
    assert_answers(gateway, answers);
    assert_eq!(port_of_notes(gateway), answers["port"]);
    admin(gateway, "GET", "/_/changes", Value::Null).is(200, "/_/services/wiki");
    let backend = Backend::saying("text");
    admin(gateway, "DELETE", "/_/discovery/modules", Value::Null);
    for module in [NOTES, "mod-loans-1.0.0"] {
        admin(
            gateway,
            "POST",
            "/_/discovery/modules",
            json!({ "srvcId": module, "instId": module, "url": backend.url() }),
        );
    }
    gateway.request("GET", "/loans/open").tenant("real_lib").send().is(200, "text");
    gateway.request("GET", "/loans").tenant("real_lib").send().is(401, "authorization_error");

    // A password, a permission, a host, a filter's state and key, and a body that it streams.
    let notes = gateway
        .request("GET", "/notes")
        .header("host", "lib.example.org")
        .token(&gateway.log_in("lib", "ann"));
    notes
        .header("x-pre", "store get kept ; hmac abc")
        .header("x-post", "response stream s")
        .send()
        .is(200, "[text]");
    let hmac = hex::encode(hmac_sha256(b"Jefe", b"abc"));
    eventually(|| {
        ["a-stored-value", &hmac].iter().all(|it| gateway.stderr().contains(it)).then_some(())
    });
}

fn record(name: &str, bytes: &[u8]) {
    fs::create_dir_all(RELEASE.file("")).unwrap();
    let mut packed =
        GzEncoder::new(fs::File::create_new(RELEASE.file(name)).unwrap(), Compression::best());
    packed.write_all(bytes).unwrap();
    packed.finish().unwrap();
}

#[test]
#[ignore = "needs PostgreSQL, and the components that scripts/test builds"]
fn a_store_that_this_version_writes_opens_whole() {
    let (mut gateway, postgres) = (start(&[]), Postgres::start());
    let answers = fill(&mut gateway);
    gateway.stop();
    run(&gateway, &format!("backup copy --data=data {STORE_KEY}")).is(0, "");
    run(&gateway, &format!("restore copy {} {STORE_KEY}", postgres.flag())).is(0, "Restored");
    if std::env::var_os("ORIBI_TEST_RECORD").is_some() {
        record("oribi.db.gz", &fs::read(gateway.path("data/oribi.db")).unwrap());
        let dump = Command::new("pg_dump").args(["--no-owner", &postgres.url()]).output().unwrap();
        // An older psql does not know the lines with which a newer pg_dump begins and ends.
        let dump = String::from_utf8(dump.stdout).unwrap();
        let lines = dump
            .split_inclusive('\n')
            .filter(|it| !it.starts_with("\\restrict") && !it.starts_with("\\unrestrict"));
        record("postgres.sql.gz", String::from_iter(lines).as_bytes());
        fs::write(RELEASE.file("answers.json"), format!("{answers:#}\n")).unwrap();
    }
    assert_whole(&start(&[&postgres.flag()]), &answers);
}

#[test]
fn the_sqlite_store_of_0_2_0_opens_whole() {
    let mut gateway = start(&[]);
    RELEASE.restart_on_sqlite(&mut gateway);
    assert_whole(&gateway, &RELEASE.answers());
}

#[test]
#[ignore = "needs PostgreSQL, which scripts/test installs"]
fn the_postgresql_store_of_0_2_0_opens_whole() {
    let postgres = RELEASE.postgres();
    assert_whole(&start(&[&postgres.flag()]), &RELEASE.answers());
}
