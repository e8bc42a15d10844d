//! Helpers for the tests and benchmarks: a gateway process, backends, an HTTP client, tokens and
//! descriptors.

#![allow(dead_code, reason = "the benchmarks use only some of it")]

mod backend;
mod certificate;
pub mod commands;
mod directory;
pub mod eureka;
mod faults;
mod gateway;
mod keycloak;
mod manual;
mod modules;
mod peer;
mod postgres;
mod request;
mod store;
mod wire;

use std::{
    env,
    io::{self, Write},
    path::{Path, PathBuf},
    thread,
    time::{Duration, Instant, SystemTime},
};

pub use backend::{Backend, respond};
use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD as BASE64};
pub use certificate::Certificate;
pub use directory::{PASSWORD, cookies_of};
pub use faults::{flood_with_resets, http2_get, kill_during_writes, open_http2, under_load};
pub use gateway::{Gateway, SIGNING_KEY, compiled_filters, oribi};
use hmac::{Hmac, Mac};
pub use keycloak::Keycloak;
pub use manual::{assert_shown_in_order, code_blocks, provider_examples, with_toolchain};
pub use modules::{ModuleUsers, http_filter, requiring, with_tenant_calls};
pub use peer::{Peer, free_port};
pub use postgres::Postgres;
pub use request::RequestBuilder;
pub use serde_json::{Value, json};
pub use store::with_store;
pub use wire::{Connection, Message};

/// How long a test waits for a socket or a slow program. It is long, so that a busy machine fails no test.
pub const TIMEOUT: Duration = Duration::from_secs(120);

/// Calls `check` until it returns a value. Panics after a quarter of [`TIMEOUT`].
#[track_caller]
pub fn eventually<T>(check: impl FnMut() -> Option<T>) -> T {
    within(TIMEOUT / 4, check)
}

/// Like [`eventually`], with a time limit of the caller's choice.
#[track_caller]
pub fn within<T>(time: Duration, mut check: impl FnMut() -> Option<T>) -> T {
    let start = Instant::now();
    loop {
        if let Some(value) = check() {
            return value;
        }
        assert!(start.elapsed() < time, "it never happened");
        thread::sleep(Duration::from_millis(20));
    }
}

pub fn repository() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../..").canonicalize().unwrap()
}

/// The path of a Wasm component that `scripts/test` has built. A test that calls this needs `#[ignore]`.
pub fn component(name: &str) -> PathBuf {
    let folder = env::var_os("ORIBI_TEST_COMPONENTS")
        .expect("scripts/test builds the components and says where");
    Path::new(&folder).join(format!("{name}.wasm"))
}

/// The module descriptors of a real FOLIO platform. See [`shared_files`] for when there are none.
pub fn shared_platform() -> Option<Vec<Value>> {
    shared_files("folio-platform")
}

/// The JSON files in a folder of `../shared`, which holds real FOLIO data and is not in the repository.
///
/// If the folder is absent, this prints that the calling test is skipped, and returns `None`. In CI it panics.
pub fn shared_files(name: &str) -> Option<Vec<Value>> {
    let folder = repository().join("../shared").join(name);
    let Ok(entries) = folder.read_dir() else {
        assert!(env::var_os("CI").is_none(), "CI must have {}", folder.display());
        let thread = thread::current();
        let test = thread.name().unwrap_or("a test");
        let line = format!("SKIPPED {test}: needs FOLIO's descriptors in {}\n", folder.display());
        // The test runner would capture `eprintln!`, and hide it for a test that passes.
        io::stderr().write_all(line.as_bytes()).unwrap();
        return None;
    };
    let mut files: Vec<_> = entries
        .map(|entry| entry.unwrap().path())
        .filter(|file| file.extension().unwrap() == "json")
        .collect();
    files.sort();
    Some(
        files
            .iter()
            .map(|file| serde_json::from_slice(&std::fs::read(file).unwrap()).unwrap())
            .collect(),
    )
}

pub fn now() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs()
}

