//! A hostile filter costs at most its own request.

use crate::support::*;

fn hosting(backend: &Backend, settings: Value) -> Gateway {
    let gateway = Gateway::in_front_of(backend, &["--workers=1"]);
    gateway.upload("probe");
    gateway.enable_filter("lib", "probe", settings);
    gateway
}

fn run_commands(gateway: &Gateway, commands: &str) -> Message {
    gateway.get("/").header("x-pre", commands).send()
}

/// Answers with the results that the probe put in the request.
fn reporter() -> Backend {
    Backend::new(|request| respond(200, &[], request.all("x-result").join(" | ")))
}

fn usage(gateway: &Gateway) -> Value {
    gateway.read("/_/proxy/tenants/lib/filters/probe")["usage"].clone()
}

#[test]
#[ignore = "needs the components that scripts/test builds"]
fn a_fault_costs_its_request_and_its_instance_and_names_the_limit() {
    let backend = reporter();
    let gateway = hosting(&backend, json!({ "limits": { "timeMs": 2000 } }));
    for (command, cause) in [
        ("spin", "limit of 50 ms of CPU (cpuMs)"),
        ("flood-log", "limit of 50 ms of CPU (cpuMs)"),
        ("recurse", "stack limit"),
        ("panic oops", "a panic"),
        ("grow", "limit of 64 MiB of memory (memoryMb)"),
        ("sleep 9999999999", "limit of 2000 ms (timeMs)"),
        ("use-kept-request", "unknown handle"),
    ] {
        run_commands(&gateway, command)
            .is(503, "Filter probe-1.0.0 failed in pre: ")
            .is(503, cause);
        assert!(backend.take().is_empty(), "{command}");
        assert_eq!(run_commands(&gateway, "instance-calls").is(200, "").text(), "1", "{command}");
        assert_eq!(run_commands(&gateway, "instance-calls").text(), "2");
        backend.take();
    }
    assert!(usage(&gateway)["memoryBytes"].as_u64().unwrap() < 8 << 20);
    assert!(usage(&gateway)["droppedLogLines"].as_u64().unwrap() > 0);
    assert!(gateway.stderr().matches("flood").count() <= 300);
}

#[test]
#[ignore = "needs the components that scripts/test builds"]
fn a_kept_handle_does_not_lead_back_to_its_request() {
    let gateway = hosting(&reporter(), json!({}));
    gateway.get("/private").header("x-pre", "keep-request").send().is(200, "kept");
    let later = gateway.get("/later").header("x-pre", "use-kept-request").send().text();
    assert!(later == "/later" || later.contains("unknown handle"), "{later}");
}

#[test]
#[ignore = "needs the components that scripts/test builds"]
fn a_filters_own_error_goes_to_the_log_and_not_to_the_client() {
    let gateway = hosting(&reporter(), json!({}));
    assert!(
        !run_commands(&gateway, "fail patron-data")
            .is(503, "reported an error")
            .text()
            .contains("patron-data")
    );
    assert!(gateway.stderr().contains("probe-1.0.0 in lib: failed in pre on request"));
    run_commands(&gateway, "get key")
        .is(503, "Filter probe-1.0.0 failed in pre: it lacks the grant `store`");
}

#[test]
#[ignore = "needs the components that scripts/test builds"]
fn there_are_no_files_sockets_or_variables() {
    let (backend, bystander) = (reporter(), Backend::saying(""));
    let gateway = hosting(&backend, json!({ "grants": [format!("http:{}", backend.url())] }));
    let commands = format!(
        "open {} ; environment ; connect {}",
        gateway.path("data/oribi.db").display(),
        bystander.address.port()
    );
    let results = run_commands(&gateway, &commands).is(200, "").text();
    assert!(
        results.starts_with("Err(")
            && results.contains("| 0 variables | Err(")
            && results.contains("access-denied"),
        "{results}"
    );
    run_commands(&gateway, &format!("http GET {}/", bystander.url()))
        .is(503, "lacks the grant `http:http://127.0.0.1:");
    assert_eq!(bystander.connections(), 0);
}

