//! Notifications between nodes, through PostgreSQL's LISTEN and NOTIFY.

use std::{sync::Arc, time::Duration};

use sqlx::postgres::PgListener;

use crate::{
    Engine, Store, StoreError,
    postgres::Postgres,
    session::{Session, sql, with_timeout},
};

pub(crate) const CHANGES: &str = "oribi_changes";
const MESSAGES: &str = "oribi_messages";
/// After this long with no notification, a query checks that the connection is alive.
const PROBE_INTERVAL: Duration = Duration::from_secs(5);

#[derive(Debug, PartialEq, Eq)]
pub enum Notification {
    /// The documents have a new revision.
    Changed,
    Message(String),
}

pub struct NotificationListener {
    listener: PgListener,
    postgres: Arc<Postgres>,
    /// The index of the host that it listens on.
    host: usize,
}

impl Session {
    /// Sends a notification when the transaction commits. With SQLite this does nothing.
    pub(crate) async fn notify(&mut self, channel: &str, text: &str) -> Result<(), StoreError> {
        if let Some(postgres) = &self.postgres {
            let channel = postgres.scoped_name(channel);
            sql!(self, count "SELECT pg_notify($1, $2)", channel, text)?;
        }
        Ok(())
    }
}

impl Store {
    /// The longest payload that PostgreSQL's NOTIFY takes.
    pub const MAX_MESSAGE_BYTES: usize = 7999;

    /// Sends a message to every node that is listening, this one included.
    pub async fn broadcast(&self, message: &str) -> Result<(), StoreError> {
        self.read().await?.notify(MESSAGES, message).await
    }

    /// Starts listening. Returns `None` for a store that is not shared.
    pub async fn listen(&self) -> Result<Option<NotificationListener>, StoreError> {
        let Engine::Postgres { postgres, .. } = &self.engine else { return Ok(None) };
        let host = postgres.host();
        let mut listener = PgListener::connect_with(&postgres.pool_of_one(host)).await?;
        listener.eager_reconnect(false);
        let channels = [CHANGES, MESSAGES].map(|channel| postgres.scoped_name(channel));
        with_timeout(listener.listen_all(channels.iter().map(String::as_str))).await?;
        Ok(Some(NotificationListener { listener, postgres: postgres.clone(), host }))
    }
}

impl NotificationListener {
    /// Waits for a notification. Returns `None` once the connection is lost or another host is the
    /// primary, and notifications may then have been missed.
    pub async fn next(&mut self) -> Option<Notification> {
        while self.host == self.postgres.host() {
            let Ok(received) = tokio::time::timeout(PROBE_INTERVAL, self.listener.try_recv()).await
            else {
                let probe = sqlx::query("SELECT 1").execute(&mut self.listener);
                tokio::time::timeout(PROBE_INTERVAL, probe).await.ok()?.ok()?;
                continue;
            };
            let notice = received.ok()??;
            return Some(if notice.channel() == self.postgres.scoped_name(CHANGES) {
                Notification::Changed
            } else {
                Notification::Message(notice.payload().into())
            });
        }
        None
    }
}
