//! A tenant's permissions, as a graph in memory.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap, HashSet},
    sync::Arc,
};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use serde_with::skip_serializing_none;

use super::Holder;
use crate::{
    db::{Db, Record, derived_id, new_id},
    error::{Result, invalid},
};

const MAX_PERMISSIONS: usize = 100_000;

#[skip_serializing_none]
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Permission {
    pub id: String,
    pub permission_name: String,
    pub display_name: Option<String>,
    pub description: Option<String>,
    pub tags: Vec<String>,
    pub sub_permissions: Vec<String>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub replaces: Vec<String>,
    /// Made at run time, and not by a module.
    pub mutable: bool,
    pub visible: bool,
    /// Named as a member of some set, but not defined. These are never stored.
    pub dummy: bool,
    /// Its module no longer declares it. It still grants until it is purged.
    pub deprecated: bool,
    pub module_name: Option<String>,
    pub module_version: Option<String>,
}

impl Record for Permission {
    const KIND: &str = "permission";

    fn key(&self) -> &str {
        &self.id
    }
}

/// Changes with every write of a permission, so that one read shows whether a graph is current.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
struct Revision(String);

impl Revision {
    const KEY: &str = "permissions";
}

impl Record for Revision {
    const KIND: &str = "revision";

    fn key(&self) -> &str {
        Self::KEY
    }
}

#[derive(Clone, Default)]
pub struct Definitions {
    revision: Revision,
    pub by_name: BTreeMap<String, Permission>,
}

#[derive(Default)]
pub struct DefinitionsCache(Mutex<HashMap<Arc<str>, Arc<Definitions>>>);

impl DefinitionsCache {
    pub async fn current(&self, db: &mut Db) -> Result<Arc<Definitions>> {
        loop {
            let revision: Revision = db.get(Revision::KEY).await?.unwrap_or_default();
            let known = self.0.lock().get(&db.tenant).cloned();
            if let Some(known) = known.filter(|known| known.revision == revision) {
                return Ok(known);
            }
            // A write may come between two pages, and then they are read again.
            let (mut cursor, mut by_name) = (String::new(), BTreeMap::new());
            while let Some(page) = db.next_page::<Permission>(&mut cursor).await? {
                by_name.extend(page.into_iter().map(|one| (one.permission_name.clone(), one)));
            }
            if db.get::<Revision>(Revision::KEY).await?.unwrap_or_default() == revision {
                let loaded = Arc::new(Definitions { revision, by_name });
                self.0.lock().insert(db.tenant.clone(), loaded.clone());
                return Ok(loaded);
            }
        }
    }
}

impl Definitions {
    pub fn by_id(&self, id: &str) -> Option<&Permission> {
        self.by_name.values().find(|permission| permission.id == id)
    }

    /// The definition, or a placeholder for it.
    pub fn describe(&self, name: &str) -> Permission {
        self.by_name.get(name).cloned().unwrap_or_else(|| Permission {
            id: derived_id(name),
            permission_name: name.into(),
            dummy: true,
            ..Permission::default()
        })
    }

    /// The names that some set holds, and that nothing defines.
    pub fn placeholders(&self) -> BTreeSet<&str> {
        let members = self.by_name.values().flat_map(|set| &set.sub_permissions);
        members.filter(|name| !self.by_name.contains_key(*name)).map(String::as_str).collect()
    }

    /// The names and all that they hold, each once, through any depth and any cycle.
    pub fn expand<'a>(&'a self, names: impl IntoIterator<Item = &'a String>) -> Vec<&'a str> {
        let mut seen = HashSet::new();
        let mut found: Vec<_> =
            names.into_iter().map(String::as_str).filter(|name| seen.insert(*name)).collect();
        let mut next = 0;
        while let Some(name) = found.get(next) {
            let members = self.by_name.get(*name).into_iter().flat_map(|set| &set.sub_permissions);
            found.extend(members.map(String::as_str).filter(|name| seen.insert(*name)));
            next += 1;
        }
        found
    }

    /// Applies `edit` to every list of names that operators made: users', and run-time sets'.
    pub async fn edit_assignments(
        &mut self,
        db: &mut Db,
        edit: impl Fn(&mut Vec<String>),
    ) -> Result<()> {
        self.by_name
            .values_mut()
            .filter(|set| set.mutable)
            .for_each(|set| edit(&mut set.sub_permissions));
        Holder::edit_all(db, edit).await
    }

    /// Removes permissions, also from whoever holds them. Modules' sets stay as declared.
    pub async fn remove(&mut self, db: &mut Db, names: &BTreeSet<String>) -> Result<()> {
        self.by_name.retain(|name, _| !names.contains(name));
        self.edit_assignments(db, |held| held.retain(|name| !names.contains(name))).await
    }

    /// Writes what differs from `before`.
    pub async fn save(&self, db: &mut Db, before: &Self) -> Result<()> {
        if self.by_name.len() > MAX_PERMISSIONS {
            return Err(invalid(format!(
                "A tenant may have at most {MAX_PERMISSIONS} permissions"
            )));
        }
        if self.by_name == before.by_name {
            return Ok(());
        }
        let differs =
            |one: &Permission, other: &Self| other.by_name.get(&one.permission_name) != Some(one);
        for old in Vec::from_iter(before.by_name.values().filter(|old| differs(old, self))) {
            db.delete::<Permission>(&old.id).await?;
        }
        for new in Vec::from_iter(self.by_name.values().filter(|new| differs(new, before))) {
            db.put(new).await?;
        }
        db.put(&Revision(new_id())).await
    }
}
