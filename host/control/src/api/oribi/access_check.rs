//! Tells a caller whether they could still administer after a change to a tenant. Nothing is changed.

use std::collections::{BTreeMap, BTreeSet};

use oribi_catalog::{ModuleId, SUPERTENANT};
use oribi_gateway::explain::{self, ExplainRequest};
use oribi_http::Reply;
use schemars::JsonSchema;
use serde::Deserialize;

use super::tenant_filters::{Update, resolve};
use crate::{
    api::{authorization, call::Call, json::no_content},
    error::{ApiError, Result, invalid},
    filters::FilterCheck,
    state::{State, records::TenantRecord},
};

/// The modules and filter settings that the tenant would have after the change.
#[derive(Deserialize, JsonSchema)]
pub struct Proposal {
    /// All of the tenant's modules, filters included.
    modules: BTreeSet<ModuleId>,
    /// The bodies of the `PUT`s that would change its filters, by product.
    #[serde(default)]
    filters: BTreeMap<String, Update>,
}

fn lock_out(cause: impl std::fmt::Display) -> ApiError {
    ApiError::Conflict(format!("This would lock you out of the admin API: {cause}"))
}

pub async fn check(mut call: Call) -> Result<Reply> {
    let (proposal, id): (Proposal, _) = (call.json()?, call.tenant());
    let has_admin_token = call.snapshot.settings.admin_token.is_some();
    let is_unaffected = (call.auth.is_operator && has_admin_token)
        || (*call.request.tenant != id && id != SUPERTENANT);
    if is_unaffected {
        return no_content();
    }
    let (record, checks) = proposed_record(&call, &*call.control.state_to_read().await, proposal)?;
    for check in checks {
        check.run().await?;
    }
    let mut state = call.control.state_to_read().await;
    let has_login = |enabled: &BTreeSet<ModuleId>| {
        let mut modules = enabled.iter().filter_map(|id| state.registry.get(id));
        modules.any(|module| module.offers().any(|interface| interface.id == "login"))
    };
    let loses_login = has_login(&state.tenant(&id)?.record.enabled) && !has_login(&record.enabled);
    if loses_login && state.has_auth(&record.enabled) && !has_admin_token {
        return Err(lock_out(format!("nobody could log in to {id}, and there is no admin token")));
    }
    let snapshot = state.preview(record);
    drop(state);

    // The current request is repeated as a dry run, against a snapshot that has the proposed change.
    call.request.snapshot = snapshot.into();
    let question = ExplainRequest {
        tenant: Some(call.request.tenant.to_string()),
        method: Some(call.method.to_string()),
        path: call.path.clone(),
        token: call.auth.token.as_ref().and_then(|token| token.to_str().ok()).map(Into::into),
        ..ExplainRequest::default()
    };
    let outcome = explain::explain(&call, question).await.map_err(invalid)?.outcome;
    if outcome.reaches_handler {
        return no_content();
    }
    let (status, message) =
        (outcome.status.unwrap_or_default(), outcome.message.unwrap_or_default());
    Err(lock_out(format!("your next request would get {status} {message}")))
}

fn proposed_record(
    call: &Call,
    state: &State,
    proposal: Proposal,
) -> Result<(TenantRecord, Vec<FilterCheck>)> {
    proposal.modules.iter().try_for_each(|id| state.module(id.as_str()).map(drop))?;
    let old = state.tenant(&call.tenant())?.record.clone();
    let mut record = TenantRecord { enabled: proposal.modules, ..old };
    let mut checks = Vec::new();
    for (product, update) in proposal.filters {
        authorization::check_trying_filters(call)?;
        let change = resolve(call, state, &product, update)?;
        checks.extend(change.filter_check(state, &call.tenant())?);
        record.filters.extend(change.settings.map(|settings| (product, settings)));
    }
    Ok((record, checks))
}
