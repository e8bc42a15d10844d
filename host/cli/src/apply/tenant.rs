//! Compares one tenant's modules, filters and limits with an apply file, and orders the changes so that
//! no module is ever served without its auth filters and guards.

use oribi_catalog::{
    Grants, KEYCLOAK_PRODUCT, ModuleDescriptor, ModuleId, ModuleRef, OKAPI_PRODUCT, SUPERTENANT,
    list,
};
use oribi_control::TenantDescriptor;
use oribi_gateway::{OnFailure, TenantLimits};
use oribi_sandbox::MASK;
use serde_json::{Value, json};

use super::{
    change::{Change, Install, Kind, Operation, order_query},
    file::{Filter, Tenant},
    registry::Registry,
};
use crate::{
    client::{Client, tenant_path},
    error::{Error, Result},
    remote::filters::filter_path,
};

const LOCK_OUT: &str = "an auth filter in supertenant would close the admin API, and you have no token. Run oribi bootstrap first";

/// What the tenant has on the gateway now.
#[derive(Default)]
struct CurrentState<'a> {
    modules: Vec<&'a ModuleDescriptor>,
    filters: Vec<Value>,
    limits: TenantLimits,
}

impl<'a> CurrentState<'a> {
    async fn read(client: &Client, registry: &'a Registry<'_>, path: &str) -> Result<Self> {
        let mut modules = Vec::new();
        for listed in
            client.read::<Vec<ModuleDescriptor>>(&format!("{path}/modules?entitled=false")).await?
        {
            modules.push(registry.descriptor(&listed.id).await?);
        }
        Ok(Self {
            modules,
            filters: client.read(&format!("{path}/filters")).await?,
            limits: client.read(&format!("{path}/limits")).await?,
        })
    }

    /// Whether the module is a guard, which is a filter other than auth that decides who gets in. An HTTP
    /// filter is one if the tenant has set its `onFailure` to `closed`.
    fn is_guard(&self, registry: &Registry<'_>, module: &ModuleDescriptor) -> bool {
        let may_refuse = |shown: &Value| {
            shown["id"] == module.id.as_str()
                && shown["kind"] == "http"
                && shown["onFailure"] == "closed"
        };
        registry.is_guard(module)
            || (!registry.is_auth(module) && self.filters.iter().any(may_refuse))
    }

    /// Finds the module for a name. A name with no version means the enabled version, or else the newest.
    async fn resolve(
        &self,
        registry: &'a Registry<'_>,
        name: &ModuleRef,
    ) -> Result<&'a ModuleDescriptor> {
        match self.modules.iter().find(|module| name.names(&module.id)) {
            Some(enabled) => Ok(enabled),
            None => registry.descriptor(registry.find(name)?).await,
        }
    }
}

/// A filter of the file, and the `PUT` that it needs, if any.
struct WantedFilter<'a> {
    module: &'a ModuleDescriptor,
    /// Whether it is an auth filter or a guard.
    protects: bool,
    change: Option<Change>,
}

