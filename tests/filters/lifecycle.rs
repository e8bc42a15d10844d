//! Dropping a filter in, enabling it, changing its version, and shadowing it.

use std::{
    fs,
    sync::atomic::{AtomicBool, Ordering::SeqCst},
};

use crate::support::*;

const PROBE: &str = "/_/proxy/tenants/lib/filters/probe";

fn reporter() -> Backend {
    Backend::new(|request| respond(200, &[], request.all("x-result").join(" | ")))
}

fn listed(gateway: &Gateway, key: &str, value: &str) -> Value {
    eventually(|| {
        gateway
            .read("/_/filters")
            .as_array()
            .unwrap()
            .iter()
            .find(|entry| entry[key] == value)
            .cloned()
    })
}

/// Other bytes under the probe's version.
fn altered_probe() -> Vec<u8> {
    let mut bytes = fs::read(component("probe")).unwrap();
    // A custom section named `x`.
    bytes.extend([0, 2, 1, b'x']);
    bytes
}

#[test]
#[ignore = "needs the components that scripts/test builds"]
fn a_dropped_file_is_listed_runs_only_when_enabled_and_outlives_its_file() {
    let mut gateway = Gateway::in_front_of(&reporter(), &[]);
    let file = gateway.path("filters/any name.wasm");
    fs::copy(component("probe"), &file).unwrap();
    let entry = listed(&gateway, "id", "probe-1.0.0");
    assert_eq!((&entry["hooks"], &entry["tenants"]), (&json!(["pre", "post"]), &json!([])));
    assert_eq!(gateway.read("/_/proxy/modules?filter=probe"), json!([{ "id": "probe-1.0.0" }]));
    let version =
        |gateway: &Gateway| gateway.get("/").header("x-pre", "version").send().is(200, "").text();
    assert_eq!(version(&gateway), "");

    gateway.install("lib", "", &["probe"]).is(200, "");
    fs::remove_file(file).unwrap();
    gateway.crash_and_restart();
    assert_eq!(version(&gateway), "1.0.0");
    gateway.admin("DELETE", "/_/filters/probe-1.0.0", Value::Null).is(400, "is used by tenant lib");
    gateway.admin("DELETE", PROBE, Value::Null).is(204, "");
    assert_eq!(version(&gateway), "");
    gateway.admin("DELETE", "/_/filters/probe-1.0.0", Value::Null).is(204, "");
    gateway.admin("GET", "/_/filters/probe-1.0.0", Value::Null).is(404, "probe-1.0.0");
}

