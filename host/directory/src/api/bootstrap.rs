//! `/_/bootstrap`: creates a tenant's administrator.

use oribi_http::Reply;
use serde::Deserialize;
use serde_json::json;

use crate::{
    call::{Call, ok},
    db::new_id,
    descriptor::ALL_SETS,
    error::{Error, Result},
    permissions::{ASSIGN_PERMISSIONS, PermissionUser},
    user::{Credential, User},
};

#[derive(Deserialize)]
struct Administrator {
    username: String,
    password: String,
}

/// Makes a user, their password and their permissions, in one transaction.
pub async fn add_administrator(call: Call) -> Result<Reply> {
    let Administrator { username, password } = call.secret_json()?;
    let hash = call.shared.hasher.hash(password).await?;
    let mut db = call.write().await?;
    let is_secured =
        call.snapshot.tenants.get(&call.tenant).is_some_and(|tenant| tenant.has_auth());
    // Until the tenant is secured, a user of that name is what an interrupted bootstrap left.
    let user = match User::by_name(&mut db, &username).await? {
        Some(_) if is_secured => {
            return Err(Error::Conflict(format!(
                "The user {username} exists. Choose another name"
            )));
        }
        Some(user) => User { active: true, ..user },
        None => User { id: new_id(), username: Some(username), active: true, ..User::default() },
    };
    let [.., assign_okapi] = ASSIGN_PERMISSIONS;
    let admin_permissions =
        call.snapshot.is_admin_tenant(&call.tenant).then_some(["okapi.all", assign_okapi]);
    let permissions = ALL_SETS
        .into_iter()
        .chain(admin_permissions.into_iter().flatten())
        .map(Into::into)
        .collect();
    let permission_user =
        PermissionUser { permissions, ..PermissionUser::of(&mut db, &user.id).await? };
    user.save(&mut db).await?;
    db.put(&Credential::new(&user.id, hash)).await?;
    db.put(&permission_user).await?;
    db.commit().await?;
    ok(
        &json!({ "id": user.id, "username": user.username, "permissions": permission_user.permissions }),
    )
}
