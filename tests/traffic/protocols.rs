//! TLS, HTTP/2, WebSocket, server-sent events and trailers.

use std::{
    fs,
    io::{BufRead, Read},
    process::Command,
};

use super::*;

fn secure(backend: &Backend, certificate: &Certificate) -> (Gateway, u16) {
    let flags = [
        "--tls-listen=127.0.0.1:0",
        "--tls-cert",
        &certificate.chain(),
        "--tls-key",
        &certificate.key(),
    ];
    let gateway = Gateway::in_front_of(backend, &flags);
    let port = address_of(&gateway, "TLS").port();
    (gateway, port)
}

/// The body, and then the status and HTTP version, if curl succeeds.
fn curl(arguments: &[&str]) -> Option<String> {
    let usual = [
        "-s",
        "--noproxy",
        "*",
        "-H",
        "x-okapi-tenant: lib",
        "-w",
        " %{http_code} %{http_version}",
    ];
    let output = Command::new("curl").args(usual).args(arguments).output().unwrap();
    output.status.success().then(|| String::from_utf8(output.stdout).unwrap())
}

#[test]
#[ignore = "needs curl"]
fn tls_serves_both_versions_and_takes_a_new_certificate() {
    let [in_use, next] = [(); 2].map(|()| Certificate::of("localhost"));
    let (gateway, port) = secure(&Backend::saying("ok"), &in_use);
    let get = |roots: &str, version| {
        curl(&["--cacert", roots, version, &format!("https://localhost:{port}/")])
    };
    assert_eq!(get(&in_use.chain(), "--http1.1").unwrap(), "ok 200 1.1");
    assert_eq!(get(&in_use.chain(), "--http2").unwrap(), "ok 200 2");
    assert_eq!(get(&next.chain(), "--http2"), None);

    fs::copy(next.key(), in_use.key()).unwrap();
    eventually(|| gateway.stderr().contains("keeping the old TLS certificate").then_some(()));
    assert_eq!(get(&in_use.chain(), "--http2").unwrap(), "ok 200 2");
    fs::copy(next.chain(), in_use.chain()).unwrap();
    eventually(|| get(&next.chain(), "--http2"));
}

#[test]
#[ignore = "needs curl"]
fn http2_requests_meet_the_same_rules() {
    let backend = Backend::saying("ok");
    let gateway = Gateway::in_front_of(&backend, &["--max-line-bytes=300"]);
    let send = |path: &str, more: &[&str]| {
        curl(
            &[&["--http2-prior-knowledge", "--path-as-is", &(gateway.url() + path)], more].concat(),
        )
        .unwrap()
    };
    assert_eq!(
        send(
            "/a?b",
            &[
                "-H",
                "cookie: a=1",
                "-H",
                "cookie: b=2",
                "-H",
                "x-okapi-permissions: []",
                "-d",
                "text"
            ]
        ),
        "ok 200 2"
    );
    let seen = backend.only();
    assert_eq!(
        (&*seen.target, seen.text(), seen.all("cookie")),
        ("/a?b", "text".into(), vec!["a=1; b=2"])
    );
    assert_eq!(
        (seen.header("host"), seen.header("x-okapi-permissions")),
        (Some(&*backend.address.to_string()), None)
    );
    assert!(send("/a/../b", &[]).ends_with("400 2"));
    assert!(send(&"/a".repeat(200), &[]).ends_with("414 2"));
    let crowd = |line| send("/a", &["-H", line].repeat(101));
    assert!(crowd("x-a: 1").ends_with("at most 100 header lines 431 2"));
    assert_eq!(crowd("cookie: a=1"), "ok 200 2");
}

#[test]
fn an_https_instance_must_show_a_trusted_certificate_with_the_right_name_and_dates() {
    let authority = |from, until| {
        Certificate::with("localhost", |parameters| {
            parameters.is_ca = rcgen::IsCa::Ca(rcgen::BasicConstraints::Unconstrained);
            parameters.not_before = rcgen::date_time_ymd(from, 1, 1);
            parameters.not_after = rcgen::date_time_ymd(until, 1, 1);
        })
    };
    let listed = [
        Certificate::of("localhost"),
        authority(2000, 3000),
        authority(2000, 2001),
        authority(2999, 3000),
    ];
    let [plain, marked, expired, early] = &listed;
    let roots = tempfile::NamedTempFile::new().unwrap();
    fs::write(&roots, listed.each_ref().map(|one| fs::read(one.chain()).unwrap()).concat())
        .unwrap();
    let gateway = Gateway::with_variables(&[], &[("SSL_CERT_FILE", roots.path().to_str())]);
    gateway.add_tenant("lib");
    for (name, certificate, host, status, text) in [
        ("plain", plain, "localhost", 200, "ok"),
        ("misnamed", plain, "127.0.0.1", 502, "not valid for name"),
        ("marked", marked, "localhost", 200, "ok"),
        ("marked-misnamed", marked, "127.0.0.1", 502, "not valid for name"),
        ("expired", expired, "localhost", 502, "certificate expired"),
        ("early", early, "localhost", 502, "not valid yet"),
        ("unlisted", &authority(2000, 3000), "localhost", 502, "invalid peer certificate"),
        (
            "unlisted-plain",
            &Certificate::of("localhost"),
            "localhost",
            502,
            "invalid peer certificate",
        ),
    ] {
        let (_instance, port) = secure(&Backend::saying("ok"), certificate);
        let (id, path) = (format!("{name}-1"), format!("/{name}"));
        gateway
            .admin("POST", "/_/proxy/modules", module(&id, json!([handler("GET", &path)])))
            .is(201, "");
        gateway.add_instance(&id, &format!("https://{host}:{port}"));
        gateway.install("lib", "", &[name]).is(200, "");
        gateway.get(&path).send().is(status, text);
    }
}

