//! `/users`: creates, reads, replaces and deletes users.

use oribi_http::Reply;

use super::{
    consortia::deactivate_shadows,
    session::{end_sessions_before_deleting, end_sessions_of},
};
use crate::{
    call::{Call, no_content, ok},
    db::{Db, given_or_new_id},
    error::{Result, invalid, not_found, unprocessable},
    permissions::PermissionUser,
    user::{Credential, User},
};

pub async fn find(db: &mut Db, id: &str) -> Result<User> {
    db.get(id).await?.ok_or_else(|| not_found("User not found"))
}

pub async fn get(call: Call) -> Result<Reply> {
    ok(&find(&mut call.read().await?, &call.id()).await?)
}

pub async fn create(call: Call) -> Result<Reply> {
    let given: User = call.json()?;
    let user = User { id: given_or_new_id(&given.id)?, ..given };
    let mut db = call.write().await?;
    if db.get::<User>(&user.id).await?.is_some() {
        return Err(unprocessable("duplicate.id", "User with this id already exists"));
    }
    user.save(&mut db).await?;
    db.commit().await?;
    call.created(&user.id, &user)
}

pub async fn put(call: Call) -> Result<Reply> {
    let (id, given): (_, User) = (call.id(), call.json()?);
    if !given.id.is_empty() && given.id.to_lowercase() != id {
        return Err(invalid("You cannot change the value of the id field"));
    }
    let mut db = call.write().await?;
    find(&mut db, &id).await?;
    User { id, ..given }.save(&mut db).await?;
    db.commit().await?;
    no_content()
}

/// Deletes a user with their password, tokens and permissions, so that a new user with the same id
/// inherits nothing.
pub async fn delete(call: Call) -> Result<Reply> {
    end_sessions_before_deleting(&call, &call.id()).await?;
    let mut db = call.write().await?;
    let id = find(&mut db, &call.id()).await?.id;
    let permission_user = PermissionUser::of(&mut db, &id).await?;
    db.delete::<PermissionUser>(&permission_user.id).await?;
    let had_password = db.delete::<Credential>(&id).await?;
    db.delete::<User>(&id).await?;
    let others = deactivate_shadows(&call, &mut db, &id).await?;
    db.commit().await?;
    others.into_iter().for_each(|tenant| call.evict_cached_users(tenant));
    // Each revocation takes room in the auth filter's store, so it is skipped for a user who cannot
    // have tokens: one with no password, in a tenant where no module has an `auth.` permission.
    let tenant = call.snapshot.tenants.get(&call.tenant);
    if had_password || tenant.is_some_and(|tenant| tenant.routes().has_module_permission("auth.")) {
        end_sessions_of(&call, &id).await?;
    }
    no_content()
}
