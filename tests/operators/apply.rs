//! `oribi apply`, which makes a gateway match a file.

use std::fs;

use super::{CommandOutput, command, finish, notes_descriptor, run};
use crate::support::*;

fn apply(gateway: &Gateway, file: &str, flags: &str) -> CommandOutput {
    fs::write(gateway.path("site/gateway.toml"), file).unwrap();
    finish(
        command(gateway, format!("apply site/gateway.toml {flags}").trim())
            .env("PROBE_SECRET", "hush-hush"),
    )
}

/// With the descriptors of `notes`, and of `reader`, which requires it.
fn gateway_with_files() -> Gateway {
    let gateway = Gateway::start();
    let reader = json!({ "id": "reader-1.0.0", "requires": [{ "id": "notes", "version": "1.0" }] });
    fs::create_dir(gateway.path("site")).unwrap();
    fs::write(gateway.path("site/reader.json"), reader.to_string()).unwrap();
    fs::write(gateway.path("site/notes.json"), notes_descriptor("1.0.0").to_string()).unwrap();
    gateway
}

#[test]
fn it_shows_makes_repeats_and_prunes() {
    let (gateway, notes) = (gateway_with_files(), Backend::saying("a note"));
    let core = format!(
        "descriptors = ['reader.json', 'notes.json']
        instances.'notes-1.0.0' = ['{}']
        tenants.lib = {{ name = 'Library', modules = ['reader'], limits.rate = 500, filters.oribi-log.config.query = true }}",
        notes.url()
    );
    let whole = format!(
        "{core}
        tenants.branch.modules = ['notes-1.0.0']
        consortia.union = {{ central = 'lib', members = ['branch'], edges = [{{ from = 'branch', to = 'lib', paths = ['/x*'] }}] }}"
    );
    let preview = apply(&gateway, &whole, "--dry-run").is(0, "Changes to make: 10.");
    assert_eq!(field(&gateway.read("/_/proxy/tenants"), "id"), ["supertenant"]);
    assert_eq!(apply(&gateway, &whole, "").is(0, ""), preview.replace("to make", "made"));
    gateway.get("/notes/1?q").send().is(200, "a note");
    assert_eq!(gateway.access_line("/notes/1")["query"], "q");
    assert_eq!(apply(&gateway, &whole, "--prune").is(0, ""), "Nothing to change.\n");

    gateway.enable_filter("lib", "oribi-log", json!({ "config": {}, "level": "70" }));
    gateway.install("lib", "", &["oribi-auth"]).is(200, "");
    gateway.add_instance("notes-1.0.0", &Backend::saying("spare").url());
    let report = apply(&gateway, &core, "--json").json();
    assert!(
        report["changes"][0]["subject"].as_str().unwrap().ends_with("(config, level)"),
        "{report}"
    );
    assert_eq!(report["kept"].as_array().unwrap().len(), 4, "{report}");
    gateway.read("/_/consortia/union");
    apply(&gateway, &core, "--prune").is(1, "leave tenant lib with no auth filter");
    gateway.read("/_/consortia/union");
    run(&gateway, "install lib --disable oribi-auth").is(0, "");
    gateway.register(module("spare-1.0.0", json!([])), &notes);
    gateway.install("lib", "", &["spare"]).is(200, "");
    apply(&gateway, &core, "--prune").is(0, "? tenant branch\nChanges made: 4.");
    apply(&gateway, &core, "--prune --delete-tenants").is(0, "- tenant branch\nChanges made: 1.");
    assert_eq!(apply(&gateway, &core, "").is(0, ""), "Nothing to change.\n");
    assert_eq!(field(&gateway.read("/_/proxy/tenants"), "id"), ["lib", "supertenant"]);
    gateway.get("/notes/1").send().is(200, "a note");
}

#[test]
fn a_grant_that_the_file_lacks_is_taken_from_a_bundled_filter() {
    let (gateway, file) = (gateway_with_files(), "tenants.lib.filters.oribi-log = {}");
    apply(&gateway, file, "").is(0, "");
    gateway.enable_filter("lib", "oribi-log", json!({ "grants": ["sign"] }));
    apply(&gateway, file, "").is(0, "(grants)");
    assert_eq!(
        gateway.read("/_/proxy/tenants/lib/filters/oribi-log")["grants"],
        json!(["access-log"])
    );
}

