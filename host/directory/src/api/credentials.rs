//! Setting and changing passwords.

use http::StatusCode;
use oribi_http::Reply;
use serde::Deserialize;
use serde_json::json;

use super::{
    login::{LoginAttempt, UserRef},
    session::{end_sessions_before_deleting, end_sessions_of},
};
use crate::{
    call::{Call, no_content, ok},
    error::{Error, Result, invalid, not_found, unprocessable},
    hasher::Hash,
    user::Credential,
};

/// A password, or the `hash` and `salt` that mod-login kept for one.
#[derive(Deserialize)]
struct NewCredential {
    #[serde(flatten)]
    user_ref: UserRef,
    password: Option<String>,
    hash: Option<String>,
    salt: Option<String>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Change {
    #[serde(flatten)]
    attempt: LoginAttempt,
    new_password: Option<String>,
}

pub async fn create(call: Call) -> Result<Reply> {
    let given: NewCredential = call.secret_json()?;
    let hash = match (given.password, given.hash) {
        (None, Some(hash)) => Hash::imported(&hash, &given.salt.unwrap_or_default())?,
        (password, _) => call.shared.hasher.hash(password.unwrap_or_default()).await?,
    };
    let mut db = call.write().await?;
    let user = given
        .user_ref
        .find(&mut db)
        .await?
        .ok_or_else(|| unprocessable("unknown.user", "No such user"))?;
    if db.get::<Credential>(&user.id).await?.is_some() {
        return Err(unprocessable(
            "duplicate.credentials",
            "There already exists credentials for this user",
        ));
    }
    db.put(&Credential::new(&user.id, hash)).await?;
    db.commit().await?;
    Ok(Reply::empty(StatusCode::CREATED))
}

/// Changes a password. Anyone may call this route, so a wrong old password counts towards locking the
/// account, as it does in a login.
pub async fn update(call: Call) -> Result<Reply> {
    let Change { attempt, new_password } = call.secret_json()?;
    let new_password = new_password.ok_or_else(|| invalid("You must provide a new password"))?;
    let user = attempt.verify(&call, &call.tenant, Some(new_password)).await?;
    end_sessions_of(&call, &user.ok_or(Error::Unauthorized)?.id).await?;
    no_content()
}

fn user_id(call: &Call) -> Result<&str> {
    call.query.get("userId").ok_or_else(|| invalid("You must provide a userId"))
}

pub async fn delete(call: Call) -> Result<Reply> {
    let id = user_id(&call)?.to_lowercase();
    if !end_sessions_before_deleting(&call, &id).await? {
        return Err(not_found("No credentials for this user"));
    }
    let mut db = call.write().await?;
    db.delete::<Credential>(&id).await?;
    db.commit().await?;
    // Somebody may have logged in with the password since the sessions were first ended.
    end_sessions_of(&call, &id).await?;
    no_content()
}

pub async fn exist(call: Call) -> Result<Reply> {
    let credential = call.read().await?.get::<Credential>(user_id(&call)?).await?;
    ok(&json!({ "credentialsExist": credential.is_some() }))
}
