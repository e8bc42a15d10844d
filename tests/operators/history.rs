//! A tenant's latest requests, and who changed what.

use std::{
    io::{BufRead, BufReader},
    process::Stdio,
};

use super::{command, library};
use crate::support::*;

#[test]
fn tail_prints_each_of_a_tenants_requests_once_and_no_query() {
    let gateway = library(&Backend::saying("a note"), &[]);
    let ann = gateway.log_in("lib", "ann");
    gateway.get("/notes/first?secret=hush").token(&ann).send().is(200, "");
    let tail = command(&gateway, "tail lib").stdout(Stdio::piped()).spawn().unwrap();
    let mut tail = scopeguard::guard(tail, |mut tail| drop((tail.kill(), tail.wait())));
    let mut lines = BufReader::new(tail.stdout.take().unwrap()).lines().map(Result::unwrap);
    let first = lines.find(|line| line.contains("/notes/first")).unwrap();
    assert!(
        first.contains("Z  200  ") && first.ends_with(" ms  GET /notes/first  notes-1.0.0  ann"),
        "{first}"
    );

    gateway.request("GET", "/notes/of-another-tenant").send().is(404, "No suitable module");
    (0..100).for_each(|number| {
        drop(gateway.get(&format!("/none/{number}")).send().is(404, "No suitable module"))
    });
    let number = |line: String| {
        line.split_once("/none/").unwrap().1.split(' ').next().unwrap().parse().unwrap()
    };
    let mut numbers: Vec<usize> = lines.take(100).map(number).collect();
    numbers.sort_unstable();
    assert_eq!(numbers, Vec::from_iter(0..100));
}

#[test]
fn the_log_of_changes_says_who_did_what_and_outlives_a_restart() {
    let mut gateway = Gateway::start();
    gateway.add_tenant("lib");
    gateway.install("supertenant", "", &["oribi-auth"]).is(200, "");
    let token =
        token_holding("supertenant", &["okapi.changes.list", "okapi.proxy.tenants.install.post"]);
    let send = |gateway: &Gateway, method, target, body| {
        gateway.request(method, target).token(&token).json(body).send()
    };
    for target in [
        "/_/proxy/tenants/lib/install?simulate=true",
        "/_/proxy/tenants/lib/install?tenantParameters=a=hush",
    ] {
        send(&gateway, "POST", target, install_body(&["oribi-log"])).is(200, "");
    }
    send(&gateway, "POST", "/_/proxy/tenants/none/install", json!([])).is(404, "none");
    gateway.restart_with(&[]);

    let changes = send(&gateway, "GET", "/_/changes", Value::Null).is(200, "").json();
    assert!(!changes.to_string().contains("hush"));
    let brief = |it: &Value| json!([it["user"], it["path"], it["details"], it["status"]]);
    assert_eq!(
        Value::from_iter(changes.as_array().unwrap().iter().map(brief)),
        json!([
            ["script", "/_/proxy/tenants/none/install", [], 404],
            ["script", "/_/proxy/tenants/lib/install", ["enable oribi-log-1.0.0"], 200],
            [null, "/_/proxy/tenants/supertenant/install", ["enable oribi-auth-1.0.0"], 200],
            [null, "/_/proxy/tenants", ["lib"], 201],
        ])
    );
    let time = chrono::DateTime::parse_from_rfc3339(changes[0]["time"].as_str().unwrap()).unwrap();
    assert!(now().abs_diff(time.timestamp() as u64) < TIMEOUT.as_secs());
}

#[test]
fn only_the_latest_thousand_changes_are_kept() {
    let (gateway, count) = (Gateway::start(), 1150);
    let mut connection = gateway.connect();
    for number in 0..count {
        gateway
            .request("DELETE", &format!("/_/env/{number}"))
            .send_on(&mut connection)
            .is(404, &number.to_string());
    }
    let kept = Vec::from_iter((count - 1000..count).rev().map(|number| format!("/_/env/{number}")));
    assert_eq!(field(&gateway.read("/_/changes"), "path"), kept);
}
