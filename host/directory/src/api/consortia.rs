//! The routes that describe a consortium, and that manage its users' affiliations.
//!
//! Affiliations are not stored. A user is affiliated with their home tenant, and with each member in
//! which they have an active shadow user, so affiliations and shadow users can never disagree.

use std::sync::Arc;

use oribi_catalog::Consortium;
use oribi_http::Reply;
use serde::Deserialize;
use serde_json::{Map, Value, json};

use super::login::{LoginAttempt, UserRef};
use crate::{
    call::{Call, no_content, ok},
    db::{Db, derived_id},
    error::{Result, invalid, not_found, unprocessable},
    permissions::PermissionUser,
    user::{SHADOW, User},
};

const SUFFIX_LETTERS: usize = 5;
/// How much of a user's name goes into their shadow user's. The rest of the limit is for the suffix.
const MAX_STEM_BYTES: usize = 240;

/// A user's home tenant, and their record there.
type HomeUser<'a> = (&'a str, User);

fn own_consortium(call: &Call) -> Option<&Consortium> {
    call.snapshot.consortia.get(&call.tenant).map(|consortium| &**consortium)
}

/// The consortium of which the request's tenant is the central tenant, if there is one.
fn consortium_if_central(call: &Call) -> Option<&Consortium> {
    own_consortium(call).filter(|consortium| *consortium.central == *call.tenant)
}

/// The consortium in the path, which only its central tenant serves.
fn consortium_in_path(call: &Call) -> Result<&Consortium> {
    consortium_if_central(call)
        .filter(|consortium| consortium.id == call.param("id"))
        .ok_or_else(|| not_found("No such consortium here"))
}

fn collection(name: &str, items: Vec<Value>) -> Result<Reply> {
    ok(&json!({ "totalRecords": items.len(), name: items }))
}

fn has_directory(call: &Call, tenant: &str) -> bool {
    let route = call
        .snapshot
        .tenants
        .get(tenant)
        .and_then(|tenant| tenant.routes().handler("GET", "/users", None));
    route.is_some_and(|route| route.module.product() == oribi_catalog::DIRECTORY_PRODUCT)
}

fn tenant_name<'a>(call: &'a Call, tenant: &'a str) -> &'a str {
    call.snapshot.tenants.get(tenant).and_then(|tenant| tenant.name.as_deref()).unwrap_or(tenant)
}

/// Finds the user in every member that runs the directory. Shadow users do not count.
async fn find_home_users<'a>(
    call: &Call,
    db: &mut Db,
    consortium: &'a Consortium,
    user_ref: &UserRef,
) -> Result<Vec<HomeUser<'a>>> {
    let mut found = Vec::new();
    for tenant in Vec::from_iter(consortium.tenants().filter(|tenant| has_directory(call, tenant)))
    {
        let user = user_ref.find(db.select_tenant(tenant)).await?;
        found.extend(user.filter(|user| !user.is_shadow()).map(|user| (tenant, user)));
    }
    Ok(found)
}

/// As `find_home_users`, but fails unless exactly one member has the user.
async fn find_home_user<'a>(
    call: &Call,
    db: &mut Db,
    consortium: &'a Consortium,
    user_ref: &UserRef,
) -> Result<HomeUser<'a>> {
    match <[_; 1]>::try_from(find_home_users(call, db, consortium, user_ref).await?) {
        Ok([only]) => Ok(only),
        Err(none) if none.is_empty() => Err(not_found("No member of the consortium has this user")),
        Err(_) => Err(unprocessable(
            "ambiguous.user",
            "Several members of the consortium have such a user",
        )),
    }
}

/// At a central tenant, a login moves to the user's home if there is exactly one.
pub async fn tenant_for_login(call: &Call, attempt: &LoginAttempt) -> Result<Arc<str>> {
    let Some(consortium) = consortium_if_central(call) else { return Ok(call.tenant.clone()) };
    let mut found =
        find_home_users(call, &mut call.read().await?, consortium, &attempt.user_ref).await?;
    found.retain(|(tenant, _)| attempt.tenant.as_deref().is_none_or(|wanted| wanted == *tenant));
    Ok(if let [(home, _)] = found[..] { home.into() } else { call.tenant.clone() })
}

pub async fn list(call: Call) -> Result<Reply> {
    let render = |consortium: &Consortium| {
        let name = consortium.name.as_ref().unwrap_or(&consortium.id);
        json!({ "id": consortium.id, "name": name })
    };
    collection("consortia", consortium_if_central(&call).map(render).into_iter().collect())
}

