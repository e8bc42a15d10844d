//! The commands of a filter's author, from an empty folder to a filter on live traffic.

use std::{
    fs,
    os::unix::process::CommandExt,
    process::{Command, Output},
};

use super::*;

#[track_caller]
fn stdout(output: Output) -> String {
    let stdout = String::from_utf8_lossy(&output.stdout).into();
    assert!(output.status.success(), "{stdout}\n{}", String::from_utf8_lossy(&output.stderr));
    stdout
}

#[test]
#[ignore = "needs the Wasm targets, curl and Python, which scripts/test installs"]
fn the_tutorials_work_as_written() {
    // Both build a crate of the same name in one target folder, so they take turns.
    follow_tutorial("docs/filters/tutorial.md");
    follow_tutorial("docs/services/two-tenants.md");
}

/// Runs the page's commands in one shell. They must print what the page shows.
fn follow_tutorial(path: &str) {
    let (page, folder) =
        (fs::read_to_string(repository().join(path)).unwrap(), tempfile::tempdir().unwrap());
    let log = tempfile::NamedTempFile::new().unwrap();
    let mut shell = Command::new("bash");
    with_toolchain(shell.args(["-euo", "pipefail", "-c", &code_blocks(&page, "sh")]), "authoring");
    shell.env("XDG_CONFIG_HOME", folder.path().join("config"));
    let mut shell =
        shell.current_dir(&folder).stdout(log.reopen().unwrap()).process_group(0).spawn().unwrap();
    let status = shell.wait().unwrap();
    // A failure leaves the tutorial's servers running.
    let _ = rustix::process::kill_process_group(
        rustix::process::Pid::from_child(&shell),
        rustix::process::Signal::KILL,
    );

    let printed = fs::read_to_string(log.path()).unwrap();
    assert!(status.success(), "{printed}");
    assert_shown_in_order(&code_blocks(&page, "text"), &printed);
}

#[test]
#[ignore = "needs the Wasm targets and cargo-component, which scripts/test installs"]
fn a_new_filter_builds_every_way_and_passes_its_cases() {
    let folder = tempfile::tempdir().unwrap();
    stdout(oribi().args(["filter", "new", "say-hello"]).current_dir(&folder).output().unwrap());
    let run = |line: &str| {
        let mut command = Command::new("sh");
        let target = with_toolchain(
            command.args(["-c", line]).current_dir(folder.path().join("say-hello")),
            "authoring",
        );
        (stdout(command.output().unwrap()), target)
    };
    for (build, wrapper, built_for) in [
        ("cargo build --release --target wasm32-wasip2", "oribi filter build", "wasm32-wasip2"),
        ("cargo component build --release", "oribi filter build --component", "wasm32-wasip1"),
    ] {
        let component = run(build).1.join(built_for).join("release/say_hello.wasm");
        let check = format!("oribi filter test '{}' cases.toml", component.display());
        assert!(run(&check).0.ends_with("2 of 2 cases passed\n"));
        assert_eq!(run(wrapper).0.lines().last(), component.to_str());
        run(&check);
    }
}

#[test]
fn build_says_how_to_get_a_missing_target() {
    let folder = tempfile::tempdir().unwrap();
    stdout(oribi().args(["filter", "new", "hello"]).current_dir(&folder).output().unwrap());
    // As a compiler, `echo` names a library folder that does not exist.
    let output = oribi()
        .args(["filter", "build", "hello"])
        .env("RUSTC", "echo")
        .current_dir(&folder)
        .output()
        .unwrap();
    assert!(
        !output.status.success()
            && String::from_utf8_lossy(&output.stderr).contains("rustup target add wasm32-wasip2"),
        "{output:?}"
    );
}

#[test]
fn new_refuses_bad_names_and_overwrites_nothing() {
    let folder = tempfile::tempdir().unwrap();
    fs::create_dir_all(folder.path().join("taken/mine")).unwrap();
    for (name, cause) in [
        ("Hello", "lower-case"),
        ("hello-2", "lower-case"),
        ("a\"b", "lower-case"),
        ("oribi-x", "reserved"),
        ("taken", "not empty"),
    ] {
        let output = oribi().args(["filter", "new", name]).current_dir(&folder).output().unwrap();
        assert!(
            !output.status.success() && String::from_utf8_lossy(&output.stderr).contains(cause),
            "{output:?}"
        );
    }
    assert_eq!(folder.path().read_dir().unwrap().count(), 1);
}

#[test]
fn inspect_and_test_work_on_any_component() {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("a.wasm"), oribi_bundled::TENANT).unwrap();
    let shown = stdout(
        oribi().args(["filter", "inspect", "a.wasm"]).current_dir(&folder).output().unwrap(),
    );
    let digest = hex::encode(<sha2::Sha256 as sha2::Digest>::digest(oribi_bundled::TENANT));
    for part in [
        "oribi-tenant-1.0.0",
        "hooks   identify",
        "grants  identify",
        "\"prefixes\"",
        &format!("{} bytes", oribi_bundled::TENANT.len()),
        &digest,
    ] {
        assert!(shown.contains(part), "{part} is not in {shown}");
    }

    let test = |cases: Value| {
        fs::write(folder.path().join("cases.json"), cases.to_string()).unwrap();
        let output = oribi()
            .args(["filter", "test", "a.wasm", "cases.json"])
            .current_dir(&folder)
            .output()
            .unwrap();
        assert!(!output.status.success());
        String::from_utf8([output.stdout, output.stderr].concat()).unwrap()
    };
    let case = |name, tenant| {
        json!({
            "name": name,
            "hook": "identify",
            "request": { "path": "/a/b" },
            "expect": { "decision": "tenant", "tenant": tenant },
        })
    };
    assert_eq!(
        test(json!({
            "config": { "prefixes": { "/a": "lib" } },
            "case": [case("right", "lib"), case("wrong", "other")],
        })),
        "ok    right\nFAIL  wrong\n      tenant: expected \"other\", got \"lib\"\nerror: 1 of 2 cases failed\n"
    );
    assert!(
        test(
            json!({ "case": [{ "name": "a", "expect": { "decision": "proceed", "tenent": "a" } }] })
        )
        .contains("did you mean `tenant`?")
    );
    assert!(test(json!({})).contains("holds no case"));
}

