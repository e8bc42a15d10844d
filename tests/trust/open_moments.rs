//! No route is left unprotected by an install that stops half way, or by a node that lags behind.

use std::{
    fs,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
};

use crate::support::{commands::run, *};

/// With `notes`, `bad`, whose `_tenant` calls go to `answer`, and the auth filter `gate`, which
/// requires both of those.
fn library(answer: impl Fn() -> Vec<u8> + Send + Sync + 'static) -> Gateway {
    let backend = Backend::new(move |request| match request.header("x-okapi-filter") {
        Some("auth /*") => respond(401, &[], "closed"),
        None if request.text().contains("bad-1") => answer(),
        _ => respond(200, &[], "a note"),
    });
    let gateway = Gateway::start();
    gateway.add_tenant("lib");
    let notes = module("notes-1", json!([guarded_by("GET", "/notes", "notes.get")]));
    let bad = requiring(module("bad-1", json!([handler("GET", "/bad")])), "notes");
    for descriptor in [notes, bad, requiring(http_filter("gate-1", "auth"), "bad")] {
        gateway.register(with_tenant_calls(descriptor), &backend);
    }
    gateway
}

fn failing() -> Vec<u8> {
    respond(500, &[], "disk full")
}

#[test]
fn auth_comes_first_in_a_plan_that_names_it_last() {
    let gateway = library(failing);
    gateway.install("lib", "", &["notes", "bad", "oribi-auth"]).is(400, "disk full");
    gateway.get("/notes").send().is(400, "Token missing");
}

#[test]
fn what_auth_requires_is_withheld_until_auth_is_there_or_it_is_asked_for_alone() {
    let gateway = library(failing);
    gateway.install("lib", "", &["gate"]).is(400, "disk full");
    gateway.get("/notes").send().is(503, "notes-1 is not served until gate is enabled");
    gateway.install("lib", "", &["oribi-log"]).is(200, "");
    gateway.admin("POST", "/_/proxy/tenants/lib/upgrade", Value::Null).is(200, "");
    gateway.get("/notes").send().is(503, "until gate is enabled");
    // A tenant that is open on purpose stays possible.
    gateway.install("lib", "", &["notes"]).is(200, "uptodate");
    gateway.get("/notes").send().is(200, "a note");

    let other = library(failing);
    other.install("lib", "", &["gate"]).is(400, "disk full");
    other.enable_filter("lib", "oribi-auth", json!({}));
    other.get("/notes").token(&token_holding("lib", &["notes.get"])).send().is(200, "a note");
}

#[test]
fn a_slow_job_and_a_crash_in_it_leave_the_tenant_closed() {
    for (auth, during, after) in [
        ("oribi-auth", (400, "Token missing"), (400, "Token missing")),
        ("gate", (503, "not served until gate is enabled"), (401, "closed")),
    ] {
        let hangs = Arc::new(AtomicBool::new(true));
        let flag = hangs.clone();
        let mut gateway =
            library(move || eventually(|| (!flag.load(SeqCst)).then(|| respond(200, &[], ""))));
        gateway.install("lib", "async=true", &["notes", "bad", auth]).is(201, "");
        eventually(|| gateway.enabled("lib").contains(&"notes-1".into()).then_some(()));
        gateway.get("/notes").send().is(during.0, during.1);
        gateway.crash_and_restart();
        gateway.get("/notes").send().is(during.0, during.1);

        hangs.store(false, SeqCst);
        gateway.install("lib", "", &["notes", "bad", auth]).is(200, "");
        gateway.get("/notes").send().is(after.0, after.1);
    }
}

#[test]
fn what_is_to_go_with_auth_is_not_left_open_when_it_fails_to_go() {
    let gateway = library(failing);
    gateway.install("lib", "invoke=false", &["gate"]).is(200, "");
    gateway.install("lib", "", &["-gate", "-bad"]).is(400, "disk full");
    gateway.get("/bad").send().is(503, "until gate is enabled");
    gateway.get("/notes").send().is(200, "a note");
}

#[test]
fn apply_withholds_what_a_filter_requires_until_that_filter_is_there() {
    let gateway = library(failing);
    let file = "tenants.lib = { modules = ['notes', 'bad'], filters.gate = {} }";
    fs::write(gateway.path("gateway.toml"), file).unwrap();
    run(&gateway, "apply gateway.toml").is(1, "disk full");
    gateway.get("/notes").send().is(503, "until gate is enabled");
}

