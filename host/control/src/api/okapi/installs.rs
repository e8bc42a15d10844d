//! `install` and `upgrade`, and their jobs.

use oribi_catalog::{Action, Module, ModuleId, ModuleRef, Step, plan};
use oribi_http::Reply;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_with::skip_serializing_none;

use crate::{
    api::{
        call::Call,
        json::{created, no_content, ok},
        rights,
    },
    error::{ApiError, Result, invalid, not_found},
    install::{Installer, Options, moves},
    state::{
        Change, State,
        records::{Job, Stage},
    },
};

const MAX_WISHES: usize = 2000;

/// An entry of a plan. A plan that was answered can be sent again as it is.
#[skip_serializing_none]
#[derive(Serialize, Deserialize, JsonSchema)]
pub struct Wish {
    pub id: ModuleRef,
    pub from: Option<ModuleId>,
    pub action: Option<Action>,
    pub message: Option<String>,
    pub stage: Option<Stage>,
}

impl From<Step> for Wish {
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
    let wishes: Vec<Wish> = call.json()?;
    if wishes.len() > MAX_WISHES {
        return Err(invalid(format!("An install may name at most {MAX_WISHES} modules")));
    }
    run(&call, Some(&wishes)).await
}

pub async fn upgrade(call: Call) -> Result<Reply> {
    if !call.request.body.is_empty() {
        let advice = "upgrade goes to the newest versions and must not have a body. To name versions, use install";
        return Err(ApiError::Failed(advice.into()));
    }
    run(&call, None).await
}

/// With no wishes, every enabled module wishes for its newest version.
fn make_plan(
    state: &State,
    tenant: &str,
    wishes: Option<&[Wish]>,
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
    let upgrades: Vec<Wish> =
        if wishes.is_none() { enabled.keys().filter_map(upgrade).collect() } else { Vec::new() };
    let wishes = wishes.unwrap_or(&upgrades);
    if options.dep_check {
        let wishes: Vec<_> =
            wishes.iter().map(|wish| (wish.id.clone(), wish.action.unwrap_or_default())).collect();
        return Ok(plan(&state.registry, enabled, &wishes, options.plan)?);
    }
    let as_given = |wish: &Wish| {
        let action = wish.action.unwrap_or_default();
        let current =
            enabled.values().find(|module| action == Action::Disable && wish.id.names(&module.id));
        let module = current
            .or(state.registry.find(&wish.id, options.plan.versions))
            .ok_or_else(|| invalid(format!("Module {} not found", wish.id)))?;
        Ok(Step { id: module.id.clone(), from: wish.from.clone(), action })
    };
    wishes.iter().map(as_given).collect()
}

async fn run(call: &Call, wishes: Option<&[Wish]>) -> Result<Reply> {
    let (tenant, options) = (call.tenant(), Options::parse(&call.query)?);
    if options.simulate {
        return ok(&make_plan(&*call.state().await, &tenant, wishes, &options)?);
    }
    let installer = call.installer().await?;
    let state = call.state().await;
    let steps = make_plan(&state, &tenant, wishes, &options)?;
    let moves = moves(&state, &steps)?;
    rights::check_tenant_change(call)?;
    drop(state);
    let is_named = |module: &Module, action| {
        let is_disable = |action| action == Action::Disable;
        wishes.unwrap_or_default().iter().any(|wish| {
            is_disable(wish.action.unwrap_or_default()) == is_disable(action)
                && wish.id.names(&module.id)
        })
    };
    let protection = installer.check(&moves, is_named).await?;

    let runner = installer.prepare(&steps, moves, protection).await?;
    if options.is_async {
        let reply = created(&format!("/_/proxy/tenants/{tenant}/install"), &[runner.id()], &steps);
        tokio::spawn(runner.run());
        return reply;
    }
    let messages = runner.run().await?;
    ok(&steps
        .into_iter()
        .zip(messages)
        .map(|(step, message)| Wish { message, ..step.into() })
        .collect::<Vec<_>>())
}

/// Enables modules, with whatever they need, unless that would displace one of the tenant's.
pub async fn install_now(call: &Call, installer: Installer, wanted: &[ModuleRef]) -> Result<()> {
    let state = call.state().await;
    let wishes: Vec<_> = wanted.iter().map(|name| (name.clone(), Action::Enable)).collect();
    let mut steps = plan(
        &state.registry,
        &state.tenant(&installer.tenant)?.modules,
        &wishes,
        installer.options.plan,
    )?;
    if let Some(step) = steps.iter().find(|step| step.action == Action::Disable) {
        return Err(ApiError::Conflict(format!(
            "This would disable {}. Disable it yourself first",
            step.id
        )));
    }
    steps.retain(|step| step.action == Action::Enable);
    let moves = moves(&state, &steps)?;
    rights::check_tenant_change(call)?;
    drop(state);
    let protection = installer.check(&moves, |_, _| false).await?;
    installer.prepare(&steps, moves, protection).await?.run().await.map(drop)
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
