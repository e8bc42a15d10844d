//! Handles a request that arrived at a module's own address, which identifies that module as the
//! caller.

use aws_lc_rs::digest::{SHA256, digest};
use http::StatusCode;
use oribi_catalog::{ModuleId, list};
use oribi_http::Reply;
use oribi_sandbox::{CallerKind, CallingModule, Identity, Needs};
use serde_json::json;

use crate::{
    pipeline::context::RequestContext,
    protocol::{AuthResult, Refusal, eureka},
    snapshot::{Snapshot, Tenant},
    switch,
};

/// Lists the tenants that have a module, if the request asks for that. The module uses the list to
/// filter Kafka's messages.
pub fn list_tenants(request: &RequestContext, module: &ModuleId) -> Option<Result<Reply, Refusal>> {
    if eureka::module_asked_about(&request.exchange)? != module.as_str() {
        return Some(Err(Refusal::NotOwnModule));
    }
    let tenants = request.snapshot.tenants.values().filter(|tenant| tenant.is_known_to(module));
    let mut ids = Vec::from_iter(tenants.map(|tenant| &*tenant.id));
    ids.sort_unstable();
    Some(Ok(Reply::new(StatusCode::OK, "application/json", json!(ids).to_string())))
}

/// Records the calling module, if the tenant has it. Otherwise a Eureka tenant refuses the request, and
/// an Okapi tenant treats it like any client's.
pub fn enter(
    request: &mut RequestContext,
    snapshot: &Snapshot,
    tenant: &Tenant,
    id: &ModuleId,
) -> Result<(), Refusal> {
    // No web page can send a header without a preflight, which these ports do not answer.
    let is_named_in_header = request.meta.names_tenant && !request.meta.has_tenant_in_url;
    let Some(module) = tenant.module(id).filter(|_| is_named_in_header) else {
        return if tenant.is_eureka {
            Err(Refusal::NotEnabledFor(tenant.id.to_string()))
        } else {
            Ok(())
        };
    };
    let exchange = &mut *request.exchange;
    exchange.calling_module = Some(Box::new(CallingModule {
        id: id.to_string(),
        name: id.product().into(),
        has_system_user: module.system_user().is_some(),
        is_timer: false,
    }));
    // A module may have taken the tenant's name from a user, so that user's token needs an edge.
    let realm = exchange.token.as_ref().and_then(|token| eureka::realm_in_token(token.as_bytes()));
    match realm.filter(|realm| tenant.is_eureka && *realm != *tenant.id) {
        Some(home) => {
            Ok(switch::check_module_call(snapshot, exchange, &request.reporter, &home, id)?)
        }
        None => Ok(()),
    }
}

/// The system user of a module that calls with no token, in a tenant of Okapi's with Wasm auth. It has
/// no account, and holds what the module's descriptor declares.
pub fn system_user(request: &RequestContext, tenant: &Tenant) -> Option<Identity> {
    let (id, exchange) = (request.calling_module.as_ref()?, &request.exchange);
    let has_only_wasm_auth = tenant.has_wasm_auth() && tenant.routes().auth_filters().is_empty();
    if exchange.calling_module.is_none()
        || exchange.token.is_some()
        || tenant.is_eureka
        || !has_only_wasm_auth
    {
        return None;
    }
    let permissions = tenant.module(id)?.system_user()?.map(Into::into).collect();
    // Modules store the id in what they write, so it stays the same over upgrades and restarts.
    let hash = digest(&SHA256, format!("system user {} {}", tenant.id, id.product()).as_bytes());
    let user_id =
        uuid::Builder::from_sha1_bytes(*hash.as_ref().first_chunk()?).into_uuid().to_string();
    Some(Identity {
        user_id: Some(user_id),
        permissions,
        ..Identity::new(CallerKind::External, id.product(), &tenant.id)
    })
}

/// In Eureka, a module holds the module permissions of all its handlers. They count only where a route
/// desires them, and a desired name stands for every name that starts with it.
pub fn add_module_permissions(
    tenant: &Tenant,
    id: &ModuleId,
    needs: &Needs,
    auth: &mut AuthResult,
) {
    let Some(module) = tenant.module(id).filter(|_| tenant.is_eureka && !needs.desired.is_empty())
    else {
        return;
    };
    let held = auth.held.get_or_insert_default();
    for name in module.handlers().flat_map(|handler| list(&handler.module_permissions)) {
        if needs.desired.iter().any(|it| name.starts_with(it.trim_end_matches('*')))
            && !held.contains(name)
        {
            held.push(name.clone());
        }
    }
}
