//! `oribi apply`: compares a gateway with a file, and makes the changes that bring the gateway in line.

mod addresses;
mod change;
mod file;
mod registry;
mod services;
mod source;
mod tenant;

use std::{
    io::{Write, stdout},
    path::PathBuf,
};

use oribi_catalog::{Consortium, SUPERTENANT};
use oribi_control::TenantDescriptor;
use serde_json::{Value, json};

use self::{
    change::{Change, Kind, Operation},
    file::Declaration,
    registry::Registry,
};
pub use self::{
    services::Listed as ListedService,
    source::{Inline, Source, write_component, write_descriptor},
};
use crate::{
    client::{Client, percent_encoded, tenant_path},
    error::Result,
    remote::Remote,
};

#[derive(clap::Args)]
#[command(after_help = "Examples:
  oribi apply gateway.toml --dry-run
  oribi apply gateway.toml --prune")]
pub struct Options {
    /// The TOML file that declares the tenants, services, modules, filters and consortia. `oribi export`
    /// prints such a file.
    file: PathBuf,
    /// Show the changes that are needed, but do not make them.
    #[arg(long)]
    dry_run: bool,
    /// Also remove what the file does not list: tenants' modules, filters, hosts and limits, and
    /// services, instances and consortia.
    #[arg(long)]
    prune: bool,
    /// With --prune, also delete the tenants that the file does not list, with their users in the
    /// built-in directory and their filters' stored data.
    #[arg(long, requires = "prune")]
    delete_tenants: bool,
    #[command(flatten)]
    remote: Remote,
}

pub async fn run(Options { file, dry_run, prune, delete_tenants, remote }: Options) -> Result<()> {
    let (declaration, (client, format)) = (Declaration::read(&file).await?, remote.open()?);
    let (changes, registered) = plan(&client, &declaration, prune).await?;
    let (kept, changes): (Vec<_>, Vec<_>) =
        changes.into_iter().partition(|change| match change.kind {
            Kind::Remove => !prune,
            Kind::Delete => !delete_tenants,
            _ => false,
        });
    changes.iter().try_for_each(Change::check)?;
    let show = |line| if format.json { Ok(()) } else { writeln!(stdout(), "{line}") };
    let (checks, changes): (Vec<_>, Vec<_>) =
        changes.into_iter().partition(|change| change.kind == Kind::Check);
    // The checks come before any tenant is changed, but they need what the file registers.
    for (index, change) in changes.iter().enumerate() {
        if index == registered && (!dry_run || registered == 0) {
            for check in &checks {
                check.perform(&client, prune).await?;
            }
        }
        show(change.line(false))?;
        if !dry_run {
            change.perform(&client, prune).await?;
        }
    }
    kept.iter().try_for_each(|change| show(change.line(true)))?;

    let mut summary = match changes.iter().filter(|change| change.kind != Kind::Resend).count() {
        0 => "Nothing to change.".into(),
        count if dry_run => format!("Changes to make: {count}."),
        count => format!("Changes made: {count}."),
    };
    if !kept.is_empty() {
        summary += " What is marked ? is not in the file: see --prune and --delete-tenants.";
    }
    let listed = |changes: &[Change]| -> Value {
        changes
            .iter()
            .map(|change| json!({ "kind": change.kind, "subject": change.subject }))
            .collect()
    };
    format.sentence(
        &json!({ "applied": !dry_run, "changes": listed(&changes), "kept": listed(&kept) }),
        summary,
    )
}

/// Lists the changes in an order in which each follows those that it depends on. Also returns how many
/// changes at the start of the list only register modules, services and instances.
async fn plan(client: &Client, wanted: &Declaration, prune: bool) -> Result<(Vec<Change>, usize)> {
    let tenants: Vec<TenantDescriptor> = client.read("/_/proxy/tenants").await?;
    let (mut registry, mut changes) = Registry::compare(client, wanted).await?;
    let (new_services, old_services) = services::compare(client, &mut registry, wanted).await?;
    changes.extend(new_services);
    let (new_instances, old_instances) =
        registry::compare_instances(client, &registry, wanted).await?;
    changes.extend(new_instances);
    let registered = changes.len();
    let mut of_supertenant = Vec::new();
    for (id, tenant) in &wanted.tenants {
        let present = tenants.iter().find(|present| present.id == *id);
        let list = if id == SUPERTENANT { &mut of_supertenant } else { &mut changes };
        list.extend(tenant::compare(client, &registry, id, tenant, present, prune).await?);
    }
    // Hosts come after the tenants' filters, so that no request reaches a tenant before its filters run.
    changes.extend(addresses::compare(client, &tenants, wanted).await?);
    changes.extend(compare_consortia(client, wanted).await?);
    let unwanted = tenants.iter().map(|tenant| &tenant.id).filter(|id| {
        *id != SUPERTENANT && !wanted.tenants.contains_key(*id) && !registry.eureka.lists_tenant(id)
    });
    changes.extend(unwanted.map(|id| Change {
        kind: Kind::Delete,
        ..Change::removal(format!("tenant {id}"), tenant_path(id))
    }));
    changes.extend(old_instances);
    // The supertenant is changed late, because an auth filter there closes the admin API.
    changes.extend(of_supertenant);
    changes.extend(old_services);
    Ok((changes, registered))
}

async fn compare_consortia(client: &Client, wanted: &Declaration) -> Result<Vec<Change>> {
    let present: Vec<Consortium> = client.read("/_/consortia").await?;
    let path = |id: &str| format!("/_/consortia/{}", percent_encoded(id));
    let unwanted = present.iter().filter(|present| !wanted.consortia.contains_key(&present.id));
    let mut changes: Vec<_> = unwanted
        .map(|old| Change::removal(format!("consortium {}", old.id), path(&old.id)))
        .collect();
    for (id, consortium) in &wanted.consortia {
        let new = Consortium { id: id.clone(), ..consortium.clone() };
        let kind = match present.iter().find(|present| present.id == *id) {
            Some(old) if *old == new => continue,
            Some(_) => Kind::Change,
            None => Kind::Add,
        };
        changes.push(Change {
            kind,
            subject: format!("consortium {id}"),
            operation: Operation::Send("PUT", path(id), json!(new)),
        });
    }
    Ok(changes)
}