#[test]
fn a_guard_does_not_go_with_a_module_that_it_requires() {
    let gateway = library(failing);
    gateway.register(requiring(http_filter("veto-1", "pre"), "notes"), &Backend::saying(""));
    gateway.install("lib", "", &["notes"]).is(200, "");
    gateway.enable_filter("lib", "veto", json!({ "onFailure": "closed" }));
    gateway.install("lib", "", &["-notes"]).is(400, "open what veto-1 guards in tenant lib");
    gateway.install("lib", "", &["-notes", "-veto"]).is(200, "");
}

/// The first node reads a filter's code from its cache. The other finds a named pipe in place of
/// that file, and so takes until this is dropped, as it would with a large filter.
struct SlowCompile(std::path::PathBuf);

impl SlowCompile {
    fn of(filter: &str, first: &Gateway, other: &mut Gateway) -> Self {
        let (warm, link) = (Gateway::start(), other.path("data/compiled"));
        warm.upload(filter);
        let digest = oribi_sandbox::digest(&fs::read(component(filter)).unwrap()).replace(':', "-");
        other.crash_and(|_| {
            fs::remove_file(&link).unwrap();
            fs::create_dir(&link).unwrap();
            for entry in fs::read_dir(first.path("data/compiled")).unwrap().flatten() {
                let own = link.join(entry.file_name());
                if entry.file_name().to_string_lossy().starts_with(&digest) {
                    assert!(
                        std::process::Command::new("mkfifo").arg(own).status().unwrap().success()
                    );
                } else {
                    std::os::unix::fs::symlink(entry.path(), own).unwrap();
                }
            }
        });
        Self(link)
    }
}

impl Drop for SlowCompile {
    fn drop(&mut self) {
        for entry in fs::read_dir(&self.0).unwrap().flatten() {
            if std::os::unix::fs::FileTypeExt::is_fifo(&entry.file_type().unwrap()) {
                // Opening it for writing and closing it again gives its reader an empty file.
                let _writer = fs::OpenOptions::new().read(true).write(true).open(entry.path());
                fs::remove_file(entry.path()).unwrap();
            }
        }
    }
}

#[test]
#[ignore = "needs PostgreSQL, and the components that scripts/test builds"]
fn a_node_that_is_compiling_takes_in_other_changes_and_skips_no_filter() {
    let (postgres, backend) = (Postgres::start(), Backend::saying("a note"));
    let [one, mut two] = [postgres.node(), postgres.node()];
    one.upload("probe");
    one.register(module("notes-1", json!([guarded_by("GET", "/notes", "notes.get")])), &backend);
    for tenant in ["lib", "upgrading", "new"] {
        one.add_tenant(tenant);
        one.install(tenant, "", &["notes"]).is(200, "");
    }
    one.enable_filter("upgrading", "probe", json!({}));
    let slow = SlowCompile::of("probe-2", &one, &mut two);

    one.upload("probe-2");
    for tenant in ["upgrading", "new"] {
        one.enable_filter(tenant, "probe", json!({ "version": "2.0.0" }));
    }
    one.enable_filter("lib", "oribi-auth", json!({}));
    let notes =
        |tenant| two.request("GET", "/notes").tenant(tenant).header("x-pre", "version").send();
    eventually(|| notes("lib").matches(400, "Token missing").then_some(()));
    notes("new").is(503, "still compiling");
    backend.take();
    notes("upgrading").is(200, "");
    assert_eq!(backend.only().header("x-result"), Some("1.0.0"));

    drop(slow);
    two.enable_filter("new", "probe", json!({}));
    for tenant in ["upgrading", "new"] {
        notes(tenant).is(200, "");
        assert_eq!(backend.only().header("x-result"), Some("2.0.0"));
    }
}

/// With `notes`, and two versions of the HTTP filter `guard`. The first covers only `/old`.
fn with_a_guard(upgrade_fails: Arc<AtomicBool>) -> Gateway {
    let backend = Backend::new(move |request| match request.header("x-okapi-filter") {
        Some(_) => respond(403, &[], "guarded"),
        None if request.text().contains("guard-2") && upgrade_fails.load(SeqCst) => failing(),
        None => respond(200, &[], "a note"),
    });
    let gateway = Gateway::start();
    gateway.add_tenant("lib");
    let mut narrow = http_filter("guard-1", "pre");
    narrow["filters"][0]["pathPattern"] = "/old".into();
    let notes = module("notes-1", json!([handler("GET", "/notes")]));
    for descriptor in [notes, narrow, http_filter("guard-2", "pre"), http_filter("guard-3", "pre")]
    {
        gateway.register(with_tenant_calls(descriptor), &backend);
    }
    gateway
}

