//! Makes the first administrator in FOLIO's own modules: mod-users, mod-permissions and mod-login.

use std::{collections::BTreeSet, sync::Arc};

use http::StatusCode;
use oribi_catalog::{DIRECTORY_PRODUCT, Module, ModuleSet, RoutingEntry, list};
use oribi_gateway::{Snapshot, SystemCall, SystemError};
use oribi_http::target::path_segment;
use serde_json::{Value, json};

use super::Administrator;
use crate::{
    error::{ApiError, Result, invalid},
    install::Installer,
};

const INTERFACES: [&str; 3] = ["users", "permissions", "login"];
/// The administrator gets each of these permission sets that one of the tenant's modules defines.
const ADMIN_SETS: [&str; 6] =
    ["users.all", "login.all", "perms.all", "users-bl.all", "user-tenants.all", "consortia.all"];
const GATEWAY_ADMIN_SETS: [&str; 2] = ["okapi.all", "perms.users.assign.okapi"];
/// The permissions in the token of the bootstrap's own calls. In a secured tenant, mod-permissions
/// requires the first three, and mod-login needs the others when it calls back to find the user.
const TOKEN_PERMISSIONS: [&str; 5] = [
    "perms.users.assign.immutable",
    "perms.users.assign.mutable",
    "perms.users.assign.okapi",
    "users.collection.get",
    "users.item.get",
];

/// The modules that provide the interfaces `users`, `permissions` and `login`.
pub struct Providers {
    users: Arc<Module>,
    permissions: Arc<Module>,
    login: Arc<Module>,
}

impl Providers {
    /// Finds the providers among a tenant's modules. Returns `None` if no module other than the built-in
    /// directory provides any of the three interfaces.
    pub fn among(modules: &ModuleSet) -> Result<Option<Self>> {
        let own = || modules.values().filter(|module| module.id.product() != DIRECTORY_PRODUCT);
        let provider =
            |id| own().find(|module| module.offers().any(|offered| offered.id == id)).cloned();
        match INTERFACES.map(provider) {
            [None, None, None] => Ok(None),
            [Some(users), Some(permissions), Some(login)] => {
                Ok(Some(Self { users, permissions, login }))
            }
            found => {
                let present =
                    BTreeSet::from_iter(found.iter().flatten().map(|module| module.id.as_str()));
                let missing = INTERFACES.iter().zip(&found).filter(|(_, module)| module.is_none());
                Err(ApiError::Conflict(format!(
                    "Of the modules for users, the tenant has {}, but none that provides {}. Enable mod-users, mod-permissions and mod-login first",
                    Vec::from_iter(present).join(" and "),
                    Vec::from_iter(missing.map(|(id, _)| *id)).join(" or ")
                )))
            }
        }
    }
}

pub struct Setup<'a> {
    pub installer: &'a Installer,
    pub snapshot: Arc<Snapshot>,
    pub providers: Providers,
    pub administrator: Administrator,
}

