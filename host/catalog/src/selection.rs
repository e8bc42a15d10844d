//! Selects modules for listings and for clean-up, and draws their dependencies.

use std::{fmt::Write, sync::Arc};

use crate::{Interface, Module, ModuleDescriptor, ModuleId, ModuleRef, list};

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Inclusion {
    #[default]
    Included,
    Excluded,
    Only,
}

/// Which kinds of unreleased version count.
#[derive(Debug, Clone, Copy, Default)]
pub struct VersionFilter {
    pub pre_release: Inclusion,
    pub npm_snapshot: Inclusion,
}

impl VersionFilter {
    pub fn admits(self, id: &ModuleId) -> bool {
        if id.is_pre_release() {
            self.pre_release != Inclusion::Excluded
        } else if id.is_npm_snapshot() {
            self.npm_snapshot != Inclusion::Excluded
        } else {
            self.pre_release != Inclusion::Only && self.npm_snapshot != Inclusion::Only
        }
    }
}

#[derive(Debug, Default)]
pub struct Selection {
    pub versions: VersionFilter,
    pub prefix: Option<ModuleRef>,
    /// A comma list of `id` or `id=version`, of which one must be provided.
    pub provide: Option<String>,
    /// The same, for required or optional interfaces.
    pub require: Option<String>,
    /// A scope that the `provide` or `require` interface must have.
    pub scope: Option<String>,
}

impl Selection {
    pub fn admits(&self, module: &ModuleDescriptor) -> bool {
        self.versions.admits(&module.id)
            && self.prefix.as_ref().is_none_or(|prefix| module.id.starts_with(prefix))
            && self.names_one(&self.provide, list(&module.provides).iter())
            && self.names_one(&self.require, module.uses())
    }

    fn names_one<'a>(
        &self,
        wanted: &Option<String>,
        mut interfaces: impl Iterator<Item = &'a Interface>,
    ) -> bool {
        let Some(wanted) = wanted else { return true };
        interfaces.any(|interface| {
            self.scope.as_ref().is_none_or(|scope| list(&interface.scope).contains(scope))
                && wanted.split(',').any(|one| match one.split_once('=') {
                    Some((id, version)) => {
                        interface.id == id && interface.version.as_str() == version
                    }
                    None => interface.id == one,
                })
        })
    }
}

/// The newest `count` versions of each product in `ascending`.
pub fn keep_latest(ascending: &[Arc<Module>], count: usize) -> Vec<Arc<Module>> {
    let products = ascending.chunk_by(|a, b| a.id.product() == b.id.product());
    products
        .flat_map(|versions| &versions[versions.len().saturating_sub(count)..])
        .cloned()
        .collect()
}

/// The unreleased versions in `ascending` that are older than at least `save_releases` releases and
/// `save_snapshots` snapshots of their product, counted as Okapi counts them.
pub fn obsolete(
    ascending: &[ModuleId],
    save_releases: usize,
    save_snapshots: usize,
) -> Vec<&ModuleId> {
    let mut obsolete = Vec::new();
    for versions in ascending.chunk_by(|a, b| a.product() == b.product()) {
        let (mut releases, mut snapshots, mut newer) = (0, 0, None);
        for id in versions.iter().rev() {
            if (id.is_pre_release() || id.is_npm_snapshot())
                && releases >= save_releases
                && snapshots >= save_snapshots
            {
                obsolete.push(id);
            }
            if id.is_npm_snapshot() || newer.is_some_and(|newer| id.has_numbers_of(newer)) {
                snapshots += 1;
            } else {
                (releases, snapshots) = (releases + 1, 0);
            }
            newer = Some(id);
        }
    }
    obsolete
}

/// The modules and their requirements in Graphviz's language. Unmet requirements are red.
pub fn dependency_graph(modules: &[Arc<Module>]) -> String {
    let node =
        |name: &str| name.replace('-', "__").replace(|c: char| !c.is_ascii_alphanumeric(), "_");
    let label = |text: &str| text.replace('\\', "\\\\").replace('"', "\\\"");
    let mut graph = String::from("digraph okapi {\n");
    for module in modules {
        let _ = writeln!(
            graph,
            "  {} [label=\"{}\"];",
            node(module.id.as_str()),
            label(module.id.as_str())
        );
    }
    let mut missing = std::collections::HashSet::new();
    for module in modules {
        for required in list(&module.requires) {
            let providers = modules.iter().filter(|other| other.satisfies(required));
            let mut targets: Vec<_> =
                providers.map(|provider| node(provider.id.as_str())).collect();
            if targets.is_empty() {
                let name = format!("missing {} {}", required.id, required.version);
                if missing.insert(name.clone()) {
                    let _ = writeln!(
                        graph,
                        "  {} [label=\"{}\", color=red];",
                        node(&name),
                        label(&name)
                    );
                }
                targets.push(node(&name));
            }
            for target in targets {
                let _ = writeln!(graph, "  {} -> {target};", node(module.id.as_str()));
            }
        }
    }
    graph + "}\n"
}
