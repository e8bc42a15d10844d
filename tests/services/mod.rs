//! Any HTTP service behind the gateway: its routes, what it is sent, and who may call it.

mod access;
mod cors;
mod forwarding;
mod listeners;
mod management;
mod programs;
mod proxy_flag;
mod routing;
mod sso;
pub mod sso_provider;
mod streams;

use crate::support::{
    commands::{command, finish, run},
    *,
};

const ADMIN_TOKEN: &str = "the-token-of-the-operator";

impl Gateway {
    pub fn put_service(&self, name: &str, service: Value) -> Message {
        self.admin("PUT", &format!("/_/services/{name}"), service)
    }

    /// Adds a service with these settings, and enables it.
    #[track_caller]
    pub fn add_service(&self, tenant: &str, name: &str, url: &str, settings: Value) {
        self.put_service(name, with(json!({ "urls": [url] }), settings)).is(200, "");
        self.install(tenant, "", &[name]).is(200, "");
    }

    pub fn put_addresses(&self, tenant: &str, addresses: Value) -> Message {
        self.admin("PUT", &format!("/_/proxy/tenants/{tenant}/hosts"), addresses)
    }

    /// A GET that names no tenant.
    fn get_without_tenant(&self, target: &str) -> RequestBuilder {
        self.request("GET", target)
    }
}

/// A gateway whose default tenant `lib` has the service `wiki`.
fn in_front_of(backend: &Backend, settings: Value, flags: &[&str]) -> Gateway {
    let gateway = Gateway::with(&[&["--default-tenant=lib"], flags].concat());
    gateway.add_tenant("lib");
    gateway.add_service("lib", "wiki", &backend.url(), settings);
    gateway
}

/// Asserts that the response is a problem with this status, and with `part` in its detail.
#[track_caller]
fn assert_problem(response: Message, status: u16, part: &str) -> Message {
    let response = response.is(status, part);
    assert_eq!(response.header("content-type"), Some("application/problem+json"));
    let problem = response.json();
    assert!(problem["status"] == status && problem["title"].is_string(), "{problem}");
    assert!(problem["detail"].as_str().unwrap().contains(part), "{problem}");
    assert_eq!(response.header("www-authenticate").is_some(), status == 401);
    response
}
