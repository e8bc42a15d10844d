//! `/_/explain`: runs a request through the pipeline as a dry run, and suggests routes if none matched.

use oribi_catalog::{Module, Route};
use oribi_gateway::{
    explain::ExplainRequest,
    telemetry::explanation::{Explanation, MatchedRoute},
};
use oribi_http::Reply;

use crate::{
    api::{call::Call, json::ok},
    error::{Result, invalid},
    state::State,
};

const MAX_SUGGESTIONS: usize = 10;
const MAX_EDITS: usize = 3;
/// Longer paths get no near misses, since an edit distance costs the product of the two lengths.
const MAX_PATH_BYTES: usize = 300;

pub async fn explain(call: Call) -> Result<Reply> {
    let question: ExplainRequest = call.json()?;
    let method = question.method.clone().unwrap_or("GET".into());
    let mut explanation =
        oribi_gateway::explain::explain(&call, question).await.map_err(invalid)?;
    if explanation.route.is_none() && matches!(explanation.outcome.status, Some(404 | 405)) {
        suggest(&*call.control.state_to_read().await, &method, &mut explanation);
    }
    ok(&explanation)
}

fn handlers(module: &Module) -> impl Iterator<Item = &Route> {
    module.routes().iter().map(|route| &**route).filter(|route| route.is_handler())
}

/// The edit distance between a path and a route's pattern. The method is ignored.
fn edits(route: &Route, path: &str) -> usize {
    if route.methods().first().is_some_and(|method| route.matches(method, path)) {
        return 0;
    }
    let mut segments = path.split('/');
    let fill = |part| segments.next().filter(|_| str::starts_with(part, '{')).unwrap_or(part);
    let filled = route.pattern().split('/').map(fill).collect::<Vec<_>>().join("/");
    strsim::levenshtein(&filled.trim_end_matches('*').to_lowercase(), &path.to_lowercase())
}

fn suggest(state: &State, method: &str, explanation: &mut Explanation) {
    let (Ok(tenant), path) = (state.tenant(&explanation.outcome.tenant), &explanation.outcome.path)
    else {
        return;
    };
    let routes = tenant.modules.values().flat_map(|module| module.routes());
    let unchosen =
        routes.filter(|route| route.is_one_of_multiple() && route.entry.matches(method, path));
    let modules: Vec<_> =
        unchosen.map(|route| route.module.as_str()).take(MAX_SUGGESTIONS).collect();
    if !modules.is_empty() {
        explanation.notes.push(format!(
            "The route is in a `multiple` interface. The header X-Okapi-Module-Id must name {}.",
            modules.join(" or ")
        ));
    }

    let enabled = tenant
        .modules
        .values()
        .flat_map(|module| handlers(module))
        .filter(|route| !route.matches(method, path))
        .filter(|_| path.len() <= MAX_PATH_BYTES);
    let mut near: Vec<_> = enabled
        .map(|route| (edits(route, path), route))
        .filter(|(edits, _)| *edits <= MAX_EDITS)
        .collect();
    near.sort_by_key(|(edits, route)| (*edits, !route.allows(method)));
    explanation.near_misses =
        near.into_iter().take(MAX_SUGGESTIONS).map(|(_, route)| MatchedRoute::of(route)).collect();

    let others =
        state.registry.iter().rev().filter(|module| !tenant.modules.contains_key(&module.id));
    let mut matching: Vec<_> = others
        .filter_map(|module| handlers(module).find(|route| route.matches(method, path)))
        .collect();
    matching.dedup_by_key(|route| route.module.product());
    explanation.not_enabled =
        matching.into_iter().take(MAX_SUGGESTIONS).map(MatchedRoute::of).collect();
}
