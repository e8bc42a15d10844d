//! Which web origins may call a service, and which a module.

use super::*;

const APP: &str = "https://app.example";
const OTHER: &str = "https://other.example";

fn preflight(gateway: &Gateway, path: &str, origin: &str) -> Message {
    let request = gateway.request("OPTIONS", path).header("origin", origin);
    let request = request.header("access-control-request-headers", "x-own");
    request.header("access-control-request-method", "PUT").send()
}

fn cors_headers(response: &Message) -> Vec<String> {
    let lines = response.headers.iter().filter_map(|(name, value)| {
        Some(format!("{}: {value}", name.strip_prefix("access-control-")?))
    });
    let mut lines = Vec::from_iter(lines);
    lines.sort();
    lines
}

#[test]
fn without_the_setting_cors_is_left_to_the_service() {
    let wiki = Backend::new(|request| match request.path() {
        "/own" => respond(200, &[("access-control-allow-origin", APP)], ""),
        _ => respond(200, &[], "wiki"),
    });
    let gateway =
        in_front_of(&wiki, json!({ "routes": [{ "path": "/own" }, { "path": "/a" }] }), &[]);
    for response in [
        gateway.get_without_tenant("/a").header("origin", OTHER).send().is(200, "wiki"),
        gateway
            .get_without_tenant("/none")
            .header("origin", OTHER)
            .send()
            .is(404, "No route takes this path"),
        preflight(&gateway, "/a", OTHER).is(200, "wiki"),
    ] {
        assert_eq!(cors_headers(&response), [""; 0]);
    }
    assert_eq!(cors_headers(&preflight(&gateway, "/own", APP)), [format!("allow-origin: {APP}")]);
    assert_eq!(wiki.take_lines(), ["GET /a", "OPTIONS /a", "OPTIONS /own"]);

    // The preflight of such a request named no tenant, and so got Okapi's answer.
    assert_problem(gateway.get("/a").header("origin", OTHER).send(), 403, "may not call");
    gateway.get("/a").header("origin", &gateway.url()).send().is(200, "wiki");
}

#[test]
fn with_the_setting_the_gateway_answers_for_the_listed_origins() {
    let wiki = Backend::new(|_| respond(200, &[("access-control-allow-origin", "*")], "wiki"));
    let cors = json!({ "origins": [APP], "credentials": true, "exposeHeaders": ["x-count"] });
    let routes =
        json!([{ "path": "/a" }, { "path": "/closed", "methods": ["PUT"], "permissions": ["p"] }]);
    let gateway = in_front_of(&wiki, json!({ "cors": cors, "routes": routes }), &[]);
    let allowed =
        ["allow-credentials: true", &format!("allow-origin: {APP}"), "expose-headers: x-count"];

    let answer = cors_headers(&preflight(&gateway, "/closed", APP).is(204, ""));
    let asked = ["allow-headers: x-own", "allow-methods: PUT", "max-age: 600"];
    assert!(
        allowed.iter().chain(&asked).all(|line| answer.iter().any(|it| it == line)),
        "{answer:?}"
    );
    assert_eq!(
        cors_headers(&assert_problem(preflight(&gateway, "/a", OTHER), 403, "may not call")),
        [""; 0]
    );
    assert!(wiki.take().is_empty());

    let from =
        |origin| gateway.get_without_tenant("/a").header("origin", origin).send().is(200, "wiki");
    assert_eq!(
        (cors_headers(&from(APP)), from(APP).header("vary")),
        (allowed.map(Into::into).into(), Some("origin"))
    );
    assert_eq!(cors_headers(&from(OTHER)), [""; 0]);
    // A page must be able to read why it was refused.
    let refusal = gateway
        .request("PUT", "/closed")
        .header("origin", APP)
        .send()
        .is(401, "signed-in caller with the permission: p");
    assert_eq!(cors_headers(&refusal), allowed);

    let cors =
        json!({ "origins": ["*"], "methods": ["GET"], "headers": ["x-a", "x-b"], "maxAge": 5 });
    gateway.put_service("wiki", json!({ "urls": [wiki.url()], "cors": cors })).is(200, "");
    assert_eq!(
        cors_headers(&preflight(&gateway, "/a", OTHER)),
        ["allow-headers: x-a, x-b", "allow-methods: GET", "allow-origin: *", "max-age: 5"]
    );
}

#[test]
fn modules_admit_every_origin_unless_some_are_listed() {
    let notes = Backend::saying("notes");
    let mut gateway = in_front_of(&Backend::saying("wiki"), json!({}), &[]);
    gateway.add_module("lib", module("notes-1.0.0", json!([handler("*", "/notes")])), &notes);
    let admits = |gateway: &Gateway, origin| {
        let answers = [
            preflight(gateway, "/notes", origin),
            gateway.get("/notes").header("origin", origin).send(),
        ];
        answers.map(|answer| answer.header("access-control-allow-origin") == Some(origin))
    };
    assert_eq!(admits(&gateway, OTHER), [true; 2]);
    gateway.restart_with(&[
        "--default-tenant=lib",
        &format!("--cors-origins={APP},http://localhost:3000"),
    ]);
    assert_eq!([admits(&gateway, APP), admits(&gateway, OTHER)], [[true; 2], [false; 2]]);
}
