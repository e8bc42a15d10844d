//! `/_/proxy/modules`: the registry of descriptors.

use std::{collections::HashSet, sync::Arc};

use http::StatusCode;
use oribi_catalog::{
    Module, ModuleDescriptor, ModuleId, Registry, Selection, dependency_graph, keep_latest,
    obsolete,
};
use oribi_http::{Query, Reply};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_with::skip_serializing_none;

use crate::{
    api::{
        call::Call,
        json::{created, no_content, ok},
        versions,
    },
    error::{Result, invalid, not_found},
    state::{Change, State},
};

#[skip_serializing_none]
#[derive(Serialize)]
struct Brief<'a> {
    id: &'a ModuleId,
    name: Option<&'a String>,
    tags: Option<&'a Vec<String>>,
}

fn briefs(modules: &[Arc<Module>], with_names: bool) -> Result<Reply> {
    let briefs = modules.iter().map(|module| Brief {
        id: &module.id,
        name: module.name.as_ref().filter(|_| with_names),
        tags: module.tags.as_ref(),
    });
    ok(&briefs.collect::<Vec<_>>())
}

/// Lists the modules that the query selects. `ascending` must be sorted by id.
pub fn listing<'a>(
    query: &Query,
    ascending: impl Iterator<Item = &'a Arc<Module>>,
    with_names: bool,
) -> Result<Reply> {
    let text = |name| query.get(name).map(String::from);
    let selection = Selection {
        versions: versions(query)?,
        prefix: query.get("filter").map(str::parse).transpose()?,
        provide: text("provide"),
        require: text("require"),
        scope: text("scope"),
    };
    let mut modules: Vec<_> =
        ascending.filter(|module| selection.admits(module)).cloned().collect();
    if let Some(count) = query
        .count("latest")
        .map_err(|_| invalid("Bad format for parameter latest. Expected a whole number"))?
    {
        modules = keep_latest(&modules, count.max(1));
    }
    match (query.get("orderBy"), query.get("order")) {
        (None, _) | (Some("id"), Some("asc")) => {}
        (Some("id"), None | Some("desc")) => modules.reverse(),
        (Some("id"), Some(order)) => return Err(invalid(format!("invalid order value: {order}"))),
        (Some(field), _) => return Err(invalid(format!("unknown orderBy field: {field}"))),
    }
    if query.flag("dot", false)? {
        Ok(Reply::text(StatusCode::OK, dependency_graph(&modules)))
    } else if query.flag("full", false)? {
        ok(&modules.iter().map(|module| &***module).collect::<Vec<&ModuleDescriptor>>())
    } else {
        briefs(&modules, with_names)
    }
}

pub async fn list(call: Call) -> Result<Reply> {
    let omitted: HashSet<String> = call.json_or_default()?;
    let modules: Vec<_> = call
        .state()
        .await
        .registry
        .iter()
        .filter(|module| !omitted.contains(module.id.as_str()))
        .cloned()
        .collect();
    listing(&call.query, modules.iter(), true)
}

pub async fn get(call: Call) -> Result<Reply> {
    ok(&***call.state().await.module(&call.param("moduleId"))? as &ModuleDescriptor)
}

pub async fn create(call: Call) -> Result<Reply> {
    let descriptor: ModuleDescriptor = call.json()?;
    let reply = created(&call.request.path, &[descriptor.id.as_str()], &descriptor);
    register(&call, vec![descriptor]).await?;
    reply
}

pub async fn import(call: Call) -> Result<Reply> {
    register(&call, call.json()?).await?;
    no_content()
}

async fn register(call: &Call, descriptors: Vec<ModuleDescriptor>) -> Result<()> {
    let (check, versions) = (call.query.flag("check", true)?, versions(&call.query)?);
    let mut state = call.state().await;
    let mut new = Registry::default();
    for descriptor in descriptors {
        let id = &descriptor.id;
        let known = state.registry.get(id).or(new.get(id));
        if known.is_some_and(|known| ***known == descriptor) {
            continue;
        }
        descriptor.validate()?;
        match known {
            Some(_) if check => return Err(invalid(format!("create: module {id} already exists"))),
            Some(_) => {}
            None if id.is_reserved() => {
                return Err(invalid(format!(
                    "create: the id {id} is reserved for the gateway's own modules"
                )));
            }
            None => new.insert(Module::new(descriptor)),
        }
    }
    if check {
        let unmet = new
            .iter()
            .flat_map(|module| oribi_catalog::unmet(module, &[&state.registry, &new], versions));
        fail_on(unmet, str::to_owned)?;
    }
    let changes: Vec<_> = new.iter().cloned().map(Change::PutModule).collect();
    state.commit(changes).await
}

