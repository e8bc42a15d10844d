//! Seeded property tests, each against a model simple enough to trust.

#![allow(clippy::unwrap_used, reason = "how tests fail")]

use std::{cmp::Reverse, sync::Arc};

use oribi_catalog::{
    Action, Module, ModuleId, ModuleRef, ModuleSet, PlanOptions, Registry, RouteTable, Step, list,
    plan,
};
use proptest::{
    collection::{btree_map, vec},
    prelude::*,
    sample::Index,
    test_runner::RngSeed,
};
use serde_json::{Value, json};

fn module(descriptor: Value) -> Arc<Module> {
    Module::new(serde_json::from_value(descriptor).unwrap())
}

fn module_id() -> impl Strategy<Value = ModuleId> {
    "[ab]-(0|1|01|10)(\\.(0|2|10)){0,2}(-(1|01|a|B|1a)(\\.(2|10|a))?)?(\\+[12])?"
        .prop_map(|id| id.parse().unwrap())
}

prop_compose! {
    /// One of six products, in one of three versions. Product `n` provides interface `n`, or
    /// sometimes its neighbour's, and uses only lower ones, so that most sets can be installed.
    fn linked_module()(
        product in 0..6_usize,
        version in 1..4,
        major in 1..3,
        provides_neighbours in prop::bool::weighted(0.125),
        uses in btree_map(0..6_usize, ("1\\.0|2\\.0|1\\.0 2\\.0", any::<bool>()), 0..3),
    ) -> Arc<Module> {
        let own = if provides_neighbours { product.saturating_sub(1) } else { product };
        let section = |wanted: bool| -> Value {
            uses.range(..own)
                .filter(|(_, (_, is_required))| *is_required == wanted)
                .map(|(used, (version, _))| json!({ "id": format!("i{used}"), "version": version }))
                .collect()
        };
        module(json!({
            "id": format!("p{product}-{version}"),
            "provides": [{ "id": format!("i{own}"), "version": format!("{major}.0") }],
            "requires": section(true),
            "optional": section(false),
        }))
    }
}

/// The providers of an interface, by plain search.
fn provided(modules: &ModuleSet, interface: &str) -> Vec<String> {
    let all = modules.values().flat_map(|module| list(&module.provides));
    all.filter(|provided| provided.id == interface)
        .map(|provided| provided.version.to_string())
        .collect()
}

/// Applies a plan, checking that each enabled module finds what it requires when its step runs.
fn apply(steps: &[Step], registry: &Registry, modules: &mut ModuleSet) {
    for step in steps.iter().filter(|step| step.action != Action::UpToDate) {
        let module = registry.get(&step.id).unwrap();
        modules.retain(|id, _| *id != step.id && Some(id) != step.from.as_ref());
        if step.action == Action::Enable {
            for needed in list(&module.requires) {
                assert!(
                    provided(modules, &needed.id)
                        .iter()
                        .any(|version| needed.version.as_str().contains(version)),
                    "{step:?} is early in {steps:?}"
                );
            }
            modules.insert(step.id.clone(), module.clone());
        }
    }
}

fn assert_consistent(modules: &ModuleSet) {
    for module in modules.values() {
        assert_eq!(modules.keys().filter(|id| id.product() == module.id.product()).count(), 1);
        assert_eq!(provided(modules, &list(&module.provides)[0].id).len(), 1);
        assert!(
            list(&module.requires).iter().all(|needed| !provided(modules, &needed.id).is_empty())
        );
        assert!(module.uses().all(|used| {
            provided(modules, &used.id)
                .iter()
                .all(|version| used.version.as_str().contains(version))
        }));
    }
}

