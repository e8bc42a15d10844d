//! The examples, in the harness and on live traffic.

use std::fs;

use crate::support::*;

#[test]
#[ignore = "needs the components that scripts/test builds"]
fn the_rust_examples_pass_their_cases() {
    for name in ["hmac-auth", "metering", "rate-limit", "redact"] {
        assert_cases_pass(name, name);
    }
}

fn assert_cases_pass(name: &str, folder: &str) {
    let cases = repository().join("examples").join(folder).join("cases.toml");
    let output = oribi().args(["filter", "test"]).args([component(name), cases]).output().unwrap();
    assert!(
        output.status.success(),
        "{name}: {}{}",
        String::from_utf8_lossy(&output.stdout),
        String::from_utf8_lossy(&output.stderr)
    );
}

/// Drops a component and its manifest into the filters folder.
fn drop_in(gateway: &Gateway, name: &str) {
    for extension in ["json", "wasm"] {
        fs::copy(
            component(name).with_extension(extension),
            gateway.path(&format!("filters/{name}.{extension}")),
        )
        .unwrap();
    }
    // An interpreter takes an unoptimised gateway a long time to compile.
    let start = now();
    while gateway.admin("GET", &format!("/_/filters/{name}-1.0.0"), Value::Null).status != 200 {
        assert!(
            now() < start + 900 && field(&gateway.read("/_/filters"), "error").is_empty(),
            "{}",
            gateway.stderr()
        );
        std::thread::sleep(std::time::Duration::from_millis(200));
    }
}

#[test]
#[ignore = "needs componentize-py, which scripts/test installs"]
fn the_python_filter_works() {
    assert_cases_pass("maintenance", "python");
    let gateway = Gateway::in_front_of(&Backend::saying("fine"), &[]);
    drop_in(&gateway, "maintenance");
    gateway.enable_filter("lib", "maintenance", json!({ "config": { "message": "Back at noon" } }));
    gateway.get("/").send().is(200, "fine");
    gateway.request("POST", "/").tenant("lib").send().is(503, "Back at noon");
}

#[test]
#[ignore = "needs jco, which scripts/test installs"]
fn the_javascript_filter_works() {
    assert_cases_pass("default-headers", "javascript");
    let gateway = Gateway::in_front_of(&Backend::saying("fine"), &[]);
    drop_in(&gateway, "default-headers");
    gateway.enable_filter(
        "lib",
        "default-headers",
        json!({ "config": { "headers": { "x-frame-options": "DENY" } } }),
    );
    assert_eq!(gateway.get("/").send().is(200, "fine").header("x-frame-options"), Some("DENY"));
}

#[test]
#[ignore = "needs the components that scripts/test builds"]
fn custom_auth_signs_a_machine_in_and_the_standard_authorizer_judges_it() {
    let (gateway, backend) = (Gateway::start(), Backend::saying("done"));
    gateway.add_tenant("lib");
    let guarded = ["checkin", "admin"].map(|name| {
        with(handler("POST", &format!("/{name}")), json!({ "permissionsRequired": [name] }))
    });
    gateway.add_module("lib", module("app-1.0.0", json!(guarded)), &backend);
    gateway.upload("hmac-auth");
    let config = json!({
        "maxAgeSeconds": 600,
        "clients": {
            "sorter": { "secret": "a secret of some length", "permissions": ["checkin"] },
        },
    });
    gateway
        .put_filter("lib", "hmac-auth", json!({ "config": config, "grants": ["body"] }))
        .is(400, "needs `authenticate`");
    gateway.enable_filter(
        "lib",
        "hmac-auth",
        json!({ "config": config, "grants": ["authenticate", "body"] }),
    );
    let signed = |path: &str, body: &str| {
        let time = now().to_string();
        let signature = hex::encode(hmac_sha256(
            b"a secret of some length",
            format!("lib\n{time}\nPOST\n{path}\n\nitem").as_bytes(),
        ));
        let request = gateway
            .request("POST", path)
            .tenant("lib")
            .header("x-signature-key", "sorter")
            .header("x-signature-time", &time);
        request.header("x-signature", &signature).body(body).send()
    };
    signed("/checkin", "item").is(403, "Access requires permission: checkin");

    gateway.enable_filter("lib", "oribi-auth", json!({}));
    signed("/checkin", "item").is(200, "done");
    let seen = backend.only();
    assert_eq!(
        (&*seen.text(), &claims(seen.header("x-okapi-token").unwrap())["sub"]),
        ("item", &json!("sorter"))
    );
    signed("/checkin", "other").is(401, "Bad signature");
    signed("/admin", "item").is(403, "requires permission: admin");
}

#[test]
#[ignore = "needs the components that scripts/test builds"]
fn the_rate_limit_is_exact_under_a_race_and_survives_a_crash() {
    let backend = Backend::saying("fine");
    let mut gateway = Gateway::in_front_of(&backend, &[]);
    gateway.upload("rate-limit");
    let settings =
        json!({ "config": { "requests": 10, "seconds": 4_000_000_000_u32 }, "grants": ["store"] });
    gateway.enable_filter("lib", "rate-limit", settings.clone());
    std::thread::scope(|scope| (0..30).for_each(|_| drop(scope.spawn(|| gateway.get("/").send()))));
    assert_eq!(backend.take().len(), 10);
    gateway.crash_and_restart();
    gateway.get("/").send().is(429, "Too many requests");

    gateway
        .admin("DELETE", "/_/proxy/tenants/lib/filters/rate-limit?purge=true", Value::Null)
        .is(204, "");
    gateway.enable_filter("lib", "rate-limit", settings);
    gateway.get("/").send().is(200, "fine");
}