pub async fn configuration(call: Call) -> Result<Reply> {
    let consortium =
        own_consortium(&call).ok_or_else(|| not_found("This tenant is in no consortium"))?;
    ok(&json!({ "id": consortium.id, "centralTenantId": consortium.central }))
}

pub async fn members(call: Call) -> Result<Reply> {
    let consortium = consortium_in_path(&call)?;
    let render = |id| json!({ "id": id, "name": tenant_name(&call, id), "isCentral": id == consortium.central });
    collection("tenants", consortium.tenants().map(render).collect())
}

fn user_ref_in_query(call: &Call) -> UserRef {
    let given = |name| call.query.get(name).map(Into::into);
    UserRef { username: given("username"), user_id: given("userId") }
}

/// Serves `/user-tenants`, which finds a user's home tenant. If the query names no user, the response
/// has one dummy row, from which FOLIO's modules learn that the tenant is in a consortium.
pub async fn user_tenants(call: Call) -> Result<Reply> {
    let Some(consortium) = own_consortium(&call) else {
        return collection("userTenants", Vec::new());
    };
    let row = |tenant: &str, user: &User| {
        json!({
            "id": derived_id(&format!("{tenant}/{}", user.id)),
            "userId": user.id,
            "username": user.username,
            "tenantId": tenant,
            "centralTenantId": consortium.central,
            "consortiumId": consortium.id,
        })
    };
    let user_ref = user_ref_in_query(&call);
    if user_ref.username.is_none() && user_ref.user_id.is_none() {
        let name = "dummy_user";
        let marker = User { id: derived_id(name), username: Some(name.into()), ..User::default() };
        return collection("userTenants", vec![row(&call.tenant, &marker)]);
    }
    let mut found = find_home_users(&call, &mut call.read().await?, consortium, &user_ref).await?;
    // Only the central tenant knows of the others' users.
    found.retain(|(tenant, _)| consortium_if_central(&call).is_some() || **tenant == *call.tenant);
    found.retain(|(tenant, _)| call.query.get("tenantId").is_none_or(|wanted| wanted == *tenant));
    collection("userTenants", found.iter().map(|(tenant, user)| row(tenant, user)).collect())
}

fn affiliation(call: &Call, (home, user): &HomeUser, tenant: &str) -> Value {
    json!({
        "id": derived_id(&format!("{tenant}/{}", user.id)),
        "userId": user.id,
        "username": user.username,
        "tenantId": tenant,
        "tenantName": tenant_name(call, tenant),
        "isPrimary": tenant == *home,
    })
}

async fn affiliations_of(call: &Call, db: &mut Db, home_user: &HomeUser<'_>) -> Result<Reply> {
    let ((home, user), mut found) = (home_user, Vec::new());
    for tenant in Vec::from_iter(
        consortium_in_path(call)?.tenants().filter(|tenant| has_directory(call, tenant)),
    ) {
        let there = db.select_tenant(tenant).get::<User>(&user.id).await?;
        if tenant == *home || there.is_some_and(|there| there.active && there.is_shadow_from(home))
        {
            found.push(affiliation(call, home_user, tenant));
        }
    }
    collection("userTenants", found)
}

pub async fn affiliations(call: Call) -> Result<Reply> {
    let mut db = call.read().await?;
    let home_user =
        find_home_user(&call, &mut db, consortium_in_path(&call)?, &user_ref_in_query(&call))
            .await?;
    affiliations_of(&call, &mut db, &home_user).await
}

pub async fn own_affiliations(call: Call) -> Result<Reply> {
    consortium_in_path(&call)?;
    let caller = call.auth.caller.as_ref();
    let home = caller.and_then(|caller| caller.home_tenant());
    let id = if home.is_some() {
        caller.and_then(|caller| caller.user_id.as_ref())
    } else {
        call.auth.user_id.as_ref()
    };
    let (home, mut db) = (home.unwrap_or(&call.tenant), call.read().await?);
    let user = super::users::find(db.select_tenant(home), id.map_or("", String::as_str)).await?;
    affiliations_of(&call, &mut db, &(home, user)).await
}

