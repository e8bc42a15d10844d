//! Limits the cost of a request by counts that a noisy machine cannot change: the allocations that the
//! gateway makes for it, and their bytes. Whatever a capability copies into a filter is among those.
//!
//! The allocator counts for the whole process. So this file has one test, and its client and its
//! backend allocate nothing once they are warm.

#![allow(clippy::unwrap_used, reason = "how tests fail")]

use std::{
    alloc::System,
    io::{Read, Write},
    net::{SocketAddr, TcpListener, TcpStream},
    path::Path,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::SeqCst},
    },
    thread,
    time::Duration,
};

use oribi_catalog::ModuleId;
use oribi_sandbox::{Keys, Level, Sink};
use serde_json::{Value, json};
use stats_alloc::{INSTRUMENTED_SYSTEM, Region, StatsAlloc};

#[global_allocator]
static ALLOCATOR: &StatsAlloc<System> = &INSTRUMENTED_SYSTEM;

const KEY: &str = "the signing key of this one test";
const NOTE: &[u8] = b"the note";

#[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Cost {
    allocations: usize,
    bytes: usize,
}

#[test]
fn a_warm_request_stays_within_its_allocations() {
    let bare = cost_of_a_request(false, 0, "notes");
    let [few, many] = [300, 3000].map(|permissions| cost_of_a_request(true, permissions, "notes"));
    let [bare_service, service] = [false, true].map(|it| cost_of_a_request(it, 300, "wiki"));
    println!("no filters: {bare:?}; three filters: {few:?}");
    println!("a service with no filters: {bare_service:?}; with three: {service:?}");

    // A change that lowers a count should lower its limit too.
    assert!(bare.allocations <= 20 && bare.bytes <= 16_900, "{bare:?}");
    assert!(few.allocations <= 69 && few.bytes <= 21_900, "{few:?}");
    assert_eq!(few, many, "the cost must not depend on how many permissions the user holds");
    for (of_service, of_module) in [(bare_service, bare), (service, few)] {
        assert!(
            of_service.allocations <= of_module.allocations && of_service.bytes <= of_module.bytes
        );
    }
}

/// The cost of a usual request, among many. Some pay for a tick that falls inside a filter.
fn cost_of_a_request(has_filters: bool, permissions: usize, backend: &str) -> Cost {
    let log = Arc::new(CountedLog::default());
    let mut client =
        TcpStream::connect(start_gateway(has_filters, permissions, log.clone())).unwrap();
    let claims = json!({ "type": "access", "sub": "ann", "user_id": "1", "tenant": "lib" });
    let request = format!(
        "GET /{backend}/1 HTTP/1.1\r\nhost: lib.example.org\r\norigin: https://example.org\r\n\
        accept-encoding: gzip, zstd\r\ncookie: folioAccessToken={}\r\n{}\r\n",
        Keys::from_secret(KEY).sign(&claims.to_string()),
        if has_filters || backend == "wiki" { "" } else { "x-okapi-tenant: lib\r\n" }
    );
    let mut measure = |earlier_requests| {
        let region = Region::new(ALLOCATOR);
        client.write_all(request.as_bytes()).unwrap();
        let mut buffer = [0; 4096];
        let length = client.read(&mut buffer).unwrap();
        let response = &buffer[..length];
        assert!(response.ends_with(NOTE), "{}", String::from_utf8_lossy(response));
        while has_filters && log.lines.load(SeqCst) == earlier_requests {
            thread::sleep(Duration::from_micros(100));
        }
        let change = region.change();
        Cost {
            allocations: change.allocations + change.reallocations,
            // The log line holds the request's duration, so its length depends on the machine's speed.
            bytes: change.bytes_allocated.saturating_sub(log.last_length.load(SeqCst)),
        }
    };
    let mut costs = Vec::from_iter((0..1001).map(&mut measure));
    costs.sort();
    // On a slow machine most requests meet a tick, so one of the cheapest counts.
    costs.swap_remove(costs.len() / 50)
}

