//! What crosses the wire, by RFC 9110 and 9112.

use std::{
    io::Read,
    sync::{
        atomic::{AtomicBool, Ordering},
        mpsc,
    },
};

use crate::support::*;

fn proxy() -> (Gateway, Backend) {
    let backend = Backend::saying("fine");
    (Gateway::in_front_of(&backend, &[]), backend)
}

const HEAD: &str = "host: localhost\r\nx-okapi-tenant: lib\r\n";

#[test]
fn hop_by_hop_headers_go_in_both_directions() {
    let backend = Backend::new(|_| {
        respond(
            200,
            &[
                ("connection", "x-inner"),
                ("x-inner", "1"),
                ("keep-alive", "timeout=5"),
                ("proxy-authenticate", "Basic"),
                ("x-kept", "1"),
            ],
            "",
        )
    });
    let gateway = Gateway::in_front_of(&backend, &[]);
    let hop_by_hop =
        ["keep-alive", "te", "upgrade", "proxy-connection", "proxy-authorization", "x-outer"];
    let request =
        hop_by_hop.iter().fold(gateway.get("/"), |request, name| request.header(name, "1"));
    let response = request
        .header("connection", "X-Outer, x-okapi-url")
        .header("connection", "x-okapi-request-id,x-okapi-request-ip")
        .send();

    let seen = backend.only();
    for name in hop_by_hop.iter().chain(&["connection"]) {
        assert_eq!(seen.header(name), None, "{name}");
    }
    assert_eq!(seen.header("x-okapi-url"), Some(&*gateway.url()));
    assert_eq!(seen.header("x-okapi-request-ip"), Some("127.0.0.1"));
    assert!(seen.header("x-okapi-request-id").is_some());
    let mut names: Vec<_> = response.headers.iter().map(|(name, _)| name.as_str()).collect();
    names.sort();
    assert_eq!(names, ["content-length", "date", "vary", "x-kept"]);
}

#[test]
fn a_client_cannot_forge_what_the_host_owns() {
    let (gateway, backend) = proxy();
    let owned = [
        "url",
        "url-to",
        "permissions",
        "user-id",
        "module-tokens",
        "module-permissions",
        "permissions-required",
        "permissions-desired",
        "extra-permissions",
        "filter",
        "auth-result",
        "auth-headers",
        "handler-result",
        "handler-headers",
        "match-path-pattern",
        "request-ip",
        "request-method",
        "request-timestamp",
        "additional-token",
        "user_id",
    ];
    let request = owned.iter().fold(gateway.get("/"), |request, name| {
        request.header(&format!("x-okapi-{name}"), "forged")
    });
    request.header("x_okapi_permissions", "forged").header("host", "forged").send().is(200, "fine");

    let seen = backend.only();
    assert_eq!(
        Vec::from_iter(seen.headers.iter().filter(|(_, value)| value == "forged")),
        [] as [&(String, String); 0]
    );
    assert_eq!(seen.header("host"), Some(&*backend.address.to_string()));
    assert_eq!(seen.header("x-okapi-match-path-pattern"), Some("/*"));
    assert_eq!(seen.header("x-okapi-request-method"), Some("GET"));
    assert!(
        seen.header("x-okapi-request-timestamp")
            .unwrap()
            .parse::<u64>()
            .unwrap()
            .abs_diff(now() * 1000)
            < 600_000
    );
}

#[test]
fn repeated_headers_stay_separate() {
    let backend =
        Backend::new(|_| respond(200, &[("set-cookie", "a=1"), ("set-cookie", "b=2")], ""));
    let response = Gateway::in_front_of(&backend, &[])
        .get("/")
        .header("x-many", "1")
        .header("x-many", "2, 3")
        .send();
    assert_eq!(backend.only().all("x-many"), ["1", "2, 3"]);
    assert_eq!(response.all("set-cookie"), ["a=1", "b=2"]);
}

