//! `/perms/permissions`: lists permissions, and manages the sets that are created at run time.

use std::collections::{BTreeSet, HashSet};

use oribi_http::Reply;
use serde::Deserialize;
use serde_json::{Value, json};

use crate::{
    call::{Call, no_content, ok},
    db::{Db, given_or_new_id},
    error::{Result, invalid, not_found, unprocessable},
    listing::Page,
    permissions::{Assigner, Definitions, Permission},
};

/// The fields that a CQL query may name.
const INDEXES: &[&str] = &[
    "id",
    "permissionName",
    "displayName",
    "description",
    "tags",
    "subPermissions",
    "mutable",
    "visible",
    "dummy",
    "deprecated",
    "moduleName",
    "moduleVersion",
];
/// The other fields that a request may have, since clients send a set back as they have read it here or
/// in FOLIO.
const OTHER_FIELDS: &[&str] = &["replaces", "childOf", "grantedTo", "metadata", "meta"];
/// How many members one query may pass through while it expands sets.
const MAX_EXPANDED_MEMBERS: usize = 5_000_000;
const MAX_NAME_BYTES: usize = 255;
const MAX_SET_BYTES: usize = 256 << 10;

/// The fields of a run-time set that a client can set.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Upload {
    #[serde(default)]
    id: String,
    permission_name: Option<String>,
    display_name: Option<String>,
    description: Option<String>,
    #[serde(default)]
    tags: Vec<String>,
    #[serde(default)]
    sub_permissions: Vec<String>,
    visible: Option<bool>,
}

impl Upload {
    fn into_permission(self, id: String, permission_name: String) -> Permission {
        let Self { display_name, description, tags, mut sub_permissions, visible, .. } = self;
        let mut seen = HashSet::new();
        sub_permissions.retain(|name| seen.insert(name.clone()));
        let visible = visible.unwrap_or(true);
        Permission {
            id,
            permission_name,
            display_name,
            description,
            tags,
            sub_permissions,
            visible,
            mutable: true,
            ..Permission::default()
        }
    }
}

pub async fn list(call: Call) -> Result<Reply> {
    let flag = |name| call.query.flag(name, false);
    let (is_flattened, is_nested) = (flag("expanded")?, flag("expandSubs")?);
    let mut page = Page::new(&call, INDEXES)?;
    let definitions = call.definitions(&mut call.read().await?).await?;
    let wanted = page.cql.candidates("permissionName").map(HashSet::<_>::from_iter);
    let placeholders =
        if flag("includeDummy")? { definitions.placeholders() } else { BTreeSet::new() };
    for name in definitions.by_name.keys().map(|name| &**name).chain(placeholders) {
        if wanted.as_ref().is_none_or(|wanted| wanted.contains(&name.to_lowercase())) {
            page.offer(json!(definitions.describe(name)))?;
        }
    }
    let mut passed = 0;
    page.reply("permissions", |mut shown| {
        let name = shown["permissionName"].as_str().unwrap_or_default();
        let members =
            definitions.by_name.get(name).into_iter().flat_map(|set| &set.sub_permissions);
        if is_nested {
            shown["subPermissions"] =
                members.map(|name| json!(definitions.describe(name))).collect();
        } else if is_flattened {
            let names = definitions.expand(members);
            let sets = names.iter().filter_map(|name| definitions.by_name.get(*name));
            passed += sets.map(|set| set.sub_permissions.len()).sum::<usize>();
            if passed > MAX_EXPANDED_MEMBERS {
                return Err(invalid(format!(
                    "Expanding these sets passes more than {MAX_EXPANDED_MEMBERS} members. Ask for fewer with limit"
                )));
            }
            shown["subPermissions"] = Value::from(names);
        }
        Ok(shown)
    })
}

fn find<'a>(call: &Call, definitions: &'a Definitions) -> Result<&'a Permission> {
    definitions
        .by_id(&call.id())
        .ok_or_else(|| not_found(format!("No permission with id {}", call.id())))
}

