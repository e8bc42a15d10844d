//! `/perms/users`: reads and changes the permissions that are assigned to users.

use std::collections::HashSet;

use oribi_http::Reply;
use serde::Deserialize;
use serde_json::{Value, json};

use crate::{
    call::{Call, no_content, ok},
    db::{Db, given_or_new_id},
    error::{Result, invalid, not_found, unprocessable},
    permissions::{Assigner, Definitions, PermissionUser},
    user::User,
};

/// The fields that a request may have. Stripes sends `metadata` and `meta` back as it has read them
/// from FOLIO's modules.
const FIELDS: &[&str] = &["id", "userId", "permissions", "metadata", "meta"];

async fn find(call: &Call, db: &mut Db) -> Result<PermissionUser> {
    let id = call.id();
    let permission_user = match call.query.get("indexField") {
        None | Some("id") => db.get(&id).await?,
        Some("userId") => db.by_alias(&id).await?,
        Some(_) => return Err(invalid("indexField: must be id or userId")),
    };
    permission_user.ok_or_else(|| not_found(format!("No user with id: {id}")))
}

/// Commits a record whose permissions were `before`, if the caller may assign all the new ones.
async fn save(
    call: &Call,
    mut db: Db,
    before: &[String],
    permission_user: &mut PermissionUser,
) -> Result<()> {
    let mut seen = HashSet::new();
    permission_user.permissions.retain(|name| seen.insert(name.clone()));
    let definitions = call.definitions(&mut db).await?;
    let is_unknown =
        |name: &&String| !definitions.by_name.contains_key(name.as_str()) && !before.contains(name);
    if let Some(name) = permission_user.permissions.iter().find(is_unknown) {
        return Err(unprocessable(
            "unknown.permission",
            format!("Permission by name '{name}' does not exist"),
        ));
    }
    Assigner::new(call, &mut db, &definitions)
        .await?
        .check(before, &permission_user.permissions)?;
    db.put(permission_user).await?;
    db.commit().await
}

pub async fn get(call: Call) -> Result<Reply> {
    ok(&find(&call, &mut call.read().await?).await?)
}

pub async fn create(call: Call) -> Result<Reply> {
    let given: PermissionUser = call.strict_json(FIELDS)?;
    let mut db = call.write().await?;
    let no_user = || unprocessable("unknown.user", "userId: no such user");
    let user_id = db.get::<User>(&given.user_id).await?.ok_or_else(no_user)?.id;
    let mut permission_user = PermissionUser { id: given_or_new_id(&given.id)?, user_id, ..given };
    if db
        .get::<PermissionUser>(&permission_user.id)
        .await?
        .or(db.by_alias(&permission_user.user_id).await?)
        .is_some()
    {
        return Err(unprocessable(
            "duplicate.id",
            "A record with this id or userId already exists",
        ));
    }
    save(&call, db, &[], &mut permission_user).await?;
    call.created(&permission_user.id, &permission_user)
}

pub async fn put(call: Call) -> Result<Reply> {
    let given: PermissionUser = call.strict_json(FIELDS)?;
    let mut db = call.write().await?;
    let old = find(&call, &mut db).await?;
    // Moving a record to another user would give them all that it holds, unchecked.
    if given.user_id.to_lowercase() != old.user_id {
        return Err(invalid("You cannot change the value of the userId field"));
    }
    let mut permission_user = PermissionUser { permissions: given.permissions, ..old.clone() };
    save(&call, db, &old.permissions, &mut permission_user).await?;
    ok(&permission_user)
}

pub async fn delete(call: Call) -> Result<Reply> {
    let mut db = call.write().await?;
    let permission_user = find(&call, &mut db).await?;
    db.delete::<PermissionUser>(&permission_user.id).await?;
    db.commit().await?;
    no_content()
}

/// Lists a user's permissions. `is_expanded` adds the members of sets, and `is_full` gives whole
/// definitions in place of names.
pub fn render_permissions(
    definitions: &Definitions,
    permission_user: &PermissionUser,
    is_expanded: bool,
    is_full: bool,
) -> Vec<Value> {
    let names = match is_expanded {
        true => definitions.expand(&permission_user.permissions),
        false => permission_user.permissions.iter().map(String::as_str).collect(),
    };
    let show = |name| if is_full { json!(definitions.describe(name)) } else { json!(name) };
    names.into_iter().map(show).collect()
}

pub async fn list_permissions(call: Call) -> Result<Reply> {
    let (is_expanded, is_full) =
        (call.query.flag("expanded", false)?, call.query.flag("full", false)?);
    let mut db = call.read().await?;
    let (permission_user, definitions) =
        (find(&call, &mut db).await?, call.definitions(&mut db).await?);
    drop(db);
    let names = render_permissions(&definitions, &permission_user, is_expanded, is_full);
    let mut answer = json!({ "totalRecords": names.len() });
    answer["permissionNames"] = names.into();
    ok(&answer)
}

pub async fn add_permission(call: Call) -> Result<Reply> {
    #[derive(Deserialize)]
    #[serde(rename_all = "camelCase")]
    struct AddedPermission {
        permission_name: String,
    }
    let name = call.json::<AddedPermission>()?.permission_name;
    let mut db = call.write().await?;
    let mut permission_user = find(&call, &mut db).await?;
    if permission_user.permissions.contains(&name) {
        let cause =
            format!("User with id {} already has permission {name}", permission_user.user_id);
        return Err(unprocessable("duplicate.permission", cause));
    }
    if !call.definitions(&mut db).await?.by_name.contains_key(name.as_str()) {
        return Err(invalid(format!("Permission by name '{name}' does not exist")));
    }
    let before = permission_user.permissions.clone();
    permission_user.permissions.push(name.clone());
    save(&call, db, &before, &mut permission_user).await?;
    ok(&json!({ "permissionName": name }))
}

pub async fn remove_permission(call: Call) -> Result<Reply> {
    let (name, mut db) = (call.param("name"), call.write().await?);
    let mut permission_user = find(&call, &mut db).await?;
    if permission_user.permissions.extract_if(.., |held| *held == name).count() == 0 {
        return Err(invalid(format!(
            "User with id {} does not contain {name}",
            permission_user.user_id
        )));
    }
    db.put(&permission_user).await?;
    db.commit().await?;
    no_content()
}
