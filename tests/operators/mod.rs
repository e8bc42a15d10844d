//! What operators work with: explain, the console, OpenAPI, the command line and `apply`.

mod apply;
mod commands;
mod console;
mod explain;
mod openapi;

use std::process::Command;

use crate::support::*;

struct Ran {
    code: i32,
    stdout: String,
    stderr: String,
}

impl Ran {
    /// Checks the exit code and a part of the output, and returns stdout.
    #[track_caller]
    fn is(self, code: i32, part: &str) -> String {
        let all = format!("{}{}", self.stdout, self.stderr);
        assert!(self.code == code && all.contains(part), "exit {}: {all}", self.code);
        self.stdout
    }

    #[track_caller]
    fn json(self) -> Value {
        serde_json::from_str(&self.is(0, "")).unwrap()
    }
}

fn command(gateway: &Gateway, line: &str) -> Command {
    let mut command = oribi();
    command.args(line.split(' ')).env("ORIBI_URL", gateway.url()).current_dir(gateway.path(""));
    command
}

fn finish(command: &mut Command) -> Ran {
    let output = command.output().unwrap();
    let [stdout, stderr] =
        [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
    Ran { code: output.status.code().unwrap(), stdout, stderr }
}

fn run(gateway: &Gateway, line: &str) -> Ran {
    finish(&mut command(gateway, line))
}

/// Its one route needs `notes.get`, which the visible set `notes.reader` gives through `notes.all`.
fn notes_descriptor(version: &str) -> Value {
    let sets = json!([
        { "permissionName": "notes.get" },
        { "permissionName": "notes.all", "subPermissions": ["notes.get"] },
        { "permissionName": "notes.reader", "subPermissions": ["notes.all"], "visible": true },
    ]);
    let handlers = json!([guarded_by("GET,POST", "/notes/{id}", "notes.get")]);
    with(module(&format!("notes-{version}"), handlers), json!({ "permissionSets": sets }))
}

/// The tenant `lib`, where `ann` may read notes and `bob` may not.
fn library(notes: &Backend, flags: &[&str]) -> Gateway {
    let gateway = Gateway::with(flags);
    gateway.add_secured_tenant("lib");
    gateway.add_module("lib", notes_descriptor("1.0.0"), notes);
    gateway.add_user("lib", "ann", &["notes.reader"]);
    gateway.add_user("lib", "bob", &[]);
    gateway
}
