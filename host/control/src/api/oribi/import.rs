//! `/_/import`, to which `oribi import okapi` sends an installation in parts.

use std::collections::BTreeSet;

use oribi_http::Reply;

use crate::{
    Installation,
    api::{call::Call, json::no_content},
    error::Result,
};

pub async fn import(call: Call) -> Result<Reply> {
    let (installation, mut locks): (Installation, _) = (call.json()?, Vec::new());
    // The tenants are locked in sorted order, so that two imports cannot deadlock.
    for id in
        BTreeSet::from_iter(installation.tenants.iter().map(|tenant| tenant.descriptor.id.clone()))
    {
        locks.push(call.control.lock_tenant(&id).await?);
    }
    installation
        .commit(&mut *call.state().await, call.snapshot.settings.admin_token.is_some())
        .await?;
    no_content()
}
