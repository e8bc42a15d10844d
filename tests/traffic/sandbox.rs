//! What all filters share: the compiler, and the room for instances.

use std::{fs, thread};

use super::*;

fn upload(gateway: &Gateway, bytes: Vec<u8>) -> Message {
    gateway.request("POST", "/_/filters").body(bytes).send()
}

/// The ids of the gateway's child processes that are running.
fn children(gateway: &Gateway) -> Vec<String> {
    let processes = fs::read_dir("/proc").unwrap().flatten();
    let ids = processes.filter_map(|process| process.file_name().into_string().ok());
    ids.filter(|id| parent_if_running(id) == Some(gateway.pid())).collect()
}

fn parent_if_running(id: &str) -> Option<u32> {
    let status = fs::read_to_string(format!("/proc/{id}/stat")).ok()?;
    let mut fields = status.rsplit_once(") ")?.1.split(' ');
    fields.next().filter(|state| *state != "Z")?;
    fields.next()?.parse().ok()
}

/// A valid component that takes minutes to compile, since each of its many loops is optimised.
fn slow_to_compile() -> Vec<u8> {
    let step = "(loop (br_if 0 (local.tee 0 (i32.mul (local.get 0) (i32.load (local.get 0))))))";
    let function = format!("(func (param i32) {})", step.repeat(20_000));
    wat::parse_str(format!("(component (core module (memory 1) {}))", function.repeat(20))).unwrap()
}

#[test]
fn a_compile_ends_with_its_refusal_and_the_next_upload_is_not_blamed() {
    let (gateway, slow) = (Gateway::with(&["--compile-timeout=3"]), slow_to_compile());
    thread::scope(|scope| {
        scope.spawn(|| upload(&gateway, slow).is(400, "--compile-timeout"));
        eventually(|| children(&gateway).pop());
        upload(&gateway, wat::parse_str("(component)").unwrap()).is(400, "it exports no hook");
    });
    eventually(|| children(&gateway).is_empty().then_some(()));
}

#[test]
fn a_compile_gets_no_secret_and_does_not_outlast_a_killed_gateway() {
    let mut gateway = Gateway::start();
    let mut connection = gateway.connect();
    connection.write(gateway.request("POST", "/_/filters").body(slow_to_compile()).bytes());
    let compiler = eventually(|| children(&gateway).pop());
    // It has a second thread once it has read the component.
    eventually(|| (fs::read_dir(format!("/proc/{compiler}/task")).ok()?.count() > 1).then_some(()));
    assert_eq!(fs::read_to_string(format!("/proc/{compiler}/environ")).unwrap(), "");
    gateway.kill();
    eventually(|| parent_if_running(&compiler).is_none().then_some(()));
}

#[test]
fn a_feature_that_the_gateway_lacks_is_named() {
    let gateway = Gateway::start();
    for (content, feature) in
        [("(type (struct))", "gc"), ("(memory 1 1 shared)", "threads"), ("(tag)", "exceptions")]
    {
        let component = wat::parse_str(format!("(component (core module {content}))")).unwrap();
        upload(&gateway, component)
            .is(400, "a WebAssembly feature that this gateway lacks")
            .is(400, feature);
    }
    let invalid = wat::parse_str("(component (core module (func (result i32))))").unwrap();
    upload(&gateway, invalid).is(400, "truncated or damaged");
}

/// Gives each of `count` tenants three filters, and sends each two requests, far apart.
fn serve_tenants(gateway: &Gateway, backend: &Backend, count: usize) {
    gateway.register(module("app-1.0.0", json!([handler("GET", "/")])), backend);
    let modules = field(&gateway.read("/_/proxy/modules"), "id");
    let is_wanted = |id: &&String| {
        ["app-", "oribi-auth-", "oribi-api-key-", "oribi-log-"]
            .iter()
            .any(|name| id.starts_with(name))
    };
    let enabled: Vec<_> = modules.iter().filter(is_wanted).collect();
    let ids: Vec<_> = (0..count).map(|number| format!("t{number}")).collect();
    let tenants = ids.iter().map(|id| json!({ "descriptor": { "id": id }, "enabled": enabled }));
    gateway.admin("POST", "/_/import", json!({ "tenants": Vec::from_iter(tenants) })).is(204, "");
    let mut connection = gateway.connect();
    for id in ids.iter().chain(&ids) {
        gateway.request("GET", "/").tenant(id).send_on(&mut connection).is(200, "ok");
    }
    let lines = || fs::read_to_string(gateway.path("stdout")).unwrap().lines().count();
    eventually(|| (lines() == 2 * count).then_some(()));
}

#[test]
#[ignore = "needs a minute, and 2 GB of memory"]
fn ten_thousand_tenants_with_three_filters_each_are_served() {
    serve_tenants(&Gateway::start(), &Backend::saying("ok"), 10_000);
}

#[test]
fn idle_instances_give_way() {
    let gateway = Gateway::with(&["--max-instances=16"]);
    serve_tenants(&gateway, &Backend::saying("ok"), 20);
    let maps = fs::read_to_string(format!("/proc/{}/maps", gateway.pid())).unwrap();
    let size = |line: &str| {
        let (start, end) = line.split(' ').next().unwrap().split_once('-').unwrap();
        u64::from_str_radix(end, 16).unwrap() - u64::from_str_radix(start, 16).unwrap()
    };
    let reservations = maps.lines().filter(|line| size(line) > 3 << 30).count();
    assert!((1..=16).contains(&reservations), "{reservations}");
}

#[test]
#[ignore = "needs the components that scripts/test builds"]
fn a_call_is_refused_while_all_instances_are_at_work() {
    let holding = BlockingBackend::new();
    let gateway = Gateway::in_front_of(&holding.backend, &["--max-instances=16"]);
    gateway.upload("probe");
    let origin = holding.backend.url();
    gateway.enable_filter("lib", "probe", json!({ "grants": [format!("http:{origin}")] }));
    let held = gateway.get("/").header("x-pre", &format!("http GET {origin}/held"));
    let mut waiting = [(); 16].map(|()| gateway.connect());
    for connection in &mut waiting {
        connection.write(held.bytes());
        eventually(|| holding.backend.take().pop());
    }
    gateway
        .get("/")
        .send()
        .is(503, "all of the gateway's 16 instances are at work (--max-instances)");
    holding.release();
    waiting.iter_mut().for_each(|connection| drop(connection.response().is(200, "ok")));
    gateway.get("/").send().is(200, "ok");
}
