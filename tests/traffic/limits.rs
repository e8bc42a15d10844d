//! Each limit, exceeded: a clear refusal, while others are served.

use std::io::{self, Read};

use super::*;

fn with_a_neighbour(backend: &Backend, flags: &[&str]) -> (Gateway, RequestBuilder) {
    let gateway = Gateway::in_front_of(backend, flags);
    gateway.add_tenant("other");
    gateway.install("other", "", &["app"]).is(200, "");
    let neighbour = gateway.request("GET", "/").tenant("other");
    (gateway, neighbour)
}

#[track_caller]
fn is_told_to_retry(answer: Message, status: u16, cause: &str) {
    assert_eq!(answer.is(status, cause).header("retry-after"), Some("1"));
}

#[test]
fn a_tenant_keeps_to_its_concurrency_and_its_rate() {
    let holding = BlockingBackend::new();
    let (mut gateway, neighbour) = with_a_neighbour(&holding.backend, &["--tenant-concurrency=2"]);
    let held = [(); 2].map(|()| holding.hold(&gateway, "lib"));
    is_told_to_retry(gateway.get("/").send(), 429, "limit of 2 requests at once");
    neighbour.send().is(200, "");
    drop(held);
    eventually(|| (gateway.get("/").send().status == 200).then_some(()));
    holding.release();

    let limits = "/_/proxy/tenants/lib/limits";
    gateway.admin("PUT", limits, json!({ "rate": 0 })).is(400, "rate");
    gateway.admin("PUT", limits, json!({ "rate": 1 })).is(200, "");
    gateway.crash_and_restart();
    assert_eq!(gateway.read(limits)["rate"], 1);
    gateway.get("/").send().is(200, "");
    is_told_to_retry(
        eventually(|| Some(gateway.get("/").send()).filter(|answer| answer.status != 200)),
        429,
        "1 requests a second",
    );
    eventually(|| (gateway.get("/").send().status == 200).then_some(()));
}

#[test]
fn overload_sheds_the_tenant_that_causes_it() {
    let holding = BlockingBackend::new();
    let (gateway, neighbour) = with_a_neighbour(&holding.backend, &["--max-requests=3"]);
    let _held = [(); 3].map(|()| holding.hold(&gateway, "lib"));
    is_told_to_retry(gateway.get("/").send(), 503, "limit of requests at once");
    neighbour.send().is(200, "");
    holding.release();
}

#[test]
fn connections_beyond_the_limit_are_turned_away() {
    let gateway = Gateway::with(&["--max-connections=2", "--health-port=0"]);
    let [mut first, second] = [(); 2].map(|()| gateway.connect());
    is_told_to_retry(gateway.connect().response(), 503, "limit of connections");
    let version = gateway.request("GET", "/_/version");
    version.send_on(&mut first).is(200, "");
    RequestBuilder::new(address_of(&gateway, "probes"), "GET", "/liveness").send().is(204, "");
    drop(second);
    eventually(|| version.try_send().filter(|answer| answer.status == 200));
}

#[test]
fn slow_clients_are_given_up() {
    let endless = Backend::raw(|mut connection| {
        if connection.head().is_some_and(|request| request.method == "GET") {
            connection.write("HTTP/1.1 200 OK\r\n\r\n");
            let _the_gateway_left = io::copy(&mut io::repeat(b'a'), connection.0.get_mut());
        }
        let _ = connection.0.read_to_end(&mut Vec::new());
    });
    let gateway = Gateway::in_front_of(&endless, &["--head-timeout=2", "--body-timeout=2"]);
    gateway.enable_filter("lib", "oribi-log", json!({}));
    let post = |request: RequestBuilder| {
        [request.header("content-length", "9").bytes(), b"1".into()].concat()
    };
    let beginnings = [
        Vec::new(),
        b"GET / HTTP/1.1\r\nhost".into(),
        post(gateway.request("POST", "/").tenant("lib")),
        post(gateway.request("POST", "/_/proxy/tenants")),
        gateway.get("/unread").bytes(),
    ];
    let [mut silent, mut in_head, mut in_body, mut in_admin_body, _unread] =
        beginnings.map(|bytes| {
            let mut connection = gateway.connect();
            connection.write(bytes);
            connection
        });
    assert!(silent.is_closed() && in_head.is_closed());
    in_body.response().is(408, "too little moved");
    in_admin_body.response().is(408, "too little moved");
    assert_eq!(gateway.access_line("/unread")["aborted"], true);
}

