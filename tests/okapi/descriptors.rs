//! Descriptors as people save them.

use crate::support::*;

const CLEAN: &str = r#"{
  "id": "mod-a-1.0.0",
  "name": "Bücher",
  "provides": [{ "id": "a", "version": "1.10" }],
  "permissionSets": [{ "permissionName": "a.all", "displayName": "true", "visible": true }]
}"#;

fn post(gateway: &Gateway, body: impl Into<Vec<u8>>) -> Message {
    gateway
        .request("POST", "/_/proxy/modules")
        .header("content-type", "application/x-www-form-urlencoded")
        .body(body)
        .send()
}

#[test]
fn every_way_of_saving_gives_the_clean_result() {
    let gateway = Gateway::start();
    let clean = post(&gateway, CLEAN).is(201, "").text();
    let variants: [Vec<u8>; 5] = [
        format!("\u{feff}{CLEAN}").into(),
        format!("\u{feff}{CLEAN}").encode_utf16().flat_map(u16::to_le_bytes).collect(),
        format!("/* about */\r\n{} // end", CLEAN.replace('\n', " // note\r\n")).into(),
        CLEAN.replace("\"1.10\"", "1.10").replace("\"true\"", "true").into(),
        CLEAN.replace(": true", ": \"true\"").into(),
    ];
    for variant in variants {
        assert_eq!(post(&gateway, variant).is(201, "").text(), clean);
    }
}

#[test]
fn faults_get_400_with_the_place_and_the_cause_and_change_nothing() {
    let gateway = Gateway::start();
    let before = gateway.read("/_/proxy/modules");
    let with_handler = |handler: Value| {
        module("a-1.0.0", json!([with(crate::support::handler("GET", "/a"), handler)]))
            .to_string()
            .into_bytes()
    };
    let latin1: Vec<u8> = CLEAN.chars().map(|character| character as u8).collect();
    for (body, message) in [
        (CLEAN.replace("]\n}", "],\n}").into_bytes(), "trailing comma at line 6 column 1"),
        (latin1, "not UTF-8 (a legacy code page? save it as UTF-8) at line 3 column 13"),
        (
            CLEAN.replace("1.0.0", "${version}").into(),
            "id: Missing semantic version for: mod-a-${version} (an unfilled placeholder) at line 2",
        ),
        (
            CLEAN.replace("displayName", "displayname").into(),
            "permissionSets[0].displayname: unknown field `displayname` (did you mean `displayName`?)",
        ),
        (CLEAN.replace("1.10", "1").into(), "provides[0].version: Bad version number '1'"),
        (
            with_handler(json!({ "methods": ["FETCH"] })),
            "provides[0].handlers[0].methods[0]: unknown method `FETCH`",
        ),
        (
            with_handler(json!({ "pathPattern": "/a.b" })),
            "provides[0].handlers[0].pathPattern: Invalid character .",
        ),
        (with_handler(json!({ "type": "request" })), "handlers[0].type: unknown value `request`"),
        (
            with_handler(json!({ "schedule": { "cron": "daily" } })),
            "schedule.cron: Bad cron expression",
        ),
        (
            with_handler(json!({ "schedule": { "cron": "1 1 1 1 1", "zone": "Mars" } })),
            "schedule.zone: Unknown time-zone ID: Mars",
        ),
        (with_handler(json!({ "permissionsRequired": null })), "Missing field permissionsRequired"),
        (with_handler(json!({ "permissionsRequired": ["a\r\nb: c"] })), "control character"),
        (
            with_handler(json!({ "rewritePath": "/a\r\nb: c" })),
            "rewritePath holds a space or a control character",
        ),
        (with_handler(json!({ "type": "redirect" })), "Redirect entry without redirectPath"),
        (br#"{"id": "a-1", "replaces": ["b-1"]}"#.into(), "replaces[0]"),
        (
            format!("{{\"id\": \"a-1\", \"metadata\": {}", "{\"a\":".repeat(100_000)).into(),
            "nested deeper than the limit of 64",
        ),
        (
            format!("{{\"id\": \"a-1\", \"name\": {}}}", "9".repeat(100_000)).into(),
            "exceeds the limit of 100 digits",
        ),
        (Vec::new(), "empty"),
    ] {
        post(&gateway, body).is(400, message);
    }
    assert_eq!(gateway.read("/_/proxy/modules"), before);
}

#[test]
fn an_admin_body_over_the_limit_is_refused_unread() {
    let gateway = Gateway::with(&["--max-buffered-mb=1"]);
    let head = gateway
        .request("POST", "/_/proxy/modules")
        .header("content-length", "2000000")
        .header("expect", "100-continue");
    head.send().is(413, "limit of 1048576 bytes");
}