/// Okapi's matching, by plain recursion.
fn naive_match(pattern: &str, path: &str) -> bool {
    if let Some(rest) = pattern.strip_prefix('*') {
        (0..=path.len()).any(|skipped| naive_match(rest, &path[skipped..]))
    } else if let Some(rest) = pattern.strip_prefix("{x}") {
        let length = path.find('/').unwrap_or(path.len());
        length > 0 && naive_match(rest, &path[length..])
    } else if pattern.is_empty() || path.is_empty() {
        pattern == path
    } else {
        pattern[..1] == path[..1] && naive_match(&pattern[1..], &path[1..])
    }
}

fn literal_prefix_length(pattern: &str) -> usize {
    pattern
        .find(['{', '*'])
        .map_or(pattern.len(), |wildcard| pattern[..wildcard].rfind('/').unwrap() + 1)
}

/// The module and pattern that serve `path`: the first match with the longest literal prefix.
fn naive_search<'a>(modules: &'a [Vec<String>], path: &str) -> Option<(String, &'a str)> {
    let routes = modules.iter().enumerate().flat_map(|(number, patterns)| {
        patterns.iter().map(move |pattern| (format!("m{number}-1"), pattern.as_str()))
    });
    routes
        .filter(|(_, pattern)| naive_match(pattern, path))
        .min_by_key(|(_, pattern)| Reverse(literal_prefix_length(pattern)))
}

fn route_table(modules: &[Vec<String>]) -> RouteTable {
    let describe = |(number, patterns): (usize, &Vec<String>)| {
        let handler = |pattern| json!({ "methods": ["GET"], "pathPattern": pattern });
        let handlers: Value = patterns.iter().map(handler).collect();
        let provides = json!([{ "id": "i", "version": "1.0", "handlers": handlers }]);
        let module = module(json!({ "id": format!("m{number}-1"), "provides": provides }));
        (module.id.clone(), module)
    };
    RouteTable::new(&modules.iter().enumerate().map(describe).collect())
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 3000,
        rng_seed: RngSeed::Fixed(9130),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn version_order_is_total(mut ids in vec(module_id(), 3..12)) {
        ids.sort();
        for (index, low) in ids.iter().enumerate() {
            for high in &ids[index..] {
                prop_assert!(low <= high);
                prop_assert_eq!(low.cmp(high), high.cmp(low).reverse());
                prop_assert_eq!(low.cmp(high).is_eq(), low.as_str() == high.as_str());
            }
        }
    }

    #[test]
    fn a_plan_leaves_every_requirement_met_and_is_in_order(
        all in vec(linked_module(), 6..20),
        installs in vec(vec((any::<Index>(), prop::bool::weighted(0.8)), 1..4), 1..6),
    ) {
        let registry: Registry = all.iter().cloned().collect();
        let mut modules = ModuleSet::new();
        for requests in installs {
            let request = |(index, enables): (Index, bool)| {
                let action = if enables { Action::Enable } else { Action::Disable };
                (ModuleRef::Exact(index.get(&all).id.clone()), action)
            };
            let requests: Vec<_> = requests.into_iter().map(request).collect();
            let Ok(steps) = plan(&registry, &modules, &requests, PlanOptions::default()) else {
                continue;
            };
            apply(&steps, &registry, &mut modules);
            assert_consistent(&modules);
            // A version that was named is never silently changed.
            for (name, _) in &requests {
                let is_disabled = requests.contains(&(name.clone(), Action::Disable));
                let is_enabled = modules.keys().any(|id| name.names(id));
                prop_assert!(is_disabled || is_enabled, "{} is gone after {:?}", name, steps);
            }
        }
    }

    #[test]
    fn the_route_table_agrees_with_a_naive_search(
        modules in vec(vec("/(a|b|/|\\*|\\{x\\}){0,5}", 1..4), 1..4),
        paths in vec("/[ab/]{0,6}", 20),
    ) {
        let table = route_table(&modules);
        for path in paths {
            let route = table.handler("GET", &path, None);
            let found = route.map(|route| (route.module.to_string(), route.entry.pattern_or_path()));
            prop_assert_eq!(found, naive_search(&modules, &path), "on {}", path);
        }
    }
}
