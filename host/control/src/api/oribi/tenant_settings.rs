//! A tenant's limits, and the hosts and path prefixes that lead to it.

use oribi_http::Reply;

use crate::{
    api::{authorization, call::Call, json::ok},
    error::{Result, invalid},
    state::{Change, records::TenantRecord},
};

pub async fn limits(call: Call) -> Result<Reply> {
    ok(&call.state().await.tenant(&call.tenant())?.record.limits)
}

pub async fn set_limits(call: Call) -> Result<Reply> {
    let (limits, mut state) = (call.json()?, call.state().await);
    let record = TenantRecord { limits, ..state.tenant(&call.tenant())?.record.clone() };
    state.commit([Change::PutTenant(record)]).await?;
    ok(&limits)
}

pub async fn addresses(call: Call) -> Result<Reply> {
    ok(&call.state().await.tenant(&call.tenant())?.record.addresses)
}

pub async fn set_addresses(call: Call) -> Result<Reply> {
    let (addresses, id) = (call.json()?, call.tenant());
    authorization::check_tenant_change(&call)?;
    let mut state = call.state().await;
    let record = TenantRecord { addresses, ..state.tenant(&id)?.record.clone() };
    let others = state.tenants.iter().filter(|(other, _)| **other != id);
    let owner = |address: &String| others.clone().find(|(_, it)| it.record.addresses.has(address));
    record.addresses.validate(|address| Some(owner(address)?.0)).map_err(invalid)?;
    let reply = ok(&record.addresses);
    state.commit([Change::PutTenant(record)]).await?;
    reply
}
