//! `/bl-users`: a user together with their permissions, as Stripes wants them.

use oribi_http::Reply;
use serde_json::{Value, json};

use super::{holders::shown, session::Login, users::find};
use crate::{
    call::{Call, ok},
    error::{Result, not_found},
    permissions::Holder,
    user::User,
};

async fn profile(call: &Call, tenant: &str, user: &User) -> Result<Value> {
    let flag = |name| call.query.flag(name, false);
    let mut db = call.read().await?;
    let holder = Holder::of(db.turn_to(tenant), &user.id).await?;
    let definitions = call.definitions(&mut db).await?;
    let permissions =
        shown(&definitions, &holder, flag("expandPermissions")?, flag("fullPermissions")?);
    Ok(json!({
        "user": user,
        "permissions": { "id": holder.id, "userId": user.id, "permissions": permissions },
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

pub async fn log_in_for_good(call: Call) -> Result<Reply> {
    let login = Login::attempt(&call).await?;
    let body = profile(&call, &login.tenant, &login.user).await?;
    login.lasting_token(&call).await?.reply(&body)
}

async fn answer_for(call: &Call, id: &str) -> Result<Reply> {
    let user = find(&mut call.read().await?, id).await?;
    ok(&profile(call, &call.tenant, &user).await?)
}

pub async fn own(call: Call) -> Result<Reply> {
    answer_for(&call, call.auth.user_id.as_deref().unwrap_or_default()).await
}

pub async fn by_id(call: Call) -> Result<Reply> {
    answer_for(&call, &call.id()).await
}

pub async fn by_name(call: Call) -> Result<Reply> {
    let user = User::by_name(&mut call.read().await?, &call.param("name")).await?;
    ok(&profile(&call, &call.tenant, &user.ok_or_else(|| not_found("User not found"))?).await?)
}
