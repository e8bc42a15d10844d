//! Several instances of one module.

use super::*;

#[test]
fn requests_go_to_the_instance_with_the_least_to_do() {
    let (busy, idle) = (BlockingBackend::new(), Backend::saying("idle"));
    let gateway = Gateway::in_front_of(&busy.backend, &[]);
    let _held = busy.hold(&gateway, "lib");
    gateway.add_instance("app-1.0.0", &idle.url());
    (0..20).for_each(|_| drop(gateway.get("/").send().is(200, "idle")));
    busy.release();
    eventually(|| (gateway.get("/").send().text() == "ok").then_some(()));
}

/// A gateway with a healthy instance, and one that reads each request and hangs up until it is repaired.
fn with_a_broken_instance() -> (Gateway, Backend, Arc<AtomicBool>) {
    let (gateway, is_mended) = (
        Gateway::in_front_of(&Backend::new(|request| respond(200, &[], request.text())), &[]),
        Arc::new(AtomicBool::new(false)),
    );
    let flag = is_mended.clone();
    let broken =
        Backend::new(
            move |_| if flag.load(SeqCst) { respond(200, &[], "mended") } else { Vec::new() },
        );
    gateway.add_instance("app-1.0.0", &broken.url());
    (gateway, broken, is_mended)
}

#[test]
fn a_failing_instance_is_ejected_and_returns() {
    let (gateway, broken, is_mended) = with_a_broken_instance();
    let ejected = || metric(&gateway, r#"instances{module="app-1.0.0",state="ejected"}"#);
    let put = gateway.request("PUT", "/").tenant("lib").body("again");
    eventually(|| {
        put.send().is(200, "again");
        broken.take().pop()
    });
    assert_eq!(ejected(), 1.0);
    (0..100).for_each(|_| drop(put.send().is(200, "again")));
    assert!(broken.take().len() < 10, "it gets only trials");

    is_mended.store(true, SeqCst);
    eventually(|| (put.send().text() == "mended").then_some(()));
    assert_eq!(ejected(), 0.0);
}

#[test]
fn a_post_is_sent_again_only_if_it_never_left() {
    let (gateway, broken, _) = with_a_broken_instance();
    let post = |gateway: &Gateway| gateway.request("POST", "/").tenant("lib").body("once").send();
    eventually(|| Some(post(&gateway)).filter(|_| !broken.take().is_empty()))
        .is(502, "connection closed before message completed");

    let gateway =
        Gateway::in_front_of(&Backend::new(|request| respond(200, &[], request.text())), &[]);
    gateway.add_instance("app-1.0.0", "http://127.0.0.1:1");
    (0..30).for_each(|_| drop(post(&gateway).is(200, "once")));
    assert_eq!(metric(&gateway, r#"instances{module="app-1.0.0",state="ejected"}"#), 1.0);
}
