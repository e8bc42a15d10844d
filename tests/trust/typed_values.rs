//! A value that can never work as it was meant is refused. One that is stored already goes on working.

use oribi_store::{Table, Write};

use crate::support::*;

fn rule(range: &str) -> Value {
    json!({ "rules": [{ "name": "campus", "ranges": [range], "permissions": ["notes.get"] }] })
}

fn tenant_record(gateway: &Gateway) -> Value {
    let all = with_store(&gateway.path(""), async |store| store.changes_since(0).await.unwrap());
    let record =
        all.into_iter().find(|document| document.kind == "tenant" && document.key == "lib");
    serde_json::from_str(&record.unwrap().body.unwrap()).unwrap()
}

/// Restarts the gateway with a filter's settings stored as an earlier release might have left them.
fn restart_with_stored(gateway: &mut Gateway, product: &str, settings: Value) {
    let mut record = tenant_record(gateway);
    record["filters"][product] = with(json!({ "config": {}, "grants": [] }), settings);
    let put = Write::Put { kind: "tenant", key: "lib".into(), body: record.to_string() };
    gateway
        .crash_and(|folder| with_store(folder, async |store| store.commit(&[put]).await.unwrap()));
}

#[test]
fn ranges_hosts_and_origins_that_would_not_match_as_meant_are_refused() {
    let gateway = Gateway::start();
    gateway.add_tenant("lib");
    let host = |name: &str| json!({ "hosts": { name: "lib" } });
    let origin = |text: &str| json!({ "origins": [text] });
    let right_origin = r#"config.origins.0: "#;
    for (product, config, cause) in [
        (
            "ip",
            rule("192.0.2.77/2"),
            "rules[0].ranges: `192.0.2.77/2` has host bits set, and means all of 192.0.0.0/2",
        ),
        ("ip", rule("2001:db8::1/3"), "has host bits set"),
        ("ip", rule("::ffff:192.0.2.0/120"), "Write an IPv4 range as IPv4"),
        (
            "ip",
            json!({ "trustedProxies": ["10.0.0.1/3"] }),
            "trustedProxies: `10.0.0.1/3` has host bits",
        ),
        (
            "iiif",
            json!({ "trustedProxies": ["10.0.0.1/3"] }),
            "trustedProxies: `10.0.0.1/3` has host bits",
        ),
        ("ip", origin("https://lib.example.org/"), r#"Write it as "https://lib.example.org""#),
        ("ip", origin("lib.example.org"), right_origin),
        ("ip", origin("https://Lib.Example.Org"), right_origin),
        ("ip", origin("https://lib.example.org:443"), right_origin),
        (
            "tenant",
            host("*.example.org"),
            r#"config.hosts: "*.example.org" would never match, since wildcards"#,
        ),
        ("tenant", host("bücher.example.org"), r#"Write it as "xn--bcher-kva.example.org""#),
        ("tenant", host("lib.example.org "), r#"Write it as "lib.example.org""#),
        (
            "tenant",
            json!({ "hosts": { "lib.example.org": "lib " } }),
            r#""lib " is no tenant's id"#,
        ),
        ("tenant", json!({ "prefixes": { "/bücher": "lib" } }), "prefixes: `/bücher`"),
        ("tenant", json!({ "switch": [{ "to": "a", "path": "/a?b=c" }] }), "switch[0].path"),
        (
            "oidc",
            json!({ "issuer": "https://id.example ", "audience": "a" }),
            "issuer: must be a URL",
        ),
    ] {
        gateway
            .put_filter("lib", &format!("oribi-{product}"), json!({ "config": config }))
            .is(400, cause);
    }
    assert!(gateway.enabled("lib").is_empty());

    gateway.install("lib", "", &["oribi-iiif"]).is(200, "");
    let provider =
        json!({ "id": "campus", "default": { "kind": "ip", "ranges": ["192.0.2.77/2"] } });
    let post = gateway.request("POST", "/iiif-auth/providers").tenant("lib");
    post.json(provider).send().is(400, "ranges: `192.0.2.77/2` has host bits");
}

#[test]
fn a_stored_config_that_would_now_be_refused_works_on_with_a_warning() {
    let ModuleUsers { mut gateway, .. } = ModuleUsers::start(&[]);
    gateway.enable_filter("lib", "oribi-ip", json!({}));
    restart_with_stored(&mut gateway, "oribi-ip", json!({ "config": rule("127.0.0.77/8") }));
    gateway.get("/notes").send().is(200, "");
    let warning = "oribi-ip-1.0.0 in tenant lib runs on with a config that would now be refused";
    eventually(|| gateway.stderr().contains(warning).then_some(()));

    gateway.enable_filter("lib", "oribi-ip", json!({ "level": "31" }));
    gateway
        .put_filter("lib", "oribi-ip", json!({ "config": rule("127.0.0.78/8") }))
        .is(400, "host bits");
    gateway.get("/notes").send().is(200, "");
}

#[test]
fn only_the_limits_that_were_chosen_are_stored() {
    let mut gateway = Gateway::start();
    gateway.add_tenant("lib");
    for limits in [json!({ "cpuMs": 200 }), json!({ "cpuMs": 50 }), json!({})] {
        gateway.enable_filter("lib", "oribi-log", json!({ "limits": limits }));
        let stored = &tenant_record(&gateway)["filters"]["oribi-log"];
        assert_eq!((&stored["chosenLimits"], &stored["limits"]), (&limits, &Value::Null));
    }
    let of_format_1 = json!({ "limits": { "cpuMs": 200, "timeMs": 10_000, "memoryMb": 64 } });
    restart_with_stored(&mut gateway, "oribi-log", of_format_1);
    let shown = gateway.read("/_/proxy/tenants/lib/filters/oribi-log");
    assert_eq!(
        (&shown["chosenLimits"], &shown["limits"]["timeMs"]),
        (&json!({ "cpuMs": 200 }), &json!(10_000))
    );
}

#[test]
fn a_misspelt_field_empties_nothing_and_a_record_can_be_sent_back() {
    let gateway = Gateway::start();
    gateway.add_secured_tenant("lib");
    let joe = gateway.add_user("lib", "joe", &["users.all"]);
    let set = json!({ "permissionName": "mine", "subPermissions": ["users.all"] });
    let set = gateway.manage("lib", "POST", "/perms/permissions", set).is(201, "").json();
    for (target, right, wrong) in [
        (format!("/perms/users/{joe}?indexField=userId"), "permissions", "permisions"),
        (
            format!("/perms/permissions/{}", set["id"].as_str().unwrap()),
            "subPermissions",
            "subpermissions",
        ),
        (format!("/users/{joe}"), "active", "activ"),
    ] {
        let read = || gateway.manage("lib", "GET", &target, Value::Null).is(200, "").json();
        let (record, put) = (read(), |body| gateway.manage("lib", "PUT", &target, body));
        let misspelt = record.to_string().replace(&format!("\"{right}\""), &format!("\"{wrong}\""));
        put(serde_json::from_str(&misspelt).unwrap())
            .is(422, &format!("{wrong}: unknown field (did you mean `{right}`?)"));
        assert_eq!(read(), record);
        let status =
            put(with(record.clone(), json!({ "metadata": { "createdDate": "2026-01-01" } })))
                .status;
        assert!(status < 300 && read()[right] == record[right], "{status}");
    }
}

#[test]
fn the_directory_reads_a_body_with_a_byte_order_mark() {
    let gateway = Gateway::start();
    gateway.add_secured_tenant("lib");
    gateway.add_user("lib", "joe", &["users.all"]);
    let post = |path, body: Value| {
        gateway.request("POST", path).tenant("lib").body(format!("\u{feff}{body}"))
    };
    post("/authn/login-with-expiry", json!({ "username": "joe", "password": PASSWORD }))
        .send()
        .is(201, "");
    post("/users", json!({ "username": "ann" }))
        .token(&gateway.log_in("lib", "joe"))
        .send()
        .is(201, "ann");
}

#[test]
fn no_two_new_users_look_the_same() {
    let gateway = Gateway::start();
    gateway.add_secured_tenant("lib");
    ["jos\u{e9}", "joe", "mary ann"]
        .into_iter()
        .for_each(|name| drop(gateway.add_user("lib", name, &[])));
    for name in [
        "jose\u{301}",
        "joe ",
        " joe",
        "JOE",
        "jo\u{200b}e",
        "ｊｏｅ",
        "mary\u{a0}ann",
        "mary  ann",
    ] {
        gateway
            .manage("lib", "POST", "/users", json!({ "username": name }))
            .is(422, "already exists");
    }
    gateway.manage("lib", "POST", "/users", json!({ "username": "bob " })).is(422, "white space");
    gateway.log_in("lib", "jose\u{301}");
}

#[test]
fn stored_users_who_look_the_same_both_work_on_with_a_warning() {
    let mut gateway = Gateway::start();
    gateway.add_secured_tenant("lib");
    let names = ["jos\u{e9}", "jose\u{301}", "ann "];
    let ids = [0, 1, 2].map(|number| gateway.add_user("lib", &format!("user{number}"), &[]));
    gateway.crash_and(|folder| {
        with_store(folder, async |store| {
            let mut records = store.write_records().await.unwrap();
            for (id, name) in ids.iter().zip(names) {
                let user = json!({ "id": id, "username": name, "active": true }).to_string();
                records
                    .put(Table { tenant: "lib", kind: "user" }, id, Some(name), &user)
                    .await
                    .unwrap();
            }
            records.commit().await.unwrap();
        });
    });
    assert!(gateway.stderr().contains(&format!(
        "users {} and {} of tenant lib have names that look alike",
        ids[1], ids[0]
    )));
    for (id, name) in ids.iter().zip(names) {
        gateway.edit_user("lib", id, json!({ "barcode": "1" }));
        assert_eq!(claims(&gateway.log_in("lib", name))["user_id"], **id);
    }
    gateway.manage("lib", "POST", "/users", json!({ "username": "ann" })).is(422, "already exists");
}
