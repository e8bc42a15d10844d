//! `/_/proxy/tenants`: creating, reading, renaming and deleting tenants.

use oribi_catalog::SUPERTENANT;
use oribi_http::Reply;

use crate::{
    api::{
        authorization,
        call::Call,
        json::{created, no_content, ok},
    },
    error::{Result, invalid},
    state::{
        Change,
        records::{TenantDescriptor, TenantRecord},
    },
};

/// A tenant's id must be short, because modules build database schema names from it.
const MAX_ID_BYTES: usize = 31;

fn check_id(call: &Call, id: &str) -> Result<()> {
    // Eureka's names may have underscores, and an operator may set up such a tenant in advance.
    let allows_underscore = call.control.eureka.is_some();
    let is_well_formed = id.starts_with(|c: char| c.is_ascii_lowercase())
        && id.chars().all(|c| matches!(c, 'a'..='z' | '0'..='9' | '_'));
    let fault = match id {
        _ if id.contains('_') && !allows_underscore => "Tenant id must not contain underscore:".into(),
        _ if id.contains('-') => "Tenant id must not contain minus:".into(),
        _ if id.len() > MAX_ID_BYTES => format!("Tenant id must not exceed {MAX_ID_BYTES} characters:"),
        _ if is_well_formed => return Ok(()),
        _ => "Invalid tenant id, may only contain a-z and 0-9 and must match [a-z][a-z0-9]{0,30} but it is".into(),
    };
    Err(invalid(format!("{fault} {id}")))
}

pub async fn create(call: Call) -> Result<Reply> {
    let mut descriptor: TenantDescriptor = call.json()?;
    if descriptor.id.is_empty() {
        descriptor.id =
            format!("t{:.*}", MAX_ID_BYTES - 1, uuid::Uuid::new_v4().simple().to_string());
    }
    check_id(&call, &descriptor.id)?;
    let mut state = call.state().await;
    if state.tenants.contains_key(&descriptor.id) {
        return Err(invalid(format!("Duplicate tenant id {}", descriptor.id)));
    }
    state
        .commit([Change::PutTenant(TenantRecord {
            descriptor: descriptor.clone(),
            ..Default::default()
        })])
        .await?;
    created(&call.request.path, &[&descriptor.id], &descriptor)
}

pub async fn list(call: Call) -> Result<Reply> {
    ok(&call
        .state()
        .await
        .tenants
        .values()
        .map(|tenant| &tenant.record.descriptor)
        .collect::<Vec<_>>())
}

pub async fn get(call: Call) -> Result<Reply> {
    ok(&call.state().await.tenant(&call.tenant())?.record.descriptor)
}

pub async fn put(call: Call) -> Result<Reply> {
    let (id, descriptor): (_, TenantDescriptor) = (call.tenant(), call.json()?);
    if descriptor.id != id {
        return Err(invalid(format!(
            "The tenant id must not be changed, old='{id}', new='{}'",
            descriptor.id
        )));
    }
    let mut state = call.state().await;
    let old = match state.tenants.get(&id) {
        Some(tenant) => tenant.record.clone(),
        None => check_id(&call, &id).map(|()| TenantRecord::default())?,
    };
    state
        .commit([Change::PutTenant(TenantRecord { descriptor: descriptor.clone(), ..old })])
        .await?;
    ok(&descriptor)
}

pub async fn delete(call: Call) -> Result<Reply> {
    if call.tenant() == SUPERTENANT {
        return Err(invalid(format!("Can not delete the superTenant {SUPERTENANT}")));
    }
    authorization::check_tenant_change(&call)?;
    let installer = call.installer().await?;
    let (id, mut state) = (&installer.tenant, call.state().await);
    if call.control.eureka.is_some()
        && state.tenant(id)?.record.eureka.as_ref().is_some_and(|it| !it.is_deleted)
    {
        return Err(invalid(format!("Tenant {id} is Eureka's. Delete it at mgr-tenants first")));
    }
    if let Some(consortium) = state.consortium_of(id) {
        return Err(invalid(format!(
            "Tenant {id} is in the consortium {}. Take it out first",
            consortium.id
        )));
    }
    state.commit([Change::DeleteTenant(id.clone())]).await?;
    no_content()
}