#[test]
fn bodies_keep_their_framing() {
    let (gateway, backend) = proxy();
    let framing = |message: &Message| {
        [message.header("content-length"), message.header("transfer-encoding")]
            .map(|value| value.map(String::from))
    };
    let response = gateway.request("PUT", "/").tenant("lib").body("12345").send();
    assert_eq!(framing(&backend.only()), [Some("5".into()), None]);
    assert_eq!(framing(&response), [Some("4".into()), None]);

    for (method, length) in [("GET", None), ("DELETE", None), ("POST", Some("0".into()))] {
        gateway.request(method, "/").tenant("lib").send();
        assert_eq!(framing(&backend.only()), [length, None], "{method}");
    }
    gateway
        .connect()
        .write(format!(
            "GET / HTTP/1.1\r\n{HEAD}transfer-encoding: chunked\r\n\r\n2\r\nab\r\n0\r\n\r\n"
        ))
        .response();
    let seen = backend.only();
    assert_eq!((framing(&seen), seen.text()), ([None, Some("chunked".into())], "ab".into()));
}

#[test]
fn head_204_and_304_have_no_body_and_keep_the_connection() {
    let backend = Backend::new(|request| match request.path() {
        "/204" => b"HTTP/1.1 204 No Content\r\n\r\n".into(),
        "/304" => b"HTTP/1.1 304 Not Modified\r\netag: \"a\"\r\n\r\n".into(),
        "/head" => b"HTTP/1.1 200 OK\r\ncontent-length: 1234\r\n\r\n".into(),
        _ => respond(200, &[], "next"),
    });
    let gateway = Gateway::in_front_of(&backend, &["--workers=1"]);
    let mut connection = gateway.connect();
    for (method, path, length) in
        [("HEAD", "/head", Some("1234")), ("GET", "/204", None), ("GET", "/304", None)]
    {
        let response = gateway.request(method, path).tenant("lib").send_on(&mut connection);
        assert_eq!(
            (response.header("content-length"), response.header("transfer-encoding")),
            (length, None),
            "{path}"
        );
        gateway.get("/").send_on(&mut connection).is(200, "next");
    }
    assert_eq!(backend.connections(), 1);
}

#[test]
fn dot_segments_never_reach_a_backend_and_the_rest_passes_untouched() {
    let (gateway, backend) = proxy();
    for path in [
        "/a/../b",
        "/a/%2e%2E/b",
        "/a/./b",
        "/a/..;x/b",
        "/a%2f..%2fb",
        "/_/invoke/tenant/lib/../x",
    ] {
        gateway.get(path).send().is(400, "dot segments");
    }
    assert!(backend.take().is_empty());
    for target in ["/a%2Fb//c%20d;x=1/%41", "/a?q=../%zz+%2f&&b=[1]|{2}^`\\", "/ü?å=ø", "/a?"] {
        gateway.get(target).send().is(200, "");
        assert_eq!(backend.only().target, target);
    }
}

#[test]
fn raw_cql_is_accepted_on_every_request_of_a_connection_and_bodies_are_not_touched() {
    let (gateway, backend) = proxy();
    let line = "POST /users?query=name=\"Jø\"&n<5>2 HTTP/1.1\r\n";
    let body = format!("\r\n\r\n{line}\r\n");
    let requests = [
        format!("{line}{HEAD}content-length: {}\r\n\r\n{body}", body.len()),
        format!("{line}{HEAD}transfer-encoding: chunked\r\n\r\n{:x};e=\"<\"\r\n{body}\r\n0\r\nx-sum: 1\r\n\r\n", body.len()),
        format!("\r\n{line}{HEAD}\r\n"),
    ]
    .concat();
    // Pipelined in one write, and then dribbled.
    for piece_size in [requests.len(), 7, 1] {
        let mut connection = gateway.connect();
        for piece in requests.as_bytes().chunks(piece_size) {
            connection.write(piece);
        }
        assert_eq!([(); 3].map(|()| connection.response().status), [200; 3]);
        let seen = backend.take();
        assert_eq!(Vec::from_iter(seen.iter().map(Message::text)), [&body, &body, ""]);
        assert!(
            seen.iter().all(|request| request.target == "/users?query=name=%22Jø%22&n%3C5%3E2"),
            "{seen:?}"
        );
    }
    gateway
        .connect()
        .write(b"GET /?q=\xF8 HTTP/1.1\r\n")
        .write(HEAD)
        .write("\r\n")
        .response()
        .is(200, "");
    assert_eq!(backend.only().target, "/?q=%F8");
}

