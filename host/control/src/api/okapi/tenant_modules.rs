//! The routes that list, enable and disable a tenant's modules without a plan, and list their interfaces.

use std::collections::HashSet;

use oribi_catalog::{Interface, ModuleRef, OKAPI_PRODUCT, SUPERTENANT, check_enabled};
use oribi_http::Reply;
use serde_json::{Value, json};

use super::{installs::InstallEntry, modules::listing};
use crate::{
    api::{
        authorization,
        call::Call,
        json::{created, no_content, ok},
    },
    error::{Result, invalid, not_found},
    install::{Installer, ModuleChange, modules_after},
};

pub async fn list(call: Call) -> Result<Reply> {
    let state = call.state().await;
    match call.query.flag("entitled", true)? {
        true => listing(&call.query, state.all_modules_of(&call.tenant())?.values(), false),
        false => listing(&call.query, state.tenant(&call.tenant())?.modules.values(), false),
    }
}

pub async fn get(call: Call) -> Result<Reply> {
    let id = call.param("moduleId");
    let is_enabled = call
        .state()
        .await
        .all_modules_of(&call.tenant())?
        .keys()
        .any(|enabled| enabled.as_str() == id);
    if is_enabled { ok(&json!({ "id": id })) } else { Err(not_found(id)) }
}

/// Checks and performs one change. Dependencies are checked, but missing ones are not installed.
pub async fn perform_single_change(
    call: &Call,
    installer: &Installer,
    change: ModuleChange,
) -> Result<()> {
    let change = [change];
    authorization::check_tenant_change(call)?;
    if installer.options.dep_check {
        let state = call.state().await;
        let before = &state.tenant(&installer.tenant)?.modules;
        // Disabling must stay possible in a tenant that is broken already.
        if change[0].to.is_some() || check_enabled(before).is_ok() {
            check_enabled(&modules_after(before, &change))?;
        }
    }
    let protection = installer.check(&change, |_, _| true).await?;
    installer.perform(&change[0], &protection).await
}

/// Enables a module, in place of the one in the path if there is one.
pub async fn enable(call: Call) -> Result<Reply> {
    let entry: InstallEntry = call.json()?;
    let installer = call.installer().await?;
    let state = call.state().await;
    let tenant = state.tenant(&installer.tenant)?;
    let replaced =
        call.optional_param("moduleId").map(|id| state.module(&id).cloned()).transpose()?;
    let to = state
        .registry
        .find(&entry.id, Default::default())
        .ok_or_else(|| not_found(&entry.id))?
        .clone();
    let current = tenant
        .version_of(to.id.product())
        .filter(|current| replaced.as_ref().is_none_or(|replaced| replaced.id != current.id));
    if installer.options.dep_check && current.is_some_and(|current| current.id == to.id) {
        return Err(invalid(format!("Module {} already provided", to.id)));
    }
    // If the module provides interfaces, another enabled version of it is not replaced implicitly. The
    // dependency check then reports that version as a second provider.
    let from = replaced.or(current
        .filter(|current| current.offers().next().is_none() && current.id != to.id)
        .cloned());
    drop(state);

    perform_single_change(&call, &installer, ModuleChange::new(from, Some(to.clone()))).await?;
    let collection = format!("/_/proxy/tenants/{}/modules", installer.tenant);
    created(
        &collection,
        &[to.id.as_str()],
        &InstallEntry { id: ModuleRef::Exact(to.id.clone()), ..entry },
    )
}

pub async fn disable(call: Call) -> Result<Reply> {
    let installer = call.installer().await?;
    let module = call.state().await.module(&call.param("moduleId"))?.clone();
    // Calling a version that is not the enabled one could purge the data of the one that is.
    let other_version = call
        .state()
        .await
        .tenant(&installer.tenant)?
        .version_of(module.id.product())
        .is_some_and(|enabled| enabled.id != module.id);
    if !other_version {
        perform_single_change(&call, &installer, ModuleChange::new(Some(module), None)).await?;
    }
    no_content()
}

pub async fn disable_all(call: Call) -> Result<Reply> {
    let installer = call.installer().await?;
    let state = call.state().await;
    let tenant = state.tenant(&installer.tenant)?;
    let mut modules = Vec::from_iter(tenant.modules.values().cloned());
    modules
        .retain(|module| installer.tenant != SUPERTENANT || module.id.product() != OKAPI_PRODUCT);
    // Guards and then auth filters are disabled last, so that the other modules stay in service if a step
    // fails.
    modules.sort_by_key(|module| (state.is_auth(module), state.is_guard(&tenant.record, module)));
    let module_changes =
        Vec::from_iter(modules.into_iter().map(|module| ModuleChange::new(Some(module), None)));
    authorization::check_tenant_change(&call)?;
    drop(state);
    let protection = installer.check(&module_changes, |_, _| true).await?;
    for change in &module_changes {
        installer.perform(change, &protection).await?;
    }
    no_content()
}

fn has_wanted_type(call: &Call, interface: &Interface) -> bool {
    call.query.get("type").is_none_or(|wanted| json!(interface.kind()) == wanted)
}

pub async fn interfaces(call: Call) -> Result<Reply> {
    let modules = call.state().await.all_modules_of(&call.tenant())?;
    let provided = modules
        .values()
        .flat_map(|module| oribi_catalog::list(&module.provides))
        .filter(|interface| has_wanted_type(&call, interface));
    if call.query.flag("full", false)? {
        return ok(&provided.collect::<Vec<_>>());
    }
    let mut seen = HashSet::new();
    let firsts = provided.filter(|interface| seen.insert(&interface.id));
    ok(&firsts
        .map(|interface| json!({ "id": interface.id, "version": interface.version }))
        .collect::<Value>())
}

pub async fn providers(call: Call) -> Result<Reply> {
    let wanted = call.param("interfaceId");
    let is_wanted =
        |interface: &Interface| interface.id == wanted && has_wanted_type(&call, interface);
    let modules = call.state().await.all_modules_of(&call.tenant())?;
    let providers = modules
        .values()
        .filter(|module| oribi_catalog::list(&module.provides).iter().any(is_wanted));
    ok(&providers.map(|module| json!({ "id": module.id })).collect::<Value>())
}
