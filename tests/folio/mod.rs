//! The gateway in front of mod-users, mod-permissions, mod-login and mod-authtoken.
//!
//! The tests use stand-ins. To run them on the real modules, set `ORIBI_TEST_FOLIO` to a JSON file
//! with a list of `{"descriptor": …, "url": …}`, and give mod-authtoken the tests' signing key.

mod caches;
mod logins;
mod stand_ins;
mod takeover;

use crate::support::*;

const MODULES: [&str; 3] = ["mod-permissions", "mod-users", "mod-login"];

/// The modules of one FOLIO release.
#[derive(Clone)]
struct Release(Vec<(Value, String)>);

/// Stand-ins for a release with the former names of the minting permissions, and for one with today's.
fn releases() -> Vec<Release> {
    let Some(file) = std::env::var_os("ORIBI_TEST_FOLIO") else {
        return vec![stand_ins::start(true), stand_ins::start(false)];
    };
    let modules: Vec<Value> = serde_json::from_slice(&std::fs::read(file).unwrap()).unwrap();
    let entry =
        |module: Value| (module["descriptor"].clone(), module["url"].as_str().unwrap().into());
    vec![Release(modules.into_iter().map(entry).collect())]
}

impl Release {
    fn newest() -> Self {
        releases().pop().unwrap()
    }

    fn gateway(&self, flags: &[&str]) -> Gateway {
        let gateway = Gateway::with(flags);
        for (descriptor, url) in &self.0 {
            gateway.admin("POST", "/_/proxy/modules?check=false", descriptor.clone()).is(201, "");
            gateway.add_instance(descriptor["id"].as_str().unwrap(), url);
        }
        gateway
    }
}

/// A tenant with the three modules, `oribi-auth`, and the administrator `admin`.
struct Library<'a> {
    gateway: &'a Gateway,
    /// The tenant's id, which is random, since real modules keep their data from one test to the next.
    id: String,
    admin_token: String,
}

impl<'a> Library<'a> {
    fn new(gateway: &'a Gateway) -> Self {
        Self::with(gateway, &[])
    }

    /// The same, with further modules that it has before its bootstrap.
    fn with(gateway: &'a Gateway, others: &[&str]) -> Self {
        let id = format!("t{:08x}", fastrand::u32(..));
        gateway.add_tenant(&id);
        gateway.install(&id, "", &[&MODULES, others].concat()).is(200, "");
        let mut library = Self { gateway, id, admin_token: String::new() };
        library.bootstrap("admin").is(201, "perms.all");
        library.admin_token = library.log_in("admin");
        library
    }

    fn bootstrap(&self, name: &str) -> Message {
        let target = format!("/_/proxy/tenants/{}/bootstrap", self.id);
        self.gateway.admin("POST", &target, json!({ "username": name, "password": PASSWORD }))
    }

    fn request(&self, method: &str, target: &str) -> RequestBuilder {
        self.gateway.request(method, target).tenant(&self.id).header("accept", "*/*")
    }

    fn manage(&self, method: &str, target: &str, body: Value) -> Message {
        self.request(method, target).token(&self.admin_token).json(body).send()
    }

    fn try_login(&self, name: &str, password: &str) -> Message {
        let credentials = json!({ "username": name, "password": password });
        self.request("POST", "/authn/login-with-expiry").json(credentials).send()
    }

    #[track_caller]
    fn log_in(&self, name: &str) -> String {
        access_token(&self.try_login(name, PASSWORD).is(201, ""))
    }

    /// Adds an active user with the usual password, and returns their id.
    #[track_caller]
    fn add_user(&self, user: Value, permissions: &[&str]) -> String {
        let user =
            self.manage("POST", "/users", with(json!({ "active": true }), user)).is(201, "").json();
        let id = user["id"].as_str().unwrap();
        self.manage("POST", "/perms/users", json!({ "userId": id, "permissions": permissions }))
            .is(201, "");
        self.manage("POST", "/authn/credentials", json!({ "userId": id, "password": PASSWORD }))
            .is(201, "");
        id.into()
    }
}

fn access_token(login: &Message) -> String {
    let cookies = cookies_of(login);
    cookies.split("; ").find_map(|pair| pair.strip_prefix("folioAccessToken=")).unwrap().into()
}
