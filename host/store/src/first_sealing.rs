//! Upgrades a store of format 1: seals the values that it held in clear, and then wipes the old copies
//! from the database's files.

use crate::{
    Engine, Store, StoreError, documents, filter_state, records,
    seal::Sealer,
    session::{Session, sql},
};

/// Pages are small, since one value may have 1 MiB.
const PAGE_ROWS: i64 = 100;

/// Seals every value in place. Revisions stay as they are, since no document's content changes.
pub(crate) async fn seal_all(session: &mut Session, sealer: &Sealer) -> Result<(), StoreError> {
    seal_documents(session, sealer).await?;
    seal_filter_state(session, sealer).await?;
    seal_passwords(session, sealer).await
}

async fn seal_documents(session: &mut Session, sealer: &Sealer) -> Result<(), StoreError> {
    let update = "UPDATE documents SET body = $3 WHERE kind = $1 AND key = $2";
    let mut last = <[String; 2]>::default();
    loop {
        let rows: Vec<(String, String, String)> =
            sql!(session, all documents::PAGE_QUERY, &last[0], &last[1], PAGE_ROWS)?;
        if rows.is_empty() {
            return Ok(());
        }
        for (kind, key, body) in rows {
            let sealed = sealer.seal_text(&documents::location(&kind, &key), &body)?;
            sql!(session, count update, &kind, &key, sealed)?;
            last = [kind, key];
        }
    }
}

async fn seal_filter_state(session: &mut Session, sealer: &Sealer) -> Result<(), StoreError> {
    let update =
        "UPDATE filter_state SET value = $4 WHERE tenant = $1 AND product = $2 AND key = $3";
    let mut last = <[String; 3]>::default();
    loop {
        let rows: Vec<(String, String, String, Vec<u8>, i64)> =
            sql!(session, all filter_state::PAGE_QUERY, &last[0], &last[1], &last[2], PAGE_ROWS)?;
        if rows.is_empty() {
            return Ok(());
        }
        for (tenant, product, key, value, _) in rows {
            let sealed = sealer.seal(&filter_state::location(&tenant, &product, &key), &value)?;
            sql!(session, count update, &tenant, &product, &key, sealed)?;
            last = [tenant, product, key];
        }
    }
}

async fn seal_passwords(session: &mut Session, sealer: &Sealer) -> Result<(), StoreError> {
    let query = "SELECT tenant, key, body FROM records WHERE kind = $1";
    let update = "UPDATE records SET body = $4 WHERE tenant = $1 AND kind = $2 AND key = $3";
    let kind = records::SEALED_KIND;
    let rows: Vec<(String, String, String)> = sql!(session, all query, kind)?;
    for (tenant, key, body) in rows {
        let sealed = sealer.seal_text(&records::location(&tenant, &key), &body)?;
        sql!(session, count update, &tenant, kind, &key, sealed)?;
    }
    Ok(())
}

/// A database keeps a row's old bytes until it needs the room, so its files are rewritten after each
/// change of the data key's row. The column `to_wipe` says what is still to do (0 nothing, 1 the data
/// key's table, 2 all sealed tables), so the next start finishes an interrupted wipe.
pub(crate) async fn wipe_old_copies(store: &Store) -> Result<(), StoreError> {
    let to_wipe: Option<(i64,)> =
        sql!(store.read().await?, optional "SELECT to_wipe FROM data_key")?;
    match (&store.engine, to_wipe.unwrap_or_default().0) {
        (_, 0) => return Ok(()),
        (Engine::Sqlite { writers, .. }, _) => {
            sqlx::raw_sql("VACUUM").execute(writers).await?;
            let checkpoint = sqlx::query_scalar("PRAGMA wal_checkpoint(TRUNCATE)");
            let is_busy: bool = checkpoint.fetch_one(writers).await?;
            if is_busy {
                tracing::warn!(
                    "another process reads the store, so its files keep old copies of secrets until the next start"
                );
                return Ok(());
            }
        }
        // `VACUUM FULL` locks its tables, and other nodes may be running while the store key is
        // changed, so only the one table is rewritten.
        (Engine::Postgres { postgres, .. }, 1) => {
            sqlx::raw_sql("VACUUM FULL data_key").execute(&postgres.writers).await?;
        }
        (Engine::Postgres { postgres, .. }, _) => {
            let vacuum = "VACUUM FULL data_key, documents, filter_state, records";
            sqlx::raw_sql(vacuum).execute(&postgres.writers).await?;
        }
    }
    let mut session = store.write("migration").await?;
    mark_wiped(&mut session).await?;
    session.commit().await
}

pub(crate) async fn mark_wiped(session: &mut Session) -> Result<(), StoreError> {
    sql!(session, count "UPDATE data_key SET to_wipe = 0").map(drop)
}