pub fn hmac_sha256(key: &[u8], message: &[u8]) -> Vec<u8> {
    Hmac::<sha2::Sha256>::new_from_slice(key)
        .unwrap()
        .chain_update(message)
        .finalize()
        .into_bytes()
        .to_vec()
}

/// Signs a JWT with HS256. This shares no code with the gateway, so that one bug cannot be in both.
pub fn sign_with(key: &str, header: Value, claims: &Value) -> String {
    let message =
        format!("{}.{}", BASE64.encode(header.to_string()), BASE64.encode(claims.to_string()));
    format!("{message}.{}", BASE64.encode(hmac_sha256(key.as_bytes(), message.as_bytes())))
}

pub fn sign(claims: Value) -> String {
    sign_with(SIGNING_KEY, json!({ "alg": "HS256" }), &claims)
}

/// A token for a caller who has no user record, and holds exactly these permissions.
pub fn token_holding(tenant: &str, permissions: &[&str]) -> String {
    sign(json!({
        "type": "dummy",
        "dummy": true,
        "sub": "script",
        "tenant": tenant,
        "extra_permissions": permissions,
    }))
}

/// The claims of a token, which must bear the gateway's signature.
pub fn claims(token: &str) -> Value {
    let (message, signature) = token.rsplit_once('.').unwrap();
    assert_eq!(
        BASE64.decode(signature).unwrap(),
        hmac_sha256(SIGNING_KEY.as_bytes(), message.as_bytes())
    );
    serde_json::from_slice(&BASE64.decode(message.split_once('.').unwrap().1).unwrap()).unwrap()
}

/// A descriptor's handler that requires no permission. `methods` is separated by commas.
pub fn handler(methods: &str, pattern: &str) -> Value {
    json!({
        "methods": methods.split(',').collect::<Vec<_>>(),
        "pathPattern": pattern,
        "permissionsRequired": [],
    })
}

/// The descriptor of a module with one interface, whose name is the module's id without its version.
pub fn module(id: &str, handlers: Value) -> Value {
    json!({
        "id": id,
        "provides": [
            { "id": id.rsplit_once('-').unwrap().0, "version": "1.0", "handlers": handlers },
        ],
    })
}

pub fn system_interface(id: &str, version: &str, handlers: Value) -> Value {
    json!({ "id": id, "version": version, "interfaceType": "system", "handlers": handlers })
}

/// The body of an install request, which enables each id, or disables it if it starts with `-`.
pub fn install_body(ids: &[&str]) -> Value {
    let action = |id: &&str| match id.strip_prefix('-') {
        Some(id) => json!({ "id": id, "action": "disable" }),
        None => json!({ "id": id, "action": "enable" }),
    };
    ids.iter().map(action).collect()
}

/// Merges two JSON objects. A field of `more` replaces the field of the same name in `base`.
pub fn with(mut base: Value, more: Value) -> Value {
    base.as_object_mut().unwrap().extend(more.as_object().unwrap().clone());
    base
}

/// The values of one field in an array of objects.
pub fn field(array: &Value, name: &str) -> Vec<String> {
    array
        .as_array()
        .unwrap()
        .iter()
        .filter_map(|item| Some(item[name].as_str()?.to_owned()))
        .collect()
}

/// A descriptor's handler that requires one permission.
pub fn guarded_by(methods: &str, pattern: &str, permission: &str) -> Value {
    with(handler(methods, pattern), json!({ "permissionsRequired": [permission] }))
}

/// Runs a Python script of `tests/clients` in the gateway's folder, asserts that it succeeds, and returns
/// its stdout.
#[track_caller]
pub fn run_python(script: &str, gateway: &Gateway, arguments: &[&str]) -> String {
    let output = std::process::Command::new("python3")
        .arg(repository().join("tests/clients").join(script))
        .args(arguments)
        .env("HOME", gateway.path(""))
        .env("PYTHONDONTWRITEBYTECODE", "1")
        .current_dir(gateway.path(""))
        .output()
        .unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}
