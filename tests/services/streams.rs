//! Streams to and from a service: server-sent events, uploads, WebSockets and HTTP/2.

use std::{
    io::{self, BufRead, Read},
    sync::{Mutex, mpsc},
    thread,
};

use super::*;

/// A gateway that speaks HTTP/2 to the service, which is a second gateway in front of `backend`.
fn over_http2(backend: &Backend, settings: Value, flags: &[&str]) -> [Gateway; 2] {
    let inner = Gateway::with(&["--proxy", &backend.url(), "--trusted-proxies=127.0.0.1"]);
    let outer = Gateway::with(&[&["--proxy", &inner.url()], flags].concat());
    let service = with(json!({ "urls": [inner.url()], "protocol": "http2" }), settings);
    outer.put_service("default", service).is(200, "");
    [outer, inner]
}

/// Runs a check on a service that speaks HTTP/1, and on one that speaks HTTP/2.
fn in_both_versions(backend: &Backend, check: impl Fn(&Gateway)) {
    check(&in_front_of(backend, json!({}), &[]));
    check(&over_http2(backend, json!({}), &[])[0]);
}

#[test]
fn each_event_arrives_before_the_next_is_sent() {
    let (seen, may_go_on) = mpsc::channel();
    let may_go_on = Mutex::new(may_go_on);
    let source = Backend::raw(move |mut connection| {
        connection.head();
        connection.write("HTTP/1.1 200 OK\r\ncontent-type: text/event-stream\r\n\r\n");
        for number in 0..3 {
            connection.write(format!("data: {number}\n\n"));
            may_go_on.lock().unwrap().recv().unwrap()
        }
    });
    in_both_versions(&source, |gateway| {
        let mut client = gateway.connect();
        client
            .write(gateway.get_without_tenant("/events").header("accept-encoding", "gzip").bytes());
        assert_eq!(client.head().unwrap().header("content-encoding"), None);
        for number in 0..3 {
            client
                .0
                .by_ref()
                .lines()
                .find(|line| *line.as_ref().unwrap() == format!("data: {number}"))
                .unwrap()
                .unwrap();
            seen.send(()).unwrap();
        }
    });
}

#[test]
fn an_upload_beyond_every_buffer_streams_through() {
    const MEBIBYTES: usize = 160;
    let counter = Backend::raw(|mut connection| {
        while let Some(head) = connection.head() {
            let length = connection.copy_body(&head, &mut io::sink()).unwrap();
            connection.write(respond(201, &[], length));
        }
    });
    in_both_versions(&counter, |gateway| {
        let (mut client, piece) = (gateway.connect(), vec![b'a'; 1 << 20]);
        client
            .write(gateway.request("PUT", "/file").header("transfer-encoding", "chunked").bytes());
        for _ in 0..MEBIBYTES {
            client.write("100000\r\n").write(&piece).write("\r\n");
        }
        client.write("0\r\n\r\n").response().is(201, &(MEBIBYTES << 20).to_string());
    });
}

#[test]
fn a_websocket_joins_the_client_to_the_service() {
    let echo = Backend::raw(|mut connection| {
        let host = connection.head().unwrap().header("host").unwrap().to_owned();
        connection
            .write("HTTP/1.1 101 Switching\r\nconnection: upgrade\r\nupgrade: websocket\r\n\r\n");
        let mut line = String::new();
        connection.0.read_line(&mut line).unwrap();
        connection.write(format!("{host} got {line}"));
    });
    in_both_versions(&echo, |gateway| {
        let handshake = gateway
            .get_without_tenant("/ws")
            .header("connection", "upgrade")
            .header("upgrade", "websocket");
        let mut client = gateway.connect();
        handshake.header("host", "wiki.example").send_on(&mut client).is(101, "");
        let mut heard = String::new();
        client.write("hello\n").0.read_to_string(&mut heard).unwrap();
        assert_eq!(heard, "wiki.example got hello\n");
    });
}

#[test]
fn http2_carries_many_requests_and_their_trailers() {
    let source = Backend::new(|request| {
        let head = "HTTP/1.1 200 OK\r\ntrailer: grpc-status\r\ntransfer-encoding: chunked\r\n\r\n";
        let body = format!("{} {}", request.header("host").unwrap(), request.target);
        format!("{head}{:x}\r\n{body}\r\n0\r\ngrpc-status: 7\r\n\r\n", body.len()).into()
    });
    let [gateway, _inner] = over_http2(&source, json!({}), &[]);
    let ask = |number| {
        let request =
            gateway.get_without_tenant(&format!("/a?{number}")).header("host", "wiki.example");
        let (mut client, mut all) = (gateway.connect(), String::new());
        client.write(request.header("te", "trailers").header("connection", "close").bytes());
        client.0.read_to_string(&mut all).unwrap();
        assert!(all.contains(&format!("wiki.example /a?{number}\r\n")), "{all}");
        assert!(all.ends_with("0\r\ngrpc-status: 7\r\n\r\n"), "{all}");
    };
    thread::scope(|scope| (0..300).for_each(|number| drop(scope.spawn(move || ask(number)))));
    assert!(source.take().iter().all(|request| request.header("te") == Some("trailers")));
}

#[test]
fn over_http2_each_side_gets_the_blame_for_its_own_silence() {
    let silent = Backend::raw(|mut connection| drop(io::copy(&mut connection.0, &mut io::sink())));
    let [gateway, mut inner] =
        over_http2(&silent, json!({ "timeout": 2 }), &["--body-timeout=0.3"]);
    assert_problem(gateway.get_without_tenant("/").send(), 504, "no answer within 2 s");
    let unfinished = |content_type| {
        let request = gateway.request("POST", "/").header("content-type", content_type);
        request.header("content-length", "10").send()
    };
    assert_problem(unfinished("text/plain"), 408, "too little moved");
    // A gRPC client may be silent, so only the service's time runs out.
    assert_problem(unfinished("application/grpc"), 504, "no answer");
    inner.kill();
    assert_problem(gateway.get_without_tenant("/").send(), 502, "no usable answer");
}
