//! Compares the tenants' hosts and path prefixes with those of an apply file.

use std::collections::BTreeMap;

use oribi_catalog::TenantAddresses;
use oribi_control::TenantDescriptor;
use serde_json::json;

use super::{
    change::{Change, Kind, Operation},
    file::Declaration,
};
use crate::{
    client::Client,
    error::{Error, Result},
    remote::tenants::hosts_path,
};

/// Returns the changes to hosts and prefixes. An address that moves is removed from its old tenant before
/// it is added to the new one. An address that the file does not list is removed only with `--prune`.
pub async fn compare(
    client: &Client,
    tenants: &[TenantDescriptor],
    declaration: &Declaration,
) -> Result<Vec<Change>> {
    let wanted = declaration.tenants.iter().map(|(id, tenant)| (id.as_str(), tenant.addresses()));
    let wanted = BTreeMap::from_iter(wanted);
    let wants_any = wanted.values().any(|addresses| !addresses.is_empty());
    let mut present = BTreeMap::<_, TenantAddresses>::new();
    for id in tenants.iter().map(|it| &*it.id).filter(|id| wants_any || wanted.contains_key(id)) {
        present.insert(id, client.read(&hosts_path(id)).await?);
    }
    let outside = present.iter().filter(|(id, _)| !wanted.contains_key(*id));
    let owners = Vec::from_iter(wanted.iter().chain(outside));

    let (mut first, mut then) = (Vec::new(), Vec::new());
    for (id, own) in &wanted {
        let other_owner = |address: &String| {
            owners.iter().find(|(other, it)| *other != id && it.has(address)).map(|it| *it.0)
        };
        own.validate(other_owner).map_err(|error| Error::Usage(format!("tenants.{id}.{error}")))?;
        let old = present.get(id).cloned().unwrap_or_default();
        let staying = old.only(|address| other_owner(address).is_none());
        let TenantAddresses { hosts, prefixes } = staying.only(|address| !own.has(address));
        let merged = TenantAddresses {
            hosts: [&own.hosts[..], &hosts].concat(),
            prefixes: [&own.prefixes[..], &prefixes].concat(),
        };
        first.extend((staying != old).then(|| put(Kind::Change, id, &staying)));
        let has_new = !own.only(|address| !staying.has(address)).is_empty();
        then.extend(has_new.then(|| put(Kind::Change, id, &merged)));
        then.extend((merged != *own).then(|| put(Kind::Remove, id, own)));
    }
    Ok(first.into_iter().chain(then).collect())
}

fn put(kind: Kind, tenant: &str, addresses: &TenantAddresses) -> Change {
    let operation = Operation::Send("PUT", hosts_path(tenant), json!(addresses));
    Change { kind, subject: format!("{tenant}: hosts and prefixes"), operation }
}
