//! What nodes tell each other, through PostgreSQL's LISTEN and NOTIFY.

use std::time::Duration;

use sqlx::postgres::PgListener;

use crate::{
    Engine, Store, StoreError,
    open::postgres_pool,
    session::{Session, in_time, sql},
};

pub(crate) const CHANGES: &str = "oribi_changes";
const MESSAGES: &str = "oribi_messages";
/// After this long in silence, the connection must show that it is alive.
const QUIET_TIME: Duration = Duration::from_secs(5);

#[derive(Debug, PartialEq, Eq)]
pub enum Notice {
    /// The documents have a new revision.
    Changed,
    Message(String),
}

pub struct Notices(PgListener);

impl Session {
    /// It is sent when the transaction commits.
    pub(crate) async fn notify(&mut self, channel: &str, text: &str) -> Result<(), StoreError> {
        if self.is_postgres() {
            sql!(self, count "SELECT pg_notify($1, $2)", channel, text)?;
        }
        Ok(())
    }
}

impl Store {
    /// PostgreSQL's limit.
    pub const MAX_MESSAGE_BYTES: usize = 7999;

    /// Reaches every node that is listening, this one included.
    pub async fn broadcast(&self, message: &str) -> Result<(), StoreError> {
        self.read().await?.notify(MESSAGES, message).await
    }

    /// `None` for a store that is not shared.
    pub async fn listen(&self) -> Result<Option<Notices>, StoreError> {
        let Engine::Postgres { readers, .. } = &self.engine else { return Ok(None) };
        let mut listener =
            PgListener::connect_with(&postgres_pool(1, (*readers.connect_options()).clone()))
                .await?;
        listener.eager_reconnect(false);
        in_time(listener.listen_all([CHANGES, MESSAGES])).await?;
        Ok(Some(Notices(listener)))
    }
}

impl Notices {
    /// `None` once the connection is lost, after which notices may have been missed.
    pub async fn next(&mut self) -> Option<Notice> {
        loop {
            let Ok(received) = tokio::time::timeout(QUIET_TIME, self.0.try_recv()).await else {
                let probe = sqlx::query("SELECT 1").execute(&mut self.0);
                tokio::time::timeout(QUIET_TIME, probe).await.ok()?.ok()?;
                continue;
            };
            let notice = received.ok()??;
            return Some(if notice.channel() == CHANGES {
                Notice::Changed
            } else {
                Notice::Message(notice.payload().into())
            });
        }
    }
}
