//! Validates a newly posted descriptor beyond what deserializing it checks.

use std::collections::HashSet;

use crate::{InterfaceType, ModuleDescriptor, ModuleId, ModuleRef, ProxyType, RoutingEntry, list};

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("Module '{module}' {field}: {cause}")]
pub struct InvalidDescriptor {
    module: ModuleId,
    field: String,
    cause: String,
}

impl ModuleDescriptor {
    pub fn validate(&self) -> Result<(), InvalidDescriptor> {
        self.check(true)
    }

    /// As `validate`, but for descriptors from before `permissionsRequired` was mandatory.
    pub fn validate_pulled(&self) -> Result<(), InvalidDescriptor> {
        self.check(false)
    }

    fn check(&self, needs_permissions_field: bool) -> Result<(), InvalidDescriptor> {
        let fail = |field: String, cause: String| InvalidDescriptor {
            module: self.id.clone(),
            field,
            cause,
        };

        for (index, product) in list(&self.replaces).iter().enumerate() {
            if !matches!(product.parse(), Ok(ModuleRef::Product(_))) {
                return Err(fail(
                    format!("replaces[{index}]"),
                    format!("No semantic version for: {product}"),
                ));
            }
        }
        for (section, interfaces) in [("requires", &self.requires), ("optional", &self.optional)] {
            if let Some(index) =
                list(interfaces).iter().position(|used| !list(&used.handlers).is_empty())
            {
                return Err(fail(
                    format!("{section}[{index}]"),
                    format!("No handlers allowed in '{section}' section"),
                ));
            }
        }
        let mut seen = HashSet::new();
        for (index, interface) in list(&self.provides).iter().enumerate() {
            let field = format!("provides[{index}]");
            if !seen.insert(&interface.id) {
                return Err(fail(
                    field,
                    format!("Interface {} provided multiple times", interface.id),
                ));
            }
            if interface.interface_type == Some(InterfaceType::Internal) {
                return Err(fail(field, "Bad interface type 'internal'".into()));
            }
            for (index, handler) in list(&interface.handlers).iter().enumerate() {
                let fail = |cause| fail(format!("{field}.handlers[{index}]"), cause);
                check_entry(handler).map_err(fail)?;
                if needs_permissions_field
                    && handler.permissions_required.is_none()
                    && interface.kind() != InterfaceType::System
                {
                    return Err(fail(format!(
                        "handler {}: Missing field permissionsRequired",
                        handler.pattern_or_path()
                    )));
                }
            }
        }
        for (index, filter) in list(&self.filters).iter().enumerate() {
            check_entry(filter).map_err(|cause| fail(format!("filters[{index}]"), cause))?;
        }
        Ok(())
    }
}

fn check_entry(entry: &RoutingEntry) -> Result<(), String> {
    if entry.pattern_or_path().is_empty() {
        return Err("Bad routing entry, needs a pathPattern or at least a path".into());
    }
    match entry.proxy_type() {
        ProxyType::Redirect if entry.redirect_path.as_deref().is_none_or(str::is_empty) => {
            return Err("Redirect entry without redirectPath".into());
        }
        ProxyType::Internal => return Err("type 'internal' is the gateway's own".into()),
        _ => {}
    }
    // These end up in request lines and headers.
    let paths = [
        ("path", &entry.path),
        ("rewritePath", &entry.rewrite_path),
        ("redirectPath", &entry.redirect_path),
    ];
    for (field, path) in paths {
        if path.iter().flat_map(|path| path.chars()).any(|c| c.is_control() || c == ' ') {
            return Err(format!("{field} holds a space or a control character"));
        }
    }
    let permissions = [
        &entry.permissions_required,
        &entry.permissions_desired,
        &entry.module_permissions,
        &entry.permissions_required_tenant,
    ];
    match permissions.into_iter().flat_map(list).find(|name| name.contains(char::is_control)) {
        Some(name) => Err(format!("permission {name:?} holds a control character")),
        None => Ok(()),
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;

    fn with_handler(handler: Value) -> ModuleDescriptor {
        let provides = json!([{ "id": "i", "version": "1.0", "handlers": [handler] }]);
        serde_json::from_value(json!({ "id": "m-1", "provides": provides })).unwrap()
    }

    #[test]
    fn only_a_pulled_descriptor_may_leave_out_required_permissions() {
        let descriptor = with_handler(json!({ "pathPattern": "/a" }));
        assert_eq!(descriptor.validate_pulled(), Ok(()));
        assert_eq!(
            descriptor.validate().unwrap_err().to_string(),
            "Module 'm-1' provides[0].handlers[0]: handler /a: Missing field permissionsRequired"
        );
    }

    #[test]
    fn a_faulty_handler_is_refused_with_its_cause() {
        for (handler, cause) in [
            (json!({}), "Bad routing entry, needs a pathPattern"),
            (json!({ "path": "/a", "type": "redirect" }), "Redirect entry without redirectPath"),
            (json!({ "path": "/a", "type": "internal" }), "type 'internal' is the gateway's own"),
            (json!({ "path": "/a", "rewritePath": "/b c" }), "rewritePath holds a space"),
            (json!({ "path": "/a", "modulePermissions": ["a\n"] }), "holds a control character"),
        ] {
            let error = with_handler(handler).validate_pulled().unwrap_err();
            assert!(error.cause.contains(cause), "{error}");
        }
    }
}
