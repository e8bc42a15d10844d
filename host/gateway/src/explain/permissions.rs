//! Adds permission sets to an explanation: those through which the caller holds a permission, and those
//! that would grant a missing one.

use std::{
    collections::{BTreeMap, BTreeSet, VecDeque},
    iter::successors,
};

use http::Request;
use oribi_http::{Payload, target::path_segment};
use serde::Deserialize;

use crate::{
    pipeline::{Parent, call_for_host},
    telemetry::explanation::Explanation,
};

const MAX_ANSWER_BYTES: usize = 64 << 20;
const MAX_SUGGESTIONS: usize = 20;
const PERMISSIONS: [&str; 3] =
    ["perms.users.get", "perms.permissions.collection.get", "perms.permissions.get"];

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct Listing {
    permissions: Vec<PermissionSet>,
    permission_names: Vec<String>,
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct PermissionSet {
    permission_name: String,
    sub_permissions: Vec<String>,
    visible: bool,
    deprecated: bool,
}

/// The sets that contain one permission, directly or through other sets.
struct GrantingSets<'a> {
    /// The permission itself, and then the sets in order of their distance from it.
    nearest_first: Vec<&'a str>,
    /// For each set, its member on a shortest way down to the permission.
    next: BTreeMap<&'a str, &'a str>,
}

impl<'a> GrantingSets<'a> {
    fn of(name: &'a str, sets: &'a [PermissionSet]) -> Self {
        let mut parents = BTreeMap::<_, Vec<_>>::new();
        for set in sets {
            for member in &set.sub_permissions {
                parents.entry(&**member).or_default().push(&*set.permission_name);
            }
        }
        let mut granting = Self { nearest_first: Vec::new(), next: BTreeMap::new() };
        let mut waiting = VecDeque::from([name]);
        while let Some(member) = waiting.pop_front() {
            granting.nearest_first.push(member);
            for parent in parents.remove(member).unwrap_or_default() {
                if parent != name && !granting.next.contains_key(parent) {
                    granting.next.insert(parent, member);
                    waiting.push_back(parent);
                }
            }
        }
        granting
    }

    /// The shortest chain of sets from one that the caller was given down to the permission. It is
    /// empty if the caller was given none of them.
    fn chain_from(&self, given: &BTreeSet<String>) -> Vec<String> {
        let top = self.nearest_first.iter().find(|name| given.contains(**name));
        successors(top, |name| self.next.get(**name)).map(ToString::to_string).collect()
    }
}

/// A 404 is an empty listing: the tenant has no permissions module, or the user no record.
async fn fetch_listing(parent: Parent<'_>, tenant: &str, target: &str) -> Result<Listing, String> {
    let request = Request::get(target).header("accept", "application/json");
    let request = request.body(Payload::default()).map_err(|error| error.to_string())?;
    let mut reply = call_for_host(parent, tenant, &PERMISSIONS, request).await;
    let body = reply.body.read(MAX_ANSWER_BYTES).await.map_err(|error| error.to_string())?;
    match reply.status.as_u16() {
        200 => serde_json::from_slice(&body).map_err(|_| "its answer is no listing".into()),
        404 => Ok(Listing::default()),
        status => Err(format!("it got status {status}")),
    }
}

pub(super) async fn add_permission_sets(parent: Parent<'_>, explanation: &mut Explanation) {
    if explanation.permissions.is_empty() {
        return;
    }
    let (tenant, caller) = (&explanation.outcome.tenant, explanation.caller.as_ref());
    let mut look_up = async |what: &str, target: &str| {
        fetch_listing(parent, tenant, target).await.unwrap_or_else(|cause| {
            explanation.notes.push(format!(
                "The look-up of {what} failed ({cause}), so sets may be missing here."
            ));
            Listing::default()
        })
    };
    let sets = look_up("the permission sets", "/perms/permissions?limit=100000").await.permissions;
    let mut given: BTreeSet<_> = caller.iter().flat_map(|caller| caller.carries.clone()).collect();
    if let Some(id) = caller.and_then(|caller| caller.user_id.as_ref()) {
        let target = format!("/perms/users/{}/permissions?indexField=userId", path_segment(id));
        given.extend(look_up("the user's permissions", &target).await.permission_names);
    }
    // `SYS#` sets hold the permissions of modules, and must not be suggested for users.
    let offerable =
        sets.iter().filter(|set| !set.deprecated && !set.permission_name.starts_with("SYS#"));
    let is_visible: BTreeMap<_, _> =
        offerable.map(|set| (&*set.permission_name, set.visible)).collect();
    for permission in &mut explanation.permissions {
        let granting = GrantingSets::of(&permission.name, &sets);
        permission.through = granting.chain_from(&given);
        permission.held |= !permission.through.is_empty();
        if !permission.held {
            let that_are = |wanted| {
                let (names, is_visible) = (granting.nearest_first.iter().copied(), &is_visible);
                names.filter(move |name| is_visible.get(name) == Some(&wanted))
            };
            let offers =
                that_are(true).chain(that_are(false).filter(|name| *name != permission.name));
            permission.given_by = offers.take(MAX_SUGGESTIONS).map(Into::into).collect();
        }
    }
}