#[test]
fn auth_and_what_it_requires_come_before_other_modules() {
    let (gateway, backend) = (gateway_with_files(), Backend::saying(""));
    gateway.register(notes_descriptor("1.0.0"), &backend);
    gateway.register(module("app-1.0.0", json!([])), &backend);
    let auth = json!({
        "id": "guard-1.0.0",
        "requires": [{ "id": "notes", "version": "1.0" }],
        "filters": [{ "methods": ["*"], "pathPattern": "/*", "phase": "auth", "type": "headers" }],
    });
    gateway.register(auth, &backend);
    let file = "tenants.a.modules = ['app', 'notes', 'guard']
        tenants.b = { modules = ['app', 'notes'], filters.guard = {} }";
    assert_shown_in_order(
        "+ a: modules guard-1.0.0, notes-1.0.0\n+ a: modules app-1.0.0\n+ tenant b\n+ b: modules notes-1.0.0\n+ b: filter guard-1.0.0\n+ b: modules app-1.0.0",
        &apply(&gateway, file, "").is(0, ""),
    );
}

#[test]
fn a_guard_is_never_pruned() {
    let gateway = gateway_with_files();
    apply(&gateway, "tenants.lib.filters.oribi-iiif = {}", "").is(0, "");
    apply(&gateway, "tenants.lib = {}", "--prune").is(1, "guards in tenant lib");
    assert_eq!(gateway.enabled("lib").len(), 1);
}

#[test]
fn a_module_replaces_a_competing_one_only_with_prune() {
    let (gateway, backend) = (gateway_with_files(), Backend::saying(""));
    gateway.register(notes_descriptor("1.0.0"), &backend);
    gateway.register(with(notes_descriptor("1.0.0"), json!({ "id": "memos-1.0.0" })), &backend);
    apply(&gateway, "tenants.lib.modules = ['notes']", "").is(0, "");
    let file = "tenants.lib.modules = ['memos']";
    apply(&gateway, file, "").is(1, "would disable notes-1.0.0. Pass --prune");
    assert_eq!(gateway.enabled("lib"), ["notes-1.0.0"]);
    apply(&gateway, file, "--prune").is(0, "");
    assert_eq!(gateway.enabled("lib"), ["memos-1.0.0"]);
}

#[test]
fn a_fault_in_the_file_changes_nothing() {
    let gateway = gateway_with_files();
    gateway.register(module("notes-1.0.0", json!([])), &Backend::saying(""));
    for (line, code, cause) in [
        ("tenants.b.module = []", 1, "did you mean `modules`"),
        ("tenants.b.modules = ['loans']", 2, "loans is neither registered nor in the file"),
        ("instances.'loans-1.0.0' = []", 2, "loans-1.0.0 is neither"),
        ("tenants.supertenant.filters.oribi-auth = {}", 1, "you have no token"),
        ("descriptors = ['absent.json']", 1, "absent.json"),
        ("descriptors = ['notes.json']", 1, "registered with other contents"),
        ("tenants.b.filters.oribi-log.config.query = '${UNSET}'", 1, "\"UNSET\" is not set"),
    ] {
        apply(&gateway, &format!("tenants.a = {{}}\n{line}"), "").is(code, cause);
    }
    apply(&gateway, "", "--prune").is(1, "it declares nothing");
    assert_eq!(field(&gateway.read("/_/proxy/tenants"), "id"), ["supertenant"]);
}

#[test]
#[ignore = "needs the components that scripts/test builds"]
fn secrets_come_from_variables_and_are_never_printed() {
    let (gateway, backend) = (gateway_with_files(), Backend::saying("fine"));
    fs::copy(component("probe"), gateway.path("site/probe.wasm")).unwrap();
    let file = "components = ['probe.wasm']
        tenants.lib.filters.probe.config = { secret = '${PROBE_SECRET}', pre = 'set-header x-secret $SECRET' }";
    let first = apply(&gateway, file, "").is(0, "+ filter probe-1.0.0");
    let second = apply(&gateway, file, "").is(0, "(secrets)\nNothing to change.");
    assert!(!(first + &second).contains("hush"));
    gateway.add_module("lib", module("app-1.0.0", json!([handler("*", "/*")])), &backend);
    gateway.get("/").send().is(200, "");
    assert_eq!(backend.only().header("x-secret"), Some("hush-hush"));
}