#[test]
#[ignore = "needs the crates that scripts/test fetches"]
fn a_new_filter_s_logic_runs_natively_under_plain_cargo_test() {
    let folder = tempfile::tempdir().unwrap();
    stdout(oribi().args(["filter", "new", "native"]).current_dir(&folder).output().unwrap());
    let mut cargo = Command::new("cargo");
    cargo
        .arg("test")
        .env("CARGO_TARGET_DIR", Path::new(env!("CARGO_TARGET_TMPDIR")).join("native"));
    assert!(
        stdout(cargo.current_dir(folder.path().join("native")).output().unwrap())
            .contains("1 passed")
    );
    assert!(
        !fs::read_to_string(folder.path().join("native/Cargo.lock")).unwrap().contains("wasmtime")
    );
}

#[test]
fn upgrade_renews_the_sdk_and_keeps_the_old_copy_and_the_author_s_code() {
    let folder = tempfile::tempdir().unwrap();
    let run = |line: &str| finish(oribi().args(line.split(' ')).current_dir(&folder));
    run("filter upgrade").is(1, "no copy of the SDK");
    run("filter new hello").is(0, "cargo test");
    run("filter upgrade hello").is(0, "up to date");

    let path = |name: &str| folder.path().join("hello").join(name);
    let current = fs::read(path("oribi-sdk/wit/types.wit")).unwrap();
    for name in ["oribi-sdk/wit/types.wit", "oribi-sdk/src/gone.rs", "src/lib.rs"] {
        fs::write(path(name), "mine").unwrap();
    }
    let printed = run("filter upgrade hello").is(0, "The SDK is now");
    let old =
        folder.path().join(printed.trim_end().trim_end_matches('.').rsplit(' ').next().unwrap());
    assert_eq!(fs::read(path("oribi-sdk/wit/types.wit")).unwrap(), current);
    assert!(!path("oribi-sdk/src/gone.rs").exists());
    assert_eq!(
        [old.join("src/gone.rs"), path("src/lib.rs")].map(|it| fs::read(it).unwrap()),
        [b"mine"; 2]
    );
    run("filter upgrade hello").is(0, "up to date");
}

#[test]
#[ignore = "needs the Wasm targets, which scripts/test installs"]
fn dev_reloads_on_each_save_and_a_broken_save_leaves_the_build_before() {
    let backend = Backend::saying("fine");
    let gateway = Gateway::with(&["--dev", "--proxy", &backend.url()]);
    run(&gateway, "filter new live").is(0, "");
    let (mut dev, log) =
        (command(&gateway, "filter dev live --tenant default"), gateway.path("dev.log"));
    with_toolchain(&mut dev, "authoring");
    let file = fs::File::create(&log).unwrap();
    let dev = dev.stdout(file.try_clone().unwrap()).stderr(file).spawn().unwrap();
    let _dev = scopeguard::guard(dev, |mut dev| drop((dev.kill(), dev.wait())));
    let greeting_after = |builds: usize| {
        let is_done =
            || fs::read_to_string(&log).unwrap().matches("Waiting for a change").count() == builds;
        within(5 * TIMEOUT, || is_done().then_some(()));
        gateway.request("GET", "/").send().is(200, "fine");
        backend.only().header("x-greeting").map(String::from)
    };
    let save = |old, new| {
        let source = gateway.path("live/src/lib.rs");
        fs::write(&source, fs::read_to_string(&source).unwrap().replace(old, new)).unwrap();
    };
    assert_eq!(greeting_after(1).unwrap(), "Hello");
    save("\"Hello\".into()", "\"Moin\".into()");
    assert_eq!(greeting_after(2).unwrap(), "Moin");
    save("\"Moin\".into()", "no Rust");
    assert_eq!(greeting_after(3).unwrap(), "Moin");
    let printed = fs::read_to_string(&log).unwrap();
    assert!(
        printed.contains("2 of 2 cases passed") && printed.contains("error: the build failed"),
        "{printed}"
    );
}

/// Each recipe has the whole code of a filter, and then its cases.
#[test]
#[ignore = "needs the Wasm targets, which scripts/test installs"]
fn every_recipe_of_the_cookbook_builds_and_passes_its_cases() {
    let (page, folder) = (
        fs::read_to_string(repository().join("docs/filters/cookbook.md")).unwrap(),
        tempfile::tempdir().unwrap(),
    );
    stdout(oribi().args(["filter", "new", "recipe"]).current_dir(&folder).output().unwrap());
    let (folder, recipes) =
        (folder.path().join("recipe"), Vec::from_iter(page.split("\n## ").skip(1)));
    assert_eq!(recipes.len(), 6);
    for recipe in recipes {
        fs::write(folder.join("src/lib.rs"), code_blocks(recipe, "rust")).unwrap();
        fs::write(folder.join("cases.toml"), code_blocks(recipe, "toml")).unwrap();
        let mut shell = Command::new("sh");
        with_toolchain(
            shell.args(["-c", r#"oribi filter test "$(oribi filter build)" cases.toml"#]),
            "authoring",
        );
        let ran = finish(shell.current_dir(&folder));
        assert!(!ran.stderr.contains("warning"), "{}", ran.stderr);
        ran.is(0, "cases passed");
    }
}
