//! What workers remember of tokens and users must never outlast the reason for it. Each test first
//! lets every worker serve the request several times.

use std::{thread, time::Duration};

use crate::{
    consortia::switching::{Union, edge, put_edges, union},
    support::*,
};

/// More connections than the gateway has workers. It deals them out round robin, so each worker gets some.
const CONNECTIONS: usize = 4;

/// Connections that stay open, so that each stays with its worker.
struct EveryWorker(Vec<Connection>);

impl EveryWorker {
    #[track_caller]
    fn warmed_with(gateway: &Gateway, request: &RequestBuilder) -> Self {
        let mut workers = Self((0..CONNECTIONS).map(|_| gateway.connect()).collect());
        for _ in 0..3 {
            workers.answer(request, 200, "");
        }
        workers
    }

    #[track_caller]
    fn answer(&mut self, request: &RequestBuilder, status: u16, part: &str) {
        for connection in &mut self.0 {
            request.send_on(connection).is(status, part);
        }
    }
}

fn notes_of(gateway: &Gateway, tenant: &str, token: &str) -> RequestBuilder {
    gateway.request("GET", "/notes").tenant(tenant).token(token)
}

#[test]
fn a_token_stops_working_when_it_expires() {
    let Union { gateway, .. } = &union(&[]);
    let ann = gateway.add_user("b", "ann", &["notes.get"]);
    let claims = json!({ "type": "access", "sub": "ann", "user_id": ann, "tenant": "b" });
    // A lasting token goes first, so that the short one's life is not spent on starting instances.
    EveryWorker::warmed_with(gateway, &notes_of(gateway, "b", &sign(claims.clone())));
    let expires = now() + 4;
    let request = notes_of(gateway, "b", &sign(with(claims, json!({ "exp": expires }))));
    let mut workers = EveryWorker::warmed_with(gateway, &request);

    while now() <= expires {
        thread::sleep(Duration::from_millis(20));
    }
    workers.answer(&request, 401, "Invalid token");
}

#[test]
fn a_revocation_holds_from_the_next_request() {
    let Union { gateway, .. } = &union(&[]);
    let ann = gateway.add_user("b", "ann", &["notes.get"]);
    let request = notes_of(gateway, "b", &gateway.log_in("b", "ann"));
    let mut workers = EveryWorker::warmed_with(gateway, &request);

    let permission = format!("/perms/users/{ann}/permissions/notes.get?indexField=userId");
    gateway.manage("b", "DELETE", &permission, Value::Null).is(204, "");
    workers.answer(&request, 403, "requires permission: notes.get");
    gateway.give("b", &ann, "notes.get");
    workers.answer(&request, 200, "");
    gateway.edit_user("b", &ann, json!({ "active": false }));
    workers.answer(&request, 401, "is not active");
}

#[test]
fn a_removed_edge_holds_from_the_next_request() {
    let Union { gateway, notes, .. } = &union(&[]);
    let request = notes_of(gateway, "b", &gateway.log_in("a", "joe"));
    let mut workers = EveryWorker::warmed_with(gateway, &request);
    let module_token = notes.take().pop().unwrap().header("x-okapi-token").unwrap().to_owned();
    let by_module = notes_of(gateway, "b", &module_token);
    workers.answer(&by_module, 200, "");

    put_edges(gateway, json!([edge("a", "c", "/notes*")]));
    workers.answer(&request, 403, "No consortium edge");
    workers.answer(&by_module, 403, "No consortium edge");
}

#[test]
fn what_is_remembered_counts_only_for_the_whole_token_and_its_tenant() {
    let backend = Backend::saying("hello");
    let gateway = Gateway::start();
    let lending = with(handler("GET", "/notes"), json!({ "modulePermissions": ["db.get"] }));
    gateway.register(module("notes-1.0.0", json!([lending])), &backend);
    for tenant in ["a", "b"] {
        gateway.add_tenant(tenant);
        gateway.install(tenant, "", &["notes", "oribi-auth"]).is(200, "");
    }
    let token = token_holding("a", &[]);
    let mut workers = EveryWorker::warmed_with(&gateway, &notes_of(&gateway, "a", &token));

    let (unsigned, _) = token.rsplit_once('.').unwrap();
    let other_signature = sign_with("another key", json!({ "alg": "HS256" }), &claims(&token));
    for forged in [&format!("{unsigned}."), &token[..token.len() - 1], &other_signature] {
        workers.answer(&notes_of(&gateway, "a", forged), 401, "Invalid token");
    }
    workers.answer(&notes_of(&gateway, "b", &token), 403, "Invalid token");

    // The filter asks for the same claims in both tenants, and the host adds the tenant.
    backend.take();
    workers.answer(&notes_of(&gateway, "b", &token_holding("b", &[])), 200, "");
    let tenants = backend
        .take()
        .into_iter()
        .map(|seen| claims(seen.header("x-okapi-token").unwrap())["tenant"].clone());
    assert_eq!(Vec::from_iter(tenants), ["b"; CONNECTIONS]);
}

/// A gateway whose one user holds `held`, and whose `/notes` requires `m` and desires `desired`.
fn with_permissions(held: Vec<String>, desired: Vec<String>) -> (Gateway, Backend, RequestBuilder) {
    let backend = Backend::new(move |request| match request.path() {
        "/notes" => respond(200, &[], request.header("x-okapi-permissions").unwrap()),
        _ => respond(200, &[], json!({ "active": true, "permissionNames": held })),
    });
    let gateway = Gateway::in_front_of(&backend, &[]);
    let route = with(guarded_by("GET", "/notes", "m"), json!({ "permissionsDesired": desired }));
    gateway.add_module("lib", module("notes-1.0.0", json!([route])), &backend);
    gateway.enable_filter("lib", "oribi-auth", json!({}));
    let token = sign(json!({ "type": "access", "sub": "ann", "user_id": "1", "tenant": "lib" }));
    let request = notes_of(&gateway, "lib", &token);
    (gateway, backend, request)
}

#[test]
fn a_cached_user_gets_the_same_permissions_as_on_the_first_request() {
    let names = |names: &[&str]| Vec::from_iter(names.iter().map(ToString::to_string));
    let usual = names(&["a.get", "a.put", "ab.get", "b", "b.x", "m"]);
    // The host refuses to search for so many names, or among such long ones.
    let many = (0..300).map(|number| format!("c.{number}"));
    for (held, desired) in [
        (usual.clone(), names(&["a.*et", "b", "z"])),
        (usual.clone(), names(&["a.*et", "b"]).into_iter().chain(many).collect()),
        ([usual, vec!["l".repeat(5000)]].concat(), names(&["a.*et", "b"])),
    ] {
        let (gateway, _backend, request) = with_permissions(held, desired);
        request.send().is(200, r#"["m","a.get","b"]"#);
        EveryWorker::warmed_with(&gateway, &request).answer(&request, 200, r#"["m","a.get","b"]"#);
    }
}

#[test]
fn the_instance_that_only_a_look_up_needed_is_dropped_and_the_last_one_stays() {
    let (gateway, _backend, request) = with_permissions(vec!["m".into()], Vec::new());
    let memory = || {
        let filter = gateway.read("/_/proxy/tenants/lib/filters/oribi-auth");
        filter["usage"]["memoryBytes"].as_u64().unwrap()
    };
    request.send().is(200, "");
    let of_two_instances = memory();
    eventually(|| (memory() < of_two_instances).then_some(()));
    assert!(memory() > 0);
}
