//! Services: plain HTTP backends, which tenants enable like modules but which have no descriptor.

mod check;
mod openapi;
mod pattern;
mod readings;
mod table;

use std::{collections::BTreeMap, fmt};

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use serde_with::skip_serializing_none;

pub(crate) use self::table::ServiceTable;
pub use self::{
    check::InvalidService,
    openapi::MAX_OPENAPI_BYTES,
    pattern::PathPattern,
    readings::lenient_readings,
    table::{Tie, check_ties},
};
use crate::{ModuleDescriptor, ModuleId, Permission, list};

/// Every service has this version in its module id, since a tenant never chooses among versions.
const VERSION: &str = "1.0.0";

/// An HTTP service, and the requests that it takes.
#[skip_serializing_none]
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Service {
    /// The name by which tenants enable it. It may be left out where the path or a key gives it.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub name: String,
    /// The base URLs of its instances.
    pub urls: Vec<String>,
    /// Further instances by group. They get only the requests that a filter sends them.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub groups: BTreeMap<String, Vec<String>>,
    /// With no routes and no `openapi`, the service takes every path and method.
    pub routes: Option<Vec<ServiceRoute>>,
    /// An OpenAPI document, as an object or as JSON or YAML text. Its operations become `routes`.
    pub openapi: Option<Value>,
    /// The version of HTTP that the instances speak. The default is `http1`. gRPC needs `http2`.
    pub protocol: Option<HttpVersion>,
    /// Whether the service gets the client's `Host`, and not that of its URL. The default is true.
    pub preserve_host: Option<bool>,
    /// Lets pages of other origins call the service. Without it, the gateway adds no CORS header.
    pub cors: Option<Cors>,
    pub tls: Option<UpstreamTls>,
    /// How many seconds an instance may take to start its answer, in place of `--upstream-timeout`.
    pub timeout: Option<u32>,
}

#[skip_serializing_none]
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct ServiceRoute {
    /// `{name}` takes one segment or a part of one, and a final `/*` takes the rest of the path.
    pub path: PathPattern,
    /// Without a list, the route takes every method. `GET` includes `HEAD`.
    pub methods: Option<Vec<String>>,
    /// The caller must hold all of these.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub permissions: Vec<String>,
    /// Leading segments of `path` that the service does not get.
    pub strip_prefix: Option<String>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum HttpVersion {
    Http1,
    Http2,
}

#[skip_serializing_none]
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Cors {
    /// The origins whose pages may call the service, or `*` alone for all.
    pub origins: Vec<String>,
    /// Whether those pages may send the user's cookies.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub credentials: bool,
    /// The methods that they may use. The default is any.
    pub methods: Option<Vec<String>>,
    /// The request headers that they may set. The default is any.
    pub headers: Option<Vec<String>>,
    /// The response headers that they may read, besides those that a browser always shows.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub expose_headers: Vec<String>,
    /// How many seconds a browser may keep the answer to a preflight. The default is 600.
    pub max_age: Option<u32>,
}

/// The TLS settings for connections to a service's `https` instances. Each field is PEM text.
#[skip_serializing_none]
#[derive(Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct UpstreamTls {
    /// The certificates to trust, in place of the system's.
    pub roots: Option<String>,
    /// The gateway's client certificate, followed by those of its issuers.
    pub certificate: Option<String>,
    /// The private key of `certificate`. It is never shown again.
    pub key: Option<String>,
}

/// The output leaves the fields out, since one is a private key.
impl fmt::Debug for UpstreamTls {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.debug_struct("UpstreamTls").finish_non_exhaustive()
    }
}

impl ServiceRoute {
    pub fn allows(&self, method: &str) -> bool {
        self.methods.is_none() || self.lists(method) || (is_head(method) && self.lists("GET"))
    }

    /// Whether the route lists the method. Case is ignored, since some servers ignore it, and a request
    /// must not avoid a route's permissions by its spelling.
    fn lists(&self, method: &str) -> bool {
        list(&self.methods).iter().any(|listed| listed.eq_ignore_ascii_case(method))
    }

    /// The path that the service gets for one that this route has matched.
    pub fn upstream_path<'a>(&self, path: &'a str) -> &'a str {
        match self.strip_prefix.as_ref().and_then(|prefix| path.strip_prefix(prefix)) {
            Some("") => "/",
            Some(rest) if rest.starts_with('/') => rest,
            _ => path,
        }
    }
}

fn is_head(method: &str) -> bool {
    method.eq_ignore_ascii_case("HEAD")
}

impl Service {
    /// The module id of a service with this name, or `None` if the name cannot be a product's.
    pub fn id_of(name: &str) -> Option<ModuleId> {
        format!("{name}-{VERSION}").parse().ok().filter(|id: &ModuleId| id.product() == name)
    }

    pub fn preserves_host(&self) -> bool {
        self.preserve_host.unwrap_or(true)
    }

    /// The service's listed routes, or else one route that takes every request.
    pub fn effective_routes(&self) -> Vec<ServiceRoute> {
        let everything = || ServiceRoute {
            path: PathPattern::everything(),
            methods: None,
            permissions: Vec::new(),
            strip_prefix: None,
        };
        self.routes.clone().unwrap_or_else(|| vec![everything()])
    }

    /// Builds a descriptor for the service. It defines only those of its routes' permissions that start
    /// with the service's name and a dot. The others may belong to a module, and two modules that
    /// define one name cannot be enabled for the same tenant.
    pub(crate) fn descriptor(&self, id: ModuleId) -> ModuleDescriptor {
        let own_prefix = format!("{}.", self.name);
        let required = list(&self.routes).iter().flat_map(|route| &route.permissions);
        let mut names = Vec::from_iter(required.filter(|name| name.starts_with(&own_prefix)));
        names.sort();
        names.dedup();
        let define = |name: &String| Permission {
            permission_name: name.clone(),
            display_name: Some(name.clone()),
            visible: Some(true),
            ..Permission::default()
        };
        ModuleDescriptor {
            id,
            name: Some(format!("The service {}", self.name)),
            permission_sets: (!names.is_empty()).then(|| names.into_iter().map(define).collect()),
            tags: None,
            requires: None,
            provides: None,
            optional: None,
            filters: None,
            env: None,
            metadata: None,
            ui_descriptor: None,
            launch_descriptor: None,
            replaces: None,
            extensions: None,
        }
    }
}
