//! What a filter's author has: the capabilities, the ways to test, the commands and the registries.

mod cases;
mod commands;
mod conformance;
mod examples;
mod rate_limit;
mod registries;
mod signatures;
mod split;
mod streams;
mod ticks;

use std::{fs, path::Path};

use crate::support::{
    commands::{CommandOutput, command, finish, run},
    *,
};

/// A gateway whose tenant `default` has one service, and this filter with all the grants it needs.
fn proxy_with(backend: &Backend, product: &str, config: Value) -> Gateway {
    let gateway = Gateway::with(&["--proxy", &backend.url()]);
    if !product.starts_with("oribi-") {
        gateway.upload(product);
    }
    gateway.enable_filter("default", product, json!({ "config": config, "approveGrants": true }));
    gateway
}

fn usage(gateway: &Gateway, product: &str) -> Value {
    gateway.read(&format!("/_/proxy/tenants/default/filters/{product}"))["usage"].take()
}

/// What explain says that the first filter decides.
fn explained(gateway: &Gateway, headers: Value) -> Value {
    let question = json!({ "path": "/", "headers": headers });
    gateway.admin("POST", "/_/explain", question).is(200, "").json()["filters"][0]["decision"]
        .take()
}

/// Runs `oribi filter test` with cases in TOML.
fn test_cases(component: &Path, cases: &str, flags: &[&str]) -> CommandOutput {
    let file = tempfile::Builder::new().suffix(".toml").tempfile().unwrap();
    fs::write(&file, cases).unwrap();
    finish(oribi().args(["filter", "test"]).args([component, file.path()]).args(flags))
}
