//! The routes of the managers that clients may reach through the gateway. Their other endpoints, such as
//! the actuator, are not served.

use std::sync::Arc;

use oribi_catalog::Module;
use oribi_gateway::upstream::Endpoint;
use serde_json::{Value, json};

use super::EurekaSettings;

const APPLICATIONS: &[(&str, &str)] = &[
    ("GET POST", "/applications"),
    // This also covers discovery, cleanup and the validations.
    ("GET POST DELETE", "/applications/{id}"),
    ("GET", "/applications/{id}/discovery"),
    ("POST", "/modules/discovery"),
    ("GET", "/modules/{id}"),
    ("GET POST PUT DELETE", "/modules/{id}/discovery"),
    ("GET POST", "/modules/{id}/bootstrap"),
];

const TENANTS: &[(&str, &str)] = &[
    ("GET POST", "/tenants"),
    ("GET PUT DELETE", "/tenants/{id}"),
    ("GET POST", "/tenants/{id}/tenant-attributes"),
    ("GET PUT DELETE", "/tenants/{id}/tenant-attributes/{attribute}"),
];

const ENTITLEMENTS: &[(&str, &str)] = &[
    ("GET POST PUT DELETE", "/entitlements"),
    ("PUT", "/entitlements/state"),
    ("POST", "/entitlements/validate"),
    ("GET", "/entitlements/{tenant}/applications"),
    ("GET", "/entitlements/modules/{id}"),
    ("GET", "/entitlement-flows"),
    ("GET", "/entitlement-flows/{id}"),
    ("GET", "/entitlement-flows/{id}/applications/{application}"),
    ("GET", "/entitlement-flows/{id}/applications/{application}/stages"),
    ("GET", "/entitlement-flows/{id}/applications/{application}/stages/{stage}"),
    ("GET", "/application-flows"),
    ("GET", "/application-flows/{id}"),
    ("GET", "/application-flows/{id}/stages"),
    ("GET", "/application-flows/{id}/stages/{stage}"),
    ("POST", "/reinstall/applications"),
    ("POST", "/reinstall/modules"),
];

/// Each manager as a module, with its one instance.
pub fn as_modules(
    settings: &EurekaSettings,
) -> serde_json::Result<Vec<(Arc<Module>, Arc<Endpoint>)>> {
    let managers = [
        ("mgr-applications", APPLICATIONS, &settings.applications),
        ("mgr-tenants", TENANTS, &settings.tenants),
        ("mgr-tenant-entitlements", ENTITLEMENTS, &settings.entitlements),
    ];
    let module = |(name, routes, url): (&str, &[(&str, &str)], &Arc<Endpoint>)| {
        let handler = |(methods, pattern): &(&str, &str)| json!({ "methods": Vec::from_iter(methods.split(' ')), "pathPattern": pattern, "permissionsRequired": [] });
        let interface = json!({ "id": name, "version": "1.0", "handlers": Value::from_iter(routes.iter().map(handler)) });
        let descriptor = serde_json::from_value(
            json!({ "id": format!("{name}-0.0.0"), "provides": [interface] }),
        )?;
        Ok((Module::new(descriptor), url.clone()))
    };
    managers.into_iter().map(module).collect()
}