#[test]
fn a_new_module_waits_for_the_version_of_a_guard_that_comes_with_it() {
    for later in ["guard-2", "guard-3"] {
        let fails = Arc::new(AtomicBool::new(true));
        let gateway = with_a_guard(fails.clone());
        gateway.enable_filter("lib", "guard", json!({ "version": "1", "onFailure": "closed" }));
        gateway.install("lib", "", &["notes", "guard-2"]).is(400, "disk full");
        gateway.get("/notes").send().is(404, "No suitable module");
        gateway.install("lib", "ignoreErrors=true", &["notes", "guard-2"]).is(200, "");
        gateway.install("lib", "", &["oribi-log"]).is(200, "");
        gateway.get("/notes").send().is(503, "until guard-2 is enabled");
        fails.store(false, SeqCst);
        gateway.install("lib", "", &[later]).is(200, "");
        gateway.get("/notes").send().is(403, "guarded");
    }
}

#[test]
fn an_http_filter_that_may_refuse_ends_the_wait_and_is_not_pruned() {
    let gateway = with_a_guard(Arc::default());
    gateway.install("lib", "withholdUntil=guard", &["notes", "guard"]).is(200, "");
    gateway.get("/notes").send().is(503, "until guard is enabled");
    gateway.enable_filter("lib", "guard", json!({ "onFailure": "closed" }));
    gateway.get("/notes").send().is(403, "guarded");

    fs::write(gateway.path("wanted.toml"), "tenants.lib.modules = ['notes']").unwrap();
    run(&gateway, "apply wanted.toml --prune").is(1, "open what guard-3 guards");
    let tenant = json!({ "descriptor": { "id": "lib" }, "enabled": ["notes-1"] });
    gateway.admin("POST", "/_/import", json!({ "tenants": [tenant] })).is(409, "guard-3 guards");
    gateway.get("/notes").send().is(403, "guarded");
}

#[test]
fn a_guard_that_moves_with_its_module_leaves_neither_path_open() {
    for (guard_requires_notes, by_apply) in
        [(false, false), (true, false), (false, true), (true, true)]
    {
        // Whichever of the two comes second fails.
        let second = if guard_requires_notes { "guard-2" } else { "notes-2" };
        let fails = Arc::new(AtomicBool::new(true));
        let flag = fails.clone();
        let backend = Backend::new(move |request| match request.header("x-okapi-filter") {
            Some(_) => respond(403, &[], "guarded"),
            None if request.text().contains(second) && flag.load(SeqCst) => failing(),
            None => respond(200, &[], "a note"),
        });
        let gateway = Gateway::start();
        gateway.add_tenant("lib");
        for (version, path) in [(1, "/old"), (2, "/new")] {
            let mut guard = http_filter(&format!("guard-{version}"), "pre");
            guard["filters"][0]["pathPattern"] = path.into();
            let guard = if guard_requires_notes { requiring(guard, "notes") } else { guard };
            for descriptor in
                [module(&format!("notes-{version}"), json!([handler("GET", path)])), guard]
            {
                gateway.register(with_tenant_calls(descriptor), &backend);
            }
        }
        gateway.install("lib", "", &["oribi-auth", "notes-1"]).is(200, "");
        gateway.enable_filter("lib", "guard", json!({ "version": "1", "onFailure": "closed" }));
        let file = "[tenants.lib]\nmodules = ['notes-2', 'oribi-auth']\nfilters.guard = { version = '2', onFailure = 'closed' }";
        fs::write(gateway.path("wanted.toml"), file).unwrap();
        let upgrade = || match by_apply {
            true => run(&gateway, "apply wanted.toml").code == 0,
            false => gateway.install("lib", "", &["notes-2", "guard-2"]).status == 200,
        };
        let get = |path| gateway.get(path).send();
        let (withheld, absent) =
            if guard_requires_notes { ("/new", "/old") } else { ("/old", "/new") };
        for _ in 0..2 {
            assert!(!upgrade());
            get(withheld).is(503, "is not served until guard-");
            get(absent).is(404, "No suitable module");
        }
        fails.store(false, SeqCst);
        assert!(upgrade());
        get("/old").is(404, "No suitable module");
        get("/new").is(403, "guarded");
    }
}
