//! The gateway in a difficult environment: a stderr that nobody reads, a resource limit, and old files.

use std::{
    fs::{self, File},
    io::{BufRead, BufReader, PipeReader},
    net::SocketAddr,
    process::{Child, Command, Stdio},
    time::{Duration, SystemTime},
};

use crate::support::*;

/// A gateway whose stderr is a pipe, which is read only as far as its first lines.
struct Piped {
    child: Child,
    address: SocketAddr,
    stderr: BufReader<PipeReader>,
    _folder: tempfile::TempDir,
}

impl Piped {
    /// `prelude` is run by the shell that then becomes the gateway.
    fn start(prelude: &str) -> Self {
        let (folder, (reader, writer)) = (tempfile::tempdir().unwrap(), std::io::pipe().unwrap());
        let compiled = std::path::Path::new(env!("CARGO_TARGET_TMPDIR")).join("compiled");
        fs::create_dir_all(&compiled).unwrap();
        std::os::unix::fs::symlink(compiled, folder.path().join("compiled")).unwrap();
        let child = Command::new("sh")
            .args([
                "-c",
                &format!("{prelude}\nexec \"$0\" serve --listen=127.0.0.1:0 --data=. --workers=2"),
            ])
            .arg(oribi().get_program())
            .env_clear()
            .current_dir(&folder)
            .stdout(Stdio::null())
            .stderr(writer)
            .spawn()
            .unwrap();
        let (mut stderr, mut seen) = (BufReader::new(reader), String::new());
        while !seen.contains("listening on http://") {
            assert_ne!(stderr.read_line(&mut seen).unwrap(), 0, "{seen}");
        }
        let address = seen.trim().rsplit('/').next().unwrap().parse().unwrap();
        Self { child, address, stderr, _folder: folder }
    }

    fn request(&self, method: &str, target: &str) -> RequestBuilder {
        RequestBuilder::new(self.address, method, target)
    }

    #[track_caller]
    fn add_tenant_with(&self, module: &str) {
        self.request("POST", "/_/proxy/tenants").json(json!({ "id": "lib" })).send().is(201, "");
        let install = self.request("POST", "/_/proxy/tenants/lib/install");
        install.json(json!([{ "id": module }, { "id": "okapi" }])).send().is(200, "");
    }
}

impl Drop for Piped {
    fn drop(&mut self) {
        self.child.kill().unwrap();
        self.child.wait().unwrap();
    }
}

#[test]
fn a_stderr_that_nobody_reads_stops_only_admin_changes_and_loses_none_of_their_lines() {
    let mut gateway = Piped::start("");
    gateway.add_tenant_with("oribi-log");
    let (change, mut connection) =
        (gateway.request("DELETE", "/_/env/x"), Connection::to(gateway.address));
    let accepted = (0..5000).take_while(|_| change.send_on(&mut connection).status == 404).count();
    change.send().is(503, "Nobody is reading the gateway's stderr");
    gateway.request("GET", "/_/liveness").send().is(204, "");
    gateway.request("GET", "/_/version").tenant("lib").send().is(200, "");
    gateway.request("GET", "/_/metrics").send().is(200, "oribi_log_lines_dropped_total{} 0");

    let lines = (&mut gateway.stderr).lines().map(Result::unwrap);
    assert_eq!(lines.filter(|line| line.contains("/_/env/x")).take(accepted).count(), accepted);
    eventually(|| (change.send().status == 404).then_some(()));
}

#[test]
#[ignore = "needs the components that scripts/test builds"]
fn lines_that_a_stuck_stderr_has_no_room_for_are_dropped_and_counted() {
    let gateway = Piped::start("");
    gateway
        .request("POST", "/_/filters")
        .body(fs::read(component("probe")).unwrap())
        .send()
        .is(201, "");
    let settings = json!({ "limits": { "logLines": 100_000 } });
    gateway.add_tenant_with("probe");
    gateway.request("PUT", "/_/proxy/tenants/lib/filters/probe").json(settings).send().is(200, "");
    let commands = vec![format!("log {}", "x".repeat(4000)); 10].join(" ; ");
    let noisy = gateway.request("GET", "/_/version").tenant("lib").header("x-pre", &commands);
    for _ in 0..130 {
        noisy.send().is(200, "");
    }
    let metrics = gateway.request("GET", "/_/metrics").send().text();
    let dropped =
        metrics.lines().find_map(|line| line.strip_prefix("oribi_log_lines_dropped_total{} "));
    assert!(dropped.unwrap().parse::<u32>().unwrap() > 100);
    // The noise does not keep the operator from ending it.
    gateway.request("DELETE", "/_/proxy/tenants/lib/filters/probe").send().is(204, "");
}

#[test]
fn filters_run_under_a_limit_on_address_space() {
    let gateway = Piped::start("ulimit -v 8388608");
    gateway.add_tenant_with("oribi-auth");
    gateway.request("GET", "/_/version").tenant("lib").send().is(400, "Token missing");
}

#[test]
fn compiled_code_that_nothing_can_use_is_removed_at_the_start() {
    let mut gateway = Gateway::start();
    let (link, year_ago) =
        (gateway.path("data/compiled"), SystemTime::now() - Duration::from_hours(24 * 365));
    let in_use = oribi_sandbox::digest(oribi_bundled::LOG).replace(':', "-");
    let names = || {
        let entries = fs::read_dir(&link).unwrap().flatten();
        Vec::from_iter(entries.map(|entry| entry.file_name().into_string().unwrap()))
    };
    let mut useless = Vec::new();
    gateway.crash_and(|_| {
        // The test needs a folder of its own, with the code that the others have compiled.
        let (shared, digests) =
            (fs::read_link(&link).unwrap(), oribi_bundled::ALL.map(oribi_sandbox::digest));
        let mut bundled = names();
        bundled.retain(|name| {
            digests.iter().any(|digest| name.starts_with(&digest.replace(':', "-")))
        });
        fs::remove_file(&link).unwrap();
        fs::create_dir(&link).unwrap();
        bundled.iter().for_each(|name| _ = fs::copy(shared.join(name), link.join(name)).unwrap());
        let tag = bundled[0].rsplit('-').next().unwrap();
        useless = vec![
            format!("{in_use}-0000000000000000.cwasm"),
            format!("sha256-00-{tag}"),
            ".tmpAbc123".into(),
        ];
        for name in useless.iter().map(String::as_str).chain(["notes.txt"]) {
            fs::write(link.join(name), "").unwrap();
        }
        names()
            .iter()
            .for_each(|name| File::open(link.join(name)).unwrap().set_modified(year_ago).unwrap());
        fs::write(link.join("of-the-release-before.cwasm"), "").unwrap();
    });
    let left = names();
    assert!(!useless.iter().any(|name| left.contains(name)), "{left:?}");
    assert_eq!(left.len(), oribi_bundled::ALL.len() + 2, "{left:?}");
}
