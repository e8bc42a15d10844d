//! One tenant's latency while another tenant's filter spins on every request.

use std::{
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    thread,
    time::{Duration, Instant},
};

use crate::{memory::serve_empty, support::*};

const INTERVAL: Duration = Duration::from_millis(2);
const REQUESTS: u32 = 10_000;
const CONNECTIONS: u32 = 20;

pub fn run() {
    for workers in ["--workers=1", "--workers=2"] {
        let gateway = Gateway::in_front_of(&Backend::raw(serve_empty), &[workers]);
        gateway.upload("probe");
        gateway.enable_filter("lib", "probe", json!({}));
        gateway.add_tenant("hostile");
        gateway.install("hostile", "", &["app"]).is(200, "");
        gateway.enable_filter("hostile", "probe", json!({ "config": { "pre": "spin" } }));
        for spinners in [0, 32] {
            let times = latencies(&gateway, spinners);
            let [p50, p99] = [50, 99].map(|percent| times[times.len() * percent / 100]);
            println!(
                "{workers}, {spinners} spinning requests in flight: p50 {p50:.2?}, p99 {p99:.2?}"
            );
        }
    }
}

/// Returns the latencies, sorted. Each counts from when its request was due, so that a stall shows in all
/// the requests that it delays.
fn latencies(gateway: &Gateway, spinners: usize) -> Vec<Duration> {
    let is_done = &AtomicBool::new(false);
    thread::scope(|scope| {
        for _ in 0..spinners {
            scope.spawn(|| {
                let mut connection = gateway.connect();
                while !is_done.load(Relaxed) {
                    gateway
                        .request("GET", "/")
                        .tenant("hostile")
                        .send_on(&mut connection)
                        .is(503, "Filter probe");
                }
            });
        }
        let start = Instant::now() + Duration::from_secs(1);
        let client = |offset: u32| {
            scope.spawn(move || {
                let mut connection = gateway.connect();
                let time = |number| {
                    let due = start + INTERVAL * number;
                    thread::sleep(due.saturating_duration_since(Instant::now()));
                    gateway.get("/").send_on(&mut connection).is(200, "");
                    due.elapsed()
                };
                (offset..REQUESTS).step_by(CONNECTIONS as usize).map(time).collect::<Vec<_>>()
            })
        };
        let clients: Vec<_> = (0..CONNECTIONS).map(client).collect();
        let outcomes: Vec<_> = clients.into_iter().map(|client| client.join()).collect();
        is_done.store(true, Relaxed);
        let mut times: Vec<_> = outcomes.into_iter().flat_map(Result::unwrap).collect();
        times.sort();
        times
    })
}
