//! Exports one tenant in the form of an apply file.

use oribi_catalog::{ModuleDescriptor, Service, TenantAddresses};
use oribi_control::TenantDescriptor;
use serde_json::{Map, Value, json};

use super::{Export, without_empty};
use crate::{
    client::tenant_path,
    error::{Error, Result},
    terminal::{items, text},
};

/// Returns the tenant's table for the export. `registered` is the gateway's list of all filters.
pub(super) async fn describe(
    export: &mut Export<'_>,
    TenantDescriptor { id, name, description }: TenantDescriptor,
    services: &[Service],
    registered: &Value,
) -> Result<Value> {
    let (client, path) = (export.client, tenant_path(&id));
    let enabled: Vec<ModuleDescriptor> =
        client.read(&format!("{path}/modules?entitled=false")).await?;
    let shown_filters: Vec<Value> = client.read(&format!("{path}/filters")).await?;
    let TenantAddresses { hosts, prefixes } = client.read(&format!("{path}/hosts")).await?;
    let limits: Value = client.read(&format!("{path}/limits")).await?;

    let (mut modules, mut own_services, mut filters) = (Vec::new(), Vec::new(), Map::new());
    for ModuleDescriptor { id: module, .. } in &enabled {
        export.used.insert(module.to_string());
        let shown = shown_filters.iter().find(|shown| shown["id"] == module.as_str());
        // The versions of the gateway's own modules depend on its binary, so the export leaves them out.
        let version = (!module.is_reserved()).then(|| module.version());
        match shown.filter(|shown| has_settings(shown)) {
            Some(shown) => {
                let known = items(registered).iter().find(|known| known["id"] == shown["id"]);
                let implied = known.filter(|_| module.is_bundled()).map(|it| items(&it["grants"]));
                let settings = filter(export, &id, shown, version, implied.unwrap_or_default())?;
                filters.insert(module.product().into(), settings);
            }
            None if services.iter().any(|service| service.name == module.product()) => {
                own_services.push(module.product());
            }
            None => modules.push(version.map_or(module.product(), |_| module.as_str())),
        }
    }
    Ok(without_empty(json!({
        "name": name,
        "description": description,
        "hosts": hosts,
        "prefixes": prefixes,
        "modules": modules,
        "services": own_services,
        "limits": without_empty(limits),
        "filters": filters,
    })))
}

/// Whether a filter is exported under `filters`. An HTTP filter with default settings goes under
/// `modules`.
fn has_settings(shown: &Value) -> bool {
    shown["kind"] == "wasm" || shown["onFailure"] == "closed" || !items(&shown["grants"]).is_empty()
}

fn filter(
    export: &mut Export,
    tenant: &str,
    shown: &Value,
    version: Option<&str>,
    implied_grants: &[Value],
) -> Result<Value> {
    let product = text(&shown["product"]);
    if let Some(cause) = shown.get("error") {
        return Err(Error::Unsuccessful(format!(
            "the settings of {product} in {tenant} cannot be read, since it does not load: {}",
            text(cause)
        )));
    }
    export.used.extend(shown["shadow"].as_str().map(|version| format!("{product}-{version}")));
    let usual_on_failure = if shown["kind"] == "wasm" { "closed" } else { "open" };
    let grants = items(&shown["grants"]).iter().filter(|grant| !implied_grants.contains(grant));
    let config = shown.get("config").map(|config| {
        export.variables.config_for_file(config, &shown["secrets"], &format!("{tenant} {product}"))
    });
    Ok(without_empty(json!({
        "version": version,
        "config": config,
        "grants": Vec::from_iter(grants),
        "limits": without_empty(shown["chosenLimits"].clone()),
        "level": shown["chosenLevel"],
        "onFailure": Some(&shown["onFailure"]).filter(|chosen| *chosen != usual_on_failure),
        "shadow": shown["shadow"],
    })))
}
