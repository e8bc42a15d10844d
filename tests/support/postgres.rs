//! A real PostgreSQL for one test, which may stop it and start it again.

use std::{
    fs::{self, Permissions},
    os::unix::fs::PermissionsExt,
    path::Path,
    process::{Child, Command, Stdio},
};

use rustix::process::{Pid, Signal, kill_process};
use tempfile::TempDir;

use super::{Certificate, Gateway, Peer, eventually, free_port, repository};

pub struct Postgres {
    pub port: u16,
    folder: TempDir,
    settings: &'static [&'static str],
    server: Option<Child>,
}

impl Postgres {
    pub fn start() -> Self {
        Self::launch(tempfile::tempdir().unwrap(), &[])
    }

    pub fn with_tls(certificate: &Certificate) -> Self {
        let folder = tempfile::tempdir().unwrap();
        for (from, name) in [(certificate.chain(), "chain.pem"), (certificate.key(), "key.pem")] {
            fs::copy(from, folder.path().join(name)).unwrap();
            fs::set_permissions(folder.path().join(name), Permissions::from_mode(0o600)).unwrap();
        }
        Self::launch(
            folder,
            &["--ssl=on", "--ssl-cert-file=../chain.pem", "--ssl-key-file=../key.pem"],
        )
    }

    fn launch(folder: TempDir, settings: &'static [&'static str]) -> Self {
        let mut postgres = Self { port: free_port(), folder, settings, server: None };
        postgres.resume();
        postgres
    }

    pub fn resume(&mut self) {
        let mut command = Command::new(repository().join("scripts/postgres"));
        command.arg(self.folder.path()).arg(self.port.to_string()).args(self.settings);
        self.server = Some(command.stderr(Stdio::null()).spawn().unwrap());
        eventually(|| self.try_query("SELECT 1"));
    }

    /// Stops the server with a fast shutdown, which ends every connection as a restart does.
    pub fn stop(&mut self) {
        self.end_with(Signal::INT);
    }

    /// Stops the server at once, with no checkpoint, and without sending its last changes to a standby.
    pub fn crash(&mut self) {
        self.end_with(Signal::QUIT);
    }

    fn end_with(&mut self, signal: Signal) {
        if let Some(mut server) = self.server.take() {
            kill_process(Pid::from_child(&server), signal).unwrap();
            server.wait().unwrap();
        }
    }

    /// Starts a standby server, which replicates this one by streaming.
    pub fn standby(&self) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let mut copy = Command::new("pg_basebackup");
        copy.args([
            "--write-recovery-conf",
            "--checkpoint=fast",
            "--no-sync",
            "--dbname",
            &self.url(),
        ]);
        assert!(copy.arg("--pgdata").arg(folder.path().join("data")).status().unwrap().success());
        Self::launch(folder, &[])
    }

    pub fn promote(&self) {
        assert_eq!(self.query("SELECT pg_promote()"), "t");
    }

    /// Changes a setting of the server, given as `name = value`.
    pub fn set(&self, setting: &str) {
        let loaded = self.query("SELECT pg_conf_load_time()");
        self.query(&format!("ALTER SYSTEM SET {setting}"));
        self.query("SELECT pg_reload_conf()");
        eventually(|| (self.query("SELECT pg_conf_load_time()") != loaded).then_some(()));
    }

    /// Starts a PgBouncer in front of this server, with default settings apart from `pool_mode`.
    pub fn pgbouncer(&self, pool_mode: &str) -> Peer {
        Peer::start(|port| {
            let file = self.folder.path().join(format!("pgbouncer-{port}.ini"));
            let settings = format!(
                "[databases]\npostgres = host=127.0.0.1 port={} user=oribi\n[pgbouncer]\n\
                listen_addr = 127.0.0.1\nlisten_port = {port}\nunix_socket_dir =\n\
                auth_type = any\npool_mode = {pool_mode}\n",
                self.port
            );
            fs::write(&file, settings).unwrap();
            let mut command = Command::new("pgbouncer");
            // PgBouncer refuses to run as root.
            command.args(rustix::process::geteuid().is_root().then_some("--user=nobody")).arg(file);
            command
        })
    }

    pub fn socket_folder(&self) -> &Path {
        self.folder.path()
    }

    pub fn url(&self) -> String {
        format!("postgres://oribi@127.0.0.1:{}/postgres", self.port)
    }

    pub fn flag(&self) -> String {
        format!("--database={}", self.url())
    }

    pub fn node(&self) -> Gateway {
        Gateway::with(&[&self.flag()])
    }

    pub fn try_query(&self, sql: &str) -> Option<String> {
        let output = Command::new("psql").args([&self.url(), "-XAtq", "-c", sql]).output().unwrap();
        output.status.success().then(|| String::from_utf8(output.stdout).unwrap().trim().into())
    }

    #[track_caller]
    pub fn query(&self, sql: &str) -> String {
        self.try_query(sql).unwrap_or_else(|| panic!("PostgreSQL refused {sql}"))
    }
}

impl Drop for Postgres {
    fn drop(&mut self) {
        self.stop();
    }
}
