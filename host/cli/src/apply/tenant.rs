//! What differs in one tenant.

use oribi_catalog::{
    Grants, ModuleDescriptor, ModuleId, ModuleRef, OKAPI_PRODUCT, SUPERTENANT, list,
};
use oribi_control::TenantDescriptor;
use oribi_gateway::{OnFailure, TenantLimits};
use serde_json::{Value, json};

use super::{
    Change, Kind, Work,
    file::{Filter, Tenant},
    registry::Registry,
};
use crate::{
    client::{Client, tenant_path},
    error::{Error, Result},
    remote::{
        filters::filter_path,
        install::{parameters_query, wishes},
    },
};

/// How the gateway shows a secret.
const MASK: &str = "********";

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

    // Filters come before modules where they can, so that no module is served without its auth.
    let (mut named, mut late_filters) = (Vec::new(), Vec::new());
    for (product, filter) in &wanted.filters {
        let name = filter
            .version
            .as_ref()
            .map_or(product.clone(), |version| format!("{product}-{version}"));
        let name =
            name.parse().map_err(|_| Error::Usage(format!("{id}: {name:?} names no filter")))?;
        let module = present.resolve(registry, &name).await?;
        let shown = present.filters.iter().find(|shown| shown["product"] == *product);
        let queue =
            if list(&module.requires).is_empty() { &mut changes } else { &mut late_filters };
        queue.extend(compare_filter(
            id,
            &module.id,
            registry.is_component(&module.id),
            filter,
            shown,
        ));
        named.push(module);
    }
    let mut missing = Vec::new();
    for name in &wanted.modules {
        let module = present.resolve(registry, name).await?;
        missing.extend(present.find(name).is_none().then(|| module.id.to_string()));
        named.push(module);
    }
    let target = format!("{path}/install?{}", parameters_query(wanted.parameters.as_deref()));
    let install = |kind, ids: &[String], wishes| {
        let subject = format!("{id}: modules {}", ids.join(", "));
        (!ids.is_empty()).then(|| Change {
            kind,
            subject,
            work: Work::Install(target.clone(), wishes),
        })
    };
    changes.extend(install(Kind::Add, &missing, wishes(&missing, &[])));
    changes.extend(late_filters);
    let unwanted = unneeded(present.modules, named)
        .filter(|module| id != SUPERTENANT || module.product() != OKAPI_PRODUCT);
    let unwanted: Vec<_> = unwanted.map(|module| module.to_string()).collect();
    changes.extend(install(Kind::Remove, &unwanted, wishes(&[], &unwanted)));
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

/// The enabled modules that are not named, and that none of those requires, directly or not.
fn unneeded(
    mut rest: Vec<ModuleDescriptor>,
    mut needed: Vec<ModuleDescriptor>,
) -> impl Iterator<Item = ModuleId> {
    rest.retain(|module| needed.iter().all(|named| named.id.product() != module.id.product()));
    while let Some(module) = needed.pop() {
        let serves = |other: &mut ModuleDescriptor| {
            let is_required = |id| list(&module.requires).iter().any(|required| required.id == id);
            list(&other.provides).iter().any(|interface| is_required(interface.id.clone()))
        };
        needed.extend(rest.extract_if(.., serves));
    }
    rest.into_iter().map(|module| module.id)
}

fn compare_filter(
    tenant: &str,
    id: &ModuleId,
    is_wasm: bool,
    wanted: &Filter,
    shown: Option<&Value>,
) -> Option<Change> {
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
    let (kind, detail) = match shown.map(|shown| (differences(id, &body, shown), shown)) {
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

fn differences(id: &ModuleId, wanted: &Value, shown: &Value) -> Vec<String> {
    let grants = |settings: &Value| {
        serde_json::from_value::<Grants>(settings["grants"].clone()).unwrap_or_default()
    };
    let is_same = |name: &str, value: &Value| match name {
        // A bundled filter also holds those that it declares.
        "grants" if id.is_bundled() => grants(wanted).is_subset(&grants(shown)),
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
