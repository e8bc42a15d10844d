//! Handles the install listener. mgr-tenant-entitlements calls a module's `_tenant` interface here, at
//! `/<module id>/_/tenant`. The manager lists an entitlement only once all of its modules are installed,
//! so this call is how the gateway learns that a module is about to make calls for a tenant.

use std::{sync::Arc, time::Duration};

use async_trait::async_trait;
use http::{Method, StatusCode};
use oribi_catalog::{InterfaceType, Module, ModuleId, RoutingEntry, list};
use oribi_gateway::{LocalModule, LocalRequest, SystemCall};
use oribi_http::Reply;
use percent_encoding::percent_decode_str;
use serde_json::Value;

use super::{Application, ManagerLists, Poller, catalog::NewCatalog};
use crate::{
    Control,
    error::{ApiError, Result, invalid, not_found},
    state::{
        Change, State,
        eureka::{Entitlements, Install},
    },
};

/// How long a module may make calls for a tenant whose entitlement never appears.
const INSTALL_TIMEOUT: Duration = Duration::from_hours(4);
/// The module's calls may come to any node, and the others need this long to hear of the install.
const CLUSTER_DELAY: Duration = Duration::from_millis(600);

pub(crate) struct Installs(pub Arc<Control>);

#[async_trait]
impl LocalModule for Installs {
    async fn handle(&self, request: LocalRequest) -> Reply {
        let control = self.0.clone();
        // The call runs as its own task, so that it is completed even if the manager stops waiting.
        let task = self
            .0
            .tasks
            .spawn(async move { forward(&control, &request).await.unwrap_or_else(Reply::from) });
        task.await.unwrap_or_else(|error| ApiError::Failed(error.to_string()).into())
    }
}

/// Splits a request's path into the module's id and the path within the module.
fn target_of(request: &LocalRequest) -> Option<(ModuleId, &str)> {
    let (id, path) = request.path.split_at(request.path.get(1..)?.find('/')? + 1);
    let is_plain = oribi_http::target::lenient_reading(path).is_none();
    Some((percent_decode_str(&id[1..]).decode_utf8().ok()?.parse().ok()?, path))
        .filter(|_| is_plain)
}

/// Finds the system handler for a call, and says whether the call installs or removes the module.
/// `_timer` is left out, since mod-scheduler runs the timers in Eureka.
fn handler_in<'a>(
    module: &'a Module,
    method: &Method,
    path: &str,
) -> Result<(&'a RoutingEntry, bool)> {
    let interfaces = list(&module.provides)
        .iter()
        .filter(|it| it.interface_type == Some(InterfaceType::System) && it.id != "_timer");
    let mut handlers =
        interfaces.flat_map(|it| list(&it.handlers).iter().map(move |entry| (it, entry)));
    let found = handlers.find(|(_, entry)| entry.matches(method.as_str(), path));
    let (interface, entry) = found.ok_or_else(|| {
        not_found(format!("{} has no system interface with {method} {path}", module.id))
    })?;
    // A `_tenant` path with a parameter only reads or deletes an install's job.
    Ok((
        entry,
        interface.id == "_tenant" && !method.is_safe() && !entry.pattern_or_path().contains('{'),
    ))
}

async fn forward(control: &Control, request: &LocalRequest) -> Result<Reply> {
    let poller = control
        .eureka
        .as_ref()
        .ok_or_else(|| not_found("This gateway does not follow Eureka's managers"))?;
    let (id, path) = target_of(request)
        .ok_or_else(|| not_found("The path must be a module's id, and then one of its paths"))?;
    let module = begin(control, poller, request, &id, path).await?;
    let (entry, changes_tenant) = handler_in(&module, &request.method, path)?;
    let call = SystemCall {
        method: request.method.clone(),
        path,
        body: request.body.clone(),
        ..SystemCall::new(&request.tenant, &module, entry, "POST")
    };
    let reply =
        oribi_gateway::forward_install_call(&control.current.load_full(), request, &call).await;
    let reply =
        reply.unwrap_or_else(|error| Reply::text(StatusCode::BAD_GATEWAY, error.to_string()));
    if changes_tenant {
        let body: Value = serde_json::from_slice(&request.body).unwrap_or_default();
        let is_install = body["module_to"].is_string();
        let purges = body["purge"] == true || request.method == Method::DELETE;
        let action = if purges {
            "purge"
        } else if is_install {
            "install"
        } else {
            "removal"
        };
        let (tenant, peer, status) = (&request.tenant, request.peer, reply.status.as_u16());
        tracing::info!(
            "the {action} of {id} for tenant {tenant}, asked for by {peer}, got {status}"
        );
        if reply.status > StatusCode::MULTIPLE_CHOICES || !is_install {
            end(control, poller, tenant, &id).await?;
        }
        poller.installed.notify_one();
    }
    Ok(reply)
}

fn entitlements<'a>(state: &'a State, tenant: &str) -> Result<&'a Entitlements> {
    let found = state.tenants.get(tenant).and_then(|tenant| tenant.record.eureka.as_ref());
    found.filter(|it| !it.is_deleted).ok_or_else(|| {
        invalid(format!("The managers have no tenant {tenant} that this gateway serves"))
    })
}

/// Guesses which application is being installed, since the call does not say and several may have the
/// module. It prefers one that the tenant is already installing, then one whose modules are all in
/// discovery, and then the newest.
fn application_with<'a>(
    reading: &'a ManagerLists,
    tenant: &Entitlements,
    module: &ModuleId,
) -> Result<&'a String> {
    let having = reading.applications.iter().filter(|(_, modules)| modules.contains(module));
    let likeliest = having.max_by_key(|(id, modules)| {
        let is_begun = tenant.installing.values().any(|install| install.application == **id);
        (
            is_begun,
            modules.iter().all(|it| reading.locations.contains_key(it)),
            id.parse::<ModuleId>().ok(),
        )
    });
    Ok(likeliest.ok_or_else(|| not_found(format!("No application has the module {module}")))?.0)
}

