//! What differs in one tenant.

use oribi_catalog::{
    Grants, ModuleDescriptor, ModuleId, ModuleRef, OKAPI_PRODUCT, SUPERTENANT, list,
};
use oribi_control::TenantDescriptor;
use oribi_gateway::{OnFailure, TenantLimits};
use oribi_sandbox::MASK;
use serde_json::{Value, json};

use super::{
    change::{Change, Install, Kind, Work},
    file::{Filter, Tenant},
    registry::Registry,
};
use crate::{
    client::{Client, tenant_path},
    error::{Error, Result},
    remote::filters::filter_path,
};

const LOCK_OUT: &str = "an auth filter in supertenant would close the admin API, and you have no token. Run oribi bootstrap first";

#[derive(Default)]
struct Present {
    modules: Vec<ModuleDescriptor>,
    filters: Vec<Value>,
    limits: TenantLimits,
}

impl Present {
    async fn read(client: &Client, path: &str) -> Result<Self> {
        Ok(Self {
            modules: client.read(&format!("{path}/modules?full=true")).await?,
            filters: client.read(&format!("{path}/filters")).await?,
            limits: client.read(&format!("{path}/limits")).await?,
        })
    }

    fn find(&self, name: &ModuleRef) -> Option<&ModuleDescriptor> {
        self.modules.iter().find(|module| name.names(&module.id))
    }

    /// A name with no version is content with the one that is enabled.
    async fn resolve(&self, registry: &Registry<'_>, name: &ModuleRef) -> Result<ModuleDescriptor> {
        match self.find(name) {
            Some(enabled) => Ok(enabled.clone()),
            None => registry.descriptor(registry.find(name)?).await,
        }
    }
}

pub async fn compare(
    client: &Client,
    registry: &Registry<'_>,
    id: &str,
    wanted: &Tenant,
    descriptor: Option<&TenantDescriptor>,
) -> Result<Vec<Change>> {
    let path = tenant_path(id);
    let present =
        if descriptor.is_some() { Present::read(client, &path).await? } else { Present::default() };
    let mut changes = Vec::from_iter(compare_descriptor(id, wanted, descriptor));
    if present.limits != wanted.limits {
        let work = Work::Send("PUT", format!("{path}/limits"), json!(wanted.limits));
        changes.push(Change { kind: Kind::Change, subject: format!("{id}: limits"), work });
    }

    let protects =
        |module: &ModuleDescriptor| registry.is_auth(module) || registry.is_guard(module);
    let (mut filters, mut late_protectors, mut last_filters) = (Vec::new(), Vec::new(), Vec::new());
    for (product, filter) in &wanted.filters {
        let name = filter
            .version
            .as_ref()
            .map_or(product.clone(), |version| format!("{product}-{version}"));
        let name =
            name.parse().map_err(|_| Error::Usage(format!("{id}: {name:?} names no filter")))?;
        let module = present.resolve(registry, &name).await?;
        let shown = present.filters.iter().find(|shown| shown["product"] == *product);
        let queue = match list(&module.requires) {
            [] => &mut changes,
            _ if protects(&module) => &mut late_protectors,
            _ => &mut last_filters,
        };
        queue.extend(compare_filter(registry, id, &module.id, filter, shown));
        filters.push(module);
    }
    let mut modules = Vec::new();
    for name in &wanted.modules {
        modules.push(present.resolve(registry, name).await?);
    }

    let is_named = |module: &ModuleDescriptor| {
        filters.iter().chain(&modules).any(|named| named.id.product() == module.id.product())
            || (id == SUPERTENANT && module.id.product() == OKAPI_PRODUCT)
    };
    let mut unwanted: Vec<_> = present.modules.iter().filter(|module| !is_named(module)).collect();
    let needed = with_requirements(filters.iter().chain(&modules).collect(), &mut unwanted);
    let had_auth = present.modules.iter().any(|module| registry.is_auth(module));
    let has_auth = needed.iter().any(|module| registry.is_auth(module));
    if id == SUPERTENANT && has_auth && !had_auth && !client.has_token() {
        return Err(Error::Negative(LOCK_OUT.into()));
    }

    let removal = Install {
        tenant: id.into(),
        parameters: wanted.parameters.clone(),
        enable: Vec::new(),
        unwanted: unwanted.iter().map(|module| module.id.to_string()).collect(),
    };
    let subject = |ids: &[String]| format!("{id}: modules {}", ids.join(", "));
    let addition = |modules: Vec<&ModuleDescriptor>| {
        let is_new = |module: &&ModuleDescriptor| {
            !filters.contains(module) && present.modules.iter().all(|old| old.id != module.id)
        };
        let enable: Vec<_> =
            modules.into_iter().filter(is_new).map(|module| module.id.to_string()).collect();
        (!enable.is_empty()).then(|| Change {
            kind: Kind::Add,
            subject: subject(&enable),
            work: Work::Install(Install { enable, ..removal.clone() }),
        })
    };
    // Protection and what it requires come first, so that no other module is served without it.
    let (protectors, mut others): (Vec<_>, Vec<_>) =
        filters.iter().chain(&modules).partition(|module| protects(module));
    changes.extend(addition(with_requirements(protectors, &mut others)));
    changes.extend(late_protectors);
    changes.extend(addition(others));
    changes.extend(last_filters);

    if !unwanted.is_empty() {
        let subject = subject(&removal.unwanted);
        let danger = match unwanted.iter().find(|module| registry.is_guard(module)) {
            Some(guard) => Some(format!("open what {} guards in tenant {id}", guard.id)),
            None => (had_auth && !has_auth)
                .then(|| format!("leave tenant {id} with no auth filter, open to all")),
        };
        let work = danger.map_or(Work::Install(removal), |danger| {
            Work::Refuse(format!(
                "this would {danger}. If that is meant, use oribi install --disable"
            ))
        });
        changes.push(Change { kind: Kind::Remove, subject, work });
    }
    Ok(changes)
}

