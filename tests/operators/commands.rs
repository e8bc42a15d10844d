//! The `oribi` commands that call a gateway's admin API.

use std::fs;

use super::{command, finish, notes_descriptor, run};
use crate::support::*;

#[test]
fn a_module_goes_from_a_file_to_a_tenant_and_out_again() {
    let (gateway, notes) = (Gateway::start(), Backend::saying("a note"));
    for version in ["1.0.0", "1.1.0"] {
        fs::write(gateway.path(version), notes_descriptor(version).to_string()).unwrap();
    }
    run(&gateway, "tenant add lib").is(0, "Added");
    run(&gateway, "module add 1.0.0 1.1.0").is(0, "notes-1.1.0");
    for (typed, advice) in
        [("notes", "notes-1.1.0?"), ("ntoes-1.0.0", "notes-1.0.0?"), ("x-1", "module add")]
    {
        let ran = run(&gateway, &format!("module add-instance {typed} {}", notes.url()));
        assert!(ran.stderr.contains(&format!("there is no module {typed}. ")));
        ran.is(5, advice);
    }
    assert_eq!(gateway.read("/_/discovery/modules"), json!([]));
    let instance =
        run(&gateway, &format!("module add-instance notes-1.1.0 {} --json", notes.url())).json();
    run(&gateway, "module health").is(0, "yes");
    run(&gateway, "install lib notes --dry-run").is(0, "enable  notes-1.1.0");
    run(&gateway, "module list --tenant lib").is(0, "None.");
    run(&gateway, "install lib notes-1.0.0").is(0, "done");
    run(&gateway, "install lib oribi-log").is(0, "done");
    run(&gateway, "install lib notes-1.1.0 --disable oribi-log --purge")
        .is(2, "would also delete the data of notes-1.1.0");
    run(&gateway, "install lib --disable oribi-log --purge").is(0, "disable");
    assert_eq!(run(&gateway, "install lib --upgrade --json").json()[0]["from"], "notes-1.0.0");
    gateway.get("/notes/1").send().is(200, "a note");

    run(&gateway, "filter enable lib oribi-log").is(0, "lib runs oribi-log-");
    assert_eq!(
        field(&run(&gateway, "filters list --tenant lib --json").json(), "product"),
        ["oribi-log"]
    );
    run(&gateway, "filter disable lib oribi-log").is(0, "");
    run(&gateway, "install lib --disable notes").is(0, "disable");
    assert!(gateway.enabled("lib").is_empty());
    run(
        &gateway,
        &format!("module remove-instance notes-1.1.0 {}", instance[0]["instId"].as_str().unwrap()),
    )
    .is(0, "");
    run(&gateway, "module remove notes-1.1.0").is(0, "");
    run(&gateway, "tenant remove lib").is(0, "");
    assert_eq!(field(&run(&gateway, "tenants list --json").json(), "id"), ["supertenant"]);
}

#[test]
fn exit_codes_tell_failures_apart() {
    let mut gateway = Gateway::start();
    let broken = Backend::new(|_| respond(500, &[], "no schema"));
    let tenant_api = system_interface("_tenant", "1.2", json!([handler("POST", "/_/tenant")]));
    gateway.register(json!({ "id": "broken-1.0.0", "provides": [tenant_api] }), &broken);
    gateway.add_tenant("lib");
    run(&gateway, "install lib broken").is(1, "no schema");
    gateway.add_instance("broken-1.0.0", &format!("http://127.0.0.1:{}", free_port()));
    run(&gateway, "module health").is(1, "instances that are down: 1");
    run(&gateway, "install lib").is(2, "required");
    run(&gateway, "tenant remove lib/modules").is(5, "404");
    gateway.install("supertenant", "", &["oribi-auth"]).is(200, "");
    run(&gateway, "tenant list").is(4, "Token missing");
    gateway.restart_with(&["--admin-token=the-token-of-the-operator"]);
    run(&gateway, "tenant list").is(4, "Token missing");
    finish(command(&gateway, "tenant list").env("ORIBI_ADMIN_TOKEN", "the-token-of-the-operator"))
        .is(0, "lib");
    gateway.stop();
    run(&gateway, "tenant list").is(3, "no answer from");
}

#[test]
fn stored_text_cannot_steer_the_terminal() {
    let gateway = Gateway::start();
    gateway
        .admin(
            "POST",
            "/_/proxy/tenants",
            json!({ "id": "lib", "name": "Café\u{1b}[2J\n\u{202e}" }),
        )
        .is(201, "");
    run(&gateway, "tenant list").is(0, r"Café\u{1b}[2J\n\u{202e}");
}

#[test]
#[ignore = "needs bash"]
fn bash_completes_commands() {
    let script = finish(oribi().args(["completions", "bash"])).is(0, "");
    let question =
        "COMP_WORDS=(oribi tenant rem); COMP_CWORD=2; _oribi oribi rem tenant; echo $COMPREPLY";
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, format!("{script}\n{question}")).unwrap();
    assert_eq!(finish(std::process::Command::new("bash").arg(file.path())).is(0, ""), "remove\n");
}

#[test]
#[ignore = "needs the components that scripts/test builds"]
fn a_filter_is_uploaded_granted_and_shadowed() {
    let backend = Backend::saying("fine");
    let gateway = Gateway::in_front_of(&backend, &[]);
    for name in ["probe", "probe-2"] {
        finish(command(&gateway, "filter upload").arg(component(name))).is(0, "pre, post");
    }
    fs::write(gateway.path("probe.toml"), "pre = 'increment n'").unwrap();
    run(&gateway, "filter enable lib probe --version 1.0.0 --config probe.toml --grants store")
        .is(0, "");
    run(&gateway, "filter enable lib probe --shadow 2.0.0").is(0, "");
    gateway.get("/").send().is(200, "");
    assert_eq!(backend.only().header("x-result"), Some("1"));
    run(&gateway, "filter list --tenant lib").is(0, "SHADOW");
    let shown = run(&gateway, "filter enable lib probe --no-shadow --json --grants").json();
    assert_eq!((&shown["shadow"], &shown["grants"]), (&Value::Null, &json!([])));
}

#[test]
#[ignore = "needs bash"]
fn the_manuals_commands_work_as_written() {
    let gateway = Gateway::start();
    let page = fs::read_to_string(repository().join("docs/operating/daily-work.md")).unwrap();
    fs::write(gateway.path("gateway.toml"), code_blocks(&page, "toml")).unwrap();
    fs::write(gateway.path("mod-notes.json"), code_blocks(&page, "json")).unwrap();
    let script = format!(
        "oribi() {{ '{}' \"$@\"; }}\n{}",
        env!("CARGO_BIN_EXE_oribi"),
        code_blocks(&page, "sh")
    );
    let mut shell = std::process::Command::new("bash");
    shell
        .args(["-eu", "-c", &script])
        .env("ORIBI_URL", gateway.url())
        .env_remove("ORIBI_ADMIN_TOKEN");
    assert_shown_in_order(
        &code_blocks(&page, "text"),
        &finish(shell.current_dir(gateway.path(""))).is(0, ""),
    );
}
