//! Several gateways on one real PostgreSQL.

mod backup;
mod coordination;
mod databases;
mod faults;
mod services;
mod sharing;

use crate::support::*;

/// Two nodes, with the secured tenant `lib`, whose every path leads to `backend`.
fn pair(database: &str, backend: &Backend) -> [Gateway; 2] {
    let nodes = [(); 2].map(|()| Gateway::with(&["--database", database]));
    nodes[0].add_secured_tenant("lib");
    nodes[1].add_module(
        "lib",
        module("app-1.0.0", json!([guarded_by("*", "/app", "app.use")])),
        backend,
    );
    nodes
}

/// What the command wrote to stderr, and whether it succeeded.
fn run(arguments: &[&str]) -> (bool, String) {
    let folder = tempfile::tempdir().unwrap();
    let output = oribi().args(arguments).current_dir(&folder).output().unwrap();
    (output.status.success(), String::from_utf8(output.stderr).unwrap())
}

#[track_caller]
fn is_refused(arguments: &[&str], cause: &str) -> String {
    let (is_ok, stderr) = run(arguments);
    assert!(!is_ok && stderr.contains(cause), "{stderr}");
    stderr
}
