//! Okapi's ModuleDescriptor. The fields are declared in the order in which Okapi writes them.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};
use serde_with::skip_serializing_none;

use crate::{InterfaceVersion, ModuleId, Phase, RoutingEntry, list};

#[skip_serializing_none]
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct ModuleDescriptor {
    pub id: ModuleId,
    pub name: Option<String>,
    pub tags: Option<Vec<String>>,
    pub requires: Option<Vec<Interface>>,
    pub provides: Option<Vec<Interface>>,
    pub optional: Option<Vec<Interface>>,
    pub filters: Option<Vec<RoutingEntry>>,
    pub permission_sets: Option<Vec<Permission>>,
    pub env: Option<Vec<EnvEntry>>,
    pub metadata: Option<Map<String, Value>>,
    pub ui_descriptor: Option<UiDescriptor>,
    pub launch_descriptor: Option<LaunchDescriptor>,
    #[serde(default, deserialize_with = "none_if_empty")]
    pub replaces: Option<Vec<String>>,
    pub extensions: Option<Value>,
}

#[skip_serializing_none]
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Interface {
    pub id: String,
    pub version: InterfaceVersion,
    pub interface_type: Option<InterfaceType>,
    pub handlers: Option<Vec<RoutingEntry>>,
    pub scope: Option<Vec<String>>,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum InterfaceType {
    #[default]
    Proxy,
    /// Called by the gateway only.
    System,
    /// Provided by any number of modules, and chosen with `X-Okapi-Module-Id`.
    Multiple,
    /// The gateway's own.
    Internal,
}

#[skip_serializing_none]
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Permission {
    pub permission_name: String,
    pub replaces: Option<Vec<String>>,
    pub display_name: Option<String>,
    pub description: Option<String>,
    pub sub_permissions: Option<Vec<String>>,
    pub visible: Option<bool>,
}

#[skip_serializing_none]
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct EnvEntry {
    pub name: Option<String>,
    pub value: Option<String>,
    pub description: Option<String>,
    pub required: Option<bool>,
}

#[skip_serializing_none]
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct UiDescriptor {
    npm: Option<String>,
    url: Option<String>,
    local: Option<String>,
    args: Option<String>,
}

#[skip_serializing_none]
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct LaunchDescriptor {
    pub cmdline_start: Option<String>,
    pub cmdline_stop: Option<String>,
    pub exec: Option<String>,
    pub docker_image: Option<String>,
    pub docker_pull: Option<bool>,
    #[serde(rename = "dockerCMD")]
    pub docker_cmd: Option<Vec<String>>,
    pub env: Option<Vec<EnvEntry>>,
    pub docker_args: Option<Map<String, Value>>,
    pub wait_iterations: Option<u32>,
}

/// Okapi drops an empty `replaces`, so a descriptor that has one must equal a descriptor that has none.
fn none_if_empty<'de, D: serde::Deserializer<'de>>(
    deserializer: D,
) -> Result<Option<Vec<String>>, D::Error> {
    Ok(Option::<Vec<_>>::deserialize(deserializer)?.filter(|products| !products.is_empty()))
}

impl Interface {
    /// The type for dependency purposes: an id that starts with `_` is a system interface.
    pub fn kind(&self) -> InterfaceType {
        if self.id.starts_with('_') {
            InterfaceType::System
        } else {
            self.interface_type.unwrap_or_default()
        }
    }

    pub fn satisfies(&self, required: &Self) -> bool {
        self.id == required.id && self.version.satisfies(&required.version)
    }
}

impl ModuleDescriptor {
    /// The interfaces on which another module can depend.
    pub fn offers(&self) -> impl Iterator<Item = &Interface> {
        list(&self.provides).iter().filter(|interface| interface.kind() == InterfaceType::Proxy)
    }

    pub fn satisfies(&self, required: &Interface) -> bool {
        self.offers().any(|offered| offered.satisfies(required))
    }

    /// Required interfaces, then optional ones.
    pub fn uses(&self) -> impl Iterator<Item = &Interface> {
        list(&self.requires).iter().chain(list(&self.optional))
    }

    pub fn system_interface(&self, id: &str) -> Option<&Interface> {
        let is_system =
            |interface: &Interface| interface.interface_type == Some(InterfaceType::System);
        list(&self.provides).iter().find(|interface| interface.id == id && is_system(interface))
    }

    pub fn handlers(&self) -> impl Iterator<Item = &RoutingEntry> {
        list(&self.provides).iter().flat_map(|interface| list(&interface.handlers))
    }

    pub fn timers(&self) -> &[RoutingEntry] {
        self.system_interface("_timer").map_or(&[], |interface| list(&interface.handlers))
    }

    /// The permissions of its system user, if it declares one.
    pub fn system_user(&self) -> Option<impl Iterator<Item = &str>> {
        let user = self.metadata.as_ref()?.get("user").filter(|user| user["type"] == "system")?;
        Some(user["permissions"].as_array().into_iter().flatten().filter_map(Value::as_str))
    }

    /// Whether it runs as a server, which a module of the user interface does not.
    pub fn is_back_end(&self) -> bool {
        self.handlers().next().is_some()
            || !list(&self.filters).is_empty()
            || self.system_user().is_some()
    }

    pub fn auth_filter(&self) -> Option<&RoutingEntry> {
        list(&self.filters).iter().find(|filter| filter.phase == Some(Phase::Auth))
    }

    pub fn replaces_product(&self, product: &str) -> bool {
        list(&self.replaces).iter().any(|replaced| replaced == product)
    }
}
