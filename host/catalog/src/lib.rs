//! What modules and services are and how they fit together: descriptors, versions, dependency
//! resolution and route matching. Nothing here does I/O.

mod consortium;
mod descriptor;
mod grants;
mod interface;
mod lint;
mod manifest;
mod module_id;
mod pattern;
mod permissions;
mod plan;
mod registry;
mod routes;
mod routing_entry;
mod schedule;
mod selection;
mod service;
mod tenant_addresses;
mod validate;

pub use consortium::{Consortium, Edge, InvalidConsortium};
pub use descriptor::{
    EnvEntry, Interface, InterfaceType, LaunchDescriptor, ModuleDescriptor, Permission,
};
pub use grants::{Grant, Grants, Hook, Origin};
pub use interface::InterfaceVersion;
pub use lint::{Finding, Rule, lint};
pub use manifest::Manifest;
pub use module_id::{ModuleId, ModuleRef};
pub use pattern::Pattern;
pub use permissions::PermissionsApi;
pub use plan::{Action, PlanError, PlanOptions, Step, check_enabled, is_ready, plan};
pub use registry::{Module, ModuleSet, Registry, Unmet, unmet};
pub use routes::{Chain, ChainEntry, Route, RouteError, RouteTable, ServiceBinding};
pub use routing_entry::{Method, Phase, ProxyType, RoutingEntry};
pub use schedule::{Schedule, Timing, Unit};
pub use selection::{Inclusion, Selection, VersionFilter, dependency_graph, keep_latest, obsolete};
pub use service::{
    Cors, HttpVersion, InvalidService, MAX_OPENAPI_BYTES, PathPattern, Service, ServiceRoute, Tie,
    UpstreamTls, check_ties, lenient_readings,
};
pub use tenant_addresses::{InvalidAddress, TenantAddresses};
pub use validate::InvalidDescriptor;

/// The tenant that always exists, and from which the gateway is administered.
pub const SUPERTENANT: &str = "supertenant";

/// The product name of the built-in module that serves the admin API.
pub const OKAPI_PRODUCT: &str = "okapi";
/// The product name of the bundled filter that takes mod-authtoken's place.
pub const AUTH_PRODUCT: &str = "oribi-auth";
/// The product name of the bundled filter that every tenant of Eureka has.
pub const KEYCLOAK_PRODUCT: &str = "oribi-keycloak";
/// The product name of the built-in users, login and permissions.
pub const DIRECTORY_PRODUCT: &str = "oribi-directory";

/// An error from parsing an id, a version, a pattern or a similar text.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct SyntaxError(String);

impl SyntaxError {
    /// Adds a hint if the text holds a placeholder that a build tool should have filled in, such as
    /// `${version}` or `@version@`.
    fn new(text: &str, cause: String) -> Self {
        let is_template = text.contains("${") || text.matches('@').count() >= 2;
        Self(if is_template { format!("{cause} (an unfilled placeholder)") } else { cause })
    }
}

/// Implements serde's traits, `JsonSchema` and `Display` for a type that has `FromStr` and `as_str`.
macro_rules! text_type {
    ($type:ty) => {
        impl std::fmt::Display for $type {
            fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
                f.pad(self.as_str())
            }
        }

        impl serde::Serialize for $type {
            fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                serializer.serialize_str(self.as_str())
            }
        }

        impl schemars::JsonSchema for $type {
            fn schema_name() -> std::borrow::Cow<'static, str> {
                stringify!($type).into()
            }

            fn json_schema(_: &mut schemars::SchemaGenerator) -> schemars::Schema {
                schemars::json_schema!({ "type": "string" })
            }
        }

        impl<'de> serde::Deserialize<'de> for $type {
            fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                String::deserialize(deserializer)?.parse().map_err(serde::de::Error::custom)
            }
        }
    };
}
pub(crate) use text_type;

/// An optional list as a slice. Descriptors keep "absent" and "empty" apart, to echo them as given.
pub fn list<T>(items: &Option<Vec<T>>) -> &[T] {
    items.as_deref().unwrap_or_default()
}

/// Whether a tenant can have this id. New tenants have stricter rules, but Okapi before 6.0 allowed
/// all of these.
pub fn is_tenant_id(id: &str) -> bool {
    !id.is_empty() && id.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_-.".contains(&byte))
}