impl Setup<'_> {
    /// Creates the user with permissions and a password. An existing user is reused only if an
    /// interrupted bootstrap created it and the tenant is not secured yet.
    pub async fn add_administrator(&self, modules: &ModuleSet, is_secured: bool) -> Result<Value> {
        let (username, id) = (&self.administrator.username, self.user_id());
        match self.find_user().await? {
            Some(user) if is_secured || user["id"] != id || user["active"] != true => {
                return Err(ApiError::Conflict(format!(
                    "The user {username} exists. Choose another name"
                )));
            }
            Some(_) => {}
            None => {
                let user = json!({ "id": id, "username": username, "active": true });
                self.send(&self.providers.users, "POST", "/users", user).await?;
            }
        }
        let permissions = self.give_permissions(&id, modules).await?;
        self.set_password(&id).await?;
        Ok(json!({ "id": id, "username": username, "permissions": permissions }))
    }

    /// The id is derived from the tenant and the user name, so that a repeated bootstrap recognises the
    /// user that it created.
    fn user_id(&self) -> String {
        let source = format!("{}/{}", self.installer.tenant, self.administrator.username);
        let digest = oribi_sandbox::digest(source.as_bytes());
        let number = u128::from_str_radix(&digest[digest.len() - 32..], 16).unwrap_or_default();
        uuid::Builder::from_random_bytes(number.to_be_bytes()).into_uuid().to_string()
    }

    async fn find_user(&self) -> Result<Option<Value>> {
        let escaped = |c| "\\\"*?^".contains(c).then_some('\\').into_iter().chain([c]);
        let name: String = self.administrator.username.chars().flat_map(escaped).collect();
        let target = format!("/users?query={}", path_segment(&format!("username==\"{name}\"")));
        let found = self.send(&self.providers.users, "GET", &target, Value::Null).await?;
        Ok(found["users"].get(0).cloned())
    }

    async fn give_permissions(&self, user_id: &str, modules: &ModuleSet) -> Result<Vec<String>> {
        let module = &self.providers.permissions;
        let target = format!("/perms/users/{}?indexField=userId", path_segment(user_id));
        let record = self.send_unless_absent(module, "GET", &target).await?;

        let is_defined = |name: &&str| {
            let mut defined = modules.values().flat_map(|module| list(&module.permission_sets));
            defined.any(|permission| permission.permission_name == *name)
        };
        let of_the_gateway =
            self.snapshot.is_admin_tenant(&self.installer.tenant).then_some(GATEWAY_ADMIN_SETS);
        let mut names: Vec<String> =
            serde_json::from_value(record["permissions"].clone()).unwrap_or_default();
        names.extend(
            ADMIN_SETS
                .into_iter()
                .chain(of_the_gateway.into_iter().flatten())
                .filter(is_defined)
                .map(String::from),
        );
        names.sort();
        names.dedup();

        match record["id"].as_str() {
            Some(id) => {
                let record = json!({ "id": id, "userId": user_id, "permissions": names });
                self.send(module, "PUT", &format!("/perms/users/{}", path_segment(id)), record)
                    .await?
            }
            None => {
                self.send(
                    module,
                    "POST",
                    "/perms/users",
                    json!({ "userId": user_id, "permissions": names }),
                )
                .await?
            }
        };
        Ok(names)
    }

    async fn set_password(&self, user_id: &str) -> Result<()> {
        let module = &self.providers.login;
        let target = format!("/authn/credentials?userId={}", path_segment(user_id));
        self.send_unless_absent(module, "DELETE", &target).await?;
        let credentials = json!({ "userId": user_id, "password": self.administrator.password });
        match self.call(module, "POST", "/authn/credentials", credentials).await {
            // The body of a refusal may quote the password.
            Err(SystemError::Refused { call, status, .. }) => {
                Err(invalid(format!("{call} failed with {}", status.as_u16())))
            }
            outcome => Ok(outcome.map(drop)?),
        }
    }

    async fn send(
        &self,
        module: &Module,
        method: &'static str,
        target: &str,
        body: Value,
    ) -> Result<Value> {
        self.call(module, method, target, body).await.map_err(Into::into)
    }

    /// Sends a request with no body, and returns `null` if the module answers 404.
    async fn send_unless_absent(
        &self,
        module: &Module,
        method: &'static str,
        target: &str,
    ) -> Result<Value> {
        match self.call(module, method, target, Value::Null).await {
            Err(SystemError::Refused { status: StatusCode::NOT_FOUND, .. }) => Ok(Value::Null),
            outcome => outcome.map_err(Into::into),
        }
    }

    async fn call(
        &self,
        module: &Module,
        method: &'static str,
        target: &str,
        body: Value,
    ) -> Result<Value, SystemError> {
        let (entry, permissions) = (RoutingEntry::default(), TOKEN_PERMISSIONS.map(String::from));
        let call = SystemCall {
            path: target,
            body: if body.is_null() { Default::default() } else { body.to_string().into() },
            module_permissions: Some(&permissions),
            ..self.installer.system_call(module, &entry, method)
        };
        let mut reply = oribi_gateway::system_call(&self.snapshot, &call).await?;
        let body = reply.body.read(usize::MAX).await.unwrap_or_default();
        Ok(serde_json::from_slice(&body).unwrap_or_default())
    }
}
