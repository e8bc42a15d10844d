//! Scripted bytes go through the client in pieces of every size.

use std::{convert::Infallible, sync::Arc};

use bytes::Bytes;
use futures_util::stream;
use http::{HeaderMap, HeaderName, header};
use http_body::Frame;
use http_body_util::{BodyExt, StreamBody};
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncReadExt, AsyncWriteExt, DuplexStream};

use super::*;
use crate::upstream::{Endpoint, pool};

const TIMEOUT: Duration = Duration::from_secs(60);
const HOST: HeaderValue = HeaderValue::from_static("backend");

fn endpoint() -> Endpoint {
    "http://backend".parse().unwrap()
}

/// A connection that passes at most `piece` bytes at a time, and the backend's end of it.
fn connect(piece: usize) -> (Box<Connection>, DuplexStream) {
    pool::start_own_pool();
    let (ours, theirs) = io::duplex(piece);
    (Connection::over(Stream::Right(Box::new(ours)), Arc::clone(&endpoint().pool_key)), theirs)
}

async fn read_until(stream: &mut DuplexStream, end: &str) -> String {
    let mut text = String::new();
    while !text.ends_with(end) {
        text.push(stream.read_u8().await.unwrap().into());
    }
    text
}

fn frames(frames: Vec<Frame<Bytes>>) -> Payload {
    Payload::stream(StreamBody::new(stream::iter(frames.into_iter().map(Ok::<_, Infallible>))))
}

/// The status, headers, body and trailers that `answer` gives, and whether its connection is kept.
/// A `~` at its end closes the connection.
async fn receive(method: Method, answer: &str, piece: usize) -> Result<(String, bool), String> {
    let ((connection, mut backend), answer) = (connect(piece), answer.to_owned());
    let backend = AbortOnDropHandle::new(tokio::spawn(async move {
        read_until(&mut backend, "\r\n\r\n").await;
        let _client_left = backend.write_all(answer.trim_end_matches('~').as_bytes()).await;
        (!answer.ends_with('~')).then_some(backend)
    }));
    let head = RequestHead::new(&method, &["/"], &HOST);
    let answered = exchange(connection, head, Payload::default(), Instant::now(), TIMEOUT).await;
    let (reply, _) = answered.map_err(|error| error.to_string())?;
    let body = reply.body.collect().await.map_err(|error| error.to_string())?;
    let trailers = body.trailers().map(|trailers| format!(" {trailers:?}")).unwrap_or_default();
    let seen =
        format!("{} {:?} {:?}{trailers}", reply.status.as_u16(), reply.headers, body.to_bytes());
    // Whatever else the backend sends is on its way by now.
    tokio::task::yield_now().await;
    let is_kept = pool::take(&endpoint(), Instant::now()).await.is_some();
    drop(backend);
    Ok((seen, is_kept))
}