#[test]
fn a_bad_file_disturbs_nothing_and_is_named_with_cause_and_fix() {
    let gateway = Gateway::in_front_of(&Backend::saying("fine"), &[]);
    let wasm = |text| wat::parse_str(text).unwrap();
    let files = [
        (
            "half",
            oribi_bundled::LOG[..50_000].to_vec(),
            "truncated or damaged",
            "Copy or build it again",
        ),
        ("empty", Vec::new(), "it is empty", "Copy or build it again"),
        ("text", b"(component)".to_vec(), "not WebAssembly", "oribi filter build"),
        ("core", wasm("(module)"), "core module", "wasm32-wasip2"),
        ("hookless", wasm("(component)"), "exports no hook", "wit folder"),
        (
            "imports",
            wasm(
                r#"(component (import "oribi:filter/store@2.0.0" (instance (export "get" (func)))))"#,
            ),
            "store@2.0.0",
            "wit folder",
        ),
        (
            "future",
            wasm(r#"(component (instance $i) (export "oribi:filter/pre@2.0.0" (instance $i)))"#),
            "oribi:filter/pre",
            "wit folder",
        ),
        (
            "packed-alone",
            wasm(
                r#"(component (instance $i) (export "oribi:filter/packed-pre@1.1.0" (instance $i)))"#,
            ),
            "`packed-pre`, which is no hook",
            "wit folder",
        ),
        (
            "huge",
            [&wasm("(component)")[..], &vec![0; 65 << 20]].concat(),
            "limit of 64 MiB",
            "--release",
        ),
        ("forged", [oribi_bundled::LOG, &[0, 2, 1, b'x']].concat(), "reserved", "Rename"),
    ];
    for (name, bytes, ..) in &files {
        fs::write(gateway.path(&format!("filters/{name}.wasm")), bytes).unwrap();
    }
    for (name, _, cause, cure) in files {
        let has_both = |error: &str| error.contains(cause) && error.contains(cure);
        eventually(|| {
            has_both(listed(&gateway, "file", &format!("{name}.wasm"))["error"].as_str().unwrap())
                .then_some(())
        });
    }
    gateway.get("/").send().is(200, "fine");

    fs::write(gateway.path("filters/half.wasm"), oribi_bundled::LOG).unwrap();
    eventually(|| {
        (!field(&gateway.read("/_/filters"), "file").contains(&"half.wasm".into())).then_some(())
    });
}

#[test]
#[ignore = "needs the components that scripts/test builds"]
fn new_bytes_replace_a_version_only_in_development() {
    let mut gateway = Gateway::in_front_of(&reporter(), &[]);
    gateway.upload("probe");
    gateway.upload("probe");
    gateway.enable_filter("lib", "probe", json!({}));
    let digest = |gateway: &Gateway| gateway.read("/_/filters/probe-1.0.0")["digest"].clone();
    let original = digest(&gateway);
    gateway.request("POST", "/_/filters").body(altered_probe()).send().is(409, "Raise its version");
    fs::write(gateway.path("filters/probe.wasm"), altered_probe()).unwrap();
    assert!(listed(&gateway, "file", "probe.wasm")["error"].as_str().unwrap().contains("--dev"));
    gateway.crash_and_restart();
    listed(&gateway, "file", "probe.wasm");
    assert_eq!(digest(&gateway), original);

    gateway.restart_with(&["--dev"]);
    eventually(|| (digest(&gateway) != original).then_some(()));
    let calls = || gateway.get("/").header("x-pre", "instance-calls").send().text();
    assert_eq!([calls(), calls()], ["1", "2"]);
    gateway.upload("probe");
    assert_eq!((digest(&gateway), calls()), (original, "1".into()));
}

#[test]
#[ignore = "needs the components that scripts/test builds"]
fn bad_settings_are_named_and_change_nothing() {
    let gateway = Gateway::in_front_of(&reporter(), &[]);
    gateway.upload("rate-limit");
    let good = json!({ "config": { "requests": 1, "seconds": 60 }, "grants": ["store"] });
    for (change, status, cause) in [
        (
            json!({ "config": { "requests": "many", "seconds": 60 } }),
            400,
            "config.requests: value is not of type \"integer\"",
        ),
        (json!({ "config": { "requests": 1 } }), 400, "\"seconds\" is a required property"),
        (
            json!({ "config": { "requests": 1, "seconds": 1, "extra": 1 } }),
            400,
            "'extra' was unexpected",
        ),
        (json!({ "grants": [] }), 400, "needs `store`"),
        (
            json!({ "grants": ["stor"] }),
            400,
            "grants[0]: unknown grant `stor` (did you mean `store`?)",
        ),
        (json!({ "limits": { "cpuMs": 0 } }), 400, "limits.cpuMs: must be from 1"),
        (json!({ "onfailure": "open" }), 400, "did you mean `onFailure`?"),
        (json!({ "shadow": "9.0.0" }), 400, "rate-limit-9.0.0 is not a registered"),
        (json!({ "version": "9.0.0" }), 404, "rate-limit-9.0.0"),
    ] {
        gateway.put_filter("lib", "rate-limit", with(good.clone(), change)).is(status, cause);
    }
    gateway.install("lib", "", &["rate-limit"]).is(400, "rate-limit-1.0.0 cannot be enabled");
    gateway.put_filter("lib", "app", json!({})).is(404, "app");
    assert_eq!(gateway.enabled("lib"), ["app-1.0.0"]);
}

#[test]
#[ignore = "needs the components that scripts/test builds"]
fn secrets_are_never_returned_and_survive_a_round_trip() {
    let gateway = Gateway::in_front_of(&reporter(), &[]);
    gateway.upload("probe");
    let shown = gateway
        .put_filter("lib", "probe", json!({ "config": { "secret": "hunter2" } }))
        .is(200, "")
        .json();
    assert_eq!(shown["config"], json!({ "secret": "********" }));
    gateway.enable_filter("lib", "probe", json!({
        "config": with(shown["config"].clone(), json!({ "pre": "set-header x-result $SECRET" })),
    }));
    gateway.get("/").send().is(200, "hunter2");

    let refused = gateway
        .put_filter("lib", "probe", json!({ "config": { "secret": ["hunter2"] } }))
        .is(400, "config.secret");
    gateway
        .get("/")
        .header("x-pre", "print $SECRET ; fail $SECRET")
        .send()
        .is(503, "failed in pre: it reported an error");
    let everything = [
        refused.text(),
        gateway.read("/_/proxy/tenants/lib/filters").to_string(),
        gateway.stderr(),
    ]
    .concat();
    assert!(!everything.contains("hunter2"), "{everything}");

    // The same filter, but for the keyword that makes the field a secret.
    let mut careless = fs::read(component("probe-2")).unwrap();
    let at = careless.windows(9).position(|bytes| bytes == b"writeOnly").unwrap();
    careless[at] = b'W';
    gateway.request("POST", "/_/filters").body(careless).send().is(201, "");
    gateway
        .put_filter("lib", "probe", json!({ "version": "2.0.0" }))
        .is(400, "would show a value that is a secret now");
}

#[test]
#[ignore = "needs the components that scripts/test builds"]
fn versions_change_per_tenant_under_load_with_no_request_failed() {
    let gateway = Gateway::in_front_of(&reporter(), &[]);
    gateway.upload("probe");
    gateway.upload("probe-2");
    gateway.add_tenant("other");
    gateway.install("other", "", &["app"]).is(200, "");
    for tenant in ["lib", "other"] {
        gateway.enable_filter(
            tenant,
            "probe",
            json!({ "version": "1.0.0", "config": { "pre": "version" } }),
        );
    }
    let is_done = AtomicBool::new(false);
    std::thread::scope(|scope| {
        let load = |tenant, allowed: &'static [&str]| {
            let (request, mut connection, is_done) =
                (gateway.request("GET", "/").tenant(tenant), gateway.connect(), &is_done);
            scope.spawn(move || {
                while !is_done.load(SeqCst) {
                    assert!(
                        allowed.contains(&&*request.send_on(&mut connection).is(200, "").text())
                    );
                }
            })
        };
        let _clients = [
            load("lib", &["1.0.0", "2.0.0"]),
            load("lib", &["1.0.0", "2.0.0"]),
            load("other", &["1.0.0"]),
        ];
        let changes = scope.spawn(|| {
            for _ in 0..10 {
                gateway.install("lib", "", &["probe-2.0.0"]).is(200, "");
                gateway.get("/").send().is(200, "2.0.0");
                gateway.enable_filter("lib", "probe", json!({ "version": "1.0.0" }));
                gateway.get("/").send().is(200, "1.0.0");
            }
        });
        let outcome = changes.join();
        is_done.store(true, SeqCst);
        outcome.unwrap();
    });
}

