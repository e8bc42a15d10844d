//! Works out the changes that update the stored applications and modules to what the managers have.

use std::collections::{BTreeMap, BTreeSet};

use oribi_catalog::ModuleId;

use super::Application;
use crate::state::{
    Change, State,
    eureka::{Catalog, KnownApplication},
};

impl From<&Application> for KnownApplication {
    fn from(read: &Application) -> Self {
        let modules = read.modules.iter().map(|module| module.id.clone()).collect();
        Self { named: read.named.clone(), modules, problems: read.problems.clone() }
    }
}

/// A catalog that is to be stored, with the modules of its applications and no others. `read` are those
/// of its applications whose descriptors have just been fetched.
pub(super) struct NewCatalog<'a> {
    pub catalog: Catalog,
    pub read: Vec<&'a Application>,
}

impl NewCatalog<'_> {
    pub fn modules(&self) -> BTreeSet<&ModuleId> {
        self.catalog.applications.values().flat_map(|application| &application.modules).collect()
    }

    pub fn into_changes(self, state: &State) -> Vec<Change> {
        let (old, in_use) = (&state.eureka, self.modules());
        let read = self.read.iter().flat_map(|application| &application.modules);
        let read = BTreeMap::from_iter(read.map(|module| (&module.id, module))).into_values();
        let new = read.filter(|new| old.modules.get(&new.id).is_none_or(|old| ***old != ****new));
        let unused = old.modules.keys().filter(|id| !in_use.contains(id)).cloned();
        let mut changes = Vec::from_iter(
            new.cloned().map(Change::PutEurekaModule).chain(unused.map(Change::DeleteEurekaModule)),
        );
        changes.extend(
            (self.catalog != old.catalog).then_some(Change::PutEurekaCatalog(self.catalog)),
        );
        changes
    }
}