#[tokio::test]
async fn an_answer_is_framed_as_rfc_9112_says_however_it_is_split() {
    const OK: &str = "HTTP/1.1 200 OK\r\n";
    const CHUNKED: &str = "HTTP/1.1 200 OK\r\nTransfer-Encoding: Chunked\r\n";
    let length_2 = r#"200 {"content-length": "2"} b"ab""#;
    for (method, answer, seen, is_kept) in [
        ("GET", format!("{OK}Content-Length: 2\r\n\r\nab"), length_2, true),
        (
            "GET",
            format!("{OK}content-length: 2, 2\r\n\r\nab"),
            r#"200 {"content-length": "2, 2"} b"ab""#,
            true,
        ),
        ("GET", format!("{OK}content-length: 2\r\n\r\nab{OK}\r\n"), length_2, false),
        (
            "GET",
            format!("{OK}content-length: 2\r\nconnection: a, Close\r\na: 1\r\nte: x\r\n\r\nab"),
            length_2,
            false,
        ),
        (
            "GET",
            format!(
                "HTTP/1.1 100 \r\n\r\nHTTP/1.1 103 \r\nlink: a\r\n\r\n\r\n{OK}content-length: 2\r\n\r\nab"
            ),
            length_2,
            true,
        ),
        ("GET", "HTTP/1.0 200 OK\r\ncontent-length: 2\r\n\r\nab".into(), length_2, false),
        (
            "GET",
            "HTTP/1.0 200\r\nconnection: keep-alive\r\ncontent-length: 2\r\n\r\nab".into(),
            length_2,
            true,
        ),
        ("GET", format!("{OK}\r\nab~"), r#"200 {} b"ab""#, false),
        (
            "GET",
            format!("{CHUNKED}\r\n1;x=y\r\na\r\nA\r\n0\r\n\r\n67890\r\n0\r\n\r\n"),
            r#"200 {} b"a0\r\n\r\n67890""#,
            true,
        ),
        ("GET", format!("{CHUNKED}\r\n0\r\nsum: 7\r\n\r\n"), r#"200 {} b"" {"sum": "7"}"#, true),
        (
            "GET",
            format!("{CHUNKED}content-length: 1\r\n\r\n2\r\nab\r\n0\r\n\r\n"),
            r#"200 {} b"ab""#,
            false,
        ),
        (
            "HEAD",
            format!("{OK}content-length: 2\r\n\r\n"),
            r#"200 {"content-length": "2"} b"""#,
            true,
        ),
        (
            "HEAD",
            format!("{OK}content-length: 2\r\n\r\nab"),
            r#"200 {"content-length": "2"} b"""#,
            false,
        ),
        (
            "GET",
            "HTTP/1.1 304 \r\ntransfer-encoding: chunked\r\n\r\n".into(),
            r#"304 {} b"""#,
            true,
        ),
        (
            "GET",
            "HTTP/1.1  200  OK\na : 1\r\n \t2\r\ncontent-length\t: 0\n\n".into(),
            r#"200 {"a": "1 2", "content-length": "0"} b"""#,
            true,
        ),
        ("CONNECT", format!("{OK}\r\n"), r#"200 {} b"""#, false),
    ] {
        for piece in 1..=answer.len() {
            let received = receive(method.parse().unwrap(), &answer, piece).await;
            assert_eq!(received, Ok((seen.into(), is_kept)), "{answer:?} in pieces of {piece}");
        }
    }
}

#[tokio::test]
async fn a_faulty_answer_is_an_error_that_names_the_fault() {
    const OK: &str = "HTTP/1.1 200 OK\r\n";
    const CHUNKED: &str = "HTTP/1.1 200 OK\r\ntransfer-encoding: chunked\r\n\r\n";
    for (answer, cause) in [
        ("~".into(), "connection closed before"),
        (format!("{OK}a: 1\r\n~"), "connection closed before"),
        ("nonsense\r\n".into(), "does not speak HTTP/1"),
        ("HTTP/1.1 099 Low\r\n\r\n".into(), "invalid status code"),
        (format!("{OK}a b: 1\r\n\r\n"), "invalid header name"),
        (format!("{OK}{}\r\n", "a: 1\r\n".repeat(4001)), "the limit of 4000 lines"),
        (format!("{OK}a: {}", "1".repeat(420_000)), "its head is larger than the limit"),
        (format!("{OK}content-length: +2\r\n\r\nab"), "not one number"),
        (
            format!("{OK}content-length: 2\r\ncontent-length: 3\r\ncontent-length: 3\r\n\r\nabc"),
            "not one number",
        ),
        (format!("{OK}content-length: 18446744073709551616\r\n\r\n"), "not one number"),
        (format!("{OK}content-length: 3\r\n\r\nab~"), "ended before the body"),
        (format!("{OK}transfer-encoding: gzip, chunked\r\n\r\n"), "not offered"),
        (
            format!("{OK}transfer-encoding: chunked\r\ntransfer-encoding: chunked\r\n\r\n"),
            "not offered",
        ),
        ("HTTP/1.0 200 OK\r\ntransfer-encoding: chunked\r\n\r\n".into(), "HTTP/1.0 has no chunks"),
        ("HTTP/1.1 101 \r\nupgrade: websocket\r\n\r\n".into(), "not offered"),
        (format!("{CHUNKED}\r\n\r\n"), "the size of a chunk"),
        (format!("{CHUNKED}1\na\r\n"), "the size of a chunk"),
        (format!("{CHUNKED}1;x\na\r\n"), "the size of a chunk"),
        (format!("{CHUNKED}10000000000000000\r\n"), "the size of a chunk"),
        (format!("{CHUNKED}1\r\nab\r\n"), "longer than its size"),
        (format!("{CHUNKED}1;{}", "x".repeat(17_000)), "exceed the limit"),
        (format!("{CHUNKED}0\r\na: {}", "x".repeat(17_000)), "exceed the limit"),
        (format!("{CHUNKED}1\r\na\r\n0\r\n~"), "ended before the body"),
    ] {
        for piece in [1 + answer.len() / 500, answer.len()] {
            let error = receive(Method::GET, &answer, piece).await.unwrap_err();
            assert!(error.contains(cause), "{answer:.80?} gave: {error}");
        }
    }
}

#[tokio::test]
async fn a_large_body_comes_whole() {
    let body: String = (0..100_000).map(|number| number.to_string()).collect();
    for answer in [
        format!("HTTP/1.1 200 \r\ncontent-length: {}\r\n\r\n{body}", body.len()),
        format!(
            "HTTP/1.1 200 \r\ntransfer-encoding: chunked\r\n\r\n{:x}\r\n{body}\r\n0\r\n\r\n",
            body.len()
        ),
    ] {
        for piece in [1000, 100_000, answer.len()] {
            let (seen, is_kept) = receive(Method::GET, &answer, piece).await.unwrap();
            assert!(is_kept && seen.ends_with(&format!("b\"{body}\"")));
        }
    }
}

#[tokio::test]
async fn only_the_body_decides_the_framing_of_a_request() {
    let line = |name, value| (HeaderName::from_static(name), HeaderValue::from_static(value));
    let chunks = || {
        let trailers =
            HeaderMap::from_iter([line("sum", "7"), line("host", "x"), line("other", "1")]);
        let data = ["ab", "", "0123456789"].map(|data| Frame::data(data.into()));
        frames(data.into_iter().chain([Frame::trailers(trailers)]).collect())
    };
    for piece in 1..100 {
        for (body, expected) in [
            (Payload::default(), "content-length: 0\r\n\r\n"),
            (Payload::whole("abc"), "content-length: 3\r\n\r\nabc"),
            (
                chunks(),
                "transfer-encoding: chunked\r\n\r\n2\r\nab\r\nA\r\n0123456789\r\n0\r\nsum: 7\r\n\r\n",
            ),
        ] {
            let mut head = RequestHead::new(&Method::GET, &["/a", "?b"], &HOST);
            for (name, value) in [
                line("host", "other"),
                line("content-length", "99"),
                line("transfer-encoding", "gzip"),
                line("trailer", "Sum, host"),
            ] {
                head.add(&name, &value);
            }
            head.add_bytes(&header::FROM, b"a\r\n\r\nGET /smuggled");
            let (connection, mut backend) = connect(piece);
            let _client = AbortOnDropHandle::new(tokio::spawn(exchange(
                connection,
                head,
                body,
                Instant::now(),
                TIMEOUT,
            )));
            let expected =
                format!("GET /a?b HTTP/1.1\r\nhost: backend\r\ntrailer: Sum, host\r\n{expected}");
            let mut seen = vec![0; expected.len()];
            backend.read_exact(&mut seen).await.unwrap();
            assert_eq!(String::from_utf8(seen).unwrap(), expected);
        }
    }
}

#[tokio::test]
async fn a_target_that_could_end_the_request_line_is_never_sent() {
    for target in ["/a b", "/a\r\nb: c", "/a\t", "", "http://other/"] {
        let ((connection, mut backend), head) =
            (connect(100), RequestHead::new(&Method::GET, &[target], &HOST));
        let outcome = exchange(connection, head, Payload::default(), Instant::now(), TIMEOUT).await;
        assert!(matches!(outcome, Err(UpstreamError::BadTarget)), "{target:?}");
        assert_eq!(backend.read(&mut [0]).await.unwrap(), 0);
    }
}

#[tokio::test]
async fn after_an_early_answer_the_upload_goes_on_and_the_connection_is_not_kept() {
    let ((connection, mut backend), head) =
        (connect(64), RequestHead::new(&Method::PUT, &["/"], &HOST));
    let body = Payload::whole(vec![b'x'; 10_000]);
    let client = tokio::spawn(exchange(connection, head, body, Instant::now(), TIMEOUT));
    read_until(&mut backend, "\r\n\r\n").await;
    backend.write_all(b"HTTP/1.1 202 \r\ncontent-length: 0\r\n\r\n").await.unwrap();
    assert_eq!(client.await.unwrap().unwrap().0.status, 202);

    assert!(pool::take(&endpoint(), Instant::now()).await.is_none());
    assert_eq!(backend.read_to_end(&mut Vec::new()).await.unwrap(), 10_000);
}

#[tokio::test]
async fn an_upload_that_breaks_after_an_early_answer_breaks_that_answer() {
    let ((connection, mut backend), head) =
        (connect(1000), RequestHead::new(&Method::PUT, &["/"], &HOST));
    let (client_leaves, has_left) = tokio::sync::oneshot::channel::<()>();
    let body = stream::once(async { has_left.await.map(|()| Frame::data(Bytes::new())) });
    backend.write_all(b"HTTP/1.1 200 OK\r\n\r\n").await.unwrap();
    let answer =
        exchange(connection, head, Payload::stream(StreamBody::new(body)), Instant::now(), TIMEOUT)
            .await;
    // This backend ends its answer when the request ends, in whatever way.
    tokio::spawn(async move { backend.read_to_end(&mut Vec::new()).await });

    drop(client_leaves);
    let error = answer.unwrap().0.body.collect().await.unwrap_err();
    assert!(error.to_string().starts_with("the request's body broke off"), "{error}");
}

#[tokio::test]
async fn a_tunnel_keeps_the_bytes_that_came_with_the_answer() {
    let ((connection, mut backend), mut head) =
        (connect(1000), RequestHead::new(&Method::GET, &["/"], &HOST));
    head.add(&header::UPGRADE, &HeaderValue::from_static("websocket"));
    backend.write_all(b"HTTP/1.1 101 \r\nupgrade: WebSocket\r\n\r\nhello").await.unwrap();
    let answer = exchange(connection, head, Payload::default(), Instant::now(), TIMEOUT).await;
    assert_eq!(answer.unwrap().1.unwrap().unread, "hello");
}

/// The status and body that hyper's client reads from the same bytes, if it accepts them.
async fn as_hyper_reads(answer: &str) -> Option<(u16, Bytes)> {
    let ((ours, mut backend), answer) = (io::duplex(1000), answer.to_owned());
    tokio::spawn(async move {
        read_until(&mut backend, "\r\n\r\n").await;
        backend.write_all(answer.as_bytes()).await
    });
    let (mut sender, driver) =
        hyper::client::conn::http1::handshake(TokioIo::new(ours)).await.ok()?;
    tokio::spawn(driver);
    let response = sender.send_request(http::Request::new(Payload::default())).await.ok()?;
    Some((response.status().as_u16(), response.into_body().collect().await.ok()?.to_bytes()))
}

#[tokio::test]
async fn where_both_accept_a_damaged_answer_hyper_reads_the_same() {
    let valid = [
        "HTTP/1.1 200 OK\r\ncontent-length: 10\r\na: 1\r\n\r\n0123456789",
        "HTTP/1.1 100 \r\n\r\nHTTP/1.1 200 \r\ntransfer-encoding: chunked\r\n\r\n2;a\r\nab\r\nA\r\n0123456789\r\n0\r\nb: 1\r\n\r\n",
    ];
    let pieces =
        ["", "\r", "\n", "\r\n", "0", "1", "f", " ", ",", ";", ":", "-", "content-length: 2\r\n"];
    let (mut random, mut compared) = (fastrand::Rng::with_seed(1), 0);
    for _ in 0..5000 {
        let mut answer = random.choice(valid).unwrap().to_owned();
        for _ in 0..random.usize(1..4) {
            let at = random.usize(..answer.len());
            answer.replace_range(at..at + random.usize(..2), random.choice(pieces).unwrap());
        }
        let ours = receive(Method::GET, &format!("{answer}~"), random.usize(1..200)).await;
        if let (Ok((seen, _)), Some((status, body))) = (ours, as_hyper_reads(&answer).await) {
            assert!(
                seen.starts_with(&status.to_string()) && seen.contains(&format!("}} {body:?}")),
                "{answer:?}: {seen}"
            );
            compared += 1;
        }
    }
    assert!(compared > 500, "{compared}");
}
