//! Descriptors and stand-ins for the modules that many tests need.

use std::sync::{Arc, Mutex};

use super::*;

/// Adds `_tenant` 1.2, whose calls go to `/_/tenant` and `/_/tenant/disable`.
pub fn with_tenant_calls(mut descriptor: Value) -> Value {
    let handlers =
        json!([handler("POST", "/_/tenant/disable"), handler("POST,DELETE", "/_/tenant")]);
    let interface = system_interface("_tenant", "1.2", handlers);
    descriptor["provides"].as_array_mut().unwrap().push(interface);
    descriptor
}

/// A module that is an HTTP filter on every path.
pub fn http_filter(id: &str, phase: &str) -> Value {
    let filter = with(handler("*", "/*"), json!({ "phase": phase, "type": "headers" }));
    json!({ "id": id, "provides": [], "filters": [filter] })
}

pub fn requiring(descriptor: Value, interface: &str) -> Value {
    with(descriptor, json!({ "requires": [{ "id": interface, "version": "1.0" }] }))
}

type Answer = Box<dyn Fn(&Message) -> Option<Vec<u8>> + Send + Sync>;

/// The tenant `lib` with `oribi-auth`, whose users, permissions and `/notes` are in one HTTP module.
/// Every user is active and holds `notes.get`, until a test says otherwise.
pub struct ModuleUsers {
    pub gateway: Gateway,
    pub backend: Backend,
    answer: Arc<Mutex<Arc<Answer>>>,
}

impl ModuleUsers {
    pub fn start(flags: &[&str]) -> Self {
        let answer = Arc::new(Mutex::new(Arc::new(Box::new(|_: &Message| None) as Answer)));
        let current = answer.clone();
        let backend = Backend::new(move |request| {
            let answer = current.lock().unwrap().clone();
            let usual =
                json!({ "active": true, "permissionNames": ["notes.get"], "permissions": [] });
            answer(request).unwrap_or_else(|| respond(200, &[], usual))
        });
        let gateway = Gateway::with(flags);
        gateway.add_tenant("lib");
        let routes = json!([handler("GET,PUT", "/users/{id}"), handler("GET", "/perms/*")]);
        gateway.add_module("lib", module("people-1.0.0", routes), &backend);
        let notes = with(
            guarded_by("GET", "/notes", "notes.get"),
            json!({ "modulePermissions": ["db.get"] }),
        );
        gateway.add_module("lib", module("notes-1.0.0", json!([notes])), &backend);
        gateway.enable_filter("lib", "oribi-auth", json!({}));
        Self { gateway, backend, answer }
    }

    /// Sets how the module answers from now on. Where `answer` returns `None`, it gives its default answer.
    pub fn answer(&self, answer: impl Fn(&Message) -> Option<Vec<u8>> + Send + Sync + 'static) {
        *self.answer.lock().unwrap() = Arc::new(Box::new(answer));
    }

    pub fn notes_for(&self, user_id: &str) -> RequestBuilder {
        let claims = json!({ "type": "access", "sub": "joe", "user_id": user_id, "tenant": "lib" });
        self.gateway.get("/notes").token(&sign(claims))
    }
}
