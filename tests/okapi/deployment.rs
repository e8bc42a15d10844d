//! Launching modules as processes, and as containers through a stand-in for the Docker engine.

use std::{net::TcpListener, sync::Mutex};

use crate::support::*;

/// Ports below the ephemeral range, so that no other test's socket takes them meanwhile.
fn deploying(first_port: u16, more: &[&str]) -> Gateway {
    Gateway::with(
        &[
            &[
                "--allow-deploy",
                "--host=127.0.0.1",
                &format!("--port-start={first_port}"),
                "--deploy-wait-iterations=20",
            ],
            more,
        ]
        .concat(),
    )
}

/// The launched module is a second gateway: it is at hand, and answers HTTP.
fn second_gateway() -> String {
    format!("{} serve --listen=127.0.0.1:%p --data=data%p", env!("CARGO_BIN_EXE_oribi"))
}

fn is_listening(url: &Value) -> bool {
    std::net::TcpStream::connect(url.as_str().unwrap().trim_start_matches("http://")).is_ok()
}

#[test]
fn launching_needs_a_flag() {
    let gateway = Gateway::start();
    let deployment = json!({
        "srvcId": "a-1",
        "nodeId": "localhost",
        "descriptor": { "cmdlineStart": "touch ran%p" },
    });
    for path in ["/_/deployment/modules", "/_/discovery/modules"] {
        gateway.admin("POST", path, deployment.clone()).is(403, "--allow-deploy");
    }
}

#[test]
fn a_process_gets_its_environment_and_ends_with_its_record() {
    let gateway = deploying(19_100, &[]);
    let launch = |descriptor| {
        gateway.admin(
            "POST",
            "/_/deployment/modules",
            json!({ "srvcId": "a-1", "instId": "one", "descriptor": descriptor }),
        )
    };
    launch(Value::Null).is(400, "No LaunchDescriptor");
    launch(json!({ "exec": "true" })).is(400, "No %p in the exec line");
    launch(json!({ "exec": "echo\0 %p" })).is(400, "nul byte");
    launch(json!({ "cmdlineStart": "exit 3 # %p password=hunter2" }))
        .is(400, "returned with exit code 3");

    gateway
        .admin("POST", "/_/env", json!({ "name": "DB_PASSWORD", "value": "hunter2 %p 100%" }))
        .is(201, "");
    let env =
        json!([{ "name": "DB_PASSWORD", "value": "overridden" }, { "name": "OWN", "value": "1" }]);
    let descriptor =
        json!({ "cmdlineStart": format!("env > seen; {}", second_gateway()), "env": env });
    let record = launch(descriptor.clone()).is(201, "").json();
    launch(descriptor).is(400, "already deployed: one");
    let seen = std::fs::read_to_string(gateway.path("seen")).unwrap();
    assert!(
        seen.contains("DB_PASSWORD=hunter2 %p 100%\n")
            && seen.contains("OWN=1\n")
            && !seen.contains(SIGNING_KEY)
    );
    assert!(is_listening(&record["url"]) && !gateway.stderr().contains("hunter2"));
    assert_eq!(gateway.read("/_/discovery/modules"), json!([record]));

    gateway.admin("DELETE", "/_/deployment/modules/one", Value::Null).is(204, "");
    eventually(|| (!is_listening(&record["url"])).then_some(()));
    gateway.admin("GET", "/_/deployment/modules/one", Value::Null).is(404, "not found: one");
}

#[test]
fn an_install_deploys_and_undeploys_and_a_restart_launches_again() {
    let flags = ["--allow-deploy", "--host=127.0.0.1", "--port-start=19120"];
    let mut gateway = Gateway::with(&flags);
    gateway.add_tenant("lib");
    for id in ["a-1", "a-2"] {
        let descriptor = with(
            module(id, json!([handler("GET", "/a")])),
            json!({ "launchDescriptor": { "exec": second_gateway() } }),
        );
        gateway.admin("POST", "/_/proxy/modules", descriptor).is(201, "");
        gateway.install("lib", "deploy=true", &[id]).is(200, "");
        assert_eq!(field(&gateway.read("/_/deployment/modules"), "srvcId"), [id]);
    }
    let url = gateway.read("/_/discovery/modules/a-2")[0]["url"].clone();
    gateway.stop();
    assert!(!is_listening(&url));
    gateway.restart_with(&flags);
    // The answer is the launched gateway's, which knows no such tenant.
    eventually(|| (gateway.get("/a").send().text() == "No such Tenant lib").then_some(()));
}

