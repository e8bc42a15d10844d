//! `oribi serve --proxy URL --filter FILE-OR-NAME`.

use std::fs;

use super::*;

fn serve_failing(flags: &[&str]) -> commands::CommandOutput {
    let folder = tempfile::tempdir().unwrap();
    let mut serve = oribi();
    finish(serve.args(["serve", "--listen=127.0.0.1:0"]).args(flags).current_dir(&folder))
}

#[test]
fn one_flag_serves_a_service_and_later_settings_outlive_a_restart() {
    let [old, new] = ["old", "new"].map(Backend::saying);
    let mut gateway = Gateway::with(&["--proxy", &old.url(), "--filter", "oribi-log"]);
    gateway
        .get_without_tenant("/first")
        .header("authorization", "Basic YTpi")
        .send()
        .is(200, "old");
    assert_eq!(gateway.access_line("/first")["tenant"], "default");
    run(&gateway, "routes").is(0, "/*    default");

    let routes = json!([{ "path": "/a/*", "stripPrefix": "/a" }]);
    gateway.put_service("default", json!({ "urls": [old.url()], "routes": routes })).is(200, "");
    gateway.enable_filter("default", "oribi-ip", json!({}));
    gateway.restart_with(&["--proxy", &new.url()]);
    gateway.get_without_tenant("/a/b").send().is(200, "new");
    assert_eq!(new.take_lines(), ["GET /b"]);
    assert_eq!(gateway.enabled("default"), ["default-1.0.0", "oribi-ip-1.0.0"]);
}

#[test]
#[ignore = "needs the components that scripts/test builds"]
fn a_filter_comes_from_a_file_with_its_settings_and_follows_a_rebuild() {
    let (wiki, folder) = (Backend::saying("wiki"), tempfile::tempdir().unwrap());
    let [file, settings] = ["my.wasm", "my.toml"].map(|name| folder.path().join(name));
    let probe = fs::read(component("probe")).unwrap();
    fs::write(&file, &probe).unwrap();
    fs::write(&settings, "config.pre = '${COMMANDS}'\ngrants = ['store']").unwrap();
    let flags =
        ["--proxy", &wiki.url(), &format!("--filter={}={}", file.display(), settings.display())];
    let mut gateway =
        Gateway::with_variables(&flags, &[("COMMANDS", Some("set-header x-greeting Hej"))]);
    gateway.get_without_tenant("/").send().is(200, "wiki");
    assert_eq!(wiki.only().header("x-greeting"), Some("Hej"));
    assert!(gateway.stderr().contains("probe-1.0.0 is enabled, with the grants store"));

    let digest = |gateway: &Gateway| gateway.read("/_/filters/probe-1.0.0")["digest"].clone();
    let first = digest(&gateway);
    // An empty custom section makes other bytes of the same version.
    fs::write(&file, [&probe[..], b"\0\x02\x01x"].concat()).unwrap();
    gateway.restart_with(&["--proxy", &wiki.url(), &format!("--filter={}", file.display())]);
    assert_ne!(digest(&gateway), first);
    gateway.get_without_tenant("/").send().is(200, "wiki");
    assert_eq!(wiki.only().header("x-greeting"), Some("Hej"));
}

#[test]
fn a_flag_that_cannot_work_stops_the_start_and_says_why() {
    let own = format!("127.0.0.1:{}", free_port());
    let proxy = "--proxy=http://127.0.0.1:1";
    for (flags, code, error) in [
        (&["--proxy=localhost:3000"][..], 1, "--proxy: must be a URL that starts with http"),
        (&[&format!("--proxy=http://{own}"), &format!("--admin-listen={own}")], 2, "own address"),
        (&["--filter=oribi-log"], 2, "--filter needs --proxy"),
        (&[proxy, "--filter=none.wasm"], 1, "--filter none.wasm: No such file"),
        (&[proxy, "--filter=oribi-log=none.toml"], 1, "none.toml: No such file"),
        (&["--trusted-proxies=10.0.0.1/8"], 2, "host bits"),
        (&["--cors-origins=app.example"], 2, "--cors-origins: \"app.example\" would never match"),
    ] {
        serve_failing(flags).is(code, error);
    }
    let mut gateway = Gateway::start();
    gateway.stop();
    for (filter, error) in
        [("oribi-lgo", "no filter of that name"), ("oribi-sso", "--filter oribi-sso=settings.toml")]
    {
        let line = format!("serve --listen=127.0.0.1:0 --data=data {proxy} --filter={filter}");
        finish(command(&gateway, &line).env_remove("ORIBI_URL")).is(1, error);
    }
    gateway.restart_with(&[]);
    assert_eq!(gateway.read("/_/services"), json!([]));
}
