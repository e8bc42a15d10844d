//! A tenant's permissions, as a graph in memory.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap, HashSet},
    sync::Arc,
};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use serde_with::skip_serializing_none;

use super::{
    PermissionUser,
    declaration::{Declaration, DeclarationInUse, Declarations},
};
use crate::{
    db::{Db, Record, derived_id, new_id},
    error::{Result, invalid},
};

const MAX_PERMISSIONS: usize = 100_000;

#[skip_serializing_none]
#[derive(Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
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
    /// Whether it was created at run time, and not declared by a module.
    pub mutable: bool,
    pub visible: bool,
    /// Whether it is a placeholder for a name that some set lists and nothing defines. Placeholders are
    /// never stored.
    pub dummy: bool,
    /// Whether its module no longer declares it. It still grants access until it is purged.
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

/// A value that changes with every write of a permission, so that one read shows whether the cached
/// definitions are current.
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

/// All of a tenant's permissions. The store holds a reference to each declaration that the tenant uses,
/// and a record for each permission that is in no declaration or differs from it.
#[derive(Clone, Default)]
pub struct Definitions {
    revision: Revision,
    pub by_name: BTreeMap<Arc<str>, Arc<Permission>>,
    /// The declaration of each of the tenant's modules, by product.
    pub(super) declarations: BTreeMap<String, Arc<Declaration>>,
}

#[derive(Default)]
pub struct DefinitionsCache {
    by_tenant: Mutex<HashMap<Arc<str>, Arc<Definitions>>>,
    pub declarations: Declarations,
}

impl DefinitionsCache {
    pub async fn current(&self, db: &mut Db) -> Result<Arc<Definitions>> {
        loop {
            let revision: Revision = db.get(Revision::KEY).await?.unwrap_or_default();
            let known = self.by_tenant.lock().get(&db.tenant).cloned();
            if let Some(known) = known.filter(|known| known.revision == revision) {
                return Ok(known);
            }
            // A write may come between two pages, and then they are read again.
            let loaded = Arc::new(self.load(db, revision).await?);
            if db.get::<Revision>(Revision::KEY).await?.unwrap_or_default() == loaded.revision {
                self.by_tenant.lock().insert(db.tenant.clone(), loaded.clone());
                return Ok(loaded);
            }
        }
    }

    async fn load(&self, db: &mut Db, revision: Revision) -> Result<Definitions> {
        let (mut all, mut declarations, mut cursor) = (Vec::new(), BTreeMap::new(), String::new());
        while let Some(page) = db.next_page::<DeclarationInUse>(&mut cursor).await? {
            for DeclarationInUse { product, digest, except } in page {
                let declaration = self.declarations.load(db, &digest).await?;
                let in_use = declaration
                    .by_name
                    .iter()
                    .filter(|(name, _)| except.binary_search(name).is_err());
                all.extend(in_use.map(|(name, permission)| (name.clone(), permission.clone())));
                declarations.insert(product, declaration);
            }
        }
        cursor.clear();
        while let Some(page) = db.next_page::<Permission>(&mut cursor).await? {
            all.extend(
                page.into_iter().map(|own| (own.permission_name.as_str().into(), own.into())),
            );
        }
        Ok(Definitions { revision, by_name: all.into_iter().collect(), declarations })
    }
}

impl Definitions {
    pub fn by_id(&self, id: &str) -> Option<&Permission> {
        self.by_name.values().map(Arc::as_ref).find(|permission| permission.id == id)
    }

    pub fn insert(&mut self, permission: Permission) {
        self.by_name.insert(permission.permission_name.as_str().into(), permission.into());
    }

    /// Edits the permissions that `is_selected` picks. One that stays the same is still shared.
    pub fn edit(
        &mut self,
        is_selected: impl Fn(&Permission) -> bool,
        edit: impl Fn(&mut Permission),
    ) {
        for shared in self.by_name.values_mut().filter(|permission| is_selected(permission)) {
            let mut edited = Permission::clone(shared);
            edit(&mut edited);
            if edited != **shared {
                *shared = edited.into();
            }
        }
    }

    /// The definition, or a placeholder for it.
    pub fn describe(&self, name: &str) -> Permission {
        self.by_name.get(name).map(|known| Permission::clone(known)).unwrap_or_else(|| Permission {
            id: derived_id(name),
            permission_name: name.into(),
            dummy: true,
            ..Permission::default()
        })
    }

    /// The names that some set holds, and that nothing defines.
    pub fn placeholders(&self) -> BTreeSet<&str> {
        let members = self.by_name.values().flat_map(|set| &set.sub_permissions);
        members
            .filter(|name| !self.by_name.contains_key(name.as_str()))
            .map(String::as_str)
            .collect()
    }

    /// Returns the names and all their members at any depth, each once. Sets may form cycles.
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
        self.edit(|set| set.mutable, |set| edit(&mut set.sub_permissions));
        PermissionUser::edit_all(db, edit).await
    }

    /// Removes permissions, also from the users and run-time sets that hold them. Modules' sets stay as
    /// they were declared.
    pub async fn remove(&mut self, db: &mut Db, names: &BTreeSet<String>) -> Result<()> {
        self.by_name.retain(|name, _| !names.contains(&**name));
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
        let (old, new) = (before.own_permissions(), self.own_permissions());
        for (name, gone) in &old {
            if new.get(name) != Some(gone) {
                db.delete::<Permission>(&gone.id).await?;
            }
        }
        for (name, added) in &new {
            if old.get(name) != Some(added) {
                db.put(*added).await?;
            }
        }
        let (old, new) = (before.declarations_in_use(), self.declarations_in_use());
        for gone in &old {
            if !new.contains(gone) {
                db.delete::<DeclarationInUse>(&gone.digest).await?;
            }
        }
        for added in &new {
            if !old.contains(added) {
                db.put(added).await?;
            }
        }
        db.put(&Revision(new_id())).await
    }

    /// The permissions that are not as a declaration has them.
    fn own_permissions(&self) -> BTreeMap<&str, &Permission> {
        let is_declared = |name: &str, permission: &Arc<Permission>| {
            let declaration =
                permission.module_name.as_ref().and_then(|it| self.declarations.get(it));
            declaration.is_some_and(|declaration| declaration.by_name.get(name) == Some(permission))
        };
        let own = self.by_name.iter().filter(|(name, permission)| !is_declared(name, permission));
        own.map(|(name, permission)| (&**name, &**permission)).collect()
    }

    fn declarations_in_use(&self) -> Vec<DeclarationInUse> {
        let in_use = |(product, declaration): (&String, &Arc<Declaration>)| {
            let differing =
                declaration.by_name.iter().filter(|(name, it)| self.by_name.get(*name) != Some(it));
            DeclarationInUse {
                product: product.clone(),
                digest: declaration.digest().into(),
                except: differing.map(|(name, _)| name.clone()).collect(),
            }
        };
        self.declarations.iter().map(in_use).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sets_that_form_a_cycle_expand_to_each_name_once() {
        let mut definitions = Definitions::default();
        for (name, members) in [("a", ["b", "c"]), ("b", ["a", "d"])] {
            definitions.insert(Permission {
                permission_name: name.into(),
                sub_permissions: members.map(String::from).into(),
                ..Permission::default()
            });
        }
        assert_eq!(definitions.expand(&["a".to_owned()]), ["a", "b", "c", "d"]);
        assert_eq!(definitions.placeholders(), BTreeSet::from(["c", "d"]));
    }
}
