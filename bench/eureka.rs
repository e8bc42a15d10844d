//! The gateway with Eureka's real applications: its memory, and what following the managers costs.

use std::{
    thread,
    time::{Duration, Instant},
};

use crate::{
    memory::{megabytes, reset_peak, serve_empty},
    support::{eureka::*, *},
};

const LOAD_TIME: Duration = Duration::from_secs(60);
const CONNECTIONS: usize = 64;
const USERS_IN_A_TENANT: usize = 10;
const PATHS: [&str; 6] = [
    "/users",
    "/circulation/loans/1",
    "/inventory/instances",
    "/notes/1",
    "/configurations/entries",
    "/locations",
];

struct Installation {
    gateway: Gateway,
    managers: Managers,
    realms: Realms,
    applications: Vec<String>,
}

/// Tenants that each have all of the applications.
fn start(tenants: usize, poll_seconds: &str) -> Option<Installation> {
    let (descriptors, managers, realms) =
        (shared_files("eureka-platform")?, Managers::start(), Realms::start());
    let (applications, mut records) = (field(&json!(descriptors), "id"), managers.records());
    for descriptor in descriptors {
        let modules = field(&descriptor["modules"], "id").into_iter();
        records
            .discovery
            .extend(modules.map(|id| (id.clone(), format!("http://gateway:9199/{id}"))));
        records.add_application(descriptor);
    }
    let ids = Vec::from_iter(applications.iter().map(String::as_str));
    (0..tenants).for_each(|number| records.add_tenant(&format!("lib{number}"), &ids));
    drop(records);
    let own = [
        format!("--keycloak-url={}", realms.server.url()),
        format!("--module-url={}", Backend::raw(serve_empty).url()),
        format!("--eureka-poll={poll_seconds}"),
    ];
    let flags = [&own[..], &managers.flags(), &private_listeners()].concat();
    let secret = [("ORIBI_SECRET_MASTER__FOLIO_BACKEND_ADMIN_CLIENT", Some(PASSWORD))];
    let gateway =
        Gateway::with_variables(&Vec::from_iter(flags.iter().map(String::as_str)), &secret);
    Some(Installation { gateway, managers, realms, applications })
}

pub fn memory() {
    const TENANTS: usize = 100;
    let Some(Installation { gateway, realms, .. }) = start(TENANTS, "5") else { return };
    let before = reset_peak(&gateway);
    let users = (0..TENANTS * USERS_IN_A_TENANT).map(|user| {
        let tenant = format!("lib{}", user % TENANTS);
        let token = realms.token(&tenant, &format!("user{user}"));
        PATHS.map(|path| gateway.request("GET", path).tenant(&tenant).token(&token))
    });
    let (requests, started) = (Vec::from_iter(users.flatten()), Instant::now());
    let send = || {
        let (mut connection, mut count) = (gateway.connect(), 0);
        while started.elapsed() < LOAD_TIME {
            requests[fastrand::usize(..requests.len())].send_on(&mut connection).is(200, "");
            count += 1;
        }
        count
    };
    let count: usize = thread::scope(|scope| {
        [(); CONNECTIONS].map(|()| scope.spawn(send)).map(|it| it.join().unwrap()).iter().sum()
    });
    println!(
        "{TENANTS} tenants: {before:.0} MB before, and a peak of {:.0} MB during {count} requests, for which Keycloak was asked {} times",
        megabytes(&gateway, "VmHWM:"),
        realms.take_questions().len()
    );
}

pub fn polls() {
    const POLL: Duration = Duration::from_secs(1);
    let Some(Installation { gateway, managers, applications, .. }) = start(1000, "1") else {
        return;
    };
    gateway.wait_for_poll();
    let counts = || ["eureka_polls_total", "snapshots_total"].map(|name| gateway.metric(name));
    let (before, cpu) = (counts(), gateway.cpu_time());
    thread::sleep(POLL * 30);
    let (cpu, after) = (gateway.cpu_time() - cpu, counts());
    let [polls, snapshots] = [0, 1].map(|index| after[index] - before[index]);
    println!(
        "1,000 tenants: {polls} polls with no change, {snapshots} snapshots, {:.1?} of all CPU for each",
        cpu / polls as u32
    );

    let (mut times, mut most_polls) = (Vec::new(), 0);
    for number in 0..21 {
        thread::sleep(POLL.mul_f64(fastrand::f64()));
        let tenant = format!("new{number}");
        managers
            .records()
            .add_tenant(&tenant, &Vec::from_iter(applications.iter().map(String::as_str)));
        let (started, [polls_before, _]) = (Instant::now(), counts());
        // The route needs a token, so a 401 shows that it is served.
        eventually(|| {
            (gateway.request("GET", "/users").tenant(&tenant).send().status == 401).then_some(())
        });
        times.push(started.elapsed());
        most_polls = most_polls.max(counts()[0] - polls_before);
    }
    times.sort();
    println!(
        "A new tenant's entitlements are served after {:.2?} (median) and {:.2?} (worst) at a poll of {POLL:?}; most polls that ended meanwhile: {most_polls}",
        times[10], times[20]
    );
}