fn start_gateway(has_filters: bool, permissions: usize, log: Arc<CountedLog>) -> SocketAddr {
    let checked_in = Path::new(env!("CARGO_MANIFEST_DIR")).join("../../host/bundled/components");
    let folder = std::env::var_os("ORIBI_TEST_COMPONENTS").map_or(checked_in, Into::into);
    let filter = |name: &str, tenant: &str, config: Value| json!({ "component": folder.join(format!("{name}.wasm")), "config": config, "tenants": [tenant] });
    let filters = [
        filter("oribi-tenant", "supertenant", json!({ "hosts": { "lib.example.org": "lib" } })),
        filter("oribi-auth", "lib", json!({})),
        filter("oribi-log", "lib", json!({})),
    ];
    let handlers = json!([
        { "methods": ["GET"], "pathPattern": "/notes/{id}", "permissionsRequired": ["notes.get"],
            "modulePermissions": ["users.item.get"] },
        { "methods": ["GET"], "pathPattern": "/users/{id}", "permissionsRequired": [] },
        { "methods": ["GET"], "pathPattern": "/perms/*", "permissionsRequired": [] },
    ]);
    let backend = format!("http://{}", start_backend(permissions));
    let route = json!({ "path": "/wiki/{id}", "permissions": if has_filters { &["notes.get"][..] } else { &[] } });
    let setup = json!({
        "signing_key": KEY,
        "backend": backend,
        "services": [{ "name": "wiki", "urls": [backend], "routes": [route] }],
        "addresses": { "lib": { "hosts": ["lib.example.org"] } },
        "modules": [{ "id": "notes-1.0.0", "provides": [{ "id": "notes", "version": "1.0", "handlers": handlers }] }],
        "tenants": ["supertenant", "lib"],
        "filters": if has_filters { &filters[..] } else { &[] },
        "workers": 1,
        "compiled": Path::new(env!("CARGO_TARGET_TMPDIR")).join("compiled"),
    });
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    let listener = runtime.block_on(tokio::net::TcpListener::bind("127.0.0.1:0")).unwrap();
    let address = listener.local_addr().unwrap();
    let gateway = oribi_data_path::serve(serde_json::from_value(setup).unwrap(), listener, log);
    thread::spawn(move || runtime.block_on(gateway).unwrap());
    address
}

/// Plays the notes module, the service, mod-users and mod-permissions.
fn start_backend(permissions: usize) -> SocketAddr {
    let names =
        (0..permissions).map(|number| format!("other.{number}")).chain(["notes.get".into()]);
    let held = json!({ "permissionNames": Vec::from_iter(names) }).to_string();
    let answers = [
        (&b"GET /notes"[..], NOTE),
        (b"GET /wiki", NOTE),
        (b"GET /users", br#"{"active":true}"#),
        (b"GET /perms", held.as_bytes()),
    ];
    let answers = answers.map(|(start, body)| {
        let head = format!("HTTP/1.1 200 OK\r\ncontent-length: {}\r\n\r\n", body.len());
        (start, [head.as_bytes(), body].concat())
    });
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap();
    thread::spawn(move || {
        for mut stream in listener.incoming().map(Result::unwrap) {
            let (answers, mut buffer) = (answers.clone(), [0; 4096]);
            thread::spawn(move || {
                while stream.read(&mut buffer).is_ok_and(|length| length > 0) {
                    let (_, answer) =
                        answers.iter().find(|(start, _)| buffer.starts_with(start)).unwrap();
                    stream.write_all(answer).unwrap();
                }
            });
        }
    });
    address
}

#[derive(Default)]
struct CountedLog {
    lines: AtomicUsize,
    last_length: AtomicUsize,
}

impl Sink for CountedLog {
    fn log(&self, _: &str, filter: &ModuleId, _: Level, message: &str) {
        eprintln!("{filter}: {message}");
    }

    fn access(&self, line: &str) {
        // The look-ups of `oribi-auth` are logged too. Counting them would end a measurement early.
        if line.contains(r#""path":"/notes/1""#) || line.contains(r#""path":"/wiki/1""#) {
            self.last_length.store(line.len(), SeqCst);
            self.lines.fetch_add(1, SeqCst);
        }
    }
}