fn fail_on(
    faults: impl Iterator<Item = impl ToString>,
    wording: impl FnOnce(&str) -> String,
) -> Result<()> {
    let lines: Vec<_> = faults.map(|fault| fault.to_string()).collect();
    if lines.is_empty() { Ok(()) } else { Err(invalid(wording(&lines.join("\n")))) }
}

/// The modules whose dependencies can be met now. A removal must not break any of these, but it may
/// ignore modules that are already broken.
fn resolvable_modules(registry: &Registry) -> Vec<ModuleId> {
    registry
        .iter()
        .filter(|module| registry.unmet(module).is_empty())
        .map(|module| module.id.clone())
        .collect()
}

fn broken_among<'a>(
    ids: &'a [ModuleId],
    registry: &'a Registry,
) -> impl Iterator<Item = impl ToString> {
    ids.iter().filter_map(|id| registry.get(id)).flat_map(|module| registry.unmet(module))
}

fn check_unused(state: &State, id: &ModuleId) -> Result<()> {
    match state.users_of(id).next() {
        Some(tenant) => Err(invalid(format!("delete: module {id} is used by tenant {tenant}"))),
        None if id.is_reserved() => {
            Err(invalid(format!("delete: module {id} is part of the gateway")))
        }
        None if state.service_instances.contains_key(id) => Err(invalid(format!(
            "delete: {id} is a service. Remove it at /_/services/{}",
            id.product()
        ))),
        None => Ok(()),
    }
}

pub async fn delete(call: Call) -> Result<Reply> {
    let name = call.param("moduleId");
    let mut state = call.state().await;
    let id = state
        .module(&name)
        .map_err(|_| not_found(format!("delete: module {name} does not exist")))?
        .id
        .clone();
    check_unused(&state, &id)?;
    let mut rest = state.registry.clone();
    rest.remove(&id);
    fail_on(broken_among(&resolvable_modules(&state.registry), &rest), |faults| {
        format!("delete: module {id}: {faults}")
    })?;

    let digest = state.components.get(&id).map(|component| component.record.digest.clone());
    state.commit([Change::DeleteModule(id)]).await?;
    digest.inspect(|digest| call.control.forget_unless_used(&state, digest));
    no_content()
}

pub async fn clean_up(call: Call) -> Result<Reply> {
    let required = |name| {
        call.query
            .count(name)?
            .ok_or_else(|| invalid(format!("Missing value for parameter '{name}'")))
    };
    let (releases, snapshots) = (required("saveReleases")?, required("saveSnapshots")?);
    let mut state = call.state().await;
    let all: Vec<_> = state.registry.iter().map(|module| module.id.clone()).collect();
    let mut to_remove: Vec<_> = obsolete(&all, releases, snapshots).into_iter().cloned().collect();

    let (resolvable, mut rest) = (resolvable_modules(&state.registry), state.registry.clone());
    to_remove.iter().for_each(|id| drop(rest.remove(id)));
    if call.query.flag("removeDependencies", false)? {
        to_remove.extend(rest.prune(&resolvable));
    }
    fail_on(broken_among(&resolvable, &rest), |faults| {
        format!(
            "Removing obsolete modules resulted in missing dependencies.\nPass removeDependencies=true to remove these too.\n{faults}"
        )
    })?;
    to_remove.iter().try_for_each(|id| check_unused(&state, id))?;
    state.commit(to_remove.into_iter().map(Change::DeleteModule)).await?;
    no_content()
}

#[derive(Deserialize, JsonSchema)]
pub struct Remotes {
    urls: Vec<String>,
}

pub async fn pull(call: Call) -> Result<Reply> {
    briefs(&call.control.pull(&call.json::<Remotes>()?.urls).await?, true)
}
