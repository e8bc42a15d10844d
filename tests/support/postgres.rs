//! A real PostgreSQL for one test, which may stop it and start it again.

use std::{
    fs::{self, Permissions},
    os::unix::fs::PermissionsExt,
    process::{Child, Command, Stdio},
};

use rustix::process::{Pid, Signal, kill_process};
use tempfile::TempDir;

use super::{Certificate, Gateway, eventually, free_port, repository};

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

    /// Ends every connection, as a restart does.
    pub fn stop(&mut self) {
        if let Some(mut server) = self.server.take() {
            kill_process(Pid::from_child(&server), Signal::INT).unwrap();
            server.wait().unwrap();
        }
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
