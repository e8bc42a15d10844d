//! Stand-ins for the parts of FOLIO's Eureka platform, and the gateway's helpers for the Eureka tests.

mod managers;
mod realms;

pub use managers::{Managers, application};
pub use realms::{Realms, sign_as_keycloak, unverified_claims};

use super::*;

/// Flags for the module and install listeners. They get a random loopback address, so that their ports
/// do not collide with those of another test.
pub fn private_listeners() -> [String; 2] {
    let host = format!("127.{}.{}.1", fastrand::u8(1..255), fastrand::u8(..));
    [format!("--module-listen={host}:9200"), format!("--install-listen={host}:9199")]
}

/// A request to a path below a URL.
pub fn request_to(url: &str, method: &str, path: &str) -> RequestBuilder {
    let url = url.strip_prefix("http://").unwrap();
    let (address, base) = url.split_at(url.find('/').unwrap_or(url.len()));
    RequestBuilder::new(address.parse().unwrap(), method, &format!("{base}{path}"))
}

impl Gateway {
    /// One of a module's addresses, as `/_/addresses` lists it. `kind` is `okapiUrl` or `location`.
    #[track_caller]
    pub fn address_of(&self, module: &str, kind: &str) -> String {
        let all = self.read("/_/addresses");
        let own = all.as_array().unwrap().iter().find(|it| it["id"] == module);
        own.unwrap_or_else(|| panic!("{module} is not in {all}"))[kind].as_str().unwrap().into()
    }

    /// A request that a module makes for a tenant.
    #[track_caller]
    pub fn call_by(&self, module: &str, tenant: &str, method: &str, path: &str) -> RequestBuilder {
        request_to(&self.address_of(module, "okapiUrl"), method, path).tenant(tenant)
    }

    /// The value of a metric with no labels.
    #[track_caller]
    pub fn metric(&self, name: &str) -> u64 {
        let all = self.request("GET", "/_/metrics?tenant=none").send().is(200, "").text();
        all.lines()
            .find_map(|line| line.strip_prefix(&format!("oribi_{name}{{}} ")))
            .unwrap()
            .parse()
            .unwrap()
    }

    /// Waits until a poll of the managers that began after now has ended.
    pub fn wait_for_poll(&self) {
        let before = self.metric("eureka_polls_total");
        eventually(|| (self.metric("eureka_polls_total") >= before + 2).then_some(()));
    }
}