#[test]
#[ignore = "needs the components that scripts/test builds"]
fn a_listed_origin_is_reached_and_its_redirect_is_not_followed() {
    let bystander = Backend::saying("");
    let target = bystander.url();
    let origin = Backend::new(move |_| respond(302, &[("location", &target)], "moved"));
    let gateway = hosting(&reporter(), json!({ "grants": [format!("http:{}", origin.url())] }));
    run_commands(&gateway, &format!("http GET {}/a?b", origin.url())).is(200, "302 moved");
    let seen = origin.only();
    assert_eq!((&*seen.target, seen.headers.len(), bystander.connections()), ("/a?b", 1, 0));
}

#[test]
#[ignore = "needs the components that scripts/test builds"]
fn the_cache_and_the_store_keep_to_their_quotas() {
    let gateway = hosting(
        &reporter(),
        json!({ "grants": ["store"], "limits": { "cacheMb": 1, "storeMb": 1, "cpuMs": 5000 } }),
    );
    run_commands(&gateway, "fill-cache").is(200, "done");
    assert!((1..=1 << 20).contains(&usage(&gateway)["cacheBytes"].as_u64().unwrap()));
    run_commands(&gateway, "fill-store").is(503, "limit of 1 MiB (storeMb)");
    run_commands(&gateway, "keys 2 ; keys 3").is(200, "2, | ");
}

#[test]
#[ignore = "needs the components that scripts/test builds"]
fn a_filter_that_calls_itself_runs_out_of_calls_and_not_of_instances() {
    let gateway = hosting(
        &reporter(),
        json!({
            "grants": ["call"],
            "limits": { "instances": 1, "cpuMs": 5000, "timeMs": 60_000 },
        }),
    );
    run_commands(&gateway, "call-self /").is(200, "503");
    let log = gateway.stderr();
    assert!(
        log.contains("nest deeper than the limit of 8")
            && log.contains("more calls than the limit of 100")
            && !log.contains("stayed busy")
    );
    assert!(usage(&gateway)["calls"].as_u64().unwrap() <= 2 * 101);
    let deep = gateway
        .get("/")
        .header("x-okapi-request-id", &";".repeat(20))
        .header("x-pre", "call GET /");
    deep.send().is(200, "200");
}

#[test]
#[ignore = "needs the components that scripts/test builds"]
fn a_call_holds_the_listed_permissions_and_no_others() {
    let backend = reporter();
    let gateway = hosting(&backend, json!({ "grants": ["call:a.get"] }));
    let guarded = ["a", "b"].map(|name| {
        with(
            handler("GET", &format!("/{name}")),
            json!({ "permissionsRequired": [format!("{name}.get")] }),
        )
    });
    gateway.add_module("lib", module("guarded-1.0.0", json!(guarded)), &Backend::saying("inside"));
    run_commands(&gateway, "call GET /a ; call GET /b")
        .is(200, "200 inside | 403 Access requires permission: b.get");
}

#[test]
#[ignore = "needs the components that scripts/test builds"]
fn a_filter_with_no_grant_cannot_answer_auths_look_ups() {
    let backend =
        Backend::new(|_| respond(200, &[], json!({ "active": true, "permissionNames": [] })));
    let gateway = hosting(&backend, json!({ "config": { "pre": "answer 418" } }));
    gateway.enable_filter("lib", "oribi-auth", json!({}));
    gateway
        .get("/")
        .token(&sign(json!({ "sub": "joe", "user_id": "1", "tenant": "lib" })))
        .send()
        .is(418, "answered");
    assert_eq!(backend.take().len(), 2);
}

#[test]
#[ignore = "needs the components that scripts/test builds"]
fn tenants_share_no_state() {
    let gateway = hosting(&reporter(), json!({ "grants": ["store"] }));
    let look = "instance-calls ; cache-get k ; get k";
    let add_other = || {
        gateway.add_tenant("other");
        gateway.install("other", "", &["app"]).is(200, "");
        gateway.enable_filter("other", "probe", json!({ "grants": ["store"] }));
    };
    let as_other = |commands| {
        gateway.request("GET", "/").tenant("other").header("x-pre", commands).send().text()
    };
    add_other();
    as_other("instance-calls ; cache-set k theirs ; set k theirs");
    assert_eq!(run_commands(&gateway, look).text(), "1 | none | none");
    assert_eq!(as_other(look), "2 | theirs | theirs");

    gateway.admin("DELETE", "/_/proxy/tenants/other", Value::Null).is(204, "");
    add_other();
    assert_eq!(as_other(look), "1 | none | none", "a new tenant of the same name inherits nothing");
}

