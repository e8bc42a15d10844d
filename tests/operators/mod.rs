//! What operators work with: explain, the console, OpenAPI, the command line and `apply`.

mod apply;
mod command_line;
mod commands;
mod console;
mod explain;
mod export;
mod history;
mod openapi;
mod sessions;

use crate::support::{
    commands::{CommandOutput, command, finish, run},
    *,
};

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
