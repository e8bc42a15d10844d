//! The directory's data: JSON records by tenant, kind and key, each with an optional second key.

use sqlx::{Sqlite, SqliteConnection, Transaction, pool::PoolConnection};

use crate::{Store, StoreError};

const PAGE_RECORDS: u32 = 500;

/// One tenant's records of one kind.
#[derive(Debug, Clone, Copy)]
pub struct Table<'a> {
    pub tenant: &'a str,
    pub kind: &'a str,
}

/// A connection for reading, or a transaction whose writes count only once it is committed.
pub struct Records(Access);

enum Access {
    Read(PoolConnection<Sqlite>),
    Write(Transaction<'static, Sqlite>),
}

impl Store {
    pub async fn read_records(&self) -> Result<Records, StoreError> {
        Ok(Records(Access::Read(self.readers.acquire().await?)))
    }

    /// Waits for any other writer.
    pub async fn write_records(&self) -> Result<Records, StoreError> {
        Ok(Records(Access::Write(self.writer.begin().await?)))
    }
}

impl Records {
    fn connection(&mut self) -> &mut SqliteConnection {
        match &mut self.0 {
            Access::Read(connection) => connection,
            Access::Write(transaction) => transaction,
        }
    }

    pub async fn get(&mut self, table: Table<'_>, key: &str) -> Result<Option<String>, StoreError> {
        let sql = "SELECT body FROM records WHERE tenant = ? AND kind = ? AND key = ?";
        self.body(sql, table, key).await
    }

    pub async fn get_by_alias(
        &mut self,
        table: Table<'_>,
        alias: &str,
    ) -> Result<Option<String>, StoreError> {
        let sql = "SELECT body FROM records WHERE tenant = ? AND kind = ? AND alias = ?";
        self.body(sql, table, alias).await
    }

    async fn body(
        &mut self,
        sql: &'static str,
        table: Table<'_>,
        key: &str,
    ) -> Result<Option<String>, StoreError> {
        let query = sqlx::query_scalar(sql).bind(table.tenant).bind(table.kind).bind(key);
        Ok(query.fetch_optional(self.connection()).await?)
    }

    /// The next keys and bodies, in key order. Only an empty page is the last.
    pub async fn page(
        &mut self,
        table: Table<'_>,
        after: &str,
    ) -> Result<Vec<(String, String)>, StoreError> {
        let query = sqlx::query_as(
            "SELECT key, body FROM records WHERE tenant = ? AND kind = ? AND key > ?
             ORDER BY key LIMIT ?",
        );
        let query = query.bind(table.tenant).bind(table.kind).bind(after).bind(PAGE_RECORDS);
        Ok(query.fetch_all(self.connection()).await?)
    }

    /// Fails if another record has the alias.
    pub async fn put(
        &mut self,
        table: Table<'_>,
        key: &str,
        alias: Option<&str>,
        body: &str,
    ) -> Result<(), StoreError> {
        let query = sqlx::query(
            "INSERT INTO records VALUES (?, ?, ?, ?, ?)
             ON CONFLICT (tenant, kind, key) DO UPDATE SET alias = excluded.alias, body = excluded.body",
        );
        let query = query.bind(table.tenant).bind(table.kind).bind(key).bind(alias).bind(body);
        query.execute(self.connection()).await?;
        Ok(())
    }

    /// Returns whether there was such a record.
    pub async fn delete(&mut self, table: Table<'_>, key: &str) -> Result<bool, StoreError> {
        let query = sqlx::query("DELETE FROM records WHERE tenant = ? AND kind = ? AND key = ?");
        let query = query.bind(table.tenant).bind(table.kind).bind(key);
        Ok(query.execute(self.connection()).await?.rows_affected() > 0)
    }

    pub async fn commit(self) -> Result<(), StoreError> {
        if let Access::Write(transaction) = self.0 {
            transaction.commit().await?;
        }
        Ok(())
    }
}