/// Creates a shadow user with no permissions, in the tenant that `db` has selected.
async fn add_shadow(db: &mut Db, home: &str, user: &User) -> Result<()> {
    let stem = user.username.as_ref().unwrap_or(&user.id).trim_start();
    let suffix: String = std::iter::repeat_with(fastrand::lowercase).take(SUFFIX_LETTERS).collect();
    let mut rest = Map::from_iter([("customFields".into(), json!({ "originaltenantid": home }))]);
    if let Some(Value::Object(personal)) = user.rest.get("personal") {
        let names =
            personal.iter().filter(|(field, _)| matches!(field.as_str(), "firstName" | "lastName"));
        rest.insert(
            "personal".into(),
            names.map(|(field, name)| (field.clone(), name.clone())).collect(),
        );
    }
    let username = Some(format!("{}_{suffix}", &stem[..stem.floor_char_boundary(MAX_STEM_BYTES)]));
    User { id: user.id.clone(), username, active: true, kind: Some(SHADOW.into()), rest }
        .save(db)
        .await?;
    let permission_user = PermissionUser::of(db, &user.id).await?;
    db.put(&permission_user).await
}

/// Every user of a consortium is affiliated with its central tenant, from their first login there.
pub async fn ensure_central_shadow(call: &Call, home: &str, user: &User) -> Result<()> {
    let mut db = call.write().await?;
    let (user_ref, consortium) =
        (UserRef { username: None, user_id: Some(user.id.clone()) }, consortium_if_central(call));
    // Any member can create a user with the id of another member's user. Such a user must not get the
    // shadow user by logging in first, so none is created while the id is ambiguous.
    let is_the_only_one = match consortium {
        Some(consortium) => find_home_users(call, &mut db, consortium, &user_ref).await?.len() == 1,
        None => false,
    };
    if is_the_only_one && db.select_tenant(&call.tenant).get::<User>(&user.id).await?.is_none() {
        add_shadow(&mut db, home, user).await?;
        db.commit().await?;
        call.evict_cached_users(&call.tenant);
    }
    Ok(())
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Affiliation {
    #[serde(flatten)]
    user_ref: UserRef,
    tenant_id: String,
}

fn check_member(call: &Call, tenant: &str) -> Result<()> {
    let is_member = consortium_in_path(call)?.has(tenant) && has_directory(call, tenant);
    is_member
        .then_some(())
        .ok_or_else(|| not_found("tenantId: no member of the consortium that runs oribi-directory"))
}

/// Makes the user's shadow in a member, or activates it again with the permissions that it had.
pub async fn affiliate(call: Call) -> Result<Reply> {
    let Affiliation { user_ref, tenant_id: tenant } = call.json()?;
    check_member(&call, &tenant)?;
    let mut db = call.write().await?;
    let home_user = find_home_user(&call, &mut db, consortium_in_path(&call)?, &user_ref).await?;
    let (home, user) = &home_user;
    match db.select_tenant(&tenant).get::<User>(&user.id).await? {
        None => add_shadow(&mut db, home, user).await?,
        Some(shadow) if shadow.is_shadow_from(home) => {
            User { active: true, ..shadow }.put(&mut db).await?
        }
        Some(_) => {
            return Err(unprocessable(
                "duplicate.id",
                format!("{tenant} has a user with this id already"),
            ));
        }
    }
    db.commit().await?;
    call.evict_cached_users(&tenant);
    ok(&affiliation(&call, &home_user, &tenant))
}

/// Deactivates a shadow user. This does not look at the user's home tenant, so that no member can
/// prevent it.
pub async fn disaffiliate(call: Call) -> Result<Reply> {
    let tenant = call.query.get("tenantId").unwrap_or_default();
    check_member(&call, tenant)?;
    let mut db = call.write().await?;
    let id = call.query.get("userId").ok_or_else(|| invalid("You must provide a userId"))?;
    let shadow = super::users::find(db.select_tenant(tenant), id).await?;
    if !shadow.is_shadow() || *tenant == *call.tenant {
        return Err(invalid("The primary and central affiliations cannot be removed"));
    }
    User { active: false, ..shadow }.put(&mut db).await?;
    db.commit().await?;
    call.evict_cached_users(tenant);
    no_content()
}

/// Deactivates the shadow users of a user who is being deleted, so that a new user with the same id
/// inherits none. Returns the tenants that had one.
pub async fn deactivate_shadows<'a>(
    call: &'a Call,
    db: &mut Db,
    user_id: &str,
) -> Result<Vec<&'a str>> {
    let mut changed = Vec::new();
    for tenant in
        own_consortium(call).map_or(Vec::new(), |consortium| consortium.tenants().collect())
    {
        let there = db.select_tenant(tenant).get::<User>(user_id).await?;
        if let Some(shadow) = there.filter(|there| there.is_shadow_from(&call.tenant)) {
            User { active: false, ..shadow }.put(db).await?;
            changed.push(tenant);
        }
    }
    Ok(changed)
}
