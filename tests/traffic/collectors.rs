//! The `OTEL_*` variables, and collectors that fail.

use std::{sync::Mutex, time::Instant};

use super::*;

fn traced(flags: &[&str], variables: &[(&str, &str)]) -> Gateway {
    let variables: Vec<_> = variables.iter().map(|(name, value)| (*name, Some(*value))).collect();
    let gateway = Gateway::with_variables(flags, &variables);
    gateway.request("GET", "/_/version").send().is(200, "");
    gateway
}

#[test]
fn the_variables_name_the_collector_its_key_and_the_service() {
    let collector = Backend::saying("");
    let base = format!("{}/otlp/", collector.url());
    let usual = [
        ("OTEL_EXPORTER_OTLP_ENDPOINT", &*base),
        ("OTEL_EXPORTER_OTLP_HEADERS", "api-key=hunter%202,team=a"),
        ("OTEL_SERVICE_NAME", "front-door"),
        ("OTEL_RESOURCE_ATTRIBUTES", "region=north,service.name=unused"),
        ("OTEL_TRACES_SAMPLER", "parentbased_always_on"),
    ];
    let mut gateway = traced(&["--log-level=trace"], &usual);
    gateway.stop();
    let export = collector.only();
    assert_eq!(export.target, "/otlp/v1/traces");
    assert_eq!(
        ["api-key", "team", "content-type"].map(|name| export.header(name).unwrap()),
        ["hunter 2", "a", "application/x-protobuf"]
    );
    assert!(["front-door", "north", "/_/version"].iter().all(|part| export.text().contains(part)));
    assert!(!gateway.stderr().contains("hunter"));

    let with = |more: &[(&str, &str)]| drop(traced(&[], &[&usual, more].concat()));
    with(&[
        ("OTEL_EXPORTER_OTLP_TRACES_ENDPOINT", &base),
        ("OTEL_EXPORTER_OTLP_COMPRESSION", "gzip"),
    ]);
    let export = collector.only();
    assert_eq!((&*export.target, export.header("content-encoding")), ("/otlp/", Some("gzip")));
    with(&[("OTEL_SDK_DISABLED", "true")]);
    with(&[("OTEL_TRACES_EXPORTER", "none")]);
    with(&[("OTEL_TRACES_SAMPLER", "traceidratio"), ("OTEL_TRACES_SAMPLER_ARG", "0")]);
    assert!(collector.take().is_empty());
}

#[test]
fn the_gateways_own_settings_win() {
    let (ours, other) = (Backend::saying("{}"), Backend::saying(""));
    let variables = [
        ("OTEL_EXPORTER_OTLP_TRACES_ENDPOINT", &*other.url()),
        ("OTEL_EXPORTER_OTLP_PROTOCOL", "grpc"),
        ("OTEL_TRACES_SAMPLER", "always_off"),
    ];
    drop(traced(&["--otlp-endpoint", &ours.url(), "--trace-percent=100"], &variables));
    let resource = ours.only().json()["resourceSpans"][0]["resource"].to_string();
    assert!(
        resource.contains(r#""key":"service.name","value":{"stringValue":"oribi"}"#),
        "{resource}"
    );
    assert!(other.take().is_empty());
}

#[test]
fn variables_that_cannot_be_followed_are_named_and_turn_only_traces_off() {
    let collector = Backend::saying("");
    for (name, value, cause) in [
        ("OTEL_EXPORTER_OTLP_PROTOCOL", "grpc", "`grpc` is not supported"),
        ("OTEL_TRACES_SAMPLER", "xray", "`xray` is not supported"),
        ("OTEL_EXPORTER_OTLP_ENDPOINT", "http://me:hunter2@127.0.0.1", "not an http or https URL"),
    ] {
        let stderr =
            traced(&[], &[("OTEL_EXPORTER_OTLP_ENDPOINT", &collector.url()), (name, value)])
                .stderr();
        assert!(stderr.contains(&format!("no traces are sent: {name}: {cause}")), "{stderr}");
        assert!(!stderr.contains("hunter2"));
    }
}

#[test]
fn a_batch_is_sent_again_while_the_collector_may_yet_take_it() {
    static ARRIVALS: Mutex<Vec<Instant>> = Mutex::new(Vec::new());
    let collector = Backend::new(|_| {
        let mut arrivals = ARRIVALS.lock().unwrap();
        arrivals.push(Instant::now());
        match arrivals.len() {
            1 => Vec::new(),
            2 => respond(503, &[], ""),
            3 => respond(429, &[("retry-after", "2")], ""),
            _ => respond(200, &[], "{}"),
        }
    });
    let _gateway = traced(&["--otlp-endpoint", &collector.url(), "--trace-percent=100"], &[]);
    let arrivals =
        eventually(|| Some(ARRIVALS.lock().unwrap().clone()).filter(|all| all.len() == 4));
    assert!((arrivals[3] - arrivals[2]).as_secs() >= 2);
    let tries = collector.take();
    assert!(tries.iter().all(|again| again.body == tries[0].body));
}

#[test]
fn a_batch_that_the_collector_refuses_is_dropped_and_counted() {
    let collector = Backend::new(|_| respond(401, &[], ""));
    let gateway = traced(&["--otlp-endpoint", &collector.url(), "--trace-percent=0"], &[]);
    let parent = "00-0af7651916cd43dd8448eb211c80319c-b7ad6b7169203331-01";
    gateway.request("GET", "/_/version").header("traceparent", parent).send().is(200, "");
    eventually(|| (metric(&gateway, "spans_dropped_total{}") == 1.0).then_some(()));
    collector.only();
    eventually(|| gateway.stderr().contains("status code: 401").then_some(()));
}
