//! Typed records in the store.

use std::sync::Arc;

use aws_lc_rs::digest::{SHA256, digest};
use oribi_store::{Records, Table};
use serde::{Serialize, de::DeserializeOwned};
use uuid::Uuid;

use crate::error::{Result, failed, unprocessable};

/// A type that is stored as JSON. `KIND` and the keys are part of the stored format.
pub trait Record: Serialize + DeserializeOwned + Sync {
    const KIND: &str;

    fn key(&self) -> &str;

    /// A second unique key, in lower case.
    fn alias(&self) -> Option<String> {
        None
    }

    /// Adjusts a record that has just been read, for changes that time alone causes, such as expiry.
    fn after_load(self) -> Self {
        self
    }
}

/// A connection or a transaction. It reads and writes the records of the selected tenant.
pub struct Db {
    records: Records,
    pub tenant: Arc<str>,
}

pub fn new_id() -> String {
    Uuid::new_v4().to_string()
}

/// Returns the UUID that a client gave, in lower case, or a new one if `id` is empty.
pub fn given_or_new_id(id: &str) -> Result<String> {
    if id.is_empty() {
        return Ok(new_id());
    }
    let uuid = Uuid::try_parse(id).ok().map(|uuid| uuid.to_string());
    uuid.filter(|uuid| uuid.eq_ignore_ascii_case(id))
        .ok_or_else(|| unprocessable("invalid.id", "id: must be a UUID"))
}

/// A stable UUID for something that is computed and not stored. The same name always gives the same id.
pub fn derived_id(name: &str) -> String {
    let mut bytes = [0; 16];
    bytes.copy_from_slice(&digest(&SHA256, name.as_bytes()).as_ref()[..16]);
    uuid::Builder::from_sha1_bytes(bytes).into_uuid().to_string()
}

fn parse<R: Record>(body: &str) -> Result<R> {
    let record = serde_json::from_str(body).map(R::after_load);
    record.map_err(|_| failed(format!("A stored {} cannot be read", R::KIND)))
}

fn table<R: Record>(tenant: &str) -> Table<'_> {
    Table { tenant, kind: R::KIND }
}

impl Db {
    pub fn new(records: Records, tenant: &str) -> Self {
        Self { records, tenant: tenant.into() }
    }

    pub fn select_tenant(&mut self, tenant: &str) -> &mut Self {
        self.tenant = tenant.into();
        self
    }

    pub async fn get<R: Record>(&mut self, key: &str) -> Result<Option<R>> {
        let body = self.records.get(table::<R>(&self.tenant), &key.to_lowercase()).await?;
        body.as_deref().map(parse).transpose()
    }

    pub async fn has<R: Record>(&mut self, key: &str) -> Result<bool> {
        Ok(self.records.get(table::<R>(&self.tenant), key).await?.is_some())
    }

    pub async fn by_alias<R: Record>(&mut self, alias: &str) -> Result<Option<R>> {
        let body =
            self.records.get_by_alias(table::<R>(&self.tenant), &alias.to_lowercase()).await?;
        body.as_deref().map(parse).transpose()
    }

    /// Reads the records that follow `cursor`, and advances it. Returns `None` at the end.
    pub async fn next_page<R: Record>(&mut self, cursor: &mut String) -> Result<Option<Vec<R>>> {
        let page = self.records.page(table::<R>(&self.tenant), cursor).await?;
        let Some((last, _)) = page.last() else { return Ok(None) };
        cursor.clone_from(last);
        page.iter().map(|(_, body)| parse(body)).collect::<Result<_>>().map(Some)
    }

    pub async fn put<R: Record>(&mut self, record: &R) -> Result<()> {
        self.put_with_alias(record, record.alias()).await
    }

    pub async fn put_with_alias<R: Record>(
        &mut self,
        record: &R,
        alias: Option<String>,
    ) -> Result<()> {
        let body = serde_json::to_string(record).map_err(failed)?;
        Ok(self
            .records
            .put(table::<R>(&self.tenant), record.key(), alias.as_deref(), &body)
            .await?)
    }

    pub async fn delete<R: Record>(&mut self, key: &str) -> Result<bool> {
        Ok(self.records.delete(table::<R>(&self.tenant), &key.to_lowercase()).await?)
    }

    pub async fn commit(self) -> Result<()> {
        Ok(self.records.commit().await?)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_derived_id_never_changes() {
        assert_eq!(derived_id("users.all"), "a66ac9a0-2243-56df-9b09-b46a7878a8df");
    }

    #[test]
    fn a_given_id_must_be_a_uuid_with_hyphens() {
        let id = "0a1b2c3d-0000-4000-8000-00000000000f";
        assert_eq!(given_or_new_id(&id.to_uppercase()).unwrap(), id);
        for bad in ["7".into(), id.replace('-', ""), format!("{{{id}}}")] {
            assert_eq!(given_or_new_id(&bad).unwrap_err().to_string(), "id: must be a UUID");
        }
    }
}
