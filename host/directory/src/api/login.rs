//! Checks a password, and locks an account that gets too many wrong ones.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::{
    call::Call,
    db::{Db, Record},
    error::{Result, invalid},
    hasher::MAX_PASSWORD_BYTES,
    user::{Credential, User},
};

/// How a request names a user.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct UserRef {
    pub username: Option<String>,
    pub user_id: Option<String>,
}

impl UserRef {
    pub async fn find(&self, db: &mut Db) -> Result<Option<User>> {
        match (&self.user_id, &self.username) {
            (Some(id), _) => db.get(id).await,
            (None, Some(name)) => User::by_name(db, name).await,
            (None, None) => Err(invalid("You must provide a username or userId")),
        }
    }
}

#[derive(Deserialize)]
pub struct LoginAttempt {
    #[serde(flatten)]
    pub user_ref: UserRef,
    pub password: Option<String>,
    /// At a central tenant, the member to log in to.
    pub tenant: Option<String>,
}

/// This record is written when a login fails and there is no account on which to count the failure.
/// Every failed login then makes a write, so its duration does not reveal whether the account exists.
#[derive(Serialize, Deserialize)]
struct LastFailure(u64);

impl Record for LastFailure {
    const KIND: &str = "last-failure";

    fn key(&self) -> &str {
        "time"
    }
}

/// A user who could log in, and their password's hash.
async fn account(db: &mut Db, user_ref: &UserRef) -> Result<Option<(User, Credential)>> {
    let user = user_ref.find(db).await?.filter(|user| user.active && !user.is_shadow());
    let credential = db.get(user.as_ref().map_or("", |user| &user.id)).await?;
    Ok(user.zip(credential))
}

impl LoginAttempt {
    /// Returns the user if the password is right. Any `new_password` then replaces the old one.
    pub async fn verify(
        &self,
        call: &Call,
        tenant: &Arc<str>,
        new_password: Option<String>,
    ) -> Result<Option<User>> {
        let password =
            self.password.clone().ok_or_else(|| invalid("You must provide a password"))?;
        if password.len() > MAX_PASSWORD_BYTES {
            return Ok(None);
        }
        let hasher = &call.shared.hasher;
        let replacement = match new_password {
            Some(new) => Some(hasher.hash(new).await?),
            None => None,
        };
        loop {
            let known = account(call.read().await?.select_tenant(tenant), &self.user_ref).await?;
            let checked = known.map(|(_, credential)| credential.hash);
            let kept = hasher.verify(checked.clone(), password.clone()).await?;
            // The account is read again, since it may have been locked or its hash replaced while the
            // password was being checked.
            let mut db = call.write().await?;
            return match (account(db.select_tenant(tenant), &self.user_ref).await?, kept) {
                (Some((_, now)), _) if checked.as_ref() != Some(&now.hash) => continue,
                (Some((user, old)), Some(kept)) => {
                    let hash = replacement.unwrap_or(kept);
                    if old.failures > 0 || old.hash != hash {
                        db.put(&Credential::new(&user.id, hash)).await?;
                    }
                    db.commit().await.map(|()| Some(user))
                }
                (Some((user, credential)), None) => {
                    count_failure(call, db, user, credential).await.map(|()| None)
                }
                (None, _) => {
                    db.put(&LastFailure(call.now_ms())).await?;
                    db.commit().await.map(|()| None)
                }
            };
        }
    }
}

/// Counts a wrong password, and deactivates the user if that reaches the limit.
async fn count_failure(call: &Call, mut db: Db, user: User, old: Credential) -> Result<()> {
    let (settings, now, tenant) = (&call.shared.settings, call.now_ms(), db.tenant.clone());
    let is_recent = u128::from(now.saturating_sub(old.last_failure_ms))
        < settings.login_attempts_time.as_millis();
    let failures = if is_recent { old.failures.saturating_add(1) } else { 1 };
    let locks = settings.login_attempts != 0 && failures >= settings.login_attempts;
    db.put(&Credential { failures: if locks { 0 } else { failures }, last_failure_ms: now, ..old })
        .await?;
    if locks {
        User { active: false, ..user.clone() }.put(&mut db).await?;
    }
    db.commit().await?;
    if locks {
        call.evict_cached_users(&tenant);
        tracing::warn!(
            "user {} of tenant {tenant} is deactivated, after {failures} wrong passwords",
            user.id
        );
    }
    Ok(())
}
