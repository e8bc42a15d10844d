//! `/bl-users`: a user together with their permissions, as Stripes wants them.

use oribi_http::Reply;
use serde_json::{Value, json};

use super::{permission_users::render_permissions, session::Login, users::find};
use crate::{
    call::{Call, ok},
    error::{Result, not_found},
    permissions::PermissionUser,
    user::User,
};

async fn profile(call: &Call, tenant: &str, user: &User) -> Result<Value> {
    let flag = |name| call.query.flag(name, false);
    let mut db = call.read().await?;
    let permission_user = PermissionUser::of(db.select_tenant(tenant), &user.id).await?;
    let definitions = call.definitions(&mut db).await?;
    let permissions = render_permissions(
        &definitions,
        &permission_user,
        flag("expandPermissions")?,
        flag("fullPermissions")?,
    );
    Ok(json!({
        "user": user,
        "permissions": { "id": permission_user.id, "userId": user.id, "permissions": permissions },
        "tenant": tenant,
    }))
}

pub async fn log_in(call: Call) -> Result<Reply> {
    let login = Login::attempt(&call).await?;
    let mut body = profile(&call, &login.tenant, &login.user).await?;
    let tokens = login.tokens(&call).await?;
    body["tokenExpiration"] = tokens.expirations();
    tokens.reply(&call, &body)
}

pub async fn log_in_legacy(call: Call) -> Result<Reply> {
    let login = Login::attempt(&call).await?;
    let body = profile(&call, &login.tenant, &login.user).await?;
    login.legacy_token(&call).await?.reply(&body)
}

async fn reply_for(call: &Call, id: &str) -> Result<Reply> {
    let user = find(&mut call.read().await?, id).await?;
    ok(&profile(call, &call.tenant, &user).await?)
}

pub async fn own(call: Call) -> Result<Reply> {
    reply_for(&call, call.auth.user_id.as_deref().unwrap_or_default()).await
}

pub async fn by_id(call: Call) -> Result<Reply> {
    reply_for(&call, &call.id()).await
}

pub async fn by_name(call: Call) -> Result<Reply> {
    let user = User::by_name(&mut call.read().await?, &call.param("name")).await?;
    ok(&profile(&call, &call.tenant, &user.ok_or_else(|| not_found("User not found"))?).await?)
}