/// Finds the module that a call is for. If the tenant does not have it yet and the call is to `_tenant`,
/// this records an install in progress.
async fn begin(
    control: &Control,
    poller: &Poller,
    request: &LocalRequest,
    id: &ModuleId,
    path: &str,
) -> Result<Arc<Module>> {
    // The tenant, the application and the module's location may all be only moments old.
    let mut last_poll = poller.last_poll.lock().await;
    poller.poll(control, &mut last_poll).await;
    let state = control.state_to_read().await;
    let tenant = entitlements(&state, &request.tenant)?;
    let begun =
        || state.eureka.modules.get(id).filter(|_| tenant.installing.contains_key(id)).cloned();
    if let Some(module) = state.eureka.entitled(tenant).remove(id).or_else(begun) {
        return Ok(module);
    }
    let application_id = application_with(&last_poll.reading, tenant, id)?;
    drop(state);
    let application = poller
        .managers
        .application(application_id)
        .await
        .map_err(|error| ApiError::Failed(error.to_string()))?;
    let module = application.modules.iter().find(|module| module.id == *id).cloned();
    let module = module.ok_or_else(|| {
        invalid(format!(
            "The descriptor of {id} is missing from {application_id}, or cannot be used"
        ))
    })?;
    if !handler_in(&module, &request.method, path)?.1 {
        return Err(invalid(format!("The tenant {} does not have {id}", request.tenant)));
    }
    record_install(control, &request.tenant, id, application_id, &application).await?;
    drop(last_poll);
    if control.services.store.is_shared() {
        tokio::time::sleep(CLUSTER_DELAY).await;
    }
    Ok(module)
}

async fn record_install(
    control: &Control,
    tenant: &str,
    module: &ModuleId,
    id: &str,
    application: &Application,
) -> Result<()> {
    let mut state = control.state().await;
    let mut entitlements = entitlements(&state, tenant)?.clone();
    let until_ms = state.services.clock.now_ms() + INSTALL_TIMEOUT.as_millis() as u64;
    let install = Install { application: id.into(), until_ms };
    entitlements.installing.retain(|other, _| other.product() != module.product());
    entitlements.installing.insert(module.clone(), install.clone());
    // Earlier modules of this application may have been recorded under a wrong guess, which this
    // corrects.
    let same_application =
        entitlements.installing.iter_mut().filter(|(other, _)| application.named.contains(other));
    same_application.for_each(|(_, earlier)| earlier.clone_from(&install));

    let mut new = NewCatalog { catalog: state.eureka.catalog.clone(), read: vec![application] };
    new.catalog.applications.insert(id.into(), application.into());
    let ports = state.port_assignment_change(&Vec::from_iter(new.modules().into_iter().cloned()));
    let changes = new
        .into_changes(&state)
        .into_iter()
        .chain(ports)
        .chain([put_entitlements_change(&state, tenant, entitlements)?]);
    state.commit(changes).await
}

/// Ends an install that has failed or been undone.
async fn end(control: &Control, poller: &Poller, tenant: &str, id: &ModuleId) -> Result<()> {
    let _no_poll_meanwhile = poller.last_poll.lock().await;
    let mut state = control.state().await;
    let Ok(mut entitlements) = entitlements(&state, tenant).cloned() else { return Ok(()) };
    let change = entitlements
        .installing
        .remove(id)
        .map(|_| put_entitlements_change(&state, tenant, entitlements))
        .transpose()?;
    state.commit(change).await
}

fn put_entitlements_change(
    state: &State,
    tenant: &str,
    entitlements: Entitlements,
) -> Result<Change> {
    let mut record = state.tenant(tenant)?.record.clone();
    record.eureka = Some(entitlements);
    Ok(Change::PutTenant(record))
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    /// Whether a call installs or removes a module that has `_tenant` 2.0, a timer and a plain route.
    fn changes_tenant(method: &Method, path: &str) -> Result<bool> {
        let handler =
            |method: &str, path: &str| json!({ "methods": [method], "pathPattern": path });
        let tenant_api = [handler("POST", "/_/tenant"), handler("DELETE", "/_/tenant/{id}")];
        let provides = json!([
        { "id": "_tenant", "version": "2.0", "interfaceType": "system", "handlers": tenant_api },
        { "id": "_timer", "version": "1.0", "interfaceType": "system", "handlers": [handler("POST", "/expire")] },
        { "id": "notes", "version": "1.0", "handlers": [handler("POST", "/notes")] },
        ]);
        let descriptor =
            serde_json::from_value(json!({ "id": "mod-a-1.0.0", "provides": provides }));
        let module = Module::new(descriptor.unwrap());
        handler_in(&module, method, path).map(|(_, changes)| changes)
    }

    #[test]
    fn deleting_an_installs_job_does_not_change_the_tenant() {
        assert!(changes_tenant(&Method::POST, "/_/tenant").unwrap());
        assert!(!changes_tenant(&Method::DELETE, "/_/tenant/1").unwrap());
    }

    #[test]
    fn the_install_listener_reaches_neither_timers_nor_plain_routes() {
        for path in ["/expire", "/notes"] {
            let cause = changes_tenant(&Method::POST, path).unwrap_err().to_string();
            assert_eq!(cause, format!("mod-a-1.0.0 has no system interface with POST {path}"));
        }
    }
}
