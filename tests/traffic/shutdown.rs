//! Probes, and what SIGTERM does to requests.

use std::net::TcpStream;

use super::*;

#[test]
fn a_leaving_node_is_not_ready_but_still_serves() {
    let mut gateway =
        Gateway::in_front_of(&Backend::saying("ok"), &["--health-port=0", "--drain-delay=3600"]);
    let health = address_of(&gateway, "probes");
    let probe = |path| RequestBuilder::new(health, "GET", path).send().status;
    assert_eq!(["/readiness", "/liveness", "/_/version"].map(probe), [204, 204, 404]);
    gateway.terminate();
    eventually(|| (probe("/readiness") == 503).then_some(()));
    assert_eq!(probe("/liveness"), 204);
    gateway.request("GET", "/_/readiness").send().is_empty(503);
    assert_eq!(gateway.get("/").send().is(200, "ok").header("connection"), Some("close"));
    gateway.kill();
}

#[test]
fn requests_in_progress_finish_and_are_logged() {
    let holding = BlockingBackend::new();
    let mut gateway = Gateway::in_front_of(&holding.backend, &["--drain-timeout=100"]);
    gateway.enable_filter("lib", "oribi-log", json!({}));
    let (mut idle, mut held) = (gateway.connect(), holding.hold(&gateway, "lib"));
    gateway.terminate();
    assert!(idle.is_closed());
    eventually(|| TcpStream::connect(gateway.address).err());
    holding.release();
    held.response().is(200, "ok");
    gateway.stop();
    assert_eq!(gateway.access_line("/held")["status"], 200);
}

#[test]
fn the_drain_has_an_end() {
    let holding = BlockingBackend::new();
    let mut gateway = Gateway::in_front_of(&holding.backend, &["--drain-timeout=0.1"]);
    let mut held = holding.hold(&gateway, "lib");
    gateway.stop();
    assert!(held.is_closed());
    holding.release();
}
