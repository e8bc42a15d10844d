//! Tenants whose users are in `oribi-directory`.

use serde_json::{Value, json};

use super::{Gateway, Message, token_holding};

pub const PASSWORD: &str = "correct horse";

/// The `Cookie` header of a client that was sent this response.
pub fn cookies_of(response: &Message) -> String {
    let pairs = response.all("set-cookie").into_iter().map(|line| line.split(';').next().unwrap());
    pairs.collect::<Vec<_>>().join("; ")
}

impl Gateway {
    #[track_caller]
    pub fn add_secured_tenant(&self, id: &str) {
        self.add_tenant(id);
        self.install(id, "", &["okapi", "oribi-directory", "oribi-auth"]).is(200, "");
    }

    /// Sends a request as a caller who holds every permission of the tenant's directory.
    pub fn manage(&self, tenant: &str, method: &str, target: &str, body: Value) -> Message {
        let all = [
            "users.all",
            "login.all",
            "perms.all",
            "user-tenants.all",
            "consortia.all",
            "perms.users.assign.okapi",
        ];
        self.request(method, target)
            .tenant(tenant)
            .token(&token_holding(tenant, &all))
            .json(body)
            .send()
    }

    /// Stores a user with their permissions, and returns their id.
    #[track_caller]
    pub fn add_account(&self, tenant: &str, user: Value, permissions: &[&str]) -> String {
        let id = self.manage(tenant, "POST", "/users", user).is(201, "").json()["id"].clone();
        let record = json!({ "userId": id, "permissions": permissions });
        self.manage(tenant, "POST", "/perms/users", record).is(201, "");
        id.as_str().unwrap().into()
    }

    /// Adds an active user with these permissions and the password [`PASSWORD`], and returns their id.
    #[track_caller]
    pub fn add_user(&self, tenant: &str, name: &str, permissions: &[&str]) -> String {
        let id = self.add_account(tenant, json!({ "username": name, "active": true }), permissions);
        let credentials = json!({ "userId": id, "password": PASSWORD });
        self.manage(tenant, "POST", "/authn/credentials", credentials).is(201, "");
        id
    }

    #[track_caller]
    pub fn edit_user(&self, tenant: &str, id: &str, changes: Value) {
        let target = format!("/users/{id}");
        let user = self.manage(tenant, "GET", &target, Value::Null).is(200, "").json();
        self.manage(tenant, "PUT", &target, super::with(user, changes)).is(204, "");
    }

    #[track_caller]
    pub fn give(&self, tenant: &str, user_id: &str, permission: &str) {
        let target = format!("/perms/users/{user_id}/permissions?indexField=userId");
        self.manage(tenant, "POST", &target, json!({ "permissionName": permission })).is(200, "");
    }

    pub fn try_login(&self, tenant: &str, name: &str, password: &str) -> Message {
        let body = json!({ "username": name, "password": password });
        self.request("POST", "/authn/login-with-expiry").tenant(tenant).json(body).send()
    }

    /// Logs the user in with [`PASSWORD`], and returns their access token.
    #[track_caller]
    pub fn log_in(&self, tenant: &str, name: &str) -> String {
        let cookies = cookies_of(&self.try_login(tenant, name, PASSWORD).is(201, ""));
        cookies.strip_prefix("folioAccessToken=").unwrap().split(';').next().unwrap().into()
    }
}
