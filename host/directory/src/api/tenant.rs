//! The system routes that the gateway calls when a tenant enables, upgrades or disables modules.

use oribi_http::Reply;
use oribi_store::Write;
use serde_json::Value;

use crate::{
    call::{Call, no_content},
    error::Result,
    permissions::{Announcement, Definitions},
};

/// Deletes the tenant's records if the body has `purge`. A plain disable keeps them for the next
/// enable.
pub async fn purge_if_asked(call: Call) -> Result<Reply> {
    if call.json::<Value>()?["purge"] == true {
        let purge = Write::PurgeRecords { tenant: call.tenant.to_string() };
        call.snapshot.services.store.commit(&[purge]).await?;
        call.evict_cached_users(&call.tenant);
    }
    no_content()
}

pub async fn update_permissions(call: Call) -> Result<Reply> {
    let announcement: Announcement = call.json()?;
    let mut db = call.write().await?;
    let before = call.definitions(&mut db).await?;
    let mut after = Definitions::clone(&before);
    announcement.apply(&mut after, &mut db, &call.shared.definitions.declarations).await?;
    after.save(&mut db, &before).await?;
    db.commit().await?;
    call.evict_cached_users(&call.tenant);
    no_content()
}
