//! Settings, start-up, shutdown and the demo.

use std::{fs, sync::mpsc};

use crate::support::*;

fn error_of(command: &mut std::process::Command) -> String {
    let output = command.output().unwrap();
    assert!(!output.status.success());
    String::from_utf8(output.stderr).unwrap()
}

#[test]
fn the_demo_passes_in_an_empty_folder_and_leaves_nothing() {
    let folder = tempfile::tempdir().unwrap();
    let mut demo = oribi();
    demo.args(["demo", "--once", "--listen=127.0.0.1:0"])
        .env("ORIBI_ADMIN_TOKEN", "not-the-demos")
        .env("TMPDIR", folder.path());
    let output = demo.current_dir(&folder).output().unwrap();
    let stdout = String::from_utf8_lossy(&output.stdout);
    assert!(
        output.status.success()
            && stdout.contains("backend got /db/motd as joe\n")
            && stdout.contains("backend got /notes as joe of ourlib, in union, with the module permission notes.get\n")
            && stdout.contains("  curl http://"),
        "{output:?}"
    );
    assert!(!format!("{output:?}").contains("audit"), "{output:?}");
    assert_eq!(folder.path().read_dir().unwrap().count(), 0);
    assert!(error_of(oribi().args(["demo", "--listen=0.0.0.0:0"])).contains("loopback only"));
}

#[test]
fn a_flag_beats_a_variable_which_beats_the_file() {
    let backend = Backend::saying("fine");
    let mut gateway = Gateway::in_front_of(&backend, &[]);
    // The tests set ORIBI_DATA, so the file's folder must not count.
    let file = "\u{feff}url = 'http://file.example/okapi/'\r\ntrace_headers = true\r\ndata = 'elsewhere'\r\nadmin-tenants = ['a', 'b']";
    fs::write(
        gateway.path("oribi.toml"),
        file.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>(),
    )
    .unwrap();
    for (flags, url) in [
        (&["--config=oribi.toml"][..], "http://file.example/okapi"),
        (&["--config=oribi.toml", "--url=http://flag.example"], "http://flag.example"),
    ] {
        gateway.restart_with(flags);
        assert!(gateway.get("/").send().is(200, "").header("x-okapi-trace").is_some());
        assert_eq!(backend.only().header("x-okapi-url"), Some(url));
    }
}

#[test]
fn bad_settings_are_named() {
    let folder = tempfile::tempdir().unwrap();
    for (file, cause) in [
        ("lisen = 'a'", "oribi.toml: unknown setting `lisen` (did you mean `listen`?)"),
        ("workers = 'many'", "oribi.toml: invalid value 'many' for '--workers"),
        ("admin-token = ''", "--admin-token"),
        ("\nurl = ", "at line 2"),
        ("listen = '127.0.0.1:0'\nurl = 'okapi:9130'", "--url: not an http"),
    ] {
        fs::write(folder.path().join("oribi.toml"), file).unwrap();
        let error = error_of(oribi().args(["serve", "--config=oribi.toml"]).current_dir(&folder));
        assert!(error.contains(cause), "{error}");
    }
}

#[test]
fn two_gateways_cannot_share_a_data_folder_or_a_port() {
    let gateway = Gateway::start();
    let second =
        |flags: [&str; 2]| error_of(oribi().arg("serve").args(flags).current_dir(gateway.path("")));
    assert!(
        second(["--data=data", "--listen=127.0.0.1:0"])
            .contains("another gateway is using this data folder")
    );
    assert!(
        second(["--data=other", &format!("--listen={}", gateway.address)])
            .contains("cannot listen on")
    );
}

#[test]
fn a_request_in_progress_ends_before_the_gateway_does() {
    let (arrived, arrival) = mpsc::channel();
    let backend = Backend::new(move |_| {
        arrived.send(()).unwrap();
        std::thread::sleep(std::time::Duration::from_millis(500));
        respond(200, &[], "late")
    });
    let mut gateway = Gateway::in_front_of(&backend, &[]);
    gateway.enable_filter("lib", "oribi-log", json!({}));
    let mut connection = gateway.connect();
    connection.write(gateway.get("/last").bytes());
    arrival.recv().unwrap();
    gateway.stop();
    connection.response().is(200, "late");
    assert_eq!(gateway.access_line("/last")["status"], 200);
}
