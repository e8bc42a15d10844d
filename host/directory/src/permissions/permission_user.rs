//! The record of the permissions that are assigned to one user.

use serde::{Deserialize, Serialize};

use crate::{
    db::{Db, Record, new_id},
    error::Result,
    listing::Listed,
};

/// The permissions assigned to one user. The name is mod-permissions' own.
#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct PermissionUser {
    #[serde(default)]
    pub id: String,
    pub user_id: String,
    #[serde(default)]
    pub permissions: Vec<String>,
}

impl Record for PermissionUser {
    const KIND: &str = "holder";

    fn key(&self) -> &str {
        &self.id
    }

    fn alias(&self) -> Option<String> {
        Some(self.user_id.clone())
    }
}

impl Listed for PermissionUser {
    const COLLECTION: &str = "permissionUsers";
    const ALIAS_INDEX: &str = "userId";
    const INDEXES: &[&str] = &["id", "userId", "permissions"];
}

impl PermissionUser {
    /// The user's record, or a new one that holds nothing.
    pub async fn of(db: &mut Db, user_id: &str) -> Result<Self> {
        let empty = || Self { id: new_id(), user_id: user_id.into(), permissions: Vec::new() };
        Ok(db.by_alias(user_id).await?.unwrap_or_else(empty))
    }

    /// Applies `edit` to every user's permissions.
    pub async fn edit_all(db: &mut Db, edit: impl Fn(&mut Vec<String>)) -> Result<()> {
        let mut cursor = String::new();
        while let Some(page) = db.next_page::<Self>(&mut cursor).await? {
            for mut permission_user in page {
                let before = permission_user.permissions.clone();
                edit(&mut permission_user.permissions);
                if permission_user.permissions != before {
                    db.put(&permission_user).await?;
                }
            }
        }
        Ok(())
    }
}
