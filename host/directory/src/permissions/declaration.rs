//! The permissions that one version of a module declares. All tenants that have that version share
//! one copy of them, in the store and in memory.

use std::{
    collections::{BTreeMap, HashMap},
    sync::{Arc, Weak},
};

use aws_lc_rs::digest::{self, SHA256};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::Permission;
use crate::{
    db::{Db, Record},
    error::{Result, failed},
};

/// Shared records are stored under this tenant id, which no real tenant can have.
const NO_TENANT: &str = "";

pub struct Declaration {
    digest: String,
    pub by_name: BTreeMap<Arc<str>, Arc<Permission>>,
}

/// A declaration in the store. Its key is the digest of its content, so it never changes.
#[derive(Serialize, Deserialize)]
struct StoredDeclaration {
    digest: String,
    permissions: Vec<Arc<Permission>>,
}

impl Record for StoredDeclaration {
    const KIND: &str = "declaration";

    fn key(&self) -> &str {
        &self.digest
    }
}

/// Says that a tenant has the permissions of a declaration.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct DeclarationInUse {
    pub product: String,
    pub digest: String,
    /// The declared names that the tenant lacks or defines differently, sorted.
    pub except: Vec<Arc<str>>,
}

impl Record for DeclarationInUse {
    const KIND: &str = "declaration-in-use";

    fn key(&self) -> &str {
        &self.digest
    }
}

impl Declaration {
    pub fn digest(&self) -> &str {
        &self.digest
    }
}

/// The key under which a declaration is stored: the SHA-256 of its JSON, in hexadecimal.
fn digest_of(permissions: &[Permission]) -> Result<String> {
    let json = serde_json::to_vec(permissions).map_err(failed)?;
    Ok(hex::encode(digest::digest(&SHA256, &json)))
}

/// The declarations that some tenant's definitions hold, by digest.
#[derive(Default)]
pub struct Declarations(Mutex<HashMap<String, Weak<Declaration>>>);

impl Declarations {
    fn known(&self, digest: &str) -> Option<Arc<Declaration>> {
        self.0.lock().get(digest)?.upgrade()
    }

    fn share(
        &self,
        StoredDeclaration { digest, permissions }: StoredDeclaration,
    ) -> Arc<Declaration> {
        let by_name = permissions.into_iter().map(|one| (one.permission_name.as_str().into(), one));
        let declaration =
            Arc::new(Declaration { digest: digest.clone(), by_name: by_name.collect() });
        let mut all = self.0.lock();
        all.retain(|_, known| known.strong_count() > 0);
        all.insert(digest, Arc::downgrade(&declaration));
        declaration
    }

    pub async fn load(&self, db: &mut Db, digest: &str) -> Result<Arc<Declaration>> {
        if let Some(known) = self.known(digest) {
            return Ok(known);
        }
        let tenant = db.tenant.clone();
        let stored = db.select_tenant(NO_TENANT).get(digest).await?;
        db.select_tenant(&tenant);
        Ok(self.share(stored.ok_or_else(|| failed("The store lacks a module's permissions"))?))
    }

    /// Stores a declaration, unless the store has it already.
    pub async fn save(
        &self,
        db: &mut Db,
        permissions: Vec<Permission>,
    ) -> Result<Arc<Declaration>> {
        let digest = digest_of(&permissions)?;
        let permissions = permissions.into_iter().map(Arc::new).collect();
        let stored = StoredDeclaration { digest, permissions };
        let tenant = db.tenant.clone();
        if !db.select_tenant(NO_TENANT).has::<StoredDeclaration>(&stored.digest).await? {
            db.put(&stored).await?;
        }
        db.select_tenant(&tenant);
        Ok(self.known(&stored.digest).unwrap_or_else(|| self.share(stored)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_stored_key_is_the_sha256_of_the_json() {
        let one =
            Permission { id: "1".into(), permission_name: "a".into(), ..Permission::default() };
        assert_eq!(
            digest_of(&[one]).unwrap(),
            "a9aa8be273fabad0926106d3ca3b4104e02650dac9b7ce087edff7ed19249fa8"
        );
    }
}
