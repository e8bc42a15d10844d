//! Work that only one node may do.

use std::{
    collections::BTreeSet,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
    thread,
    time::Duration,
};

use rustix::process::{Pid, Signal, kill_process};

use super::*;

fn with_tenant_api(id: &str) -> Value {
    json!({ "id": id, "provides": [system_interface("_tenant", "2.0", json!([handler("POST", "/_/tenant")]))] })
}

#[test]
#[ignore = "needs PostgreSQL"]
fn one_node_fires_the_timers_and_another_takes_over() {
    let (postgres, backend) = (Postgres::start(), Backend::saying(""));
    let mut nodes = vec![postgres.node(), postgres.node(), postgres.node()];
    let timer = with(handler("POST", "/tick"), json!({ "delay": 20, "unit": "millisecond" }));
    let descriptor =
        json!({ "id": "a-1.0.0", "provides": [system_interface("_timer", "1.0", json!([timer]))] });
    nodes[0].add_module("supertenant", descriptor, &backend);
    while !nodes.is_empty() {
        let mut callers = Vec::new();
        eventually(|| {
            callers.extend(
                backend.take().iter().map(|call| call.header("x-okapi-url").unwrap().to_owned()),
            );
            callers.retain(|url| nodes.iter().any(|node| node.url() == *url));
            (callers.len() >= 30).then_some(())
        });
        assert_eq!(BTreeSet::from_iter(&callers).len(), 1, "{callers:?}");
        let mut leader = nodes.extract_if(.., |node| node.url() == callers[0]).next().unwrap();
        // The first only freezes, which leaves its connections open.
        if nodes.len() == 2 {
            kill_process(Pid::from_raw(leader.pid() as i32).unwrap(), Signal::STOP).unwrap();
            let other_calls = || {
                backend
                    .take()
                    .into_iter()
                    .find(|call| call.header("x-okapi-url") != Some(&callers[0]))
            };
            let taken_over = (0..600).find_map(|_| {
                thread::sleep(Duration::from_millis(100));
                other_calls()
            });
            leader.kill();
            assert!(taken_over.is_some());
        }
        leader.kill();
    }
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_tenants_installs_do_not_interleave() {
    let slow = |_: &Message| {
        thread::sleep(Duration::from_millis(100));
        respond(204, &[], "")
    };
    let (postgres, backend) = (Postgres::start(), Backend::new(slow));
    let nodes = [postgres.node(), postgres.node()];
    nodes[0].add_tenant("lib");
    let installs = [["a-1", "b-1", "c-1"], ["x-1", "y-1", "z-1"]];
    installs.as_flattened().iter().for_each(|id| nodes[0].register(with_tenant_api(id), &backend));
    thread::scope(|scope| {
        for (node, ids) in nodes.iter().zip(&installs) {
            scope.spawn(move || node.install("lib", "", ids).is(200, ""));
        }
    });
    let callers: Vec<_> =
        backend.take().iter().map(|call| call.header("x-okapi-url").unwrap().to_owned()).collect();
    assert_eq!(Vec::from_iter(callers.chunk_by(|a, b| a == b).map(<[_]>::len)), [3, 3]);
    assert_eq!(nodes[0].enabled("lib"), installs.as_flattened());
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_job_is_closed_when_its_node_dies_and_not_before() {
    let may_answer = Arc::new(AtomicBool::new(false));
    let flag = may_answer.clone();
    let (postgres, backend) = (
        Postgres::start(),
        Backend::new(move |_| eventually(|| flag.load(SeqCst).then(|| respond(204, &[], "")))),
    );
    let mut to_kill = postgres.node();
    to_kill.add_tenant("lib");
    to_kill.register(with_tenant_api("slow-1"), &backend);
    let started = to_kill.install("lib", "async=true", &["slow"]).is(201, "");
    let job = started.header("location").unwrap();
    eventually(|| backend.take().pop());
    // A node looks for abandoned jobs as it starts.
    let survivor = postgres.node();
    assert_eq!(survivor.read(job)["complete"], false);

    to_kill.kill();
    let closed = eventually(|| Some(survivor.read(job)).filter(|job| job["complete"] == true));
    assert!(closed["modules"][0]["message"].as_str().unwrap().contains("The gateway stopped"));
    may_answer.store(true, SeqCst);
    survivor.install("lib", "", &["slow"]).is(200, "enable");
}
