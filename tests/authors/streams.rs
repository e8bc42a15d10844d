//! Bodies that pass through a filter in chunks, shown with `oribi-rewrite`.

use std::{
    io::{self, BufRead, Read, Write},
    sync::{
        Arc, Mutex,
        atomic::{AtomicUsize, Ordering::SeqCst},
        mpsc,
    },
    thread,
    time::Duration,
};

use flate2::write::{GzEncoder, ZlibEncoder};

use super::*;

const CHUNKED_TEXT: &str =
    "HTTP/1.1 200 OK\r\ncontent-type: text/plain\r\ntransfer-encoding: chunked\r\n\r\n";

fn rewriting(backend: &Backend) -> Gateway {
    let rule = json!({ "from": "internal.example", "to": "example.org", "in": "both" });
    proxy_with(backend, "oribi-rewrite", json!({ "replace": [rule] }))
}

fn chunk(text: &str) -> String {
    format!("{:x}\r\n{text}\r\n", text.len())
}

fn coded(coding: &str, body: &[u8]) -> Vec<u8> {
    let head = format!(
        "HTTP/1.1 200 OK\r\ncontent-type: text/html\r\ncontent-encoding: {coding}\r\netag: \"a\"\r\ncontent-length: {}\r\n\r\n",
        body.len()
    );
    [head.as_bytes(), body].concat()
}

fn gzip(text: &str) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), Default::default());
    encoder.write_all(text.as_bytes()).unwrap();
    encoder.finish().unwrap()
}

#[test]
fn a_match_across_chunks_is_replaced_and_the_rest_does_not_wait_for_it() {
    let (seen, may_go_on) = mpsc::channel();
    let may_go_on = Mutex::new(may_go_on);
    let backend = Backend::raw(move |mut connection| {
        connection.head();
        connection.write(CHUNKED_TEXT).write(chunk("first line\nsee inter"));
        may_go_on.lock().unwrap().recv().unwrap();
        connection
            .write(chunk("nal.exa"))
            .write(chunk("mple, not internal.exam"))
            .write("0\r\n\r\n");
    });
    let gateway = rewriting(&backend);
    let mut client = gateway.connect();
    let head = client.write(gateway.request("GET", "/").bytes()).head().unwrap();
    let mut first = Vec::new();
    for _size_and_text in 0..3 {
        client.0.read_until(b'\n', &mut first).unwrap();
    }
    assert!(first.ends_with(b"\r\nfirst line\nsee \r\n"), "{}", String::from_utf8_lossy(&first));
    seen.send(()).unwrap();
    let mut rest = Vec::new();
    client.copy_body(&head, &mut rest).unwrap();
    assert_eq!(String::from_utf8(rest).unwrap(), "example.org, not internal.exam");
}

#[test]
fn a_request_body_streams_and_a_binary_one_is_left_alone() {
    let backend = Backend::saying("fine");
    let gateway = rewriting(&backend);
    let body = "internal.example ".repeat(20_000);
    let post = |kind| gateway.request("POST", "/").header("content-type", kind).body(body.clone());
    post("application/json").send().is(200, "fine");
    assert!(backend.only().text() == "example.org ".repeat(20_000));
    post("image/png").send().is(200, "fine");
    assert!(backend.only().text() == body);
    post("text/plain").header("content-encoding", "br").send().is(415, "Content-Encoding");
}

#[test]
fn a_compressed_answer_is_decoded_first_and_compressed_again_for_the_client() {
    let (sent, wanted) =
        ("<a>internal.example</a>".repeat(9000), "<a>example.org</a>".repeat(9000));
    let backend = Backend::new(move |request| match &request.target[1..] {
        "gzip" => coded("gzip", &gzip(&sent)),
        "zstd" => coded("zstd", &zstd::encode_all(sent.as_bytes(), 1).unwrap()),
        "deflate" => {
            let mut encoder = ZlibEncoder::new(Vec::new(), Default::default());
            encoder.write_all(sent.as_bytes()).unwrap();
            coded("deflate", &encoder.finish().unwrap())
        }
        other => coded(other, b"internal.example"),
    });
    let gateway = rewriting(&backend);
    for coding in ["gzip", "zstd", "deflate"] {
        let response = gateway.request("GET", &format!("/{coding}")).send();
        assert_eq!((response.header("content-encoding"), response.header("etag")), (None, None));
        assert!(response.text() == wanted, "{coding}");
    }
    backend.take();

    let asked = gateway
        .request("GET", "/zstd")
        .header("accept-encoding", "br, gzip")
        .header("range", "bytes=0-9");
    let (response, seen) = (asked.send(), backend.only());
    assert_eq!((seen.header("accept-encoding"), seen.header("range")), (Some("identity"), None));
    assert_eq!(response.header("content-encoding"), Some("gzip"));
    assert!(
        io::read_to_string(flate2::read::GzDecoder::new(&response.body[..])).unwrap() == wanted
    );
    // What cannot be read is not passed on unchanged.
    gateway.request("GET", "/br").send().is(503, "Content-Encoding");
}

#[test]
fn a_body_that_breaks_off_or_is_damaged_does_not_look_whole() {
    let backend = Backend::raw(|mut connection| match &*connection.head().unwrap().target {
        "/cut" => _ = connection.write(CHUNKED_TEXT).write(chunk("some internal")),
        _ => {
            _ = connection.write(coded(
                "gzip",
                gzip(&"text ".repeat(99_999)).split_last_chunk::<9>().unwrap().0,
            ))
        }
    });
    let gateway = rewriting(&backend);
    for path in ["/cut", "/damaged"] {
        let mut client = gateway.connect();
        let head = client.write(gateway.request("GET", path).bytes()).head();
        assert!(
            head.is_none_or(|head| client.copy_body(&head, &mut io::sink()).is_err()),
            "{path}"
        );
    }
}