fn compare_descriptor(
    id: &str,
    wanted: &Tenant,
    present: Option<&TenantDescriptor>,
) -> Option<Change> {
    let or_present = |given: &Option<String>, field: fn(&TenantDescriptor) -> &Option<String>| {
        given.clone().or_else(|| field(present?).clone())
    };
    let new = json!(TenantDescriptor {
        id: id.into(),
        name: or_present(&wanted.name, |old| &old.name),
        description: or_present(&wanted.description, |old| &old.description),
    });
    let kind = match present {
        Some(old) if json!(old) == new => return None,
        Some(_) => Kind::Change,
        None => Kind::Add,
    };
    Some(Change {
        kind,
        subject: format!("tenant {id}"),
        work: Work::Send("PUT", tenant_path(id), new),
    })
}

/// Moves to `needed` those of `rest` that it requires, directly or not.
fn with_requirements<'a>(
    mut needed: Vec<&'a ModuleDescriptor>,
    rest: &mut Vec<&'a ModuleDescriptor>,
) -> Vec<&'a ModuleDescriptor> {
    let mut index = 0;
    while let Some(&module) = needed.get(index) {
        let is_required = |id| list(&module.requires).iter().any(|required| required.id == id);
        needed.extend(rest.extract_if(.., |other| {
            list(&other.provides).iter().any(|interface| is_required(interface.id.clone()))
        }));
        index += 1;
    }
    needed
}

fn compare_filter(
    registry: &Registry<'_>,
    tenant: &str,
    id: &ModuleId,
    wanted: &Filter,
    shown: Option<&Value>,
) -> Option<Change> {
    let (is_wasm, implied) = (registry.is_component(id), registry.implied_grants(id));
    let mut body = json!(wanted);
    body["version"] = id.version().into();
    body["onFailure"] = json!(wanted.on_failure.unwrap_or(if is_wasm {
        OnFailure::Closed
    } else {
        OnFailure::Open
    }));
    if let Some(fields) = body.as_object_mut().filter(|_| !is_wasm) {
        // An HTTP filter takes few of them, and the gateway says so if the file has others.
        let defaults = json!(Filter::default());
        fields.retain(|name, value| name == "grants" || defaults[name] != *value);
    }
    let (kind, detail) = match shown.map(|shown| (differences(&implied, &body, shown), shown)) {
        None => (Kind::Add, String::new()),
        Some((fields, _)) if !fields.is_empty() => {
            (Kind::Change, format!(" ({})", fields.join(", ")))
        }
        Some((_, shown)) if shown["config"] != body["config"] => {
            (Kind::Resend, " (secrets)".into())
        }
        Some(_) => return None,
    };
    let work = Work::Send("PUT", filter_path(tenant, id.product()), body);
    Some(Change { kind, subject: format!("{tenant}: filter {id}{detail}"), work })
}

fn differences(implied: &Grants, wanted: &Value, shown: &Value) -> Vec<String> {
    let grants = |settings: &Value| {
        serde_json::from_value::<Grants>(settings["grants"].clone()).unwrap_or_default()
    };
    let is_same = |name: &str, value: &Value| match name {
        "grants" => &grants(wanted) | implied == &grants(shown) | implied,
        "level" => *value == shown["chosenLevel"],
        _ => fits(value, &shown[name]),
    };
    let fields = wanted.as_object().into_iter().flatten();
    fields.filter(|(name, value)| !is_same(name, value)).map(|(name, _)| name.clone()).collect()
}

/// Whether `shown` could be `wanted` with its secrets masked.
fn fits(wanted: &Value, shown: &Value) -> bool {
    match (wanted, shown) {
        (Value::Array(a), Value::Array(b)) => {
            a.len() == b.len() && a.iter().zip(b).all(|(a, b)| fits(a, b))
        }
        (Value::Object(a), Value::Object(b)) => {
            a.len() == b.len() && a.iter().all(|(name, a)| b.get(name).is_some_and(|b| fits(a, b)))
        }
        _ => wanted == shown || shown == MASK,
    }
}