/// Follows the Engine API's specification for the calls that a launch makes.
fn docker_engine() -> Backend {
    let published = Mutex::new(0);
    Backend::new(move |request| {
        let path = request
            .path()
            .trim_start_matches(|c: char| matches!(c, '/' | '.') || c.is_ascii_digit());
        let path = path
            .strip_prefix("v1.")
            .and_then(|rest| rest.split_once('/'))
            .map_or(path, |(_, rest)| rest);
        match (&*request.method, path) {
            ("GET", "version") => respond(200, &[], json!({ "ApiVersion": "1.44" })),
            ("POST", "images/create") => {
                respond(200, &[], "{\"status\":\"Pulling\"}\r\n{\"status\":\"Done\"}\r\n")
            }
            ("GET", "images/mirror.example/folio/a:1/json") => {
                respond(200, &[], json!({ "Config": { "ExposedPorts": { "8081/tcp": {} } } }))
            }
            ("POST", "containers/create") => {
                *published.lock().unwrap() =
                    request.json()["HostConfig"]["PortBindings"]["8081/tcp"][0]["HostPort"]
                        .as_str()
                        .unwrap()
                        .parse()
                        .unwrap();
                respond(201, &[], json!({ "Id": "c0ffee", "Warnings": [] }))
            }
            ("POST", "containers/c0ffee/start") => {
                let listener =
                    TcpListener::bind(("127.0.0.1", *published.lock().unwrap())).unwrap();
                std::thread::spawn(move || {
                    let mut probe = Connection::new(listener.accept().unwrap().0);
                    probe.head();
                    probe.write(respond(404, &[], ""));
                });
                respond(204, &[], "")
            }
            ("POST", "containers/c0ffee/stop") | ("DELETE", "containers/c0ffee") => {
                respond(204, &[], "")
            }
            _ => respond(404, &[], json!({ "message": "No such image" })),
        }
    })
}

#[test]
fn a_container_is_pulled_created_started_and_removed() {
    let engine = docker_engine();
    let registries = r#"--docker-registries=[{"registry": "mirror.example", "username": "u", "password": "hunter2"}]"#;
    let gateway =
        deploying(19_140, &[&format!("--docker-url=tcp://{}", engine.address), registries]);
    let launch = |descriptor| {
        gateway.admin(
            "POST",
            "/_/discovery/modules",
            json!({ "srvcId": "a-1", "nodeId": "127.0.0.1", "descriptor": descriptor }),
        )
    };
    launch(json!({ "dockerImage": "folio/none", "dockerPull": false })).is(400, "No such image");
    launch(json!({ "dockerImage": "a/../../containers" })).is(400, "not an image name");
    assert!(engine.take().iter().all(|call| call.method == "GET"));

    let arguments = json!({
        "HostConfig": { "Memory": 1024, "PortBindings": { "8081/tcp": [{ "HostPort": "%p" }] } },
        "Labels": { "at": "%c 100%%" },
    });
    let descriptor = json!({
        "dockerImage": "folio/a:1",
        "dockerCMD": ["run"],
        "env": [{ "name": "A", "value": "%p" }],
        "dockerArgs": arguments,
    });
    let created = launch(descriptor).is(201, "http://127.0.0.1:19140");
    let [_, pull, _, create, _] = &engine.take()[..] else {
        panic!("not version, pull, inspect, create and start")
    };
    assert!(
        pull.target.contains("fromImage=mirror.example%2Ffolio%2Fa%3A1")
            && pull.header("x-registry-auth").is_some_and(|auth| !auth.is_empty())
    );
    let expected = json!({
        "Image": "mirror.example/folio/a:1", "Env": ["A=%p"], "Cmd": ["run"], "StopSignal": "SIGTERM", "Labels": { "at": "127.0.0.1 100%" },
        "HostConfig": { "Memory": 1024, "PortBindings": { "8081/tcp": [{ "HostPort": "19140" }] } },
    });
    assert_eq!(create.json(), expected);

    gateway.admin("DELETE", created.header("location").unwrap(), Value::Null).is(204, "");
    let lines = engine.take_lines();
    assert!(
        lines[0].contains("/c0ffee/stop")
            && lines[1].starts_with("DELETE")
            && lines[1].contains("force=true"),
        "{lines:?}"
    );
}