#[test]
fn a_client_of_http_1_0_learns_of_a_break_from_a_reset() {
    let backend = Backend::raw(|mut connection| {
        connection.head();
        connection.write(CHUNKED_TEXT).write(chunk("some text"));
    });
    let gateway = rewriting(&backend);
    let mut client = gateway.connect();
    let end = client.write("GET / HTTP/1.0\r\n\r\n").0.read_to_end(&mut Vec::new());
    assert_eq!(end.unwrap_err().kind(), io::ErrorKind::ConnectionReset);
}

#[test]
fn a_request_that_grows_a_hundredfold_when_decoded_is_refused() {
    let gateway = rewriting(&Backend::saying("fine"));
    let post = gateway
        .request("POST", "/")
        .header("content-type", "text/plain")
        .header("content-encoding", "gzip");
    post.clone().body(gzip(&"a".repeat(1 << 19))).send().is(200, "fine");
    post.body(gzip(&"a".repeat(1 << 22))).send().is(400, "more than 100 times as large");
}

#[test]
fn a_grpc_request_that_pauses_goes_on_afterwards() {
    let backend = Backend::saying("fine");
    let inner = Gateway::with(&["--proxy", &backend.url()]);
    let gateway = Gateway::with(&["--proxy", &inner.url(), "--body-timeout=0.2"]);
    gateway
        .put_service("default", json!({ "urls": [inner.url()], "protocol": "http2" }))
        .is(200, "");
    let config = json!({ "replace": [{ "from": "old", "to": "new", "in": "request" }] });
    gateway.enable_filter("default", "oribi-rewrite", json!({ "config": config }));
    let request = gateway.request("POST", "/").header("content-type", "application/grpc+json");
    let mut client = gateway.connect();
    client.write(request.header("transfer-encoding", "chunked").bytes()).write(chunk("an o"));
    thread::sleep(Duration::from_secs(1));
    client.write(chunk("ld one")).write("0\r\n\r\n").response().is(200, "fine");
    assert_eq!(backend.only().text(), "an new one");
}

#[test]
fn clients_that_do_not_read_hold_the_backend_back_and_hold_no_instance() {
    const CLIENTS: usize = 4;
    let written = Arc::new(AtomicUsize::new(0));
    let counter = written.clone();
    let backend = Backend::raw(move |mut connection| {
        if connection.head().unwrap().target == "/short" {
            connection.write(respond(200, &[("content-type", "text/plain")], "internal.example"));
            return;
        }
        let piece = chunk(&"a".repeat(1 << 16));
        connection.write(CHUNKED_TEXT);
        while connection.0.get_mut().write_all(piece.as_bytes()).is_ok() {
            counter.fetch_add(piece.len(), SeqCst);
        }
    });
    let gateway = rewriting(&backend);
    gateway.enable_filter("default", "oribi-rewrite", json!({ "limits": { "instances": 1 } }));
    let mut stalled = [(); CLIENTS].map(|()| gateway.connect());
    for client in &mut stalled {
        client.write(gateway.request("GET", "/endless").bytes()).head().unwrap().is(200, "");
    }
    let held = eventually(|| {
        let before = written.load(SeqCst);
        thread::sleep(Duration::from_millis(500));
        (written.load(SeqCst) == before).then_some(before)
    });
    gateway.request("GET", "/short").send().is(200, "example.org");
    io::copy(&mut stalled[0].0.by_ref().take(held as u64), &mut io::sink()).unwrap();
    assert!(written.load(SeqCst) > held);
}

#[test]
fn headers_are_set_and_removed_only_on_the_chosen_paths() {
    let backend =
        Backend::new(|_| respond(200, &[("server", "old"), ("content-type", "text/plain")], "a"));
    let config = json!({
        "replace": [{ "from": "a", "to": "b" }],
        "requestHeaders": { "x-from": "gateway", "x-debug": "" },
        "responseHeaders": { "server": null, "x-frame-options": "DENY" },
        "paths": ["/wiki/*"],
    });
    let gateway = proxy_with(&backend, "oribi-rewrite", config);
    let inside = gateway.request("GET", "/wiki/a").header("x-debug", "1").send().is(200, "b");
    assert_eq!((inside.header("server"), inside.header("x-frame-options")), (None, Some("DENY")));
    let seen = backend.only();
    assert_eq!((seen.header("x-from"), seen.header("x-debug")), (Some("gateway"), None));
    assert_eq!(gateway.request("GET", "/other").send().is(200, "a").header("server"), Some("old"));
    assert_eq!(gateway.request("HEAD", "/wiki/a").send().header("content-length"), None);

    for (config, cause) in [
        (json!({ "replace": [{ "from": "", "to": "a" }] }), "from"),
        (json!({ "requestHeaders": { "Host": "a" } }), "requestHeaders.Host"),
        (json!({ "responseHeaders": { "a": "b\r\nc: d" } }), "line break"),
        (json!({ "paths": ["wiki"] }), "paths"),
    ] {
        gateway.put_filter("default", "oribi-rewrite", json!({ "config": config })).is(400, cause);
    }
}

#[test]
fn explain_tells_of_a_stream() {
    let gateway = rewriting(&Backend::saying("fine"));
    let decision = explained(&gateway, json!({ "content-type": "text/plain" }));
    assert!(decision.as_str().unwrap().ends_with(", and streams the body"), "{decision}");
}