pub async fn compare(
    client: &Client,
    registry: &Registry<'_>,
    id: &str,
    wanted: &Tenant,
    descriptor: Option<&TenantDescriptor>,
    prune: bool,
) -> Result<Vec<Change>> {
    let present = match descriptor {
        Some(_) => CurrentState::read(client, registry, &tenant_path(id)).await?,
        None => CurrentState::default(),
    };
    let mut changes = Vec::from_iter(compare_descriptor(id, wanted, descriptor));
    changes.extend(compare_limits(id, wanted.limits, present.limits));

    let protects =
        |module: &ModuleDescriptor| registry.is_auth(module) || present.is_guard(registry, module);
    let mut filters = Vec::new();
    for (product, filter) in &wanted.filters {
        let name = filter
            .version
            .as_ref()
            .map_or(product.clone(), |version| format!("{product}-{version}"));
        let name =
            name.parse().map_err(|_| Error::Usage(format!("{id}: {name:?} names no filter")))?;
        let module = present.resolve(registry, &name).await?;
        let shown = present.filters.iter().find(|shown| shown["product"] == *product);
        let may_refuse =
            !registry.is_component(&module.id) && filter.on_failure == Some(OnFailure::Closed);
        let change = compare_filter(registry, id, &module.id, filter, shown);
        filters.push(WantedFilter { module, protects: protects(module) || may_refuse, change });
    }
    let (mut protectors, mut others) = (Vec::new(), Vec::new());
    for filter in &filters {
        (if filter.protects { &mut protectors } else { &mut others }).push(filter.module);
    }
    for name in &wanted.modules {
        let module = present.resolve(registry, name).await?;
        (if protects(module) { &mut protectors } else { &mut others }).push(module);
    }

    let named = [&protectors[..], &others].concat();
    let mut unwanted = present.modules.clone();
    let is_always_enabled = |module: &ModuleDescriptor| match module.id.product() {
        OKAPI_PRODUCT => id == SUPERTENANT,
        KEYCLOAK_PRODUCT => registry.eureka.has_tenant(id),
        _ => false,
    };
    unwanted.retain(|module| !has_product(&named, module) && !is_always_enabled(module));
    let needed = with_requirements(named, &mut unwanted);
    let had_auth = present.modules.iter().any(|module| registry.is_auth(module));
    let has_auth = needed.iter().any(|module| registry.is_auth(module));
    if id == SUPERTENANT && has_auth && !had_auth && !client.has_token() {
        return Err(Error::Unsuccessful(LOCK_OUT.into()));
    }

    let is_leaving = |old: &&&ModuleDescriptor| match has_product(&needed, old) {
        true => needed.iter().all(|new| new.id != old.id),
        false => prune,
    };
    let leaving =
        Vec::from_iter(present.modules.iter().filter(is_leaving).map(|old| old.id.as_str()));
    let leaving = leaving.join(",");
    let removal = Install {
        tenant: id.into(),
        parameters: wanted.parameters.clone(),
        enable: Vec::new(),
        unwanted: unwanted.iter().map(|module| module.id.to_string()).collect(),
        withhold_until: Vec::new(),
        leaving: leaving.clone(),
    };
    let addition = |modules: &[&ModuleDescriptor], withhold_until| {
        let is_new = |module: &&&ModuleDescriptor| {
            filters.iter().all(|filter| filter.module.id != module.id)
                && present.modules.iter().all(|old| old.id != module.id)
        };
        let enable: Vec<_> =
            modules.iter().filter(is_new).map(|module| module.id.to_string()).collect();
        (!enable.is_empty()).then(|| Change {
            kind: Kind::Add,
            subject: modules_subject(id, &enable),
            operation: Operation::Install(Install { enable, withhold_until, ..removal.clone() }),
        })
    };
    let has_requirements = |filter: &WantedFilter| !list(&filter.module.requires).is_empty();
    let awaited = filters.iter().filter(|filter| filter.protects && has_requirements(filter));
    let awaited = Vec::from_iter(awaited.filter_map(|filter| {
        let id = &filter.module.id;
        match present.modules.iter().find(|old| old.id.product() == id.product() && protects(old)) {
            Some(old) => (old.id != *id).then(|| id.to_string()),
            None => Some(id.product().into()),
        }
    }));
    let first = with_requirements(protectors, &mut others);
    let additions = [addition(&first, awaited.clone()), addition(&others, Vec::new())];

    let is_changing = filters.iter().any(|filter| filter.change.is_some())
        || additions.iter().any(Option::is_some)
        || (prune && !unwanted.is_empty());
    if descriptor.is_some() && is_changing {
        let mut kept = present.modules.clone();
        kept.retain(|module| !prune || unwanted.iter().all(|gone| gone.id != module.id));
        changes.push(access_check(id, &first, &present.modules, &filters));
        changes.push(access_check(id, &needed, &kept, &filters));
    }

    // Auth filters, guards and the modules that they require come first, so that no other module is
    // served unprotected.
    let mut puts = |is_due: &dyn Fn(&WantedFilter) -> bool| {
        let due = filters.iter_mut().filter(|filter| is_due(filter));
        Vec::from_iter(due.filter_map(|filter| filter.change.take()))
    };
    let [first_addition, last_addition] = additions;
    let is_in_first = |filter: &WantedFilter| has_product(&first, filter.module);
    let with_order_query = |awaited: &[String], mut puts: Vec<Change>| {
        for change in puts.iter_mut().filter(|_| !awaited.is_empty() || !leaving.is_empty()) {
            if let Operation::Send(_, target, _) = &mut change.operation {
                *target += &format!("?{}", order_query(awaited, &leaving));
            }
        }
        puts
    };
    changes.extend(with_order_query(
        &awaited,
        puts(&|filter| filter.protects && !has_requirements(filter)),
    ));
    changes.extend(with_order_query(
        &awaited,
        puts(&|filter| is_in_first(filter) && !has_requirements(filter)),
    ));
    changes.extend(first_addition);
    changes.extend(with_order_query(&[], puts(&|filter| filter.protects)));
    changes.extend(puts(&|filter| !has_requirements(filter)));
    changes.extend(last_addition);
    changes.extend(puts(&|_| true));

    if !unwanted.is_empty() {
        let subject = modules_subject(id, &removal.unwanted);
        let danger = match unwanted.iter().find(|module| present.is_guard(registry, module)) {
            Some(guard) => Some(format!("open what {} guards in tenant {id}", guard.id)),
            None => (had_auth && !has_auth)
                .then(|| format!("leave tenant {id} with no auth filter, open to all")),
        };
        let operation = danger.map_or(Operation::Install(removal), |danger| {
            Operation::Refuse(format!(
                "this would {danger}. If that is meant, use oribi install --disable"
            ))
        });
        changes.push(Change { kind: Kind::Remove, subject, operation });
    }
    Ok(changes)
}