#[test]
fn auth_comes_before_100_continue() {
    let (gateway, backend) = proxy();
    gateway.enable_filter("lib", "oribi-auth", json!({}));
    let head = format!("POST / HTTP/1.1\r\n{HEAD}expect: 100-continue\r\ncontent-length: 2\r\n");
    let mut refused = gateway.connect();
    refused.write(format!("{head}x-okapi-token: bad\r\n\r\n")).response().is(401, "Invalid token");
    assert!(refused.is_closed());

    let mut allowed = gateway.connect();
    allowed.write(format!("{head}\r\n")).response().is(100, "");
    allowed.write("ab").response().is(200, "fine");
    let seen = backend.only();
    assert_eq!((seen.header("expect"), seen.text()), (None, "ab".into()));
}

#[test]
fn a_refused_body_is_drained_and_the_connection_serves_again() {
    let (gateway, backend) = proxy();
    gateway.enable_filter("lib", "oribi-auth", json!({}));
    let mut connection = gateway.connect();
    gateway
        .request("POST", "/")
        .tenant("lib")
        .token("bad")
        .body(vec![0; 20 << 20])
        .send_on(&mut connection)
        .is(401, "Invalid token");
    gateway.get("/next").send_on(&mut connection).is(200, "fine");
    assert_eq!(backend.take_lines(), ["GET /next"]);
}

#[test]
fn bodies_stream_both_ways_and_a_slow_reader_holds_the_sender_back() {
    let backend = Backend::raw(|mut connection| {
        connection.head().unwrap();
        let mut first = [0; 2];
        connection.0.read_exact(&mut first).unwrap();
        connection.write("HTTP/1.1 200 OK\r\ncontent-length: 9\r\n\r\n").write(first);
        std::thread::sleep(TIMEOUT);
    });
    let gateway = Gateway::in_front_of(&backend, &[]);
    let mut connection = gateway.connect();
    connection
        .write(format!("POST / HTTP/1.1\r\n{HEAD}content-length: {}\r\n\r\nab", 1_u64 << 40))
        .head()
        .unwrap();
    let mut echoed = [0; 2];
    connection.0.read_exact(&mut echoed).unwrap();
    assert_eq!(&echoed, b"ab");

    // The backend reads no more, so our writes must stall once the buffers on the way are full.
    let stream = connection.0.get_mut();
    stream.set_write_timeout(Some(std::time::Duration::from_secs(1))).unwrap();
    let stalled = std::io::copy(&mut std::io::repeat(0).take(500 << 20), stream).unwrap_err();
    assert_eq!(stalled.kind(), std::io::ErrorKind::WouldBlock);
}

#[test]
fn a_client_that_leaves_cancels_the_backend_call_and_is_logged() {
    let (events, happened) = mpsc::channel();
    let backend = Backend::raw(move |mut connection| {
        events.send(connection.head().is_some()).unwrap();
        events.send(connection.is_closed()).unwrap();
    });
    let gateway = Gateway::in_front_of(&backend, &[]);
    gateway.enable_filter("lib", "oribi-log", json!({}));
    let mut connection = gateway.connect();
    connection.write(gateway.get("/slow").bytes());
    assert!(happened.recv().unwrap());
    drop(connection);
    assert!(happened.recv().unwrap(), "the backend's connection stayed open");
    let line = gateway.access_line("/slow");
    assert_eq!((&line["status"], &line["aborted"]), (&json!(499), &json!(true)));
}

