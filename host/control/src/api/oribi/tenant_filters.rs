//! A tenant's filters: enable, configure, read and disable.

use std::{collections::BTreeMap, sync::Arc};

use oribi_catalog::{Grant, Grants, Hook, Module, ModuleId, Phase};
use oribi_gateway::OnFailure;
use oribi_http::Reply;
use oribi_sandbox::{ChosenLimits, Filter, Limits, Shadow, ShadowReport, Usage};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use serde_with::{rust::double_option, skip_serializing_none};

use crate::{
    api::{
        authorization,
        call::Call,
        json::{no_content, ok},
        okapi::tenant_modules::perform_single_change,
    },
    error::{Result, invalid, not_found},
    install::ModuleChange,
    state::{Change, State, TenantState, records::FilterRecord},
};

/// A change to a filter's settings. Absent fields keep their values, and `null` clears `level` or
/// `shadow`.
#[derive(Default, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Update {
    version: Option<String>,
    config: Option<Value>,
    grants: Option<Grants>,
    /// Adds the grants that the filter needs with this config.
    #[serde(default)]
    approve_grants: bool,
    limits: Option<ChosenLimits>,
    #[serde(default, deserialize_with = "double_option::deserialize")]
    level: Option<Option<String>>,
    on_failure: Option<OnFailure>,
    #[serde(default, deserialize_with = "double_option::deserialize")]
    shadow: Option<Option<String>>,
}

fn is_filter(state: &State, module: &Module) -> bool {
    state.components.contains_key(&module.id) || !oribi_catalog::list(&module.filters).is_empty()
}

fn enabled<'a>(state: &'a State, call: &Call) -> Result<(&'a TenantState, &'a Arc<Module>)> {
    let (tenant, product) = (state.tenant(&call.tenant())?, call.param("product"));
    Ok((
        tenant,
        tenant
            .version_of(&product)
            .filter(|module| is_filter(state, module))
            .ok_or_else(|| not_found(product))?,
    ))
}

/// The first hook in which a filter runs, and its level there.
fn position<'a>(tenant: &'a TenantState, module: &'a Module) -> Option<(Hook, &'a str)> {
    if let Some(binding) = tenant.bindings.get(module.id.product()) {
        return binding.hooks.first().map(|hook| (*hook, binding.level(*hook)));
    }
    let hook = |phase| match phase {
        Some(Phase::Auth) => Hook::Authorize,
        Some(Phase::Pre) | None => Hook::Pre,
        Some(Phase::Post) => Hook::Post,
    };
    oribi_catalog::list(&module.filters)
        .iter()
        .map(|entry| (hook(entry.phase), entry.level()))
        .min()
}

#[skip_serializing_none]
#[derive(Default, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct TenantFilter {
    id: String,
    product: String,
    version: String,
    /// The effective level, which orders the filter among the others.
    level: Option<String>,
    /// The level that the tenant has set, if any.
    chosen_level: Option<String>,
    /// `wasm` or `http`.
    kind: &'static str,
    hooks: Option<Vec<Hook>>,
    on_failure: Option<OnFailure>,
    /// The effective limits.
    limits: Option<Limits>,
    /// The limits that the tenant has set.
    chosen_limits: Option<ChosenLimits>,
    /// The config, with its secrets masked.
    config: Option<Value>,
    /// The JSON pointers of the masked secrets, each with its type: `string` or `other`.
    secrets: Option<BTreeMap<String, &'static str>>,
    grants: Option<Grants>,
    usage: Option<Usage>,
    /// Why the filter does not load, if it does not.
    error: Option<String>,
    shadow: Option<String>,
    shadow_report: Option<ShadowReport>,
}

fn view(tenant: &TenantState, module: &Module) -> TenantFilter {
    let id = &module.id;
    let record = tenant.record.filters.get(id.product()).cloned().unwrap_or_default();
    let common = TenantFilter {
        id: id.to_string(),
        product: id.product().into(),
        version: id.version().into(),
        level: position(tenant, module).map(|(_, level)| level.into()),
        ..TenantFilter::default()
    };
    let Some(binding) = tenant.bindings.get(id.product()) else {
        return TenantFilter {
            kind: "http",
            grants: Some(record.grants),
            on_failure: record.on_failure.or(Some(OnFailure::Open)),
            ..common
        };
    };
    // Without the schema nobody knows which parts of the config are secret.
    let (live, shadow) = (binding.filter.as_deref().ok(), binding.shadow.as_deref());
    let mask = |config: Value, filter: &Filter| filter.program().config_schema.masked(&config);
    let filters = live.into_iter().chain(shadow.map(Shadow::filter));
    let places = filters.flat_map(|it| it.program().config_schema.secret_places(&record.config));
    let secrets = places.map(|(at, is_string)| (at, if is_string { "string" } else { "other" }));
    TenantFilter {
        kind: "wasm",
        grants: live.map(|live| record.settings_for(live.program()).grants),
        secrets: Some(BTreeMap::from_iter(secrets)).filter(|secrets| !secrets.is_empty()),
        hooks: Some(binding.hooks.clone()),
        on_failure: Some(binding.on_failure),
        limits: Some(record.limits_for(id)),
        chosen_level: record.level,
        chosen_limits: Some(record.chosen_limits),
        config: live.map(|live| {
            shadow.map(Shadow::filter).into_iter().fold(mask(record.config, live), mask)
        }),
        usage: live.map(Filter::usage),
        error: binding.filter.as_ref().err().cloned(),
        shadow: shadow.map(|shadow| shadow.id().version().into()),
        shadow_report: shadow.map(Shadow::report),
        ..common
    }
}

