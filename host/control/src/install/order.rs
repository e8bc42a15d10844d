//! The order in which the steps of a plan are carried out.

use std::sync::Arc;

use oribi_catalog::{Interface, Module, list};

use super::{ModuleChange, Protection, step::is_permissions_module};
use crate::state::State;

pub(super) struct Task {
    /// The index of this task's step in the job.
    pub index: usize,
    pub change: ModuleChange,
    /// Auth and permissions modules run alone, since every other step calls them.
    is_exclusive: bool,
}

impl Task {
    /// Whether this task must wait for `earlier`, which precedes it in the plan.
    pub fn follows(&self, earlier: &Self) -> bool {
        let does_something = |task: &Self| task.change.module().is_some();
        let is_exclusive = self.is_exclusive || earlier.is_exclusive;
        (is_exclusive && does_something(self) && does_something(earlier))
            || self.depends_on(earlier)
    }

    /// Whether this task and `earlier` must keep their order.
    fn depends_on(&self, earlier: &Self) -> bool {
        let (Some(own), Some(other)) = (self.change.module(), earlier.change.module()) else {
            return false;
        };
        self.change.to.is_some() != earlier.change.to.is_some()
            || own.id.product() == other.id.product()
            || offers_any(other, list(&own.requires))
            || offers_any(own, list(&other.requires))
    }
}

pub(super) fn offers_any<'a>(
    provider: &Module,
    wanted: impl IntoIterator<Item = &'a Interface>,
) -> bool {
    wanted.into_iter().any(|needed| provider.offers().any(|offered| offered.id == needed.id))
}

/// Moves the plan's new auth filters and guards to the front, behind only the steps that they depend on.
/// Other modules are withheld until those are enabled, and a module's `_tenant` handler may need to call
/// the modules that were installed before it.
fn protectors_first(tasks: Vec<Task>, protection: &Protection) -> Vec<Task> {
    let is_protector =
        |task: &Task| task.change.to.as_ref().is_some_and(|to| protection.brings(to));
    let (mut early, mut late) = (Vec::<Task>::new(), Vec::new());
    for task in tasks.into_iter().rev() {
        let is_used_by = |later: &Task| {
            let pair = task.change.to.as_ref().zip(later.change.to.as_ref());
            later.depends_on(&task)
                || (is_protector(later)
                    && pair.is_some_and(|(module, user)| offers_any(module, list(&user.optional))))
        };
        if is_protector(&task) || early.iter().any(is_used_by) {
            early.push(task);
        } else {
            late.push(task);
        }
    }
    late.into_iter().chain(early).rev().collect()
}

pub(super) fn tasks(
    state: &State,
    module_changes: Vec<ModuleChange>,
    protection: &Protection,
) -> Vec<Task> {
    let is_auth =
        |module: &Option<Arc<Module>>| module.as_ref().is_some_and(|module| state.is_auth(module));
    let task = |(index, change): (usize, ModuleChange)| {
        let is_exclusive = is_auth(&change.from)
            || is_auth(&change.to)
            || change.module().is_some_and(|module| is_permissions_module(module));
        Task { index, change, is_exclusive }
    };
    let mut tasks =
        protectors_first(module_changes.into_iter().enumerate().map(task).collect(), protection);

    // An auth filter that is being replaced is disabled in the same commit that enables its successor.
    // Its own step, which calls its system interfaces, comes right after.
    if let Some(last) = tasks.iter().rposition(|task| is_auth(&task.change.to)) {
        let successor = tasks[last].index;
        let leaving: Vec<_> = tasks
            .extract_if(.., |task| task.change.to.is_none() && is_auth(&task.change.from))
            .collect();
        let at = tasks.iter().position(|task| task.index == successor).unwrap_or_default();
        let is_gone = |from: &Arc<Module>| {
            !tasks.iter().any(|task| task.change.to.as_ref().is_some_and(|to| to.id == from.id))
        };
        let leaving: Vec<_> = leaving
            .into_iter()
            .filter(|task| task.change.from.as_ref().is_some_and(is_gone))
            .collect();
        tasks[at].change.displaces =
            leaving.iter().filter_map(|task| task.change.from.clone()).collect();
        tasks.splice(at + 1..at + 1, leaving);
    }
    tasks
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    /// A task that enables a module which provides one interface and requires some others.
    fn enable(id: &str, provides: &str, requires: &[&str]) -> Task {
        let interface = |id: &&str| json!({ "id": id, "version": "1.0" });
        let requires = Vec::from_iter(requires.iter().map(interface));
        let descriptor =
            json!({ "id": id, "provides": [interface(&provides)], "requires": requires });
        let module = Module::new(serde_json::from_value(descriptor).unwrap());
        Task { index: 0, change: ModuleChange::new(None, Some(module)), is_exclusive: false }
    }

    #[test]
    fn a_module_waits_only_for_what_it_requires() {
        let user = enable("mod-b-1.0.0", "b", &["a"]);
        assert!(user.follows(&enable("mod-a-1.0.0", "a", &[])));
        assert!(!user.follows(&enable("mod-c-1.0.0", "c", &[])));
    }

    #[test]
    fn an_exclusive_step_runs_beside_no_other() {
        let exclusive = Task { is_exclusive: true, ..enable("mod-a-1.0.0", "a", &[]) };
        let unrelated = enable("mod-b-1.0.0", "b", &[]);
        assert!(exclusive.follows(&unrelated));
        assert!(unrelated.follows(&exclusive));
    }

    #[test]
    fn an_enable_waits_for_an_earlier_disable() {
        let mut disable = enable("mod-a-1.0.0", "a", &[]);
        disable.change.from = disable.change.to.take();
        assert!(enable("mod-b-1.0.0", "b", &[]).follows(&disable));
    }
}
