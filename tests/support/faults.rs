//! Crashes, load and floods, which the tests run briefly and the benchmarks run for longer.

use std::{
    io::{Read, Write},
    net::{SocketAddr, TcpStream},
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    thread,
    time::Duration,
};

use super::*;

const WRITERS: usize = 4;

/// Kills the gateway in the middle of writes, again and again. Returns how many it acknowledged.
///
/// Each write imports a module, its instance and a tenant that uses it. A crash must keep all three or
/// none.
pub fn kill_during_writes(gateway: &mut Gateway, rounds: usize) -> usize {
    let mut acknowledged = Vec::new();
    for round in 0..rounds {
        let (address, has_begun) = (gateway.address, &AtomicBool::new(false));
        let write = move |writer| {
            let names = (0..).map(|number| format!("r{round}w{writer}n{number}"));
            names
                .take_while(|name| import(address, name))
                .inspect(|_| has_begun.store(true, Relaxed))
                .collect::<Vec<_>>()
        };
        thread::scope(|scope| {
            let writers: Vec<_> =
                (0..WRITERS).map(|writer| scope.spawn(move || write(writer))).collect();
            eventually(|| has_begun.load(Relaxed).then_some(()));
            thread::sleep(Duration::from_micros(fastrand::u64(..20_000)));
            gateway.crash_and(|_| {
                acknowledged.extend(writers.into_iter().flat_map(|writer| writer.join().unwrap()))
            });
        });
        assert_whole(gateway, &acknowledged);
    }
    acknowledged.len()
}

fn import(address: SocketAddr, name: &str) -> bool {
    let id = format!("{name}-1.0.0");
    let body = json!({
        "modules": [{ "id": id }],
        "instances": [{ "instId": name, "srvcId": id, "url": "http://127.0.0.1:1" }],
        "tenants": [{ "descriptor": { "id": name }, "enabled": [id] }],
    });
    RequestBuilder::new(address, "POST", "/_/import")
        .json(body)
        .try_send()
        .map(|answer| answer.is(204, ""))
        .is_some()
}

fn assert_whole(gateway: &Gateway, acknowledged: &[String]) {
    // A killed node's last commit may land after its successor has started, so the lists can grow.
    let names = eventually(|| {
        let [tenants, modules, instances] =
            [("proxy/tenants", "id"), ("proxy/modules", "id"), ("discovery/modules", "instId")]
                .map(|(path, key)| {
                    let ids = field(&gateway.read(&format!("/_/{path}")), key)
                        .into_iter()
                        .filter(|id| id.starts_with('r'));
                    ids.map(|id| id.replace("-1.0.0", ""))
                        .collect::<std::collections::BTreeSet<_>>()
                });
        (tenants == modules && modules == instances).then_some(tenants)
    });
    assert_eq!(acknowledged.iter().find(|name| !names.contains(*name)), None, "lost");
}

/// Runs `faults` while clients send GETs and PUTs to the tenant `lib`, as a load balancer would:
/// each new connection goes to a node that is ready. Returns how many were answered, all with 200.
pub fn under_load(nodes: &[SocketAddr], token: &str, faults: impl FnOnce()) -> usize {
    let is_done = &AtomicBool::new(false);
    let is_ready = |node: &&SocketAddr| {
        RequestBuilder::new(**node, "GET", "/_/readiness")
            .try_send()
            .is_some_and(|answer| answer.status == 204)
    };
    let client = |number: usize| {
        let mut count = 0;
        while !is_done.load(Relaxed) {
            let node = *nodes.iter().cycle().skip(number).take(nodes.len()).find(is_ready).unwrap();
            let (mut connection, request) = (
                Connection::to(node),
                RequestBuilder::new(node, ["GET", "PUT"][number / 2 % 2], "/"),
            );
            let request = request.tenant("lib").token(token).body("text");
            while !is_done.load(Relaxed) {
                count += 1;
                if request.send_on(&mut connection).is(200, "").header("connection")
                    == Some("close")
                {
                    break;
                }
            }
        }
        count
    };
    thread::scope(|scope| {
        let clients: Vec<_> = (0..8).map(|number| scope.spawn(move || client(number))).collect();
        let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(faults));
        is_done.store(true, Relaxed);
        outcome.unwrap();
        clients.into_iter().map(|client| client.join().unwrap()).sum()
    })
}

const HEADERS: u8 = 1;
const RESET: u8 = 3;
const SETTINGS: u8 = 4;

fn frame(kind: u8, flags: u8, stream: u32, payload: &[u8]) -> Vec<u8> {
    [&(payload.len() as u32).to_be_bytes()[1..], &[kind, flags], &stream.to_be_bytes(), payload]
        .concat()
}

/// The HTTP/2 frame for `GET /` in the tenant `lib`.
pub fn http2_get(stream: u32) -> Vec<u8> {
    frame(HEADERS, 5, stream, b"\x82\x86\x84\x01\x01a\x00\x0ex-okapi-tenant\x03lib")
}

pub fn open_http2(address: SocketAddr) -> TcpStream {
    let mut socket = TcpStream::connect(address).unwrap();
    socket.set_write_timeout(Some(TIMEOUT)).unwrap();
    socket
        .write_all(&[b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n", &frame(SETTINGS, 0, 0, &[])[..]].concat())
        .unwrap();
    socket
}

/// Opens HTTP/2 streams and cancels each at once. Returns how many went out before the gateway hung up.
pub fn flood_with_resets(address: SocketAddr, streams: u32) -> u32 {
    let (mut socket, cancel) = (open_http2(address), 8_u32.to_be_bytes());
    let mut reader = socket.try_clone().unwrap();
    let hung_up =
        thread::spawn(move || while reader.read(&mut [0; 4096]).is_ok_and(|count| count > 0) {});
    let pair = |stream| [http2_get(stream), frame(RESET, 0, stream, &cancel)].concat();
    let sent = (0..streams)
        .take_while(|number| {
            !hung_up.is_finished() && socket.write_all(&pair(2 * number + 1)).is_ok()
        })
        .count();
    let _may_be_closed = socket.shutdown(std::net::Shutdown::Both);
    sent as u32
}