pub async fn list(call: Call) -> Result<Reply> {
    let state = call.state().await;
    let tenant = state.tenant(&call.tenant())?;
    let mut filters: Vec<_> =
        tenant.modules.values().filter(|module| is_filter(&state, module)).collect();
    filters.sort_by_key(|module| position(tenant, module));
    ok(&filters.into_iter().map(|module| view(tenant, module)).collect::<Vec<_>>())
}

pub async fn get(call: Call) -> Result<Reply> {
    let state = call.state().await;
    let (tenant, module) = enabled(&state, &call)?;
    ok(&view(tenant, module))
}

pub async fn delete(call: Call) -> Result<Reply> {
    let installer = call.installer().await?;
    let state = call.state().await;
    let change = ModuleChange::new(Some(enabled(&state, &call)?.1.clone()), None);
    authorization::check_filter_change(&call, &state, &change)?;
    drop(state);
    perform_single_change(&call, &installer, change).await?;
    no_content()
}

pub async fn put(call: Call) -> Result<Reply> {
    let (update, product): (Update, _) = (call.json_or_default()?, call.param("product"));
    let installer = call.installer().await?;
    call.control.wait_for_filter(&product).await;
    let state = call.state().await;
    let change = resolve(&call, &state, &product, update)?;
    let [from, to] = [&change.from, &change.to].map(|module| module.as_ref().map(|it| &it.id));
    if from != to {
        drop(state);
        perform_single_change(&call, &installer, change).await?;
        return get(call).await;
    }
    let check = change.filter_check(&state, &installer.tenant)?;
    drop(state);
    if let Some(check) = check {
        check.run().await?;
    }
    let mut state = call.state().await;
    let mut record = state.tenant(&installer.tenant)?.record.clone();
    record.filters.extend(change.settings.map(|settings| (product, settings)));
    crate::install::release_withheld(&state, &mut record);
    state.commit([Change::PutTenant(record)]).await?;
    drop(state);
    get(call).await
}

/// The change that an update asks for, if the caller may make it.
pub fn resolve(call: &Call, state: &State, product: &str, update: Update) -> Result<ModuleChange> {
    let tenant = state.tenant(&call.tenant())?;
    let from = tenant.version_of(product).cloned();
    let (name, to) = match &update.version {
        Some(version) => {
            let id = format!("{product}-{version}");
            (id.clone(), state.module(&id).ok())
        }
        None => (product.into(), from.as_ref().or(state.registry.newest_first(product).next())),
    };
    let to = to.filter(|to| to.id.product() == product && is_filter(state, to));
    let to = to.ok_or_else(|| not_found(name))?.clone();
    let settings = Some(updated(call, state, tenant, &to.id, update)?);
    let change = ModuleChange { settings, ..ModuleChange::new(from, Some(to)) };
    authorization::check_filter_change(call, state, &change).map(|()| change)
}

fn updated(
    call: &Call,
    state: &State,
    tenant: &TenantState,
    id: &ModuleId,
    update: Update,
) -> Result<FilterRecord> {
    let old = tenant.record.filters.get(id.product()).cloned().unwrap_or_default();
    let Update { config, grants, approve_grants, limits, level, on_failure, shadow, .. } = update;
    let mut grants = grants.unwrap_or_else(|| old.grants.clone());
    let Some(component) = state.components.get(id) else {
        let has_other_grants = grants.iter().any(|grant| *grant != Grant::Switch);
        if has_other_grants
            || config.is_some()
            || limits.is_some()
            || level.is_some()
            || shadow.is_some()
        {
            return Err(invalid(format!(
                "{id} is an HTTP filter, and takes only version, onFailure and the grant `switch`"
            )));
        }
        authorization::check_grants(call, &grants, &old.grants)?;
        return Ok(FilterRecord {
            grants,
            on_failure: on_failure.or(old.on_failure),
            ..FilterRecord::default()
        });
    };
    let mut config = config.unwrap_or_else(|| old.config.clone());
    let mut held = old.grants.clone();
    if let Ok(program) = &component.program {
        program.config_schema.unmask(&mut config, &old.config).map_err(invalid)?;
        held = old.settings_for(program).grants;
        if approve_grants {
            grants.extend(program.grants_for(&config));
        }
    }
    authorization::check_grants(call, &grants, &held)?;
    let shadow = match shadow {
        Some(Some(version)) => Some(
            format!("{}-{version}", id.product())
                .parse()
                .ok()
                .filter(|shadow: &ModuleId| shadow.product() == id.product())
                .ok_or_else(|| invalid(format!("shadow: `{version}` is no version")))?,
        ),
        Some(None) => None,
        None => old.shadow,
    };
    Ok(FilterRecord {
        config,
        grants,
        chosen_limits: limits.unwrap_or(old.chosen_limits),
        level: level.unwrap_or(old.level),
        on_failure: on_failure.or(old.on_failure),
        // Promoting the shadow ends the comparison.
        shadow: shadow.filter(|shadow| shadow != id),
    })
}