#[test]
fn a_stale_connection_is_retried_only_when_that_is_safe() {
    static DROPS_NEXT: AtomicBool = AtomicBool::new(false);
    let backend = Backend::new(|_| {
        if DROPS_NEXT.swap(false, Ordering::SeqCst) {
            Vec::new()
        } else {
            respond(200, &[], "fine")
        }
    });
    let gateway = Gateway::in_front_of(&backend, &["--workers=1"]);
    for (method, body, status, arrivals) in
        [("GET", "", 200, 2), ("POST", "", 502, 1), ("PUT", "streamed", 502, 1)]
    {
        gateway.get("/").send().is(200, "");
        backend.take();
        DROPS_NEXT.store(true, Ordering::SeqCst);
        let part =
            if status == 200 { "fine" } else { "connection closed before message completed" };
        gateway.request(method, "/").tenant("lib").body(body).send().is(status, part);
        assert_eq!(backend.take().len(), arrivals, "{method}");
    }
}

#[test]
fn oversized_heads_get_414_and_431() {
    let (gateway, backend) = proxy();
    let (fits, too_long) = ("a".repeat(65_000), "a".repeat(66_000));
    gateway.get(&format!("/?{fits}")).header("x-big", &fits).send().is(200, "");
    backend.take();
    gateway.get(&format!("/?{too_long}")).send().is(414, "Your request URI");
    gateway.get(&format!("/?{}", "a".repeat(5 << 20))).send().is(414, "Your request URI");
    gateway.get("/").header("x-big", &too_long).send().is(431, "Your HTTP request header");
    (0..200)
        .fold(gateway.get("/"), |request, _| request.header("x-many", "1"))
        .send()
        .is_empty(431);
    assert!(backend.take().is_empty());
}

#[test]
fn failing_backends_get_502_and_slow_ones_504() {
    let backend = Backend::new(|request| match request.path() {
        "/slow" => {
            std::thread::sleep(TIMEOUT);
            Vec::new()
        }
        "/bad-status" => b"HTTP/1.1 1000 What\r\n\r\n".into(),
        "/upgrade" => b"HTTP/1.1 101 Switching\r\nupgrade: x\r\n\r\n".into(),
        "/cut" => b"HTTP/1.1 200 OK\r\ntransfer-encoding: chunked\r\n\r\n2\r\nab\r\nzz\r\n".into(),
        _ => b"nonsense\r\n\r\n".into(),
    });
    let gateway = Gateway::in_front_of(&backend, &["--upstream-timeout=1"]);
    gateway.get("/slow").send().is(504, "proxyClient failure: app-1.0.0 http://");
    for path in ["/nonsense", "/bad-status", "/upgrade"] {
        gateway.get(path).send().is(502, "proxyClient failure: app-1.0.0");
    }
    let mut connection = gateway.connect();
    let head = connection.write(gateway.get("/cut").bytes()).head();
    assert!(
        head.is_none_or(|mut head| connection.read_body(&mut head).is_err()),
        "a broken body looked whole"
    );

    // Bound and not listening, so the port is ours and refuses.
    let dead = tokio::net::TcpSocket::new_v4().unwrap();
    dead.bind(([127, 0, 0, 1], 0).into()).unwrap();
    gateway.admin("DELETE", "/_/discovery/modules", Value::Null).is(204, "");
    gateway.get("/").send().is(404, "No running module instance found for app-1.0.0");
    let url = format!("http://{}", dead.local_addr().unwrap());
    gateway
        .admin(
            "POST",
            "/_/discovery/modules",
            json!({ "srvcId": "app-1.0.0", "instId": "dead", "url": url }),
        )
        .is(201, "");
    gateway.get("/").send().is(502, "Connection refused");
}

