//! The admin API's OpenAPI document.

use std::{collections::BTreeSet, process::Command};

use super::{finish, library};
use crate::support::*;

#[test]
fn every_admin_route_is_described() {
    let gateway = Gateway::start();
    let okapi = &gateway.read("/_/proxy/tenants/supertenant/modules?full=true")[0];
    let handlers = okapi["provides"]
        .as_array()
        .unwrap()
        .iter()
        .flat_map(|interface| interface["handlers"].as_array())
        .flatten();
    let routed: BTreeSet<_> = handlers
        .map(|route| {
            (
                route["pathPattern"].as_str().or(route["path"].as_str()).unwrap(),
                route["methods"][0].as_str().unwrap().to_lowercase(),
            )
        })
        .collect();
    let document = gateway.read("/_/openapi.json");
    let paths = document["paths"].as_object().unwrap().iter();
    let described = paths.flat_map(|(path, methods)| {
        methods.as_object().unwrap().keys().map(move |method| (path.as_str(), method.clone()))
    });
    assert!(routed.len() > 70);
    assert_eq!(routed, described.collect());
}

#[test]
#[ignore = "needs schemathesis, which scripts/test installs"]
fn schemathesis_finds_no_server_error_and_no_undocumented_answer() {
    let notes = Backend::saying("a note");
    let gateway = library(&notes, &[]);
    let known = "[parameters]\ntenantId = 'lib'\nproduct = 'oribi-log'\nmoduleId = 'notes-1.0.0'\nserviceId = 'notes-1.0.0'";
    // With names that exist, the fuzzer gets past the 404s, as long as it deletes nothing.
    for (config, excluded) in [(known, Some("--exclude-method=DELETE")), ("", None)] {
        std::fs::write(gateway.path("schemathesis.toml"), config).unwrap();
        let mut command = Command::new("schemathesis");
        command
            .args(["run", &format!("{}/_/openapi.json", gateway.url())])
            .args(["--checks=not_a_server_error,status_code_conformance,content_type_conformance,response_schema_conformance"])
            .args(["--phases=coverage,fuzzing", "--max-examples=15", "--generation-deterministic", "--suppress-health-check=all"])
            .args(excluded)
            .env("SCHEMATHESIS_HOOKS", repository().join("tests/clients/schemathesis_hooks.py"))
            .env("PYTHONDONTWRITEBYTECODE", "1")
            .env("BACKEND", notes.url());
        finish(command.current_dir(gateway.path(""))).is(0, "generated");
    }
}
