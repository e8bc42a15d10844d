//! Metrics, traces, the audit trail, and a log that nobody reads.

use std::{fs, process::Command};

use super::*;

const TRACE: &str = "0af7651916cd43dd8448eb211c80319c";
const CALLER: &str = "b7ad6b7169203331";

#[test]
#[ignore = "needs the components that scripts/test builds, and Python's prometheus_client"]
fn metrics_count_by_tenant_module_and_filter_and_clients_add_no_labels() {
    let gateway = Gateway::in_front_of(&Backend::saying("ok"), &[]);
    gateway.upload("probe");
    gateway.enable_filter("lib", "probe", json!({}));
    (0..3).for_each(|_| drop(gateway.get("/").send().is(200, "")));
    let counted = |series: &str, count| {
        eventually(|| {
            metrics(&gateway).contains(&format!("oribi_{series} {count}\n")).then_some(())
        })
    };
    counted(r#"requests_total{tenant="lib",module="app",status="2xx"}"#, 3);
    counted(r#"request_duration_seconds_bucket{tenant="lib",module="app",le="+Inf"}"#, 3);
    for name in ["seconds_total", "memory_bytes"] {
        assert!(
            metric(&gateway, &format!(r#"filter_{name}{{tenant="lib",filter="probe"}}"#)) > 0.0
        );
    }
    gateway.enable_filter("lib", "probe", json!({ "config": { "pre": "spin" } }));
    gateway.get("/").send().is(503, "(cpuMs)");
    counted(r#"filter_traps_total{tenant="lib",filter="probe"}"#, 1);

    gateway.request("BREW", "/made-up").tenant("made-up").send().is(400, "No such Tenant made-up");
    let text = metrics(&gateway);
    assert!(!text.contains("made-up") && !text.contains("BREW"), "{text}");
    run_python("telemetry_readers.py", &gateway, &["metrics", &text]);
}

#[test]
#[ignore = "needs Python's opentelemetry-proto"]
fn a_trace_has_a_span_for_each_filter_and_goes_on_to_the_module() {
    let (collector, backend) = (Backend::saying("{}"), Backend::saying("ok"));
    let mut gateway =
        Gateway::in_front_of(&backend, &["--otlp-endpoint", &collector.url(), "--trace-percent=0"]);
    gateway.enable_filter("lib", "oribi-auth", json!({}));
    let passed_on = |flags| {
        gateway
            .get("/?secret")
            .header("traceparent", &format!("00-{TRACE}-{CALLER}-{flags}"))
            .send()
            .is(200, "");
        backend.only().header("traceparent").unwrap().to_owned()
    };
    assert_eq!(passed_on("00"), format!("00-{TRACE}-{CALLER}-00"));
    let sampled = passed_on("01");
    gateway.stop();

    let mut spans = Vec::new();
    for export in collector.take() {
        assert!(export.target == "/v1/traces" && !export.text().contains("secret"));
        run_python("telemetry_readers.py", &gateway, &["traces", &export.text()]);
        spans.extend(
            export.json()["resourceSpans"][0]["scopeSpans"][0]["spans"].as_array().unwrap().clone(),
        );
    }
    assert_eq!(
        field(&json!(spans), "name"),
        ["oribi-auth authenticate", "oribi-auth authorize", "app-1.0.0", "GET app"]
    );
    let request = spans.pop().unwrap();
    assert_eq!([&request["traceId"], &request["parentSpanId"]], [TRACE, CALLER]);
    assert!(
        spans
            .iter()
            .all(|span| span["traceId"] == TRACE && span["parentSpanId"] == request["spanId"])
    );
    assert_eq!(sampled, format!("00-{TRACE}-{}-01", spans[2]["spanId"].as_str().unwrap()));
}

#[test]
fn every_admin_change_leaves_an_audit_line_with_no_secret() {
    let gateway = Gateway::with(&["--admin-token=hunter2"]);
    let add = gateway.request("POST", "/_/env").token("hunter2");
    add.clone().json(json!({ "name": "DB_PASSWORD", "value": "hunter3" })).send().is(201, "");
    add.json(json!({})).send().is(400, "missing name");
    gateway.request("GET", "/_/env").token("hunter2").send().is(200, "");
    let stderr = gateway.stderr();
    let lines: Vec<Value> = stderr
        .lines()
        .filter_map(|line| serde_json::from_str(line.split_once(" admin ")?.1).ok())
        .collect();
    let summary = |line: &Value| {
        json!([line["user"], line["method"], line["path"], line["status"], line["created"]])
    };
    let expected = [
        json!(["the admin token", "POST", "/_/env", 201, "/_/env/DB_PASSWORD"]),
        json!(["the admin token", "POST", "/_/env", 400, null]),
    ];
    assert_eq!(Vec::from_iter(lines.iter().map(summary)), expected);
    assert!(!stderr.contains("hunter"));
}

#[test]
fn a_blocked_stdout_costs_lines_and_no_requests() {
    let mut gateway = Gateway::in_front_of(&Backend::saying("ok"), &[]);
    gateway.enable_filter("lib", "oribi-log", json!({ "config": { "query": true } }));
    let mut _reader_that_never_reads = None;
    gateway.crash_and(|folder| {
        let stdout = folder.join("stdout");
        fs::remove_file(&stdout).unwrap();
        assert!(Command::new("mkfifo").arg(&stdout).status().unwrap().success());
        _reader_that_never_reads =
            Some(fs::File::options().read(true).write(true).open(stdout).unwrap());
    });
    let (request, mut connection) =
        (gateway.get(&format!("/{0}?{0}", "a".repeat(2000))), gateway.connect());
    (0..6000).for_each(|_| drop(request.send_on(&mut connection).is(200, "ok")));
    eventually(|| (metric(&gateway, "access_lines_dropped_total{}") > 0.0).then_some(()));
}
