//! Compares the gateway's services with those of an apply file.

use std::sync::Arc;

use oribi_catalog::{Module, ModuleRef, Service, check_ties};
use oribi_sandbox::MASK;
use serde::Deserialize;
use serde_json::{Value, json};

use super::{
    change::{Change, Kind, Operation},
    file::Declaration,
    registry::Registry,
};
use crate::{
    client::Client,
    error::{Error, Result},
    remote::services::service_path,
};

/// A service as `/_/services` lists it.
#[derive(Deserialize)]
pub struct Listed {
    #[serde(flatten)]
    pub service: Service,
    pub tenants: Vec<String>,
}

/// Returns the changes that add or update services, and then those that remove services.
pub async fn compare(
    client: &Client,
    registry: &mut Registry<'_>,
    wanted: &Declaration,
) -> Result<(Vec<Change>, Vec<Change>)> {
    let present: Vec<Listed> = client.read("/_/services").await?;
    let (mut changes, mut modules) = (Vec::new(), Vec::new());
    for (name, service) in &wanted.services {
        let old = present.iter().map(|listed| &listed.service).find(|old| old.name == *name);
        let module = module_of(service)?;
        if old.is_none() {
            registry.add_service(&module)?;
        }
        modules.push(module);
        changes.extend(change_from(old, service));
    }
    let unwanted =
        Vec::from_iter(present.iter().filter(|it| !wanted.services.contains_key(&it.service.name)));
    for listed in &unwanted {
        modules.push(module_of(&listed.service)?);
    }
    let is_named =
        |names: &[ModuleRef], product: &str| names.iter().any(|it| it.product() == product);
    for (id, tenant) in &wanted.tenants {
        if let Some(name) =
            tenant.services.iter().find(|name| modules.iter().all(|it| it.id.product() != *name))
        {
            return Err(Error::Usage(format!("tenants.{id}.services: there is no service {name}")));
        }
        let own = modules.iter().filter(|module| is_named(&tenant.modules, module.id.product()));
        check_ties(own.map(Arc::as_ref))
            .map_err(|conflict| Error::Usage(format!("tenants.{id}: {conflict}")))?;
    }

    // A service that a tenant of the file names is in use, even if the file does not describe it.
    let is_unused = |listed: &&Listed| {
        wanted.tenants.values().all(|tenant| !is_named(&tenant.modules, &listed.service.name))
    };
    let removal = |Listed { service: Service { name, .. }, tenants }: &Listed| {
        let goes_with_tenants = tenants.iter().any(|id| !wanted.tenants.contains_key(id));
        let kind = if goes_with_tenants { Kind::Delete } else { Kind::Remove };
        Change { kind, ..Change::removal(format!("service {name}"), service_path(name)) }
    };
    Ok((changes, unwanted.into_iter().filter(is_unused).map(removal).collect()))
}

fn module_of(service: &Service) -> Result<Arc<Module>> {
    let module = Module::of_service(service.clone());
    module.map_err(|error| Error::Usage(format!("services.{}.{error}", service.name)))
}

fn change_from(old: Option<&Service>, new: &Service) -> Option<Change> {
    let mut masked = json!(new);
    let has_key = masked.pointer_mut("/tls/key").map(|key| *key = MASK.into()).is_some();
    let (kind, detail) = match old.map(|old| differences(&json!(old), &masked)) {
        None => (Kind::Add, String::new()),
        Some(fields) if !fields.is_empty() => (Kind::Change, format!(" ({fields})")),
        Some(_) if has_key => (Kind::Resend, " (secrets)".into()),
        Some(_) => return None,
    };
    let operation = Operation::Send("PUT", service_path(&new.name), json!(new));
    Some(Change { kind, subject: format!("service {}{detail}", new.name), operation })
}

/// The names of the fields that differ, as a comma list.
fn differences(old: &Value, new: &Value) -> String {
    let names = [old, new].into_iter().filter_map(Value::as_object).flat_map(|it| it.keys());
    let mut names = Vec::from_iter(names.map(String::as_str).filter(|name| old[name] != new[name]));
    names.sort_unstable();
    names.dedup();
    names.join(", ")
}
