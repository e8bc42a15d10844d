//! Opens single connections, and finds the host that takes writes.

use std::time::Duration;

use sqlx::{Connection, PgConnection, Row, postgres::PgConnectOptions};
use tokio::time::timeout;

use crate::StoreError;

/// The time limit for getting a connection, and so how soon a request fails while the database is down.
pub(super) const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);

/// These settings are made after connecting, since PgBouncer refuses them as startup parameters.
///
/// A writer reads after it has taken a lock, and only `read committed` then shows it what the last
/// holder wrote. The timeouts release the locks of a node that has frozen or become unreachable.
const SESSION_SETTINGS: &str = "
    SET default_transaction_isolation = 'read committed';
    SET idle_in_transaction_session_timeout = '60s';
    SET tcp_keepalives_idle = 10;
    SET tcp_keepalives_interval = 5;
    SET tcp_keepalives_count = 3;
    SET client_min_messages = warning";
/// A write must be on the disk when it returns. Any stricter setting stays.
const COMMIT_DURABLY: &str = "SELECT set_config('synchronous_commit', 'on', false)
    WHERE current_setting('synchronous_commit') = 'off'";

/// Gives a new connection its settings. Returns whether it takes writes.
pub(super) async fn prepare(connection: &mut PgConnection) -> sqlx::Result<bool> {
    for statements in [SESSION_SETTINGS, COMMIT_DURABLY] {
        sqlx::raw_sql(statements).execute(&mut *connection).await?;
    }
    is_writable(connection).await
}

pub(super) async fn is_writable(connection: &mut PgConnection) -> sqlx::Result<bool> {
    let row = sqlx::raw_sql("SHOW transaction_read_only").fetch_one(connection).await?;
    Ok(row.try_get::<&str, _>(0)? == "off")
}

/// Opens a connection that takes writes.
pub(super) async fn open(
    options: &PgConnectOptions,
    time: Duration,
) -> Result<PgConnection, StoreError> {
    let open = async {
        let mut connection = PgConnection::connect_with(options).await?;
        if prepare(&mut connection).await? {
            return Ok(connection);
        }
        connection.close().await?;
        Err(StoreError::ReadOnly)
    };
    timeout(time, open).await.map_err(|_| StoreError::Timeout)?
}

/// Tries each host, starting at index `first`. Returns the index of the one that takes writes, and a
/// connection to it.
pub(super) async fn find_primary(
    hosts: &[PgConnectOptions],
    first: usize,
    time: Duration,
) -> Result<(usize, PgConnection), StoreError> {
    let mut failures = Vec::new();
    for (index, options) in hosts.iter().enumerate().cycle().skip(first).take(hosts.len()) {
        match open(options, time).await {
            Ok(connection) => return Ok((index, connection)),
            Err(error) if hosts.len() == 1 => return Err(error),
            Err(error) => {
                failures.push(format!("{}:{}: {error}", options.get_host(), options.get_port()));
            }
        }
    }
    Err(StoreError::NoPrimary(failures.join("; ")))
}

/// Fails if a pooler shares one server connection among several clients. Locks, notifications and
/// settings would then end up with the wrong client.
pub(super) async fn check_pooling(
    first: &mut PgConnection,
    options: &PgConnectOptions,
    time: Duration,
) -> Result<(), StoreError> {
    let mut second = open(options, time).await?;
    let mut processes = Vec::new();
    for connection in [first, &mut second] {
        let row = sqlx::raw_sql("SELECT pg_backend_pid()").fetch_one(connection).await?;
        processes.push(row.try_get::<i32, _>(0)?);
    }
    second.close().await?;
    if processes.first() == processes.last() { Err(StoreError::SharedSessions) } else { Ok(()) }
}

/// Connects to the first host of a URL that answers, to read a database that is not a store.
pub async fn connect_to_read(url: &str) -> Result<PgConnection, StoreError> {
    let mut outcome = Err(StoreError::Down);
    for options in super::url::parse(url)? {
        outcome = crate::session::with_timeout(PgConnection::connect_with(&options)).await;
        if outcome.is_ok() {
            break;
        }
    }
    outcome
}