#[test]
#[ignore = "needs the components that scripts/test builds"]
fn failing_open_undoes_the_filters_edits() {
    let backend = Backend::saying("fine");
    let gateway = hosting(&backend, json!({ "onFailure": "open", "grants": ["body", "rewrite"] }));
    let request = gateway
        .request("POST", "/a?b")
        .tenant("lib")
        .body("sent")
        .header("x-post", "status 500 ; set-response-body x ; panic now");
    request
        .header(
            "x-pre",
            "set-header x-half done ; set-path /c ; set-query d ; set-body other ; spin",
        )
        .send()
        .is(200, "fine");
    let seen = backend.only();
    assert_eq!((&*seen.target, seen.header("x-half"), &*seen.text()), ("/a?b", None, "sent"));
    gateway.put_filter("lib", "oribi-auth", json!({ "onFailure": "open" })).is(400, "onFailure");
}

#[test]
#[ignore = "needs the components that scripts/test builds"]
fn edits_reach_the_backend_and_the_client_with_true_framing() {
    let backend = Backend::saying("fine");
    let gateway =
        hosting(&backend, json!({ "grants": ["body", "rewrite"], "limits": { "bodyMb": 1 } }));
    gateway.add_module(
        "lib",
        module("other-1.0.0", json!([handler("POST", "/elsewhere")])),
        &Backend::saying("rerouted"),
    );
    let request = gateway
        .request("POST", "/a")
        .tenant("lib")
        .body("sent")
        .header("x-pre", "set-path /elsewhere ; set-query q ; set-body longer");
    let response = request
        .header("x-post", "status 201 ; set-response-body replaced")
        .send()
        .is(201, "replaced");
    let seen = backend.only();
    assert_eq!(
        (&*seen.target, seen.header("content-length"), response.header("content-length")),
        ("/elsewhere?q", Some("6"), Some("8"))
    );

    // A body too large for the filter still reaches the backend whole.
    let mut connection = gateway.connect();
    connection.write(
        gateway
            .request("POST", "/a")
            .tenant("lib")
            .header("x-pre", "body-length")
            .header("transfer-encoding", "chunked")
            .bytes(),
    );
    connection
        .write(format!("100000\r\n{}\r\n", "a".repeat(1 << 20)).repeat(3))
        .write("0\r\n\r\n")
        .response()
        .is(200, "");
    let seen = backend.only();
    assert_eq!(
        (seen.body.len(), seen.header("x-result").unwrap().contains("(bodyMb)")),
        (3 << 20, true)
    );
}

/// A component whose start function runs `body`, and can call `cache.remove`.
fn starting_with(body: &str) -> Vec<u8> {
    wat::parse_str(format!(
        r#"(component
            (import "oribi:filter/cache@1.0.0" (instance $cache (export "remove" (func (param "key" string)))))
            (core module $memory (memory (export "memory") 1000))
            (core instance $memory (instantiate $memory))
            (core func $remove (canon lower (func $cache "remove") (memory (core memory $memory "memory"))))
            (core module $main
                (import "host" "memory" (memory 1))
                (import "host" "remove" (func $remove (param i32 i32)))
                (func $start {body})
                (start $start))
            (core instance (instantiate $main
                (with "host" (instance (export "memory" (memory $memory "memory")) (export "remove" (func $remove)))))))"#
    ))
    .unwrap()
}

#[test]
fn code_with_no_loop_or_call_in_it_is_held_to_the_cpu_limit_too() {
    let gateway = Gateway::start();
    let host_calls = "(call $remove (i32.const 0) (i32.const 30000000))".repeat(2000);
    let bulk_memory = "(memory.fill (i32.const 0) (i32.const 1) (i32.const 60000000))".repeat(5000);
    for body in [host_calls, bulk_memory, "(loop br 0)".into()] {
        gateway
            .request("POST", "/_/filters")
            .body(starting_with(&body))
            .send()
            .is(400, "ms of CPU");
    }
}
