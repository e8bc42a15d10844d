//! For an explanation: through which sets a caller holds a permission, or could.

use std::{
    collections::{BTreeMap, VecDeque},
    sync::Arc,
};

use http::Request;
use oribi_sandbox::message::Payload;
use serde::{Deserialize, de::DeserializeOwned};

use crate::{Snapshot, explanation::Explanation, nested::Cause};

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

/// Each set that gives `name`, nearest first, with the chain from it down to `name`.
fn chains<'a>(name: &'a str, sets: &'a [Set]) -> Vec<Vec<&'a str>> {
    let mut parents = BTreeMap::<_, Vec<_>>::new();
    for set in sets {
        set.sub_permissions
            .iter()
            .for_each(|member| parents.entry(&**member).or_default().push(&*set.permission_name));
    }
    let (mut found, mut waiting) = (Vec::<Vec<_>>::new(), VecDeque::from([vec![name]]));
    let mut seen = std::collections::BTreeSet::from([name]);
    while let Some(chain) = waiting.pop_front() {
        let new = parents.get(chain[0]).into_iter().flatten().filter(|parent| seen.insert(parent));
        waiting.extend(new.map(|parent| [&[*parent], &chain[..]].concat()));
        found.push(chain);
    }
    found
}

impl Snapshot {
    async fn ask<T: DeserializeOwned + Default>(
        self: &Arc<Self>,
        cause: Cause<'_>,
        tenant: &str,
        target: &str,
    ) -> T {
        let Ok(request) =
            Request::get(target).header("accept", "application/json").body(Payload::default())
        else {
            return T::default();
        };
        let mut reply = self.call_as_host(cause, tenant, &PERMISSIONS, request).await;
        reply
            .body
            .read(MAX_ANSWER_BYTES)
            .await
            .ok()
            .and_then(|body| serde_json::from_slice(&body).ok())
            .unwrap_or_default()
    }

    pub(crate) async fn trace_permissions(
        self: &Arc<Self>,
        cause: Cause<'_>,
        explanation: &mut Explanation,
    ) {
        if explanation.permissions.is_empty() {
            return;
        }
        let (tenant, caller) = (&explanation.outcome.tenant, explanation.caller.as_ref());
        let sets =
            self.ask::<Listing>(cause, tenant, "/perms/permissions?limit=100000").await.permissions;
        let mut given = caller.map(|caller| caller.carries.clone()).unwrap_or_default();
        if let Some(id) = caller.and_then(|caller| caller.user_id.as_ref()) {
            let id: String = form_urlencoded::byte_serialize(id.as_bytes()).collect();
            given.extend(
                self.ask::<Listing>(
                    cause,
                    tenant,
                    &format!("/perms/users/{id}/permissions?indexField=userId"),
                )
                .await
                .permission_names,
            );
        }
        for permission in &mut explanation.permissions {
            let chains = chains(&permission.name, &sets);
            let own = chains.iter().find(|chain| given.iter().any(|name| name == chain[0]));
            permission.through = own.into_iter().flatten().map(ToString::to_string).collect();
            permission.held |= own.is_some();
            let is_visible =
                |name: &&str| sets.iter().any(|set| set.visible && set.permission_name == *name);
            let offers =
                chains.iter().map(|chain| chain[0]).filter(|_| !permission.held).filter(is_visible);
            permission.given_by = offers.take(MAX_SUGGESTIONS).map(Into::into).collect();
        }
    }
}
