//! The directory's data: JSON records by tenant, kind and key, each with an optional second key.

use crate::{
    Store, StoreError, check_key,
    session::{Session, sql},
};

/// All tenants share one lock, since a transaction may span the members of a consortium.
pub(crate) const LOCK_NAME: &str = "records";
const PAGE_RECORDS: i64 = 500;
/// The records of this kind hold password hashes, and are sealed.
pub const SEALED_KIND: &str = "credential";

/// The location to which the sealed body of such a record is bound.
pub(crate) fn location<'a>(tenant: &'a str, key: &'a str) -> [&'a str; 3] {
    ["records", tenant, key]
}

/// Returns a stored body as it was written, unsealing it if its kind is sealed.
pub(crate) fn open_body(
    session: &Session,
    table: Table,
    key: &str,
    body: String,
) -> Result<String, StoreError> {
    match table.kind {
        SEALED_KIND => session.sealer.open_text(&location(table.tenant, key), body),
        _ => Ok(body),
    }
}

/// One tenant's records of one kind.
#[derive(Debug, Clone, Copy)]
pub struct Table<'a> {
    pub tenant: &'a str,
    pub kind: &'a str,
}

/// A connection for reading, or a transaction whose writes count only once it is committed.
pub struct Records(pub(crate) Session);

impl Store {
    pub async fn read_records(&self) -> Result<Records, StoreError> {
        self.read().await.map(Records)
    }

    /// Starts a transaction, after waiting for any other writer of records.
    pub async fn write_records(&self) -> Result<Records, StoreError> {
        self.write(LOCK_NAME).await.map(Records)
    }
}

impl Records {
    pub async fn get(&mut self, table: Table<'_>, key: &str) -> Result<Option<String>, StoreError> {
        self.body(
            "SELECT key, body FROM records WHERE tenant = $1 AND kind = $2 AND key = $3",
            table,
            key,
        )
        .await
    }

    pub async fn get_by_alias(
        &mut self,
        table: Table<'_>,
        alias: &str,
    ) -> Result<Option<String>, StoreError> {
        self.body(
            "SELECT key, body FROM records WHERE tenant = $1 AND kind = $2 AND alias = $3",
            table,
            alias,
        )
        .await
    }

    async fn body(
        &mut self,
        query: &'static str,
        table: Table<'_>,
        key: &str,
    ) -> Result<Option<String>, StoreError> {
        let Ok(key) = check_key(key) else { return Ok(None) };
        let row: Option<(String, String)> =
            sql!(self.0, optional query, table.tenant, table.kind, key)?;
        row.map(|(key, body)| open_body(&self.0, table, &key, body)).transpose()
    }

    /// The next keys and bodies, in key order. Only an empty page is the last.
    pub async fn page(
        &mut self,
        table: Table<'_>,
        after: &str,
    ) -> Result<Vec<(String, String)>, StoreError> {
        let query = "SELECT key, body FROM records WHERE tenant = $1 AND kind = $2 AND key > $3 ORDER BY key LIMIT $4";
        let rows: Vec<(String, String)> =
            sql!(self.0, all query, table.tenant, table.kind, after, PAGE_RECORDS)?;
        let open = |(key, body): (String, _)| {
            open_body(&self.0, table, &key, body).map(|body| (key, body))
        };
        rows.into_iter().map(open).collect()
    }

    /// Inserts or replaces a record. Fails if another record has the alias.
    pub async fn put(
        &mut self,
        table: Table<'_>,
        key: &str,
        alias: Option<&str>,
        body: &str,
    ) -> Result<(), StoreError> {
        let query = "INSERT INTO records VALUES ($1, $2, $3, $4, $5, 2)
            ON CONFLICT (tenant, kind, key) DO UPDATE SET alias = excluded.alias, body = excluded.body";
        let (key, alias) = (check_key(key)?, alias.map(check_key).transpose()?);
        let seal = || self.0.sealer.seal_text(&location(table.tenant, key), body);
        let sealed = (table.kind == SEALED_KIND).then(seal).transpose()?;
        let body = sealed.as_deref().unwrap_or(body);
        sql!(self.0, count query, table.tenant, table.kind, key, alias, body).map(drop)
    }

    /// Returns whether there was such a record.
    pub async fn delete(&mut self, table: Table<'_>, key: &str) -> Result<bool, StoreError> {
        let Ok(key) = check_key(key) else { return Ok(false) };
        let query = "DELETE FROM records WHERE tenant = $1 AND kind = $2 AND key = $3";
        Ok(sql!(self.0, count query, table.tenant, table.kind, key)? > 0)
    }

    pub async fn commit(self) -> Result<(), StoreError> {
        self.0.commit().await
    }
}
