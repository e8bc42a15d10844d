//! `/_/services`: plain HTTP backends, which tenants enable by their names.

use std::sync::Arc;

use oribi_catalog::{Module, Service};
use oribi_http::Reply;
use oribi_sandbox::MASK;
use schemars::JsonSchema;
use serde::Serialize;

use crate::{
    api::{
        authorization,
        call::Call,
        json::{no_content, ok},
    },
    error::{Result, invalid, not_found},
    state::{Change, State},
};

#[derive(Serialize, JsonSchema)]
#[schemars(rename = "ListedService")]
pub struct Listed<'a> {
    #[serde(flatten)]
    service: Service,
    /// The tenants that have enabled the service.
    tenants: Vec<&'a str>,
}

fn masked(service: &Service) -> Service {
    let mut masked = service.clone();
    masked.tls.iter_mut().flat_map(|tls| &mut tls.key).for_each(|key| *key = MASK.into());
    masked
}

fn named<'a>(call: &Call, state: &'a State) -> Result<(&'a Arc<Module>, &'a Service)> {
    let name = call.param("name");
    state.service(&name).ok_or_else(|| not_found(format!("There is no service {name}")))
}

pub async fn list(call: Call) -> Result<Reply> {
    let state = call.state().await;
    let listed = state.service_instances.keys().filter_map(|id| {
        let service = masked(state.service(id.product())?.1);
        Some(Listed { service, tenants: state.users_of(id).collect() })
    });
    ok(&Vec::from_iter(listed))
}

pub async fn get(call: Call) -> Result<Reply> {
    ok(&masked(named(&call, &*call.state().await)?.1))
}

pub async fn put(call: Call) -> Result<Reply> {
    let (name, given): (_, Service) = (call.param("name"), call.json()?);
    if !given.name.is_empty() && given.name != name {
        return Err(invalid("name: differs from the one in the path"));
    }
    let mut service = Service { name, ..given }.checked()?;
    let mut state = call.state().await;
    let old = state.service(&service.name);
    if let Some(key) = service.tls.iter_mut().flat_map(|tls| &mut tls.key).find(|key| *key == MASK)
    {
        let stored = old.and_then(|(_, old)| old.tls.as_ref()?.key.clone());
        *key = stored.ok_or_else(|| invalid("tls.key: is masked, but no key is stored"))?;
    }
    let old = old.map(|(module, _)| module.clone());
    let users = old.iter().flat_map(|old| state.users_of(&old.id));
    let users = Vec::from_iter(users.map(String::from));
    users.iter().try_for_each(|tenant| authorization::check_change_to(&call, tenant))?;

    let (reply, (new, change)) =
        (ok(&masked(&service)), state.put_service_change(service.clone())?);
    let old = old.filter(|old| old.permission_sets != new.permission_sets && !users.is_empty());
    let Some(old) = old else { return state.commit([change]).await.and(reply) };

    // Permissions modules are told first, so that their refusal leaves the service as it was.
    drop(state);
    let outcome = async {
        call.control.announce_to(&users, &new, &call.request.id).await?;
        let mut state = call.state().await;
        let (_, change) = state.put_service_change(service)?;
        state.commit([change]).await
    };
    if let Err(error) = outcome.await {
        let _told_again = call.control.announce_to(&users, &old, &call.request.id).await;
        return Err(error);
    }
    reply
}

pub async fn delete(call: Call) -> Result<Reply> {
    let mut state = call.state().await;
    let id = named(&call, &state)?.0.id.clone();
    let users = Vec::from_iter(state.users_of(&id)).join(", ");
    if !users.is_empty() {
        let name = id.product();
        return Err(invalid(format!(
            "The service {name} is in use. Disable it first for: {users}"
        )));
    }
    state.commit([Change::DeleteModule(id)]).await?;
    no_content()
}
