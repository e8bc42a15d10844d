//! Lists what the target of an import lacks or has differently. It shows no values, since some are
//! secrets.

use std::collections::BTreeMap;

use oribi_catalog::{AUTH_PRODUCT, ModuleId, OKAPI_PRODUCT};
use oribi_control::{AUTHTOKEN_PRODUCT, Installation};
use serde_json::{Value, json};

/// The name under which an enabled module is compared. The version of `okapi` is ignored, since each
/// gateway has its own, and the two auth modules count as the same.
fn as_compared(module: &ModuleId) -> &str {
    match module.product() {
        OKAPI_PRODUCT => OKAPI_PRODUCT,
        AUTH_PRODUCT | AUTHTOKEN_PRODUCT => "mod-authtoken or oribi-auth",
        _ => module.as_str(),
    }
}

fn facts(side: &Installation) -> BTreeMap<String, Value> {
    let mut facts = BTreeMap::new();
    facts
        .extend(side.modules.iter().map(|module| (format!("module {}", module.id), json!(module))));
    facts.extend(
        side.instances
            .iter()
            .map(|instance| (format!("instance {}", instance.inst_id), json!(instance))),
    );
    facts.extend(
        side.env.iter().map(|entry| {
            (format!("env {}", entry.name.as_deref().unwrap_or_default()), json!(entry))
        }),
    );
    for tenant in &side.tenants {
        let id = &tenant.descriptor.id;
        facts.insert(format!("tenant {id}"), json!(tenant.descriptor));
        facts.extend(
            tenant
                .enabled
                .iter()
                .map(|module| (format!("tenant {id}: {}", as_compared(module)), Value::Null)),
        );
        facts.extend(
            tenant
                .timers
                .iter()
                .map(|(timer, timing)| (format!("tenant {id}: timer {timer}"), json!(timing))),
        );
    }
    facts
}

pub fn differences(source: &Installation, target: &Installation) -> Vec<String> {
    let ours = facts(target);
    let differs = |(name, value): (String, Value)| match ours.get(&name) {
        None => Some(format!("missing: {name}")),
        Some(own) => (*own != value).then(|| format!("different: {name}")),
    };
    facts(source).into_iter().filter_map(differs).collect()
}
