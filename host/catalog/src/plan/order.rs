//! Orders the steps of a plan so that each step's dependencies are met when it runs.

use super::{Action, PlanError, Step};
use crate::{Module, ModuleSet, Registry, list};

/// Whether `step` can run for a tenant that has `modules` enabled.
pub fn is_ready(step: &Step, module: &Module, modules: &ModuleSet) -> bool {
    let others = || modules.values().filter(|other| other.id != module.id);
    match step.action {
        Action::UpToDate => true,
        Action::Enable => list(&module.requires).iter().all(|needed| {
            module.satisfies(needed) || others().any(|other| other.satisfies(needed))
        }),
        Action::Disable => {
            others().any(|other| other.replaces_product(module.id.product()))
                || !others().any(|other| {
                    list(&other.requires).iter().any(|needed| module.satisfies(needed))
                })
        }
    }
}

/// Repeatedly takes the first step that is ready. Disables that never become ready go first, as in
/// Okapi.
pub(super) fn sort(
    mut waiting: Vec<Step>,
    registry: &Registry,
    enabled: &ModuleSet,
) -> Result<Vec<Step>, PlanError> {
    let mut modules = enabled.clone();
    let mut sorted = Vec::with_capacity(waiting.len());
    loop {
        let ready = waiting.iter().enumerate().find_map(|(index, step)| {
            // Two steps for one product keep their order, since the later one decides the outcome.
            let is_first =
                !waiting[..index].iter().any(|earlier| earlier.id.product() == step.id.product());
            let module = registry.get(&step.id).or(enabled.get(&step.id))?;
            (is_first && is_ready(step, module, &modules)).then_some((index, module))
        });
        // A disable that is undone later in the plan can go ahead, though something needs it.
        let undone = || {
            let is_undone = |(index, step): &(usize, &Step)| {
                step.action == Action::Disable
                    && waiting[index + 1..]
                        .iter()
                        .any(|later| later.id.product() == step.id.product())
            };
            waiting
                .iter()
                .enumerate()
                .find(is_undone)
                .and_then(|(index, step)| Some((index, enabled.get(&step.id)?)))
        };
        let Some((index, module)) = ready.or_else(undone) else { break };
        let step = waiting.remove(index);
        if let Some(from) = &step.from {
            modules.remove(from);
        }
        match step.action {
            Action::Disable => modules.remove(&step.id),
            _ => modules.insert(step.id.clone(), module.clone()),
        };
        sorted.push(step);
    }
    let stuck: Vec<_> = waiting
        .iter()
        .filter(|step| step.action != Action::Disable)
        .map(|step| step.id.as_str())
        .collect();
    if !stuck.is_empty() {
        return Err(PlanError::Cycle(stuck.join(", ")));
    }
    waiting.extend(sorted);
    Ok(waiting)
}
