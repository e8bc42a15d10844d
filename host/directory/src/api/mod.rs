//! The table of the directory's routes. The module descriptor is made from the same table, so a route
//! cannot exist without the permission that is listed for it.

mod bootstrap;
mod consortia;
mod credentials;
mod login;
mod permission_users;
mod permissions;
mod profile;
mod session;
mod tenant;
mod users;

use futures_util::future::BoxFuture;
use oribi_http::Reply;

use crate::{call::Call, error::Result, listing::list, permissions::PermissionUser, user::User};

pub struct Route {
    pub method: &'static str,
    pub pattern: &'static str,
    /// The permission that a caller needs, if any.
    pub required: Option<&'static str>,
    pub handler: fn(Call) -> BoxFuture<'static, Result<Reply>>,
}

macro_rules! interfaces {
    (@required) => { None };
    (@required $name:literal) => { Some($name) };
    ($($id:literal $version:literal {
        $($method:ident $pattern:literal => $handler:expr $(, $required:literal)?;)*
    })*) => {
        &[$(($id, $version, &[$(Route {
            method: stringify!($method),
            pattern: $pattern,
            required: interfaces!(@required $($required)?),
            handler: |call| Box::pin($handler(call)),
        }),*])),*]
    };
}

/// Each interface's id, version and routes.
pub const INTERFACES: &[(&str, &str, &[Route])] = interfaces! {
    "users" "16.5" {
        GET "/users" => list::<User>, "users.collection.get";
        POST "/users" => users::create, "users.item.post";
        GET "/users/{id}" => users::get, "users.item.get";
        PUT "/users/{id}" => users::put, "users.item.put";
        DELETE "/users/{id}" => users::delete, "users.item.delete";
    }
    "login" "7.3" {
        POST "/authn/login" => session::log_in_legacy;
        POST "/authn/login-with-expiry" => session::log_in;
        POST "/authn/refresh" => session::refresh;
        POST "/authn/logout" => session::log_out;
        POST "/authn/logout-all" => session::log_out_everywhere;
        POST "/authn/update" => credentials::update;
        POST "/authn/credentials" => credentials::create, "login.item.post";
        DELETE "/authn/credentials" => credentials::delete, "login.item.delete";
        GET "/authn/credentials-existence" => credentials::exist, "login.credentials-existence.get";
    }
    "permissions" "5.8" {
        GET "/perms/users" => list::<PermissionUser>, "perms.users.get";
        POST "/perms/users" => permission_users::create, "perms.users.item.post";
        GET "/perms/users/{id}" => permission_users::get, "perms.users.get";
        PUT "/perms/users/{id}" => permission_users::put, "perms.users.item.put";
        DELETE "/perms/users/{id}" => permission_users::delete, "perms.users.item.id.delete";
        GET "/perms/users/{id}/permissions" => permission_users::list_permissions, "perms.users.get";
        POST "/perms/users/{id}/permissions" => permission_users::add_permission, "perms.users.item.post";
        DELETE "/perms/users/{id}/permissions/{name}" => permission_users::remove_permission, "perms.users.item.perm.delete";
        GET "/perms/permissions" => permissions::list, "perms.permissions.collection.get";
        POST "/perms/permissions" => permissions::create, "perms.permissions.item.post";
        GET "/perms/permissions/{id}" => permissions::get, "perms.permissions.item.get";
        PUT "/perms/permissions/{id}" => permissions::put, "perms.permissions.item.put";
        DELETE "/perms/permissions/{id}" => permissions::delete, "perms.permissions.item.delete";
        POST "/perms/purge-deprecated" => permissions::purge, "perms.permissions.purge-deprecated.post";
    }
    "users-bl" "6.1" {
        POST "/bl-users/login" => profile::log_in_legacy;
        POST "/bl-users/login-with-expiry" => profile::log_in;
        GET "/bl-users/_self" => profile::own;
        GET "/bl-users/by-id/{id}" => profile::by_id, "users-bl.item.get";
        GET "/bl-users/by-username/{name}" => profile::by_name, "users-bl.users-by-username.item.get";
    }
    "user-tenants" "1.0" {
        GET "/user-tenants" => consortia::user_tenants, "user-tenants.collection.get";
    }
    // Not `consortia`, which would tell Stripes to expect all of mod-consortia.
    "directory-consortia" "1.0" {
        GET "/consortia" => consortia::list;
        GET "/consortia-configuration" => consortia::configuration;
        GET "/consortia/{id}/tenants" => consortia::members;
        GET "/consortia/{id}/_self" => consortia::own_affiliations;
        GET "/consortia/{id}/user-tenants" => consortia::affiliations, "consortia.user-tenants.collection.get";
        POST "/consortia/{id}/user-tenants" => consortia::affiliate, "consortia.user-tenants.item.post";
        DELETE "/consortia/{id}/user-tenants" => consortia::disaffiliate, "consortia.user-tenants.item.delete";
    }
    "_tenant" "2.0" {
        POST "/_/tenant" => tenant::purge_if_asked;
    }
    "_tenantPermissions" "2.1" {
        POST "/_/tenantpermissions" => tenant::update_permissions;
    }
    "_bootstrap" "1.0" {
        POST "/_/bootstrap" => bootstrap::add_administrator;
    }
};

pub fn routes() -> impl Iterator<Item = &'static Route> {
    INTERFACES.iter().flat_map(|(_, _, routes)| *routes)
}
