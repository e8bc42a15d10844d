//! What the tests and benchmarks stand on.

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
    path::{Path, PathBuf},
    thread,
    time::{Duration, Instant, SystemTime},
};

pub use backend::{Backend, respond};
use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD as BASE64};
pub use certificate::Certificate;
pub use directory::{PASSWORD, cookies_of};
pub use faults::{flood_with_resets, http2_get, kill_during_writes, open_http2, under_load};
pub use gateway::{Gateway, SIGNING_KEY, oribi};
use hmac::{Hmac, Mac};
pub use keycloak::Keycloak;
pub use manual::{assert_shown_in_order, code_blocks, provider_examples};
pub use modules::{ModuleUsers, http_filter, requiring, with_tenant_calls};
pub use peer::{Peer, free_port};
pub use postgres::Postgres;
pub use request::RequestBuilder;
pub use serde_json::{Value, json};
pub use store::with_store;
pub use wire::{Connection, Message};

/// Generous, since nothing here measures time.
pub const TIMEOUT: Duration = Duration::from_secs(120);

/// Waits for `check` to give a value.
#[track_caller]
pub fn eventually<T>(check: impl FnMut() -> Option<T>) -> T {
    within(TIMEOUT / 4, check)
}

/// The same, for what is slow even when all is well.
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

/// A component that `scripts/test` built.
pub fn component(name: &str) -> PathBuf {
    let folder = env::var_os("ORIBI_TEST_COMPONENTS")
        .expect("scripts/test builds the components and says where");
    Path::new(&folder).join(format!("{name}.wasm"))
}

/// The descriptors of a real FOLIO platform, if they are at hand.
pub fn shared_platform() -> Option<Vec<Value>> {
    shared_files("folio-platform")
}

/// The JSON files in a folder of `../shared`, or `None`, aloud, where that is absent.
pub fn shared_files(name: &str) -> Option<Vec<Value>> {
    let folder = repository().join("../shared").join(name);
    let Ok(entries) = folder.read_dir() else {
        assert!(env::var_os("CI").is_none(), "CI must have {}", folder.display());
        std::io::Write::write_all(
            &mut std::io::stderr(),
            format!("SKIPPED: no {}\n", folder.display()).as_bytes(),
        )
        .unwrap();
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

/// Signs with code that shares nothing with the gateway's.
pub fn sign_with(key: &str, header: Value, claims: &Value) -> String {
    let message =
        format!("{}.{}", BASE64.encode(header.to_string()), BASE64.encode(claims.to_string()));
    format!("{message}.{}", BASE64.encode(hmac_sha256(key.as_bytes(), message.as_bytes())))
}

pub fn sign(claims: Value) -> String {
    sign_with(SIGNING_KEY, json!({ "alg": "HS256" }), &claims)
}

/// A token for a caller with no account, who holds these permissions.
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

/// A handler that needs no permission. `methods` is a comma list.
pub fn handler(methods: &str, pattern: &str) -> Value {
    json!({
        "methods": methods.split(',').collect::<Vec<_>>(),
        "pathPattern": pattern,
        "permissionsRequired": [],
    })
}

/// A module with one interface, named for its product.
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

/// The body of an install. An id that starts with `-` is to be disabled.
pub fn install_body(ids: &[&str]) -> Value {
    let action = |id: &&str| match id.strip_prefix('-') {
        Some(id) => json!({ "id": id, "action": "disable" }),
        None => json!({ "id": id, "action": "enable" }),
    };
    ids.iter().map(action).collect()
}

/// `base` with the members of `more` on top.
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

/// A handler that needs one permission.
pub fn guarded_by(methods: &str, pattern: &str, permission: &str) -> Value {
    with(handler(methods, pattern), json!({ "permissionsRequired": [permission] }))
}

/// Runs a Python script of `tests/clients` in the gateway's folder. It must succeed. Returns its output.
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
