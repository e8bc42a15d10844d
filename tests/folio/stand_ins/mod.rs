//! Stand-ins for FOLIO's modules. They pass the same tests as the modules themselves.

mod authtoken;
mod login;
mod permissions;
mod users;

use std::{collections::HashMap, sync::Mutex};

use super::Release;
use crate::support::*;

/// `has_former_names` gives the minting permissions the names that they had in Quesnelia.
pub fn start(has_former_names: bool) -> Release {
    Release(vec![
        (users::descriptor(), for_each_tenant(users::answer)),
        (permissions::descriptor(), for_each_tenant(permissions::answer)),
        (login::descriptor(has_former_names), login::start()),
        (authtoken::descriptor(has_former_names), authtoken::start()),
    ])
}

pub fn header_bytes(request: &Message) -> usize {
    request.headers.iter().map(|(name, value)| name.len() + ": ".len() + value.len()).sum()
}

/// Returns the URL. As Vert.x does, it refuses more than 8,192 bytes of headers.
fn serve(answer: impl Fn(&Message) -> Vec<u8> + Send + Sync + 'static) -> String {
    Backend::new(
        move |request| {
            if header_bytes(request) > 8192 { respond(431, &[], "") } else { answer(request) }
        },
    )
    .url()
}

fn for_each_tenant<T: Default + Send + 'static>(
    answer: fn(&mut T, &Message) -> (u16, Value),
) -> String {
    let tenants = Mutex::new(HashMap::<String, T>::new());
    serve(move |request| {
        let (status, body) =
            answer(tenants.lock().unwrap().entry(tenant_of(request).into()).or_default(), request);
        respond(status, &[], if status == 204 { String::new() } else { body.to_string() })
    })
}

fn tenant_of(request: &Message) -> &str {
    request.header("x-okapi-tenant").unwrap()
}

fn segments(request: &Message) -> Vec<String> {
    let decode = |segment| percent_encoding::percent_decode_str(segment).decode_utf8_lossy().into();
    request.path().split('/').skip(1).map(decode).collect()
}

fn parameter(request: &Message, name: &str) -> Option<String> {
    let mut pairs = form_urlencoded::parse(request.target.split_once('?')?.1.as_bytes());
    pairs.find(|(key, _)| key == name).map(|(_, value)| value.into())
}

/// The values in a CQL query of the form `a==x or a=="y"`. With no query, there are none.
fn queried(request: &Message) -> Option<Vec<String>> {
    let value =
        |term: &str| term.split_once("==").unwrap().1.trim_matches(['"', ')']).replace('\\', "");
    Some(parameter(request, "query")?.split(" or ").map(value).collect())
}

fn new_id() -> String {
    format!("{:08x}-0000-4000-8000-{:012x}", fastrand::u32(..), fastrand::u32(..))
}

fn strings(list: &Value) -> Vec<String> {
    serde_json::from_value(list.clone()).unwrap_or_default()
}

fn interface(id: &str, version: &str, handlers: Value) -> Value {
    json!({ "id": id, "version": version, "handlers": handlers })
}

/// Defines each of `names`, and a set that gives them all.
fn permission_sets(all: &str, names: &[&str]) -> Vec<Value> {
    let single = names.iter().map(|name| json!({ "permissionName": name }));
    single.chain([json!({ "permissionName": all, "subPermissions": names })]).collect()
}