#[test]
fn ambiguous_requests_are_refused_and_their_connection_closed() {
    let (gateway, backend) = proxy();
    // hyper refuses a malformed head itself, with no body.
    for (rest, status, cause) in [
        ("x-a : 1\r\n\r\n", 400, None),
        ("x-\x01a: 1\r\n\r\n", 400, None),
        ("x-a: 1\r\n folded\r\n\r\n", 400, None),
        ("content-length: 1\r\ncontent-length: 2\r\n\r\nab", 400, None),
        ("content-length: +1\r\n\r\na", 400, None),
        (
            "transfer-encoding: chunked\r\n\r\n2\nab\r\n0\r\n\r\n",
            400,
            Some("Invalid chunk size line"),
        ),
        (
            "transfer-encoding: chunked\r\n\r\n2;e\nab\r\n0\r\n\r\n",
            400,
            Some("invalid chunk extension"),
        ),
        (
            "transfer-encoding: gzip, chunked\r\n\r\n0\r\n\r\n",
            501,
            Some("only Transfer-Encoding supported"),
        ),
    ] {
        let mut connection = gateway.connect();
        let answer = connection.write(format!("POST / HTTP/1.1\r\n{HEAD}{rest}")).response();
        match cause {
            Some(cause) => drop(answer.is(status, cause)),
            None => answer.is_empty(status),
        }
        assert!(connection.is_closed(), "{rest:?}");
    }
    gateway.connect().write("GET / HTTP/1.1\r\n\r\n").response().is(400, "Host");
    gateway.get("/").header("host", "a").header("host", "b").send().is(400, "Host");
    gateway.request("CONNECT", "localhost:1").tenant("lib").send().is(400, "must start with /");
    assert!(backend.take().is_empty());

    let mut connection = gateway.connect();
    connection.write(format!("POST / HTTP/1.1\r\n{HEAD}content-length: 3\r\ntransfer-encoding: chunked\r\n\r\n1\r\na\r\n0\r\n\r\n")).response();
    assert!(
        backend
            .take()
            .iter()
            .all(|seen| seen.text() == "a" && seen.header("content-length").is_none())
    );
    assert!(connection.is_closed());
}

#[test]
fn responses_are_compressed_on_request() {
    let text = "many words ".repeat(1000);
    let body = text.clone();
    let backend =
        Backend::new(move |request| respond(200, &[("content-type", &request.path()[1..])], &body));
    let gateway = Gateway::in_front_of(&backend, &[]);
    let fetch = |kind: &str, accepted: &str| {
        gateway.get(&format!("/{kind}")).header("accept-encoding", accepted).send()
    };

    let gzipped = fetch("application/json", "br, gzip");
    assert_eq!(
        (gzipped.header("content-encoding"), gzipped.all("vary")),
        (Some("gzip"), vec!["origin", "accept-encoding"])
    );
    assert_eq!(
        std::io::read_to_string(flate2::read::GzDecoder::new(&gzipped.body[..])).unwrap(),
        text
    );
    let for_browser = fetch("application/json", "gzip, deflate, br, zstd");
    assert_eq!(for_browser.header("content-encoding"), Some("zstd"));
    assert_eq!(zstd::decode_all(&for_browser.body[..]).unwrap(), text.as_bytes());
    let deflated = fetch("text/plain", "gzip;q=0, deflate");
    assert_eq!(
        std::io::read_to_string(flate2::read::ZlibDecoder::new(&deflated.body[..])).unwrap(),
        text
    );
    for plain in [
        fetch("image/png", "gzip"),
        fetch("text/event-stream", "gzip"),
        fetch("text/plain", "identity"),
    ] {
        assert_eq!((plain.header("content-length"), plain.text()), (Some("11000"), text.clone()));
    }
}
