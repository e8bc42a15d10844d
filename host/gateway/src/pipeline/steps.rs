//! Puts a request's HTTP chain and its tenant's Wasm filters in one order.

use oribi_catalog::{Chain, Hook, Link, Phase};
use oribi_http::target::lenient_reading;

use crate::{Binding, Tenant};

#[derive(Clone, Copy)]
pub(super) enum Step<'a> {
    Link(&'a Link),
    Pre(&'a Binding),
    Post(&'a Binding),
}

pub(super) fn is_auth(link: &Link) -> bool {
    link.route.entry.phase == Some(Phase::Auth) && !link.route.is_handler()
}

/// Level order, within what no level may change: auth, then Wasm `pre`, then handlers, then Wasm
/// `post`.
pub(super) fn arrange<'a>(chain: &'a Chain, tenant: &'a Tenant, path: &str) -> Vec<Step<'a>> {
    let first_handler =
        chain.iter().position(|link| link.route.is_handler()).unwrap_or(chain.len());
    let (before, from_handler) = chain.split_at(first_handler);
    let (late_auth, rest): (Vec<_>, Vec<_>) = from_handler.iter().partition(|link| is_auth(link));
    let other_reading = lenient_reading(path);
    let covers = |binding: &&Binding| {
        binding.covers(path) || other_reading.as_ref().is_some_and(|path| binding.covers(path))
    };
    let covering = |hook| tenant.filters(hook).iter().map(|binding| &**binding).filter(covers);

    let mut steps = Vec::with_capacity(chain.len() + 4);
    let before: Vec<_> = before.iter().chain(late_auth).collect();
    merge(
        &mut steps,
        &before,
        is_auth,
        covering(Hook::Pre).map(|binding| (binding.level(Hook::Pre), Step::Pre(binding))),
    );
    merge(
        &mut steps,
        &rest,
        |link| link.route.is_handler(),
        covering(Hook::Post).map(|binding| (binding.level(Hook::Post), Step::Post(binding))),
    );
    steps
}

/// Interleaves by level, but puts no Wasm filter before the last link that `must_lead`.
fn merge<'a>(
    steps: &mut Vec<Step<'a>>,
    links: &[&'a Link],
    must_lead: impl Fn(&Link) -> bool,
    filters: impl Iterator<Item = (&'a str, Step<'a>)>,
) {
    let leading = links.iter().rposition(|link| must_lead(link)).map_or(0, |last| last + 1);
    let mut links = links.iter().enumerate().peekable();
    for (level, filter) in filters {
        while let Some((_, link)) =
            links.next_if(|(index, link)| *index < leading || link.route.entry.level() <= level)
        {
            steps.push(Step::Link(link));
        }
        steps.push(filter);
    }
    steps.extend(links.map(|(_, link)| Step::Link(link)));
}
