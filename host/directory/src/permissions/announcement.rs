//! Updates a tenant's permissions to those that a module declares, when it is enabled, upgraded or
//! disabled.

use std::{
    collections::{BTreeSet, HashSet},
    sync::Arc,
};

use oribi_catalog::{ModuleId, list};
use serde::Deserialize;

use super::{
    Definitions, Permission,
    declaration::{Declaration, Declarations},
};
use crate::{
    db::{Db, derived_id, new_id},
    error::{Result, invalid},
};

const DEPRECATED_PREFIX: &str = "(deprecated) ";

/// The body of `_tenantPermissions` 2.1.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Announcement {
    module_id: ModuleId,
    #[serde(default)]
    perms: Vec<oribi_catalog::Permission>,
    /// Products whose names this module may take over.
    #[serde(default)]
    replaces: Vec<String>,
}

impl Announcement {
    pub async fn apply(
        &self,
        definitions: &mut Definitions,
        db: &mut Db,
        declarations: &Declarations,
    ) -> Result<()> {
        let declared: BTreeSet<_> = self.perms.iter().map(|one| &one.permission_name).collect();
        for name in &declared {
            self.resolve_name_conflict(name, definitions, db).await?;
        }
        let pending_replacements = self.pending_replacements(definitions);
        let product = Some(self.module_id.product());
        definitions.edit(
            |old| old.module_name.as_deref() == product && !declared.contains(&old.permission_name),
            deprecate,
        );
        if self.perms.is_empty() {
            definitions.declarations.remove(self.module_id.product());
        } else {
            let permissions = self.perms.iter().map(|one| self.definition(one)).collect();
            self.add_declaration(declarations.save(db, permissions).await?, definitions);
        }
        if pending_replacements.is_empty() {
            return Ok(());
        }
        let add_replacements = |held: &mut Vec<String>| {
            for (old, new) in &pending_replacements {
                if held.contains(old) && !held.contains(new) {
                    held.push((*new).clone());
                }
            }
        };
        // Other modules' sets may still name the old permission.
        definitions.edit(
            |set| !set.mutable && set.module_name.as_deref() != product,
            |set| add_replacements(&mut set.sub_permissions),
        );
        definitions.edit_assignments(db, add_replacements).await
    }

    /// Adds the declared permissions. Each keeps any id that it had, and gets a new one if a run-time
    /// set has the id that it would take.
    fn add_declaration(&self, declaration: Arc<Declaration>, definitions: &mut Definitions) {
        let sets = definitions.by_name.values().filter(|set| set.mutable);
        let taken: HashSet<_> = sets.map(|set| set.id.clone()).collect();
        for (name, declared) in &declaration.by_name {
            let old_id = definitions.by_name.get(name).map(|old| old.id.clone());
            let permission = match old_id.or_else(|| taken.contains(&declared.id).then(new_id)) {
                Some(id) if id != declared.id => {
                    Permission { id, ..Permission::clone(declared) }.into()
                }
                _ => declared.clone(),
            };
            definitions.by_name.insert(name.clone(), permission);
        }
        definitions.declarations.insert(self.module_id.product().into(), declaration);
    }

    fn owns(&self, permission: &Permission) -> bool {
        let is_ours = |product: &String| {
            product == self.module_id.product() || self.replaces.contains(product)
        };
        permission.module_name.as_ref().is_some_and(is_ours)
    }

    /// The pairs of old and new names from `replaces` that have not been applied yet. Each is applied
    /// only once, so that the new permission does not return to a user from whom it was removed.
    fn pending_replacements(&self, definitions: &Definitions) -> Vec<(&String, &String)> {
        let pairs = self
            .perms
            .iter()
            .flat_map(|new| list(&new.replaces).iter().map(|old| (old, &new.permission_name)));
        let is_due = |(old, new): &(&String, &String)| {
            // A run-time set does not count, since anyone who may create sets could have taken the old
            // name.
            definitions.by_name.get(old.as_str()).is_some_and(|old| !old.mutable)
                && definitions
                    .by_name
                    .get(new.as_str())
                    .is_none_or(|new| !new.replaces.contains(old))
        };
        pairs.filter(is_due).collect()
    }

    /// Frees a name for this module. A run-time set that has it is renamed, so that users who hold the
    /// set do not gain the module's permission. Fails if another module still defines the name.
    async fn resolve_name_conflict(
        &self,
        name: &str,
        definitions: &mut Definitions,
        db: &mut Db,
    ) -> Result<()> {
        let Some(other) = definitions.by_name.get(name).cloned() else { return Ok(()) };
        if other.deprecated || self.owns(&other) {
            return Ok(());
        }
        if let Some(owner) = &other.module_name {
            let module = &self.module_id;
            return Err(invalid(format!(
                "Permission {name} of {module} is already defined by {owner}"
            )));
        }
        let mut free_names = (1..).map(|number| format!("{name}.{number}"));
        let is_free = |name: &String| {
            !definitions.by_name.contains_key(name.as_str())
                && self.perms.iter().all(|one| one.permission_name != *name)
        };
        let new_name = free_names.find(is_free).unwrap_or_default();
        definitions.by_name.remove(name);
        definitions
            .insert(Permission { permission_name: new_name.clone(), ..Permission::clone(&other) });
        let rename = |held: &mut Vec<String>| {
            held.iter_mut()
                .filter(|held| *held == name)
                .for_each(|held| held.clone_from(&new_name));
        };
        definitions.edit_assignments(db, rename).await
    }

    fn definition(&self, declared: &oribi_catalog::Permission) -> Permission {
        Permission {
            id: derived_id(&declared.permission_name),
            permission_name: declared.permission_name.clone(),
            display_name: declared.display_name.clone(),
            description: declared.description.clone(),
            sub_permissions: list(&declared.sub_permissions).into(),
            replaces: list(&declared.replaces).into(),
            visible: declared.visible.unwrap_or(false),
            module_name: Some(self.module_id.product().into()),
            module_version: Some(self.module_id.version().into()),
            ..Permission::default()
        }
    }
}

fn deprecate(permission: &mut Permission) {
    if !std::mem::replace(&mut permission.deprecated, true) {
        let shown = permission.display_name.as_ref().unwrap_or(&permission.permission_name);
        permission.display_name = Some(format!("{DEPRECATED_PREFIX}{shown}"));
    }
}
