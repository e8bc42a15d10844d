//! `/perms/users`.

use std::collections::HashSet;

use oribi_http::Reply;
use serde::Deserialize;
use serde_json::{Value, json};

use crate::{
    call::{Call, no_content, ok},
    db::{Db, chosen_id},
    error::{Result, invalid, not_found, unprocessable},
    permissions::{Assigner, Definitions, Holder},
    user::User,
};

/// Stripes sends the last two back as it has read them from FOLIO's modules.
const FIELDS: &[&str] = &["id", "userId", "permissions", "metadata", "meta"];

async fn find(call: &Call, db: &mut Db) -> Result<Holder> {
    let id = call.id();
    let holder = match call.query.get("indexField") {
        None | Some("id") => db.get(&id).await?,
        Some("userId") => db.by_alias(&id).await?,
        Some(_) => return Err(invalid("indexField: must be id or userId")),
    };
    holder.ok_or_else(|| not_found(format!("No user with id: {id}")))
}

/// Commits a holder who had `before`, if the caller may give them the rest.
async fn save(call: &Call, mut db: Db, before: &[String], holder: &mut Holder) -> Result<()> {
    let mut seen = HashSet::new();
    holder.permissions.retain(|name| seen.insert(name.clone()));
    let definitions = call.definitions(&mut db).await?;
    let is_unknown =
        |name: &&String| !definitions.by_name.contains_key(name.as_str()) && !before.contains(name);
    if let Some(name) = holder.permissions.iter().find(is_unknown) {
        return Err(unprocessable(
            "unknown.permission",
            format!("Permission by name '{name}' does not exist"),
        ));
    }
    Assigner::new(call, &mut db, &definitions).await?.check(before, &holder.permissions)?;
    db.put(holder).await?;
    db.commit().await
}

pub async fn get(call: Call) -> Result<Reply> {
    ok(&find(&call, &mut call.read().await?).await?)
}

pub async fn create(call: Call) -> Result<Reply> {
    let given: Holder = call.json_of_fields(FIELDS)?;
    let mut db = call.write().await?;
    let no_user = || unprocessable("unknown.user", "userId: no such user");
    let user_id = db.get::<User>(&given.user_id).await?.ok_or_else(no_user)?.id;
    let mut holder = Holder { id: chosen_id(&given.id)?, user_id, ..given };
    if db.get::<Holder>(&holder.id).await?.or(db.by_alias(&holder.user_id).await?).is_some() {
        return Err(unprocessable(
            "duplicate.id",
            "A record with this id or userId already exists",
        ));
    }
    save(&call, db, &[], &mut holder).await?;
    call.created(&holder.id, &holder)
}

pub async fn put(call: Call) -> Result<Reply> {
    let given: Holder = call.json_of_fields(FIELDS)?;
    let mut db = call.write().await?;
    let old = find(&call, &mut db).await?;
    // Moving a record to another user would give them all that it holds, unchecked.
    if given.user_id.to_lowercase() != old.user_id {
        return Err(invalid("You cannot change the value of the userId field"));
    }
    let mut holder = Holder { permissions: given.permissions, ..old.clone() };
    save(&call, db, &old.permissions, &mut holder).await?;
    ok(&holder)
}

pub async fn delete(call: Call) -> Result<Reply> {
    let mut db = call.write().await?;
    let holder = find(&call, &mut db).await?;
    db.delete::<Holder>(&holder.id).await?;
    db.commit().await?;
    no_content()
}

/// A user's permissions: those given or all that they hold, as names or in full.
pub fn shown(
    definitions: &Definitions,
    holder: &Holder,
    is_expanded: bool,
    is_full: bool,
) -> Vec<Value> {
    let names = match is_expanded {
        true => definitions.expand(&holder.permissions),
        false => holder.permissions.iter().map(String::as_str).collect(),
    };
    let show = |name| if is_full { json!(definitions.describe(name)) } else { json!(name) };
    names.into_iter().map(show).collect()
}

pub async fn names(call: Call) -> Result<Reply> {
    let (is_expanded, is_full) =
        (call.query.flag("expanded", false)?, call.query.flag("full", false)?);
    let mut db = call.read().await?;
    let (holder, definitions) = (find(&call, &mut db).await?, call.definitions(&mut db).await?);
    drop(db);
    let names = shown(&definitions, &holder, is_expanded, is_full);
    let mut answer = json!({ "totalRecords": names.len() });
    answer["permissionNames"] = names.into();
    ok(&answer)
}

pub async fn give(call: Call) -> Result<Reply> {
    #[derive(Deserialize)]
    #[serde(rename_all = "camelCase")]
    struct Gift {
        permission_name: String,
    }
    let name = call.json::<Gift>()?.permission_name;
    let mut db = call.write().await?;
    let mut holder = find(&call, &mut db).await?;
    if holder.permissions.contains(&name) {
        let cause = format!("User with id {} already has permission {name}", holder.user_id);
        return Err(unprocessable("duplicate.permission", cause));
    }
    if !call.definitions(&mut db).await?.by_name.contains_key(name.as_str()) {
        return Err(invalid(format!("Permission by name '{name}' does not exist")));
    }
    let before = holder.permissions.clone();
    holder.permissions.push(name.clone());
    save(&call, db, &before, &mut holder).await?;
    ok(&json!({ "permissionName": name }))
}

pub async fn take(call: Call) -> Result<Reply> {
    let (name, mut db) = (call.param("name"), call.write().await?);
    let mut holder = find(&call, &mut db).await?;
    if holder.permissions.extract_if(.., |held| *held == name).count() == 0 {
        return Err(invalid(format!("User with id {} does not contain {name}", holder.user_id)));
    }
    db.put(&holder).await?;
    db.commit().await?;
    no_content()
}
