//! Assigns gateway ports to modules. A module is configured with its port in `OKAPI_URL`, so it keeps the
//! port for as long as there are enough, even after it has been removed.

use std::collections::{BTreeMap, BTreeSet};

use oribi_catalog::ModuleId;
use serde::{Deserialize, Serialize};

/// The stored assignments. Each port is an offset from the port of `--module-listen`.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct ModulePorts {
    pub modules: BTreeMap<u16, ModuleId>,
    /// The offset that was assigned last. Ports are assigned round-robin, so that a port has long been
    /// unused when it passes to another module.
    last_given: u16,
}

/// How much a port's current module needs it, from least to most.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Usage {
    Free,
    Removed,
    Registered,
    Needed,
}

impl ModulePorts {
    /// The stored ports after a restore. The modules that have got a port since the backup still run
    /// with it, so they keep it unless the backup says otherwise.
    pub fn after_restore(live: &str, restored: Option<&str>) -> Option<String> {
        let live: Self = serde_json::from_str(live).ok()?;
        let mut ports: Self = restored.map_or(Ok(Self::default()), serde_json::from_str).ok()?;
        for (offset, module) in live.modules {
            if !ports.modules.values().any(|assigned| *assigned == module) {
                ports.modules.entry(offset).or_insert(module);
            }
        }
        serde_json::to_string(&ports).ok()
    }

    /// Gives ports to those modules that have none, and returns the needed ones that got none.
    ///
    /// `needed` modules run, or are about to. The others among `known` are only registered, and a copy
    /// of FOLIO's registry has thousands. So they get ports only until half of the `count` are in use.
    pub fn assign<'a>(
        &mut self,
        needed: &BTreeSet<&'a ModuleId>,
        known: &BTreeSet<&'a ModuleId>,
        count: u16,
        mut can_open: impl FnMut(u16) -> bool,
    ) -> Vec<&'a ModuleId> {
        let assigned = BTreeSet::from_iter(self.modules.range(..=count).map(|(_, id)| id.clone()));
        let usage = |holder: Option<&ModuleId>| match holder {
            None => Usage::Free,
            Some(id) if needed.contains(id) => Usage::Needed,
            Some(id) if known.contains(id) => Usage::Registered,
            Some(_) => Usage::Removed,
        };
        // A module takes only a port whose usage is less than its own.
        let mut assign_one = |ports: &mut Self, id: &ModuleId| {
            let last = ports.last_given.min(count);
            let round_robin = (last..count).chain(0..last).map(|offset| offset + 1);
            let mut offsets =
                Vec::from_iter(round_robin.map(|it| (it, usage(ports.modules.get(&it)))));
            offsets.retain(|(_, held)| *held < usage(Some(id)));
            offsets.sort_by_key(|(_, held)| *held);
            let Some((offset, _)) = offsets.into_iter().find(|(offset, _)| can_open(*offset))
            else {
                return false;
            };
            ports.modules.retain(|_, holder| holder != id);
            ports.modules.insert(offset, id.clone());
            ports.last_given = offset;
            true
        };
        let lacking = needed.iter().copied().filter(|id| !assigned.contains(id));
        let left_out = lacking.filter(|id| !assign_one(self, id)).collect();

        let in_use = self.modules.values().filter(|id| usage(Some(id)) > Usage::Removed).count();
        let others = known.difference(needed).filter(|id| !assigned.contains(id));
        for id in others.take(usize::from(count / 2).saturating_sub(in_use)) {
            assign_one(self, id);
        }
        left_out
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each letter is a module. Returns the module on each port, and how many needed modules got none.
    fn assign(ports: &mut ModulePorts, needed: &str, known: &str, busy: u16) -> (String, usize) {
        let ids = |letters: &str| {
            Vec::<ModuleId>::from_iter(letters.chars().map(|it| format!("{it}-1").parse().unwrap()))
        };
        let (needed, known) = (ids(needed), ids(known));
        let left_out = ports
            .assign(&needed.iter().collect(), &known.iter().collect(), 4, |it| it != busy)
            .len();
        (
            (1..=4).map(|it| ports.modules.get(&it).map_or(".", ModuleId::product)).collect(),
            left_out,
        )
    }

    #[test]
    fn modules_that_nothing_uses_fill_only_half_of_the_ports() {
        assert_eq!(assign(&mut ModulePorts::default(), "z", "abcz", 0), ("za..".into(), 0));
    }

    #[test]
    fn a_port_that_is_busy_is_passed_over() {
        assert_eq!(assign(&mut ModulePorts::default(), "ab", "", 1), (".ab.".into(), 0));
    }

    #[test]
    fn a_port_passes_to_another_module_only_when_there_is_no_free_one() {
        let ports = &mut ModulePorts::default();
        assign(ports, "abc", "", 0);
        assert_eq!(assign(ports, "cd", "a", 0), ("abcd".into(), 0));
        // The removed module loses its port before the one that is still registered.
        assert_eq!(assign(ports, "cde", "a", 0), ("aecd".into(), 0));
        assert_eq!(assign(ports, "cdefg", "a", 0), ("fecd".into(), 1));
    }

    #[test]
    fn a_restore_keeps_live_ports_that_the_backup_does_not_contradict() {
        let live = r#"{"modules":{"1":"a-1","2":"b-1","3":"c-1"},"last_given":3}"#;
        let backup = r#"{"modules":{"1":"x-1","4":"b-1"},"last_given":4}"#;
        let merged = r#"{"modules":{"1":"x-1","3":"c-1","4":"b-1"},"last_given":4}"#;
        assert_eq!(ModulePorts::after_restore(live, Some(backup)).unwrap(), merged);
    }
}
