//! Checks that modules can be served, and reached.

use std::{collections::BTreeMap, time::Duration};

use futures_util::{StreamExt, stream};
use oribi_catalog::{InterfaceType, ModuleId, ModuleSet, list};
use oribi_control::{
    UrlTemplate,
    eureka::{Application, ManagerLists, USERS_MODULE},
};
use tokio::{net::TcpStream, time::timeout};

use super::Report;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);
const MAX_CONCURRENT_CONNECTS: usize = 16;

/// Checks that each backend module of the applications has its own URL and accepts connections. Returns
/// the number of those modules.
pub(super) async fn check_all<'a>(
    applications: impl Iterator<Item = &'a Application>,
    reading: &ManagerLists,
    template: Option<&UrlTemplate>,
    report: &mut Report,
) -> usize {
    let (locations, mut urls) = (BTreeMap::from_iter(reading.foreign_locations()), BTreeMap::new());
    for Application { modules, problems, with_filters, .. } in applications {
        report.problems.extend(problems.iter().map(|problem| format!("As it is, {problem}.")));
        report.notes.extend(
            with_filters
                .iter()
                .map(|id| format!("{id} declares filters, which do not run on Eureka.")),
        );
        for id in modules.iter().filter(|module| module.is_back_end()).map(|module| &module.id) {
            urls.insert(
                id,
                template.map_or_else(
                    || locations.get(id).map(|url| url.to_string()),
                    |it| it.url_of(id),
                ),
            );
        }
    }
    if template.is_none() && !locations.is_empty() {
        report.notes.push("With no --module-url, requests go to discovery's URLs, which are usually the sidecars.".into());
    }
    let not_moved = urls
        .keys()
        .filter(|id| locations.contains_key(*id) || !reading.locations.contains_key(*id));
    if let count @ 1.. = not_moved.count() {
        report.notes.push(format!(
            "Modules whose discovery record is missing or does not lead to the gateway: {count}. Their installs would not pass through it."
        ));
    }
    let mut first_at = BTreeMap::new();
    for (id, url) in urls.iter().filter_map(|(id, url)| Some((*id, url.as_ref()?))) {
        if let Some(other) = first_at.insert((id.product(), url), id) {
            report.problems.push(format!("{other} and {id} would both be called at {url}. Put {{dashed-version}} into --module-url."));
        }
    }
    let problems = stream::iter(&urls)
        .map(|(id, url)| connection_problem(id, url.as_deref()))
        .buffered(MAX_CONCURRENT_CONNECTS);
    report.problems.extend(problems.collect::<Vec<_>>().await.into_iter().flatten());
    urls.len()
}

async fn connection_problem(id: &ModuleId, url: Option<&str>) -> Option<String> {
    let address = url.and_then(|url| url.parse::<http::Uri>().ok());
    let Some((address, host)) =
        address.as_ref().and_then(|it| Some((it, it.host()?.trim_matches(['[', ']']))))
    else {
        return Some(format!(
            "{id} has no address. Pass --module-url, or add an instance to the gateway."
        ));
    };
    let connecting = timeout(
        CONNECT_TIMEOUT,
        TcpStream::connect((host, oribi_gateway::upstream::port(address))),
    );
    let error = connecting.await.unwrap_or_else(|late| Err(late.into())).err()?;
    Some(format!("{id} cannot be reached at {address}: {error}."))
}

/// Checks one tenant's modules for two versions of a module, for duplicate routes, and for a missing
/// module that desired permissions need.
pub(super) fn check_tenant_modules(tenant: &str, modules: &ModuleSet, report: &mut Report) {
    let (mut by_product, mut by_route) = (BTreeMap::new(), BTreeMap::new());
    for id in modules.keys() {
        if let Some(older) = by_product.insert(id.product(), id) {
            report.problems.push(format!(
                "The tenant {tenant} has both {older} and {id}. Only the second would be served."
            ));
        }
    }
    for module in by_product.values().filter_map(|id| modules.get(id)) {
        let interfaces =
            list(&module.provides).iter().filter(|it| it.kind() == InterfaceType::Proxy);
        for handler in interfaces.flat_map(|it| list(&it.handlers)) {
            for route in list(&handler.methods)
                .iter()
                .map(|method| format!("{method} {}", handler.pattern_or_path()))
            {
                if let Some(other) =
                    by_route.insert(route.clone(), &module.id).filter(|other| **other != module.id)
                {
                    report.problems.push(format!(
                        "In the tenant {tenant}, both {other} and {} have {route}.",
                        module.id
                    ));
                }
            }
        }
    }
    let desires = modules
        .values()
        .any(|module| module.handlers().any(|it| !list(&it.permissions_desired).is_empty()));
    if desires && !by_product.contains_key(USERS_MODULE) {
        report.notes.push(format!(
            "The tenant {tenant} lacks {USERS_MODULE}, so modules would get no desired permissions."
        ));
    }
}
