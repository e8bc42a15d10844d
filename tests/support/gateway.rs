//! Runs `oribi serve` on a free port and in a temporary folder, and calls its admin API.

use std::{
    fs::{self, File},
    net::SocketAddr,
    path::{Path, PathBuf},
    process::{Child, Command},
    time::Duration,
};

use rustix::process::{Pid, Signal, kill_process};
use serde_json::{Value, json};
use tempfile::TempDir;

use super::{Backend, Connection, Message, RequestBuilder, component, eventually};

/// The key with which a test's gateway signs tokens. It has exactly 32 bytes, so tests need not pad it.
pub const SIGNING_KEY: &str = "a signing key for the tests only";

/// The `oribi` command, without the developer's own variables and config folder. `ORIBI_BENCH_BINARIES`
/// can name a folder with another build of it, as for `bench/run`.
pub fn oribi() -> Command {
    let other = std::env::var_os("ORIBI_BENCH_BINARIES").map(|it| Path::new(&it).join("oribi"));
    let mut command = Command::new(other.unwrap_or_else(|| env!("CARGO_BIN_EXE_oribi").into()));
    for (name, _) in
        std::env::vars().filter(|(name, _)| name.starts_with("ORIBI_") || name.starts_with("OTEL_"))
    {
        command.env_remove(name);
    }
    // `oribi login` and `oribi bootstrap` keep their sessions in this folder.
    let config = format!("{}/config/{}", env!("CARGO_TARGET_TMPDIR"), fastrand::u64(..));
    command.env("XDG_CONFIG_HOME", config);
    command
}

/// The cache of compiled code that all gateways share, so that each component is compiled only once.
pub fn compiled_filters() -> PathBuf {
    let folder = Path::new(env!("CARGO_TARGET_TMPDIR")).join("compiled");
    fs::create_dir_all(&folder).unwrap();
    folder
}

pub struct Gateway {
    pub address: SocketAddr,
    folder: TempDir,
    flags: Vec<String>,
    variables: Vec<(String, Option<String>)>,
    child: Child,
}

impl Gateway {
    pub fn start() -> Self {
        Self::with(&[])
    }

    pub fn with(flags: &[&str]) -> Self {
        Self::with_variables(flags, &[])
    }

    /// Starts a gateway with flags and environment variables. A variable whose value is `None` is unset.
    pub fn with_variables(flags: &[&str], variables: &[(&str, Option<&str>)]) -> Self {
        let variables: Vec<_> = variables
            .iter()
            .map(|(name, value)| (name.to_string(), value.map(Into::into)))
            .collect();
        let folder = tempfile::tempdir().unwrap();
        for subfolder in ["data", "filters"].map(|name| folder.path().join(name)) {
            fs::create_dir_all(subfolder).unwrap();
        }
        std::os::unix::fs::symlink(compiled_filters(), folder.path().join("data/compiled"))
            .unwrap();
        let flags: Vec<_> = flags.iter().map(ToString::to_string).collect();
        let (child, address) = spawn(folder.path(), &flags, &variables);
        Self { address, folder, flags, variables, child }
    }

    /// A gateway with the tenant `lib`, whose every path leads to `backend`.
    pub fn in_front_of(backend: &Backend, flags: &[&str]) -> Self {
        let gateway = Self::with(flags);
        gateway.add_tenant("lib");
        gateway.add_module(
            "lib",
            super::module("app-1.0.0", json!([super::handler("*", "/*")])),
            backend,
        );
        gateway
    }

    /// Kills the process, as a crash would, and starts it again.
    pub fn crash_and_restart(&mut self) {
        self.crash_and(|_| {});
    }

    /// Kills the process, lets `tamper` change the files in its folder, and starts it again.
    pub fn crash_and(&mut self, tamper: impl FnOnce(&Path)) {
        self.kill();
        tamper(self.folder.path());
        (self.child, self.address) = spawn(self.folder.path(), &self.flags, &self.variables);
    }

    pub fn kill(&mut self) {
        self.child.kill().unwrap();
        self.child.wait().unwrap();
    }

    /// Sends SIGTERM, and does not wait.
    pub fn terminate(&self) {
        kill_process(Pid::from_child(&self.child), Signal::TERM).unwrap();
    }

    /// Waits for the process to end.
    pub fn wait(&mut self) {
        self.child.wait().unwrap();
    }

    pub fn stop(&mut self) {
        if self.child.try_wait().unwrap().is_none() {
            self.terminate();
            self.wait();
        }
    }

    pub fn restart_with(&mut self, flags: &[&str]) {
        self.stop();
        self.flags = flags.iter().map(ToString::to_string).collect();
        (self.child, self.address) = spawn(self.folder.path(), &self.flags, &self.variables);
    }

    pub fn pid(&self) -> u32 {
        self.child.id()
    }

    /// The CPU time that all threads of the process have used, in user and kernel mode.
    pub fn cpu_time(&self) -> Duration {
        let threads = fs::read_dir(format!("/proc/{}/task", self.pid())).unwrap().flatten();
        let nanoseconds = |thread: fs::DirEntry| {
            fs::read_to_string(thread.path().join("schedstat"))
                .ok()?
                .split(' ')
                .next()?
                .parse::<u64>()
                .ok()
        };
        Duration::from_nanos(threads.filter_map(nanoseconds).sum())
    }

