//! Crashes, outages and abuse, at greater length than in the tests.

use std::{
    fs,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    thread::{self, sleep},
    time::{Duration, Instant},
};

use rustix::process::{Pid, Resource, Rlimit, getrlimit, prlimit, setrlimit};

use crate::{
    memory::{megabytes, serve_empty},
    support::*,
};

pub fn crashes() {
    let postgres = Postgres::start();
    for (engine, mut gateway) in [("SQLite", Gateway::start()), ("PostgreSQL", postgres.node())] {
        let count = kill_during_writes(&mut gateway, 100);
        println!("{engine}: 100 kills, {count} writes acknowledged, none lost or half applied");
    }
}

pub fn cluster() {
    let (mut postgres, backend) = (Postgres::start(), Backend::raw(serve_empty));
    let [one, two] = [postgres.node(), postgres.node()];
    one.add_secured_tenant("lib");
    one.add_module("lib", module("app-1.0.0", json!([handler("GET", "/")])), &backend);
    let id = one.add_user("lib", "joe", &[]);
    let as_joe = two.get("/").token(&one.log_in("lib", "joe"));
    let until = |request: &RequestBuilder, status| {
        let start = Instant::now();
        while request.send().status != status {}
        start.elapsed()
    };
    let report = |what, mut times: Vec<Duration>| {
        times.sort();
        println!("{what} holds on another node: median {:.1?}, worst {:.1?}", times[50], times[99]);
    };
    let new_tenant = |number| {
        one.add_tenant(&format!("t{number}"));
        until(&two.request("GET", "/").tenant(&format!("t{number}")), 404)
    };
    report("a new tenant", (0..100).map(new_tenant).collect());
    let changed_user = |(is_active, status)| {
        one.edit_user("lib", &id, json!({ "active": is_active }));
        until(&as_joe, status)
    };
    report(
        "a change to a user",
        [(false, 401), (true, 200)].repeat(50).into_iter().map(changed_user).collect(),
    );

    let change = one.request("POST", "/_/proxy/tenants").json(json!({ "id": "late" }));
    postgres.stop();
    let refused = until(&change, 503);
    postgres.resume();
    println!(
        "database down: a write gets 503 in {refused:.1?}, and succeeds {:.1?} after its return",
        until(&change, 201)
    );
}

fn with_the_usual_filters(flags: &[&str]) -> (Gateway, String) {
    let gateway = Gateway::in_front_of(&Backend::raw(serve_empty), flags);
    gateway
        .install("lib", "", &["okapi", "oribi-directory", "oribi-auth", "oribi-log"])
        .is(200, "");
    // The token must outlast the soak, which takes as long as a token lives by default.
    gateway.enable_filter("lib", "oribi-auth", json!({ "config": { "accessTokenSeconds": 3600 } }));
    gateway.add_user("lib", "joe", &[]);
    let token = gateway.log_in("lib", "joe");
    (gateway, token)
}

pub fn abuse() {
    let open_files = getrlimit(Resource::Nofile);
    setrlimit(Resource::Nofile, Rlimit { current: open_files.maximum, ..open_files }).unwrap();
    let (gateway, token) = with_the_usual_filters(&["--max-connections=6000"]);
    gateway.add_tenant("hostile");
    gateway.install("hostile", "", &["app"]).is(200, "");
    let cap = Some((megabytes(&gateway, "VmData:") * 1e6) as u64 + (1 << 30));
    prlimit(
        Pid::from_raw(gateway.pid() as i32),
        Resource::Data,
        Rlimit { current: cap, maximum: cap },
    )
    .unwrap();
    let open = |count, bytes: Vec<u8>| {
        let connections = Vec::from_iter((0..count).map(|_| gateway.connect()));
        for mut connection in connections.iter().map(|connection| connection.0.get_ref()) {
            let _may_be_refused = std::io::Write::write_all(&mut connection, &bytes);
        }
        sleep(Duration::from_secs(3));
    };
    let slow_body =
        gateway.request("POST", "/").tenant("hostile").header("content-length", "9").bytes();
    let floods = || {
        let start = Instant::now();
        while start.elapsed() < Duration::from_secs(5) {
            flood_with_resets(gateway.address, 1_000_000);
        }
    };
    let attacks: [(&str, &dyn Fn()); 4] = [
        ("nothing", &|| sleep(Duration::from_secs(3))),
        ("HTTP/2 reset floods", &floods),
        ("4,000 bodies that never end", &|| open(4000, slow_body.clone())),
        ("8,000 heads of 30 KB that never end", &|| {
            open(8000, format!("GET / HTTP/1.1\r\na: {}", "a".repeat(30_000)).into())
        }),
    ];
    let mut bystander = gateway.connect();
    for (name, attack) in attacks {
        let is_over = AtomicBool::new(false);
        let mut times = thread::scope(|scope| {
            let watch = scope.spawn(|| {
                let time = |_| {
                    sleep(Duration::from_millis(2));
                    let start = Instant::now();
                    gateway.get("/").token(&token).send_on(&mut bystander).is(200, "");
                    start.elapsed()
                };
                (0..).take_while(|_| !is_over.load(Relaxed)).map(time).collect::<Vec<_>>()
            });
            attack();
            is_over.store(true, Relaxed);
            watch.join().unwrap()
        });
        times.sort();
        println!(
            "{name}: a bystander's p99 is {:.1?}, peak memory {:.0} MB",
            times[times.len() * 99 / 100],
            megabytes(&gateway, "VmHWM:")
        );
        sleep(Duration::from_secs(2));
    }
}

pub fn soak() {
    let (gateway, token) = with_the_usual_filters(&[]);
    let churn = |round: u32| {
        for _ in 0..20 {
            gateway
                .get("/")
                .token(&token_holding("lib", &[&fastrand::u64(..).to_string()]))
                .send()
                .is(200, "");
            gateway.connect().write("GET /left-unfinished");
        }
        gateway.enable_filter(
            "lib",
            "oribi-log",
            json!({ "config": { "query": round.is_multiple_of(2) } }),
        );
        gateway.log_in("lib", "joe");
        // Keeps the log from filling the disk.
        fs::write(gateway.path("stdout"), "").unwrap();
        sleep(Duration::from_secs(1));
    };
    let answered = under_load(&[gateway.address], &token, || {
        let start = Instant::now();
        for minute in [2, 4, 6, 8, 10] {
            (0..).take_while(|_| start.elapsed().as_secs() < 60 * minute).for_each(churn);
            let descriptors = fs::read_dir(format!("/proc/{}/fd", gateway.pid())).unwrap().count();
            println!(
                "minute {minute}: {:.0} MB, {descriptors} descriptors",
                megabytes(&gateway, "VmRSS:")
            );
        }
    });
    println!("{answered} requests, none failed");
}
