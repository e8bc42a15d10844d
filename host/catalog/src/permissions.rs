//! The request bodies that tell the provider of `_tenantPermissions` about a module's permissions.

use serde_json::{Value, json};

use crate::{InterfaceVersion, Method, ModuleDescriptor, ModuleId, Permission, RoutingEntry, list};

/// The versions of `_tenantPermissions`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum PermissionsApi {
    V1_0,
    /// Adds the `SYS#` sets.
    V1_1,
    /// Adds a permission's `replaces`, and a call on disable.
    V2_0,
    /// Adds the module's `replaces`.
    V2_1,
}

impl PermissionsApi {
    pub const INTERFACE: &str = "_tenantPermissions";

    pub fn of(version: &InterfaceVersion) -> Option<Self> {
        match version.as_str() {
            "1.0" => Some(Self::V1_0),
            "1.1" => Some(Self::V1_1),
            "2.0" => Some(Self::V2_0),
            "2.1" => Some(Self::V2_1),
            _ => None,
        }
    }

    /// The body that announces an enabled module. The module may take over the permission names of the
    /// `displaced` products, which are disabled only after it has been enabled.
    pub fn announcement(self, module: &ModuleDescriptor, displaced: &[&str]) -> Value {
        let mut permissions = module.permission_sets.clone();
        if self < Self::V2_0 {
            permissions.iter_mut().flatten().for_each(|permission| permission.replaces = None);
        }
        if self >= Self::V1_1 {
            for entry in module.handlers().chain(list(&module.filters)) {
                if !list(&entry.module_permissions).is_empty() {
                    permissions.get_or_insert_default().push(system_set(&module.id, entry));
                }
            }
        }
        let mut body = json!({ "moduleId": module.id });
        if let Some(permissions) = permissions {
            body["perms"] = json!(permissions);
        }
        if self >= Self::V2_1 && (module.replaces.is_some() || !displaced.is_empty()) {
            let own = Vec::from_iter(list(&module.replaces).iter().map(String::as_str));
            let others = displaced.iter().filter(|product| !own.contains(product));
            body["replaces"] = json!(Vec::from_iter(own.iter().chain(others)));
        }
        body
    }

    /// The body that announces a disabled module, for the versions that want one.
    pub fn withdrawal(self, module: &ModuleId) -> Option<Value> {
        (self >= Self::V2_0).then(|| json!({ "moduleId": module, "perms": [] }))
    }
}

/// The name of the generated set that holds an entry's `modulePermissions`.
pub(crate) fn system_set_name(module: &ModuleId, entry: &RoutingEntry) -> String {
    let methods: Vec<_> = list(&entry.methods).iter().map(Method::as_str).collect();
    let path = entry.path.as_deref().unwrap_or(entry.pattern_or_path());
    format!("SYS#{module}#{path}#[{}]", methods.join(", "))
}

fn system_set(module: &ModuleId, entry: &RoutingEntry) -> Permission {
    let name = system_set_name(module, entry);
    Permission {
        display_name: Some(format!("System generated: {name}")),
        description: Some("System generated permission set".into()),
        permission_name: name,
        sub_permissions: entry.module_permissions.clone(),
        visible: Some(false),
        replaces: None,
    }
}