    pub fn url(&self) -> String {
        format!("http://{}", self.address)
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn stderr(&self) -> String {
        fs::read_to_string(self.path("stderr")).unwrap()
    }

    /// Waits for the access log's line for a request to `path`, and returns it.
    #[track_caller]
    pub fn access_line(&self, path: &str) -> Value {
        eventually(|| {
            let stdout = fs::read_to_string(self.path("stdout")).unwrap();
            stdout
                .lines()
                .filter_map(|line| serde_json::from_str::<Value>(line).ok())
                .find(|line| line["path"] == path)
        })
    }

    pub fn connect(&self) -> Connection {
        Connection::to(self.address)
    }

    pub fn request(&self, method: &str, target: &str) -> RequestBuilder {
        RequestBuilder::new(self.address, method, target)
    }

    /// A GET in the tenant `lib`.
    pub fn get(&self, target: &str) -> RequestBuilder {
        self.request("GET", target).tenant("lib")
    }

    /// Sends a request with no tenant or credential, as to an open admin API. `null` sends no body.
    pub fn admin(&self, method: &str, target: &str, body: Value) -> Message {
        self.request(method, target).json(body).send()
    }

    #[track_caller]
    pub fn read(&self, target: &str) -> Value {
        self.admin("GET", target, Value::Null).is(200, "").json()
    }

    #[track_caller]
    pub fn add_tenant(&self, id: &str) {
        self.admin("POST", "/_/proxy/tenants", json!({ "id": id })).is(201, "");
    }

    /// Registers a module and its instance.
    #[track_caller]
    pub fn register(&self, descriptor: Value, backend: &Backend) {
        let id = descriptor["id"].clone();
        self.admin("POST", "/_/proxy/modules?check=false", descriptor).is(201, "");
        self.admin(
            "POST",
            "/_/discovery/modules",
            json!({ "srvcId": id, "instId": id, "url": backend.url() }),
        )
        .is(201, "");
    }

    #[track_caller]
    pub fn add_instance(&self, module: &str, url: &str) {
        let instance =
            json!({ "srvcId": module, "instId": fastrand::u64(..).to_string(), "url": url });
        self.admin("POST", "/_/discovery/modules", instance).is(201, "");
    }

    #[track_caller]
    pub fn add_module(&self, tenant: &str, descriptor: Value, backend: &Backend) {
        let id = descriptor["id"].as_str().unwrap().to_owned();
        self.register(descriptor, backend);
        self.install(tenant, "", &[&id]).is(200, "");
    }

    /// Sends an install request, which enables each id, or disables it if it starts with `-`.
    pub fn install(&self, tenant: &str, query: &str, ids: &[&str]) -> Message {
        self.admin(
            "POST",
            &format!("/_/proxy/tenants/{tenant}/install?{query}"),
            super::install_body(ids),
        )
    }

    pub fn enabled(&self, tenant: &str) -> Vec<String> {
        super::field(&self.read(&format!("/_/proxy/tenants/{tenant}/modules")), "id")
    }

    #[track_caller]
    pub fn upload(&self, name: &str) {
        self.request("POST", "/_/filters")
            .header("content-type", "application/wasm")
            .body(fs::read(component(name)).unwrap())
            .send()
            .is(201, "");
    }

    pub fn put_filter(&self, tenant: &str, product: &str, settings: Value) -> Message {
        self.admin("PUT", &format!("/_/proxy/tenants/{tenant}/filters/{product}"), settings)
    }

    #[track_caller]
    pub fn enable_filter(&self, tenant: &str, product: &str, settings: Value) {
        self.put_filter(tenant, product, settings).is(200, "");
    }
}

fn spawn(
    folder: &Path,
    flags: &[String],
    variables: &[(String, Option<String>)],
) -> (Child, SocketAddr) {
    let usual = [
        ("LISTEN", "127.0.0.1:0"),
        ("DATA", "data"),
        ("WORKERS", "2"),
        ("SIGNING_KEY", SIGNING_KEY),
    ];
    let mut command = oribi();
    command.envs(usual.map(|(name, value)| (format!("ORIBI_{name}"), value)));
    for (name, value) in variables {
        match value {
            Some(value) => command.env(name, value),
            None => command.env_remove(name),
        };
    }
    let mut child = command
        .arg("serve")
        .args(flags)
        .current_dir(folder)
        .stdout(File::create(folder.join("stdout")).unwrap())
        .stderr(File::create(folder.join("stderr")).unwrap())
        .spawn()
        .unwrap();
    let port: u16 = eventually(|| {
        let stderr = fs::read_to_string(folder.join("stderr")).unwrap();
        assert!(child.try_wait().unwrap().is_none(), "the gateway ended: {stderr}");
        stderr
            .split_once("listening on http://")?
            .1
            .split_once('\n')?
            .0
            .rsplit(':')
            .next()?
            .parse()
            .ok()
    });
    (child, ([127, 0, 0, 1], port).into())
}

impl Drop for Gateway {
    fn drop(&mut self) {
        self.stop();
        if std::thread::panicking() {
            eprintln!("--- the gateway's stderr ---\n{:.4000}", self.stderr());
        } else {
            assert!(
                !self.stderr().lines().any(|line| line.starts_with("thread '")),
                "the gateway panicked: {}",
                self.stderr()
            );
        }
    }
}
