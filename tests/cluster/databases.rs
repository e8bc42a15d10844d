//! PostgreSQL as operators run it: with standbys, poolers, sockets, schemas and other defaults.

use std::{
    sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed},
    thread,
};

use super::*;

fn node_on(url: &str) -> Gateway {
    Gateway::with(&["--database", url])
}

fn new_tenant(node: &Gateway, id: &str) -> RequestBuilder {
    node.request("POST", "/_/proxy/tenants").json(json!({ "id": id }))
}

/// A module whose timer calls `/tick` fifty times a second.
fn ticking() -> Value {
    let timer = with(handler("POST", "/tick"), json!({ "delay": 20, "unit": "millisecond" }));
    json!({ "id": "a-1.0.0", "provides": [system_interface("_timer", "1.0", json!([timer]))] })
}

#[track_caller]
fn comes_to_tick(backend: &Backend) {
    backend.take();
    eventually(|| backend.take().pop());
}

/// Takes a permission away on one node, which the other has cached and must be told of.
fn assert_evictions_arrive([one, two]: &[Gateway; 2]) {
    one.manage("lib", "POST", "/perms/permissions", json!({ "permissionName": "app.use" }))
        .is(201, "");
    let user = one.add_user("lib", "joe", &["app.use"]);
    let request = two.get("/app").token(&one.log_in("lib", "joe"));
    request.send_until(200, "");
    let path = format!("/perms/users/{user}/permissions/app.use?indexField=userId");
    one.manage("lib", "DELETE", &path, Value::Null).is(204, "");
    request.send_until(403, "requires permission: app.use");
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_standby_is_promoted_under_load_and_no_acknowledged_write_is_lost() {
    let (mut primary, backend, timer) =
        (Postgres::start(), Backend::saying("ok"), Backend::saying(""));
    let standby = primary.standby();
    primary.set("synchronous_standby_names = '*'");
    // The standby comes first, so that the nodes must pass it over.
    let url =
        format!("postgres://oribi@127.0.0.1:{},127.0.0.1:{}/postgres", standby.port, primary.port);
    let nodes = pair(&url, &backend);
    nodes[0].add_module("lib", module("open-1.0.0", json!([handler("GET,PUT", "/")])), &backend);
    nodes[0].add_module("supertenant", ticking(), &timer);
    nodes[1].get("/").send_until(200, "");
    let token = token_holding("lib", &[]);

    let (is_done, counts) = (AtomicBool::new(false), [0; 4].map(AtomicUsize::new));
    let write = |writer: usize| {
        let ids = (0..).map(|number| format!("w{writer}n{number}"));
        let acknowledged = ids.take_while(|_| !is_done.load(Relaxed)).filter(|id| {
            let status = new_tenant(&nodes[writer % 2], id).send().status;
            assert!([201, 503].contains(&status), "{status}");
            status == 201
        });
        Vec::from_iter(acknowledged.inspect(|_| _ = counts[writer].fetch_add(1, Relaxed)))
    };
    let all_write_more = || {
        for count in &counts {
            let before = count.load(Relaxed);
            eventually(|| (count.load(Relaxed) > before + 10).then_some(()));
        }
    };
    let acknowledged: Vec<String> = thread::scope(|scope| {
        let writers = [0, 1, 2, 3].map(|writer| scope.spawn(move || write(writer)));
        let finish = scopeguard::guard((), |()| is_done.store(true, Relaxed));
        under_load(&[nodes[0].address, nodes[1].address], &token, || {
            all_write_more();
            primary.crash();
            standby.promote();
            all_write_more();
        });
        drop(finish);
        writers.into_iter().flat_map(|writer| writer.join().unwrap()).collect()
    });

    println!("{} writes were acknowledged", acknowledged.len());
    for node in [&nodes[0], &nodes[1], &node_on(&url)] {
        eventually(|| {
            let tenants = field(&node.read("/_/proxy/tenants"), "id");
            acknowledged.iter().all(|id| tenants.contains(id)).then_some(())
        });
    }
    comes_to_tick(&timer);
    assert_evictions_arrive(&nodes);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn nodes_leave_a_host_that_has_become_read_only_for_the_one_that_was_promoted() {
    let (primary, backend) = (Postgres::start(), Backend::saying("ok"));
    let standby = primary.standby();
    primary.set("synchronous_standby_names = '*'");
    let url = format!(
        "postgres://oribi@/postgres?host=127.0.0.1,127.0.0.1&port={},{}",
        primary.port, standby.port
    );
    let nodes = pair(&url, &backend);
    nodes[0].add_module("supertenant", ticking(), &backend);
    comes_to_tick(&backend);

    // The old primary goes on answering, and keeps every connection open.
    primary.set("default_transaction_read_only = on");
    standby.promote();
    new_tenant(&nodes[0], "new").send_until(201, "");
    nodes[1].request("GET", "/").tenant("new").send_until(404, "No suitable module");
    let locks = "SELECT count(*) FROM pg_locks WHERE locktype = 'advisory'";
    eventually(|| (primary.query(locks) == "0" && standby.query(locks) == "1").then_some(()));
    assert_evictions_arrive(&nodes);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn writes_recover_after_a_read_only_spell() {
    let postgres = Postgres::start();
    postgres.query("CREATE DATABASE store");
    let url = format!("{}?dbname=store", postgres.url());
    let node = node_on(&url);
    postgres.query("ALTER DATABASE store SET default_transaction_read_only = on");
    postgres
        .query("SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE datname = 'store'");
    eventually(|| new_tenant(&node, "lib").send().text().contains("read-only").then_some(()));
    is_refused(&["serve", "--database", &url], "the database is read-only");

    // A session keeps the setting that it began with.
    postgres.query("ALTER DATABASE store RESET default_transaction_read_only");
    new_tenant(&node, "lib").send_until(201, "");
    (0..10).for_each(|number| node.add_tenant(&format!("t{number}")));
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_start_names_what_is_wrong_with_each_host() {
    let postgres = Postgres::start();
    let (standby, closed) = (postgres.standby(), free_port());
    let url = format!("postgres://oribi@127.0.0.1:{closed},127.0.0.1:{}/postgres", standby.port);
    let stderr = is_refused(&["serve", "--database", &url], "no host of the database takes writes");
    assert!(stderr.contains(&format!("{}: the database is read-only", standby.port)), "{stderr}");
    assert!(stderr.contains("Connection refused"), "{stderr}");

    let url =
        format!("{}?options=-csearch_path%3Dabsent&sslpassword=secret&secret", postgres.url());
    let stderr = is_refused(&["serve", "--database", &url], "no schema that the search_path names");
    assert!(
        stderr.contains("parameter 2 of the database's URL") && !stderr.contains("secret"),
        "{stderr}"
    );
}

#[test]
#[ignore = "needs PostgreSQL and PgBouncer"]
fn pgbouncer_works_by_session_and_is_refused_by_transaction() {
    let (postgres, backend) = (Postgres::start(), Backend::saying("ok"));
    let url = |pooler: &Peer| format!("postgres://oribi@{}/postgres", pooler.address);
    let by_transaction = postgres.pgbouncer("transaction");
    is_refused(&["serve", "--database", &url(&by_transaction)], "pool_mode to session");

    let by_session = postgres.pgbouncer("session");
    let nodes = pair(&url(&by_session), &backend);
    assert_evictions_arrive(&nodes);
    nodes[0].add_module("supertenant", ticking(), &backend);
    comes_to_tick(&backend);
    assert_eq!(settings_of_a_write(&postgres, &nodes[0]), "read committed, 1min, on");
}

/// What a trigger sees of the session in which the node stores a tenant.
fn settings_of_a_write(postgres: &Postgres, node: &Gateway) -> String {
    postgres.query(
        "CREATE TABLE seen (settings text);
        CREATE FUNCTION see() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
            INSERT INTO seen SELECT concat_ws(', ', current_setting('transaction_isolation'),
                current_setting('idle_in_transaction_session_timeout'), current_setting('synchronous_commit'));
            RETURN NULL;
        END $$;
        CREATE TRIGGER see AFTER INSERT ON documents EXECUTE FUNCTION see()",
    );
    node.add_tenant("seen");
    postgres.query("SELECT DISTINCT settings FROM seen")
}

#[test]
#[ignore = "needs PostgreSQL"]
fn the_defaults_of_the_database_do_not_matter() {
    for isolation in ["repeatable read", "serializable"] {
        let postgres = Postgres::start();
        postgres.set(&format!("default_transaction_isolation = '{isolation}'"));
        postgres.set("synchronous_commit = off");
        let nodes = [postgres.node(), postgres.node()];
        thread::scope(|scope| {
            for (name, node) in ["a", "b"].into_iter().zip(&nodes) {
                scope.spawn(move || {
                    (0..30).for_each(|number| node.add_tenant(&format!("{name}{number}")))
                });
            }
        });
        assert_eq!(settings_of_a_write(&postgres, &nodes[0]), "read committed, 1min, on");
    }
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_socket_is_named_as_libpq_names_it() {
    let postgres = Postgres::start();
    let url = format!(
        "postgres://oribi@/postgres?host={}&port={}",
        postgres.socket_folder().display(),
        postgres.port
    );
    let node = node_on(&url);
    node.add_tenant("lib");
    let ports =
        "SELECT DISTINCT client_port FROM pg_stat_activity WHERE application_name = 'oribi'";
    assert_eq!(postgres.query(ports), "-1");
}

#[test]
#[ignore = "needs PostgreSQL"]
fn two_installations_in_one_database_share_no_lock_and_no_notice() {
    let postgres = Postgres::start();
    postgres.query("CREATE SCHEMA other");
    let nodes =
        [postgres.node(), node_on(&format!("{}?options=-csearch_path%3Dother", postgres.url()))];
    for node in &nodes {
        let timer = Backend::saying("");
        node.add_tenant("lib");
        node.add_module("supertenant", ticking(), &timer);
        comes_to_tick(&timer);
    }

    // The module answers neither install until both have called it.
    static CALLS: AtomicUsize = AtomicUsize::new(0);
    let module = Backend::new(|_| {
        CALLS.fetch_add(1, Relaxed);
        eventually(|| (CALLS.load(Relaxed) == 2).then(|| respond(204, &[], "")))
    });
    let tenant_api = system_interface("_tenant", "2.0", json!([handler("POST", "/_/tenant")]));
    thread::scope(|scope| {
        for node in &nodes {
            node.register(json!({ "id": "b-1.0.0", "provides": [tenant_api] }), &module);
            scope.spawn(|| node.install("lib", "", &["b"]).is(200, "enable"));
        }
    });

    // A new listener's last statement names its channels.
    let listeners = "FROM pg_stat_activity WHERE query LIKE 'LISTEN%' OR query = 'SELECT 1'";
    postgres.query(&format!("SELECT pg_terminate_backend(pid) {listeners}"));
    let channels = "SELECT count(DISTINCT query) FROM pg_stat_activity WHERE query LIKE 'LISTEN%'";
    eventually(|| (postgres.query(channels) == "2").then_some(()));
}
