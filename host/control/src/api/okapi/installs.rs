//! The `install` and `upgrade` routes, and the routes that read and delete their jobs.

use oribi_catalog::{Action, Module, ModuleId, ModuleRef, Step, plan};
use oribi_http::Reply;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_with::skip_serializing_none;

use crate::{
    api::{
        authorization,
        call::Call,
        json::{created, no_content, ok},
    },
    error::{ApiError, Result, invalid, not_found},
    install::{Installer, Options, resolve_steps},
    state::{
        Change, State,
        records::{Job, Stage},
    },
};

const MAX_ENTRIES: usize = 2000;

/// One module in an install request or its response. A response can be sent back unchanged as a request.
#[skip_serializing_none]
#[derive(Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "Wish")]
pub struct InstallEntry {
    pub id: ModuleRef,
    pub from: Option<ModuleId>,
    pub action: Option<Action>,
    pub message: Option<String>,
    pub stage: Option<Stage>,
}

impl From<Step> for InstallEntry {
    fn from(step: Step) -> Self {
        Self {
            id: ModuleRef::Exact(step.id),
            from: step.from,
            action: Some(step.action),
            message: None,
            stage: None,
        }
    }
}

pub async fn install(call: Call) -> Result<Reply> {
    let entries: Vec<InstallEntry> = call.json()?;
    if entries.len() > MAX_ENTRIES {
        return Err(invalid(format!("An install may name at most {MAX_ENTRIES} modules")));
    }
    run(&call, Some(&entries)).await
}

pub async fn upgrade(call: Call) -> Result<Reply> {
    if !call.request.body.is_empty() {
        let advice = "upgrade goes to the newest versions and must not have a body. To name versions, use install";
        return Err(ApiError::Failed(advice.into()));
    }
    run(&call, None).await
}

/// Resolves the requested entries into steps. Without `entries`, it plans an upgrade of every enabled
/// module to its newest version.
fn make_plan(
    state: &State,
    tenant: &str,
    entries: Option<&[InstallEntry]>,
    options: &Options,
) -> Result<Vec<Step>> {
    let enabled = &state.tenant(tenant)?.modules;
    let upgrade = |id: &ModuleId| {
        let newest =
            state.registry.find(&ModuleRef::Product(id.product().into()), options.plan.versions)?;
        (newest.id > *id).then(|| {
            Step { id: newest.id.clone(), from: Some(id.clone()), action: Action::Enable }.into()
        })
    };
    let upgrades: Vec<InstallEntry> =
        if entries.is_none() { enabled.keys().filter_map(upgrade).collect() } else { Vec::new() };
    let entries = entries.unwrap_or(&upgrades);
    if options.dep_check {
        let entries: Vec<_> = entries
            .iter()
            .map(|entry| (entry.id.clone(), entry.action.unwrap_or_default()))
            .collect();
        return Ok(plan(&state.registry, enabled, &entries, options.plan)?);
    }
    let as_given = |entry: &InstallEntry| {
        let action = entry.action.unwrap_or_default();
        let current =
            enabled.values().find(|module| action == Action::Disable && entry.id.names(&module.id));
        let module = current
            .or(state.registry.find(&entry.id, options.plan.versions))
            .ok_or_else(|| invalid(format!("Module {} not found", entry.id)))?;
        Ok(Step { id: module.id.clone(), from: entry.from.clone(), action })
    };
    entries.iter().map(as_given).collect()
}

async fn run(call: &Call, entries: Option<&[InstallEntry]>) -> Result<Reply> {
    let (tenant, options) = (call.tenant(), Options::parse(&call.query)?);
    if options.simulate {
        return ok(&make_plan(&*call.state().await, &tenant, entries, &options)?);
    }
    let installer = call.installer().await?;
    let state = call.state().await;
    let steps = make_plan(&state, &tenant, entries, &options)?;
    let module_changes = resolve_steps(&state, &steps)?;
    authorization::check_tenant_change(call)?;
    drop(state);
    let is_named = |module: &Module, action| {
        let is_disable = |action| action == Action::Disable;
        entries.unwrap_or_default().iter().any(|entry| {
            is_disable(entry.action.unwrap_or_default()) == is_disable(action)
                && entry.id.names(&module.id)
        })
    };
    let protection = installer.check(&module_changes, is_named).await?;

    let runner = installer.prepare(&steps, module_changes, protection).await?;
    if options.is_async {
        let reply = created(&format!("/_/proxy/tenants/{tenant}/install"), &[runner.id()], &steps);
        tokio::spawn(runner.run());
        return reply;
    }
    let messages = runner.run().await?;
    ok(&steps
        .into_iter()
        .zip(messages)
        .map(|(step, message)| InstallEntry { message, ..step.into() })
        .collect::<Vec<_>>())
}

/// Enables modules and their dependencies. It fails with 409 if that would disable one of the tenant's
/// modules.
pub async fn install_now(call: &Call, installer: Installer, wanted: &[ModuleRef]) -> Result<()> {
    let state = call.state().await;
    let entries: Vec<_> = wanted.iter().map(|name| (name.clone(), Action::Enable)).collect();
    let mut steps = plan(
        &state.registry,
        &state.tenant(&installer.tenant)?.modules,
        &entries,
        installer.options.plan,
    )?;
    if let Some(step) = steps.iter().find(|step| step.action == Action::Disable) {
        return Err(ApiError::Conflict(format!(
            "This would disable {}. Disable it yourself first",
            step.id
        )));
    }
    steps.retain(|step| step.action == Action::Enable);
    let module_changes = resolve_steps(&state, &steps)?;
    authorization::check_tenant_change(call)?;
    drop(state);
    let protection = installer.check(&module_changes, |_, _| false).await?;
    installer.prepare(&steps, module_changes, protection).await?.run().await.map(drop)
}

fn jobs<'a>(state: &'a State, tenant: &str) -> Result<impl Iterator<Item = &'a Job> + use<'a>> {
    state.tenant(tenant)?;
    Ok(state.jobs.get(tenant).into_iter().flat_map(|jobs| jobs.values()))
}

fn job<'a>(state: &'a State, call: &Call) -> Result<&'a Job> {
    let (tenant, id) = (call.tenant(), call.param("installId"));
    jobs(state, &tenant)?
        .find(|job| job.id == id)
        .ok_or_else(|| not_found(format!("{tenant}/{id}")))
}

pub async fn list(call: Call) -> Result<Reply> {
    ok(&jobs(&*call.state().await, &call.tenant())?.collect::<Vec<_>>())
}

pub async fn get(call: Call) -> Result<Reply> {
    ok(job(&*call.state().await, &call)?)
}

pub async fn delete(call: Call) -> Result<Reply> {
    let mut state = call.state().await;
    let Job { id, complete, .. } = job(&state, &call)?.clone();
    if !complete {
        return Err(invalid(format!("Cannot delete non-completed job {id}")));
    }
    state.commit([Change::DeleteJob { tenant: call.tenant(), id }]).await?;
    no_content()
}

pub async fn delete_finished(call: Call) -> Result<Reply> {
    let mut state = call.state().await;
    let finished = jobs(&state, &call.tenant())?.filter(|job| job.complete);
    let changes: Vec<_> = finished
        .map(|job| Change::DeleteJob { tenant: call.tenant(), id: job.id.clone() })
        .collect();
    state.commit(changes).await?;
    no_content()
}
