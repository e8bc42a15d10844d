//! Ticks, the call before a stop, and grants from a config, shown with `examples/metering`.

use std::{
    sync::atomic::{AtomicBool, Ordering::SeqCst},
    thread,
};

use super::*;

const NEVER: u32 = 86_400;

fn metered(collector: &Backend, seconds: u32) -> Gateway {
    proxy_with(
        &Backend::saying("fine"),
        "metering",
        json!({ "url": collector.url(), "seconds": seconds }),
    )
}

/// The sum of the batches that have arrived since the last call.
fn collected(collector: &Backend) -> u64 {
    collector
        .take()
        .iter()
        .map(|batch| batch.json()["requests"]["anonymous"].as_u64().unwrap())
        .sum()
}

fn send_some(gateway: &Gateway, count: u64) {
    (0..count).for_each(|_| drop(gateway.request("GET", "/").send().is(200, "fine")));
}

#[track_caller]
fn wait_for(collector: &Backend, count: u64) {
    let mut sum = 0;
    eventually(|| {
        sum += collected(collector);
        (sum >= count).then_some(())
    });
    assert_eq!(sum, count);
}

#[test]
#[ignore = "needs the components that scripts/test builds"]
fn ticks_send_batches_and_the_metrics_show_the_filter_s_own() {
    let collector = Backend::saying("");
    let gateway = metered(&collector, 1);
    send_some(&gateway, 5);
    wait_for(&collector, 5);
    let labels = r#"{tenant="default",filter="metering",name="#;
    for line in [
        format!(r#"oribi_filter_gauge{labels}"unsent_batches"}} 0"#),
        format!(r#"oribi_filter_histogram_bucket{labels}"response_bytes",le="1000"}} 5"#),
        format!(r#"oribi_filter_histogram_sum{labels}"response_bytes"}} 20"#),
    ] {
        eventually(|| {
            gateway
                .request("GET", "/_/metrics")
                .send()
                .text()
                .lines()
                .find(|it| *it == line)
                .map(drop)
        });
    }
}

#[test]
#[ignore = "needs the components that scripts/test builds"]
fn a_clean_shutdown_under_load_loses_no_count() {
    let (collector, backend) = (Backend::saying(""), Backend::saying("fine"));
    let mut gateway =
        proxy_with(&backend, "metering", json!({ "url": collector.url(), "seconds": NEVER }));
    let served: usize = thread::scope(|scope| {
        let load = || std::iter::from_fn(|| gateway.request("GET", "/").try_send()).count();
        let clients = [(); 4].map(|()| scope.spawn(load));
        eventually(|| (usage(&gateway, "metering")["calls"].as_u64() > Some(200)).then_some(()));
        gateway.terminate();
        clients.map(|client| client.join().unwrap()).iter().sum()
    });
    gateway.wait();
    assert_eq!(collected(&collector), served as u64);
}

#[test]
#[ignore = "needs the components that scripts/test builds"]
fn a_filter_is_stopped_once_when_it_is_reconfigured_and_when_it_is_disabled() {
    let (first, second) = (Backend::saying(""), Backend::saying(""));
    let mut gateway = metered(&first, NEVER);
    send_some(&gateway, 3);
    // A change to something else leaves it running.
    gateway.enable_filter("default", "oribi-log", json!({}));
    send_some(&gateway, 1);
    let config = json!({ "url": second.url(), "seconds": NEVER });
    gateway.enable_filter(
        "default",
        "metering",
        json!({ "config": config, "approveGrants": true }),
    );
    let batch = eventually(|| first.take().pop());
    assert_eq!(batch.json(), json!({ "requests": { "anonymous": 4 } }));

    send_some(&gateway, 2);
    run(&gateway, "filter disable default metering").is(0, "Disabled");
    // The two share the store, so the second may find the first's batch there and send it again.
    let is_new = |sent: &Message| sent.header("idempotency-key") != batch.header("idempotency-key");
    let last = eventually(|| second.take().into_iter().find(is_new));
    assert_eq!(last.json(), json!({ "requests": { "anonymous": 2 } }));
    gateway.stop();
    assert!(first.take().is_empty() && !second.take().iter().any(is_new));
}

#[test]
#[ignore = "needs the components that scripts/test builds"]
fn a_batch_that_the_collector_refused_at_shutdown_is_sent_after_the_restart() {
    static IS_UP: AtomicBool = AtomicBool::new(false);
    let collector = Backend::new(|_| respond(if IS_UP.load(SeqCst) { 200 } else { 503 }, &[], ""));
    let mut gateway = metered(&collector, NEVER);
    send_some(&gateway, 3);
    gateway.restart_with(&[]);
    let refused = collector.only();
    IS_UP.store(true, SeqCst);
    gateway.stop();
    let taken = collector.only();
    assert_eq!(taken.json(), json!({ "requests": { "anonymous": 3 } }));
    assert_eq!(taken.header("idempotency-key"), refused.header("idempotency-key"));
}

#[test]
#[ignore = "needs the components that scripts/test builds"]
fn a_stop_leaves_nothing_in_a_store_that_was_purged() {
    let gateway = metered(&Backend::saying(""), NEVER);
    send_some(&gateway, 1);
    run(&gateway, "filter disable default metering --purge").is(0, "Disabled");
    eventually(|| {
        gateway.stderr().contains("failed in stop: its store has been purged").then_some(())
    });
}

#[test]
#[ignore = "needs the components that scripts/test builds"]
fn the_origin_in_a_config_needs_the_operator_s_approval() {
    let gateway = Gateway::with(&["--proxy", &Backend::saying("").url()]);
    gateway.upload("metering");
    let url = Backend::saying("").url();
    fs::write(gateway.path("config.toml"), format!("url = '{url}/usage'\nseconds = {NEVER}"))
        .unwrap();
    let enable = "filter enable default metering --config config.toml";
    run(&gateway, &format!("{enable} --grants store")).is(1, "`tick`");
    run(&gateway, &format!("{enable} --grants store,tick")).is(1, &format!("`http:{url}`"));
    run(&gateway, &format!("{enable} --approve-grants")).is(0, &format!("http:{url}"));
    let elsewhere = json!({ "config": { "url": "https://other.example.org/", "seconds": 1 } });
    gateway
        .put_filter("default", "metering", elsewhere)
        .is(400, "`http:https://other.example.org`");
}

#[test]
#[ignore = "needs the components that scripts/test builds"]
fn requests_go_out_at_once_and_a_silent_one_times_out() {
    // Neither gets its answer until both have arrived.
    let both = std::sync::Barrier::new(2);
    let origin = Backend::new(move |_| (both.wait(), respond(200, &[], "met")).1);
    let silent =
        Backend::raw(|mut connection| drop(std::io::copy(&mut connection.0, &mut std::io::sink())));
    let config = json!({ "key": "a key", "url": origin.url(), "tick": "" });
    let gateway = proxy_with(&Backend::saying("fine"), "conformance", config);
    let grants = [origin.url(), silent.url()].map(|url| format!("http:{url}"));
    gateway.enable_filter(
        "default",
        "conformance",
        json!({ "grants": grants, "approveGrants": true }),
    );
    let command = format!("send-all 2 {0}/a {1}/ {0}/b", origin.url(), silent.url());
    gateway.request("GET", "/").header("x-pre", &command).send().is(200, "fine");
    eventually(|| {
        gateway.stderr().contains("met | Unavailable: no answer within 2000 ms | 200").then_some(())
    });
}