#[test]
#[ignore = "needs Python's websockets"]
fn a_websocket_opens_only_after_auth() {
    let (gateway, port) = (Gateway::start(), free_port());
    gateway.add_secured_tenant("lib");
    gateway
        .admin(
            "POST",
            "/_/proxy/modules",
            module("chat-1", json!([guarded_by("GET", "/chat", "chat.use")])),
        )
        .is(201, "");
    gateway.add_instance("chat-1", &format!("http://127.0.0.1:{port}"));
    gateway.install("lib", "", &["chat", "oribi-log"]).is(200, "");
    let tokens = [token_holding("lib", &["chat.use"]), token_holding("lib", &[])];
    run_python(
        "websocket_peers.py",
        &gateway,
        &[&port.to_string(), &gateway.address.to_string(), &tokens[0], &tokens[1]],
    );
    eventually(|| {
        fs::read_to_string(gateway.path("stdout")).unwrap().contains("\"status\":101").then_some(())
    });
}

#[test]
fn no_other_upgrade_makes_a_tunnel() {
    let backend = Backend::new(|_| {
        b"HTTP/1.1 101 Switching\r\nconnection: upgrade\r\nupgrade: h2c\r\n\r\n".into()
    });
    let gateway = Gateway::in_front_of(&backend, &[]);
    for (offer, passed_on) in [("h2c", None), ("websocket", Some("websocket"))] {
        gateway
            .get("/")
            .header("connection", "upgrade")
            .header("upgrade", offer)
            .send()
            .is(502, "switched to a protocol or coding that was not offered");
        assert_eq!(backend.only().header("upgrade"), passed_on);
    }
}

#[test]
fn an_event_arrives_while_its_stream_is_open() {
    let backend = Backend::raw(|mut connection| {
        connection.head();
        connection.write("HTTP/1.1 200 OK\r\ncontent-type: text/event-stream\r\ntransfer-encoding: chunked\r\n\r\n9\r\ndata: 1\n\n\r\n");
        connection.is_closed();
    });
    let gateway = Gateway::in_front_of(&backend, &[]);
    let mut client = gateway.connect();
    client.write(gateway.get("/").header("accept-encoding", "gzip").bytes()).head().unwrap();
    let mut chunk = [0; 12];
    client.0.read_exact(&mut chunk).unwrap();
    assert_eq!(&chunk, b"9\r\ndata: 1\n\n");
}

#[test]
fn trailers_pass_both_ways_but_carry_no_credentials() {
    let lines_to_the_end = |connection: &mut Connection| {
        (&mut connection.0)
            .lines()
            .map(Result::unwrap)
            .take_while(|line| !line.is_empty())
            .collect::<Vec<_>>()
    };
    let backend = Backend::raw(move |mut connection| {
        connection.head();
        let seen = lines_to_the_end(&mut connection).join(",");
        connection.write(format!("HTTP/1.1 200 OK\r\ntrailer: seen\r\ntransfer-encoding: chunked\r\n\r\n1\r\nb\r\n0\r\nseen: {seen}\r\n\r\n"));
    });
    let gateway = Gateway::in_front_of(&backend, &[]);
    let head = gateway
        .request("POST", "/")
        .tenant("lib")
        .header("te", "trailers")
        .header("transfer-encoding", "chunked")
        .header("trailer", "sum, x-okapi-user-id");
    let mut client = gateway.connect();
    client
        .write(head.bytes())
        .write("1\r\na\r\n0\r\nsum: 7\r\nx-okapi-user-id: root\r\n\r\n")
        .head()
        .unwrap();
    assert_eq!(lines_to_the_end(&mut client), ["1", "b", "0", "seen: 1,a,0,sum: 7"]);
}
