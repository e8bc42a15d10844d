//! The management routes for asset rules. A rule's index entries are written before the rule and removed
//! after it, so a crash in between leaves at most an index entry with no rule.

use oribi_sdk::{prelude::*, secret};

use super::{ApiResult, body, created, ensure, not_found, page};
use crate::{
    Iiif,
    asset::{self, MAX_ID_BYTES},
    catalog::Catalog,
    origin::Origin,
    rule::{self, LENGTH_PREFIX, Rule},
};

const MAX_ROLES: usize = 32;
const MAX_SUBSTITUTES: usize = 8;

/// The key prefix of the index of rules that require a role. With the index, deleting a role need not read
/// every rule.
fn role_index_prefix(role: &str) -> String {
    format!("needs/{:.16}/", secret::hash(role))
}

/// The `asset` of one rule that requires the role, if there is any.
pub fn asset_requiring(role: &str) -> Result<Option<String>> {
    let (prefix, mut after) = (role_index_prefix(role), None);
    while let Some((key, _)) = store::entries(&prefix, after.as_deref(), 1)?.pop() {
        if let Some(rule) =
            Rule::stored(&key[prefix.len()..])?.filter(|rule| rule.roles.contains(role))
        {
            return Ok(Some(rule.asset));
        }
        after = Some(key);
    }
    Ok(None)
}

pub fn clear_cache() {
    cache::remove(LENGTH_PREFIX);
    cache::remove_prefix("asset/");
}

/// Refuses a pattern that no request can match. Its rule would seem to protect something, and never apply.
fn check_reachable(config: &Iiif, pattern: &str) -> ApiResult<()> {
    // A prefix is tried with the shortest endings that could make it an id.
    let ids = ["a", "a/a", "/a", "//a"].map(|ending| pattern.replace('*', ending));
    let mut names = ids.iter().filter_map(|id| id.split_once('/'));
    ensure(
        names
            .clone()
            .all(|(_, name)| config.pages.split(name).is_ok_and(|(_, page)| page.is_empty())),
        400,
        "asset: a page has no rule of its own, and is judged by the rule of its image",
    )?;
    ensure(
        names.any(|(space, name)| asset::is_plain(space, false) && asset::is_plain(name, true)),
        400,
        "asset: no request can name it, since it holds \\, ;, ? or #, or has a part that is empty, ends in a dot, or starts or ends with a space",
    )
}

fn check(config: &Iiif, rule: &Rule) -> ApiResult<()> {
    let stem = rule.asset.strip_suffix('*');
    let id = stem.unwrap_or(&rule.asset);
    let is_whole =
        id.split_once('/').is_some_and(|(space, name)| !space.is_empty() && !name.is_empty());
    let is_plain = id.len() <= MAX_ID_BYTES
        && !id.starts_with('/')
        && !id.contains(|c: char| c.is_control() || "*%".contains(c));
    let form = format!(
        "asset: must be space/name, or a prefix and *, unencoded and of up to {MAX_ID_BYTES} bytes"
    );
    ensure(is_plain && (is_whole || stem.is_some()), 400, form)?;
    check_reachable(config, &rule.asset)?;
    ensure(rule.roles.len() <= MAX_ROLES, 400, format!("roles: more than {MAX_ROLES}"))?;
    let catalog = Catalog::load()?;
    rule.roles.iter().try_for_each(|role| {
        ensure(catalog.has_role(role), 400, format!("roles: {role} does not exist"))
    })?;
    let has_dimensions =
        matches!((rule.width, rule.height), (Some(1..), Some(1..))) && stem.is_none();
    ensure(
        has_dimensions || rule.width.or(rule.height).is_none(),
        400,
        "width, height: give both, above 0, and for one asset only",
    )?;
    ensure(
        rule.substitute.len() <= MAX_SUBSTITUTES,
        400,
        format!("substitute: more than {MAX_SUBSTITUTES}"),
    )?;
    for resource in rule.substitute.iter().chain(&rule.location) {
        let is_url = Origin::of_url(&resource.id).is_some()
            && resource.id.bytes().all(|byte| byte.is_ascii_graphic());
        let is_another = resource.asset().is_some() && resource.id != rule.asset;
        ensure(
            is_url || is_another,
            400,
            "substitute, location: an id must be a URL, or another asset's space/name",
        )?;
    }
    Ok(())
}

/// Stores a rule in place of `old`. Returns false if the stored rule is no longer `old`.
fn save(config: &Iiif, rule: &Rule, old: Option<&[u8]>) -> ApiResult<bool> {
    check(config, rule)?;
    let lower = rule::fold_case(&rule.asset);
    if let Some(prefix) = lower.strip_suffix('*') {
        store::set(&format!("{LENGTH_PREFIX}{:04}", prefix.len()), [], None)?;
    }
    for role in &rule.roles {
        store::set(&(role_index_prefix(role) + &lower), [], None)?;
    }
    let is_saved = store::swap(&rule::key(&rule.asset), old, serde_json::to_vec(rule)?, None)?;
    clear_cache();
    Ok(is_saved)
}

/// Removes the index entries for the roles that `old` required and `new` does not.
fn prune_role_index(old: &[u8], new: &Rule) -> Result<()> {
    let old: Rule = serde_json::from_slice(old)?;
    let lower = rule::fold_case(&old.asset);
    old.roles
        .difference(&new.roles)
        .try_for_each(|role| store::take(&(role_index_prefix(role) + &lower)).map(drop))
}

pub(super) fn serve(config: &Iiif, request: &Request, asset: Option<&str>) -> ApiResult {
    ensure(asset.is_none_or(|asset| asset.len() <= MAX_ID_BYTES + 1), 404, "Not found")?;
    match (request.method().as_str(), asset) {
        ("GET", None) => {
            page(request, rule::PREFIX, "rules", |_, rule| Ok(serde_json::from_slice(rule)?))
        }
        ("GET", Some(asset)) => {
            Ok(Answer::json(200, &Rule::stored(asset)?.ok_or_else(not_found)?)?)
        }
        ("POST", None) => {
            let rule: Rule = body(request)?;
            ensure(save(config, &rule, None)?, 409, format!("{} has a rule already", rule.asset))?;
            created(request, &rule.asset, &rule)
        }
        ("PUT", Some(asset)) => {
            let rule: Rule = body(request)?;
            ensure(
                rule::key(&rule.asset) == rule::key(asset),
                400,
                "asset: must be the one in the path",
            )?;
            let old = store::get(&rule::key(asset))?.ok_or_else(not_found)?;
            ensure(save(config, &rule, Some(&old))?, 409, "The rule was changed meanwhile")?;
            prune_role_index(&old, &rule)?;
            Ok(Answer::json(200, &rule)?)
        }
        ("DELETE", Some(asset)) => {
            let old = store::take(&rule::key(asset))?.ok_or_else(not_found)?;
            clear_cache();
            prune_role_index(&old, &Rule::default())?;
            Ok(Answer::empty(204))
        }
        _ => Err(not_found()),
    }
}