#[test]
#[ignore = "needs the components that scripts/test builds"]
fn a_shadow_is_compared_and_has_no_effect() {
    let backend = reporter();
    let gateway = Gateway::in_front_of(&backend, &[]);
    gateway.upload("probe");
    gateway.upload("probe-2");
    gateway.enable_filter(
        "lib",
        "probe",
        json!({ "version": "1.0.0", "shadow": "2.0.0", "grants": ["store", "call", "body"] }),
    );
    let obey = |commands: &str| {
        gateway
            .request("POST", "/a?key=secret")
            .tenant("lib")
            .token("secret")
            .body("text")
            .header("x-pre", commands)
            .send()
            .is(200, "")
            .text()
    };
    let report = |compared: u64| {
        eventually(|| {
            Some(gateway.read(PROBE)["shadowReport"].clone()).filter(|report| {
                report["compared"].as_u64().unwrap() + report["skipped"].as_u64().unwrap()
                    == compared
            })
        })
    };

    assert_eq!(obey("increment n ; body ; call POST /once"), "1 | text | 200");
    assert_eq!(report(4)["differed"], 0, "`pre` and `post`, of the request and of its call");
    assert_eq!(backend.take_lines(), ["POST /once", "POST /a?key=secret"]);

    obey("set who $VERSION ; set-header x-secret secret-$VERSION");
    let found = report(6);
    assert_eq!(backend.only().header("x-secret"), Some("secret-1.0.0"));
    assert_eq!(
        (&found["differed"], &found["samples"][0]["differences"]),
        (&json!(1), &json!(["request header x-secret"]))
    );
    assert!(!found.to_string().replace("x-secret", "").contains("secret"), "{found}");

    obey("call POST /$VERSION");
    assert_eq!((&report(10)["skipped"], backend.take().len()), (&json!(1), 2));
    assert_eq!(obey("get n ; get who"), "1 | 1.0.0");
    gateway.admin("DELETE", "/_/filters/probe-2.0.0", Value::Null).is(400, "is used by tenant lib");
    assert_eq!(
        gateway.put_filter("lib", "probe", json!({ "version": "2.0.0" })).json()["shadow"],
        Value::Null
    );
}

#[test]
#[ignore = "needs the components that scripts/test builds"]
fn a_filter_that_no_longer_loads_fails_and_is_not_absent() {
    let backend = reporter();
    let mut gateway = Gateway::in_front_of(&backend, &[]);
    gateway.upload("probe");
    gateway.enable_filter("lib", "probe", json!({}));
    gateway.crash_and(|folder| {
        let digest = oribi_sandbox::digest(&fs::read(component("probe")).unwrap());
        let damage = oribi_store::Write::PutComponent { digest, bytes: [0].into() };
        with_store(folder, async |store| store.commit(&[damage]).await.unwrap());
    });
    gateway.get("/").send().is(503, "Filter probe-1.0.0 failed in pre: it could not be loaded");
    assert!(backend.take().is_empty());
    gateway.upload("probe");
    gateway.get("/").send().is(200, "");
}