fn find_mutable<'a>(call: &Call, definitions: &'a Definitions) -> Result<&'a Permission> {
    let found = find(call, definitions)?;
    let immutable =
        || invalid(format!("{} belongs to a module, and is immutable", found.permission_name));
    found.mutable.then_some(found).ok_or_else(immutable)
}

pub async fn get(call: Call) -> Result<Reply> {
    ok(find(&call, &*call.definitions(&mut call.read().await?).await?)?)
}

async fn save(mut db: Db, before: &Definitions, permission: &Permission) -> Result<()> {
    if json!(permission).to_string().len() > MAX_SET_BYTES {
        return Err(unprocessable(
            "invalid.permission",
            format!("A set may have at most {MAX_SET_BYTES} bytes"),
        ));
    }
    let mut after = before.clone();
    after.insert(permission.clone());
    after.save(&mut db, before).await?;
    db.commit().await
}

pub async fn create(call: Call) -> Result<Reply> {
    let upload: Upload = call.strict_json(&[INDEXES, OTHER_FIELDS].concat())?;
    let id = given_or_new_id(&upload.id)?;
    let name = upload.permission_name.clone().unwrap_or_else(|| id.clone());
    if !(1..=MAX_NAME_BYTES).contains(&name.len())
        || name.contains(char::is_control)
        || name.trim() != name
        || name.starts_with("SYS#")
    {
        let cause = format!(
            "permissionName: must be 1 to {MAX_NAME_BYTES} bytes of text with no space at either end, and not start with SYS#"
        );
        return Err(unprocessable("invalid.name", cause));
    }
    let mut db = call.write().await?;
    let definitions = call.definitions(&mut db).await?;
    if definitions.by_name.contains_key(name.as_str()) || definitions.by_id(&id).is_some() {
        return Err(unprocessable(
            "duplicate.permission",
            format!("Permission with name {name} or id {id} already exists"),
        ));
    }
    let permission = upload.into_permission(id, name);
    let assigner = Assigner::new(&call, &mut db, &definitions).await?;
    assigner.check(&[], &permission.sub_permissions)?;
    // If other sets already list this name, it has a meaning whatever members it is given, so the
    // caller must be allowed to assign the name itself.
    if definitions.placeholders().contains(permission.permission_name.as_str()) {
        assigner.check(&[], std::slice::from_ref(&permission.permission_name))?;
    }
    save(db, &definitions, &permission).await?;
    call.created(&permission.id, &permission)
}

pub async fn put(call: Call) -> Result<Reply> {
    let upload: Upload = call.strict_json(&[INDEXES, OTHER_FIELDS].concat())?;
    let mut db = call.write().await?;
    let definitions = call.definitions(&mut db).await?;
    let old = find_mutable(&call, &definitions)?;
    if upload.permission_name.as_ref().is_some_and(|name| *name != old.permission_name) {
        return Err(invalid("permission name property cannot change"));
    }
    let permission = upload.into_permission(old.id.clone(), old.permission_name.clone());
    Assigner::new(&call, &mut db, &definitions)
        .await?
        .check(&old.sub_permissions, &permission.sub_permissions)?;
    save(db, &definitions, &permission).await?;
    ok(&permission)
}

async fn remove(mut db: Db, before: &Definitions, names: &BTreeSet<String>) -> Result<()> {
    let mut after = before.clone();
    after.remove(&mut db, names).await?;
    after.save(&mut db, before).await?;
    db.commit().await
}

pub async fn delete(call: Call) -> Result<Reply> {
    let mut db = call.write().await?;
    let definitions = call.definitions(&mut db).await?;
    let name = find_mutable(&call, &definitions)?.permission_name.clone();
    remove(db, &definitions, &[name].into()).await?;
    no_content()
}

pub async fn purge(call: Call) -> Result<Reply> {
    let mut db = call.write().await?;
    let definitions = call.definitions(&mut db).await?;
    let deprecated = definitions.by_name.values().filter(|permission| permission.deprecated);
    let names: BTreeSet<_> =
        deprecated.map(|permission| permission.permission_name.clone()).collect();
    remove(db, &definitions, &names).await?;
    ok(&json!({ "permissionNames": names, "totalRemoved": names.len() }))
}