#[test]
fn an_http2_client_that_grants_no_window_is_given_up() {
    let gateway =
        Gateway::in_front_of(&Backend::saying(&"a".repeat(8 << 20)), &["--body-timeout=1"]);
    gateway.enable_filter("lib", "oribi-log", json!({}));
    let mut client = Connection::new(open_http2(gateway.address));
    client.write(http2_get(1));
    assert_eq!(gateway.access_line("/")["aborted"], true);
}

#[test]
fn a_body_that_arrives_too_slowly_times_out() {
    let gateway = Gateway::with(&["--body-timeout=1"]);
    let mut client = gateway.connect();
    client
        .write(gateway.request("POST", "/_/proxy/tenants").header("content-length", "100").bytes());
    let drip = |_: &u8| {
        std::thread::sleep(std::time::Duration::from_millis(100));
        io::Write::write_all(client.0.get_mut(), b" ").is_ok()
    };
    assert!((0..100).take_while(drip).count() < 100);
    assert_eq!(
        metric(&gateway, r#"requests_total{tenant="supertenant",module="okapi",status="4xx"}"#),
        1.0
    );
}

#[test]
fn a_flood_of_http2_resets_ends_its_connection() {
    let backend = Backend::saying("ok");
    let (gateway, neighbour) = with_a_neighbour(&backend, &[]);
    assert!(flood_with_resets(gateway.address, 5_000_000) < 5_000_000);
    assert!(backend.connections() < 1000);
    neighbour.send().is(200, "");
}

#[test]
fn admin_input_is_bounded() {
    let gateway =
        Gateway::with(&["--max-buffered-mb=2", "--max-json-depth=16", "--max-component-mb=1"]);
    let mut connection = gateway.connect();
    connection.write(
        gateway.request("POST", "/_/proxy/modules").header("content-length", "3000000").bytes(),
    );
    connection.response().is(413, "larger than the limit of 2097152 bytes");
    let unguarded = gateway.request("GET", "/_/proxy/health").header("content-length", "1500000");
    gateway
        .connect()
        .write(unguarded.bytes())
        .response()
        .is(413, "larger than the limit of 1048576 bytes");
    let deep = (0..16).fold(json!(1), |inner, _| json!([inner]));
    gateway
        .admin("POST", "/_/proxy/modules", json!({ "id": "a-1", "metadata": deep }))
        .is(400, "limit of 16");
    gateway.request("POST", "/_/filters").body(vec![0; (1 << 20) + 1]).send().is(400, "1 MiB");

    let hasty = Gateway::with(&["--compile-timeout=0.000001"]);
    // A custom section makes the bytes new, so that no cache has their code.
    let unseen =
        [oribi_bundled::ALL[0], &[0, 9, 8], format!("{:08x}", fastrand::u32(..)).as_bytes()]
            .concat();
    hasty.request("POST", "/_/filters").body(unseen).send().is(400, "--compile-timeout");
}

#[test]
fn a_module_that_calls_itself_is_stopped() {
    let backend = Backend::new(|request| {
        let gateway =
            request.header("x-okapi-url").unwrap().trim_start_matches("http://").parse().unwrap();
        let answer = RequestBuilder::new(gateway, "GET", "/")
            .tenant("lib")
            .header("x-okapi-request-id", request.header("x-okapi-request-id").unwrap())
            .send();
        respond(answer.status, &[], answer.text())
    });
    Gateway::in_front_of(&backend, &["--max-call-depth=4"]).get("/").send().is(508, "limit of 4");
    assert_eq!(backend.take().len(), 5);
}