fn modules_subject(tenant: &str, ids: &[String]) -> String {
    format!("{tenant}: modules {}", ids.join(", "))
}

fn has_product(modules: &[&ModuleDescriptor], wanted: &ModuleDescriptor) -> bool {
    modules.iter().any(|module| module.id.product() == wanted.id.product())
}

/// A check that the caller's token would still work if the tenant had the modules `new` on top of `old`.
fn access_check(
    tenant: &str,
    new: &[&ModuleDescriptor],
    old: &[&ModuleDescriptor],
    filters: &[WantedFilter],
) -> Change {
    let modules = old.iter().filter(|old| !has_product(new, old)).chain(new);
    let put = |filter: &WantedFilter| match &filter.change.as_ref()?.operation {
        Operation::Send(_, _, body) => Some((filter.module.id.product().to_owned(), body.clone())),
        _ => None,
    };
    let body = json!({
        "modules": Vec::from_iter(modules.map(|module| &module.id)),
        "filters": Value::from_iter(
            filters.iter().filter(|filter| has_product(new, filter.module)).filter_map(put)
        ),
    });
    let operation = Operation::Send("POST", format!("{}/access-check", tenant_path(tenant)), body);
    Change { kind: Kind::Check, subject: String::new(), operation }
}

/// Returns the changes to a tenant's limits. A limit that the file does not set is removed only with
/// `--prune`.
fn compare_limits(id: &str, wanted: TenantLimits, present: TenantLimits) -> Vec<Change> {
    let merged = TenantLimits {
        rate: wanted.rate.or(present.rate),
        concurrency: wanted.concurrency.or(present.concurrency),
    };
    let put = |kind, limits| {
        let operation =
            Operation::Send("PUT", format!("{}/limits", tenant_path(id)), json!(limits));
        Change { kind, subject: format!("{id}: limits"), operation }
    };
    let change = (merged != present).then(|| put(Kind::Change, merged));
    change.into_iter().chain((wanted != merged).then(|| put(Kind::Remove, wanted))).collect()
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
        operation: Operation::Send("PUT", tenant_path(id), new),
    })
}

/// Returns `needed` with the modules that it requires, directly or not. Those are moved out of `rest`.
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
        // An HTTP filter accepts few of these fields, so those with default values are left out. The
        // gateway reports any other that does not apply.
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
    let operation = Operation::Send("PUT", filter_path(tenant, id.product()), body);
    Some(Change { kind, subject: format!("{tenant}: filter {id}{detail}"), operation })
}

fn differences(implied: &Grants, wanted: &Value, shown: &Value) -> Vec<String> {
    let grants = |settings: &Value| {
        serde_json::from_value::<Grants>(settings["grants"].clone()).unwrap_or_default()
    };
    let is_same = |name: &str, value: &Value| match name {
        "grants" => &grants(wanted) | implied == &grants(shown) | implied,
        "level" => *value == shown["chosenLevel"],
        "limits" => *value == shown["chosenLimits"],
        _ => matches_masked(value, &shown[name]),
    };
    let fields = wanted.as_object().into_iter().flatten();
    fields.filter(|(name, value)| !is_same(name, value)).map(|(name, _)| name.clone()).collect()
}

/// Whether `shown` could be `wanted` with its secrets masked.
fn matches_masked(wanted: &Value, shown: &Value) -> bool {
    match (wanted, shown) {
        (Value::Array(a), Value::Array(b)) => {
            a.len() == b.len() && a.iter().zip(b).all(|(a, b)| matches_masked(a, b))
        }
        (Value::Object(a), Value::Object(b)) => {
            a.len() == b.len()
                && a.iter().all(|(name, a)| b.get(name).is_some_and(|b| matches_masked(a, b)))
        }
        _ => wanted == shown || shown == MASK,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_masked_secret_matches_any_value_but_hides_no_other_difference() {
        let shown = json!({ "id": "a", "secret": MASK });
        assert!(matches_masked(&json!({ "id": "a", "secret": "s3cret" }), &shown));
        assert!(!matches_masked(&json!({ "id": "b", "secret": "s3cret" }), &shown));
        assert!(!matches_masked(&json!({ "id": "a" }), &shown));
    }
}
