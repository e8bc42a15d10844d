//! For an explanation: through which sets a caller holds a permission, or could.

use std::{
    collections::{BTreeMap, BTreeSet, VecDeque},
    iter::successors,
};

use http::Request;
use oribi_http::{Payload, target::path_segment};
use serde::{Deserialize, de::DeserializeOwned};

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
    permissions: Vec<Set>,
    permission_names: Vec<String>,
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct Set {
    permission_name: String,
    sub_permissions: Vec<String>,
    visible: bool,
}

/// The sets that give one permission.
struct Givers<'a> {
    /// The permission itself comes first.
    nearest_first: Vec<&'a str>,
    /// For each set, its member on a shortest way down to the permission.
    next: BTreeMap<&'a str, &'a str>,
}

impl<'a> Givers<'a> {
    fn of(name: &'a str, sets: &'a [Set]) -> Self {
        let mut parents = BTreeMap::<_, Vec<_>>::new();
        for set in sets {
            for member in &set.sub_permissions {
                parents.entry(&**member).or_default().push(&*set.permission_name);
            }
        }
        let mut givers = Self { nearest_first: Vec::new(), next: BTreeMap::new() };
        let mut waiting = VecDeque::from([name]);
        while let Some(member) = waiting.pop_front() {
            givers.nearest_first.push(member);
            for parent in parents.remove(member).unwrap_or_default() {
                if parent != name && !givers.next.contains_key(parent) {
                    givers.next.insert(parent, member);
                    waiting.push_back(parent);
                }
            }
        }
        givers
    }

    fn chain_from(&self, given: &BTreeSet<String>) -> Vec<String> {
        let top = self.nearest_first.iter().find(|name| given.contains(**name));
        successors(top, |name| self.next.get(**name)).map(ToString::to_string).collect()
    }
}

async fn ask<T: DeserializeOwned + Default>(parent: Parent<'_>, tenant: &str, target: &str) -> T {
    let Ok(request) =
        Request::get(target).header("accept", "application/json").body(Payload::default())
    else {
        return T::default();
    };
    let mut reply = call_for_host(parent, tenant, &PERMISSIONS, request).await;
    reply
        .body
        .read(MAX_ANSWER_BYTES)
        .await
        .ok()
        .and_then(|body| serde_json::from_slice(&body).ok())
        .unwrap_or_default()
}

pub(super) async fn add_permission_sets(parent: Parent<'_>, explanation: &mut Explanation) {
    if explanation.permissions.is_empty() {
        return;
    }
    let (tenant, caller) = (&explanation.outcome.tenant, explanation.caller.as_ref());
    let sets = ask::<Listing>(parent, tenant, "/perms/permissions?limit=100000").await.permissions;
    let mut given: BTreeSet<_> = caller.iter().flat_map(|caller| caller.carries.clone()).collect();
    if let Some(id) = caller.and_then(|caller| caller.user_id.as_ref()) {
        let id = path_segment(id);
        given.extend(
            ask::<Listing>(
                parent,
                tenant,
                &format!("/perms/users/{id}/permissions?indexField=userId"),
            )
            .await
            .permission_names,
        );
    }
    let visible: BTreeSet<_> =
        sets.iter().filter(|set| set.visible).map(|set| &*set.permission_name).collect();
    for permission in &mut explanation.permissions {
        let givers = Givers::of(&permission.name, &sets);
        permission.through = givers.chain_from(&given);
        permission.held |= !permission.through.is_empty();
        if !permission.held {
            let offers = givers.nearest_first.into_iter().filter(|name| visible.contains(name));
            permission.given_by = offers.take(MAX_SUGGESTIONS).map(Into::into).collect();
        }
    }
}
