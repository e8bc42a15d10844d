//! Connects to a store, and brings its schema up to date.

use std::{
    fs::{self, Permissions},
    io,
    os::unix::fs::{OpenOptionsExt, PermissionsExt},
    path::Path,
};

use sqlx::{
    pool::PoolOptions,
    sqlite::{SqliteConnectOptions, SqliteJournalMode, SqliteSynchronous},
};

use crate::{
    Engine, Store, StoreError, StoreKeys,
    data_key::DataKey,
    first_sealing,
    lease::Leases,
    postgres::Postgres,
    seal::Sealer,
    session::{Session, sql},
};

/// Each pair of scripts, for SQLite and PostgreSQL, takes the schema one version further. A released
/// script must never change.
const MIGRATIONS: [[&str; 2]; 2] = [
    [include_str!("../migrations/sqlite/1.sql"), include_str!("../migrations/postgres/1.sql")],
    [include_str!("../migrations/sqlite/2.sql"), include_str!("../migrations/postgres/2.sql")],
];
const FIRST_SEALED_VERSION: i64 = 2;
pub(crate) const VERSION: usize = MIGRATIONS.len();

const SQLITE_READERS: u32 = 4;

/// What a store is opened for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum OpenMode {
    /// The store is upgraded to this release's format, and to the current store key.
    ForUse,
    /// The store keeps its format and its key, since gateways of another release may be running on it.
    ForCopying,
}

/// Creates the file if needed, and lets only its owner read the store. SQLite gives the `-wal` and
/// `-shm` files that it creates the mode of the main file.
fn make_private(file: &Path) -> io::Result<()> {
    // Closing a file would end the locks that this process has on it, so only a new one is opened.
    match fs::OpenOptions::new().write(true).create_new(true).mode(0o600).open(file) {
        Err(error) if error.kind() != io::ErrorKind::AlreadyExists => return Err(error),
        _ => {}
    }
    for suffix in ["", "-wal", "-shm"] {
        let mut name = file.as_os_str().to_owned();
        name.push(suffix);
        let is_exposed = |metadata: fs::Metadata| metadata.permissions().mode() & 0o077 != 0;
        // Only its owner may change a file's mode, and a store that is shared on purpose still opens.
        if fs::metadata(&name).is_ok_and(is_exposed)
            && let Err(error) = fs::set_permissions(&name, Permissions::from_mode(0o600))
        {
            tracing::warn!(
                "other users can read {}, and that cannot be changed: {error}",
                name.display()
            );
        }
    }
    Ok(())
}

impl Store {
    /// Opens an SQLite store, and creates its file if there is none.
    pub async fn open(
        file: &Path,
        keys: &StoreKeys,
        opening: OpenMode,
    ) -> Result<Self, StoreError> {
        make_private(file)?;
        let options = SqliteConnectOptions::new()
            .filename(file)
            .journal_mode(SqliteJournalMode::Wal)
            .synchronous(SqliteSynchronous::Full);
        let writers = persistent_pool(1).connect_with(options.clone()).await?;
        let readers = persistent_pool(SQLITE_READERS).connect_lazy_with(options.read_only(true));
        Self::initialize(Engine::Sqlite { writers, readers }, keys, opening).await
    }

    pub async fn in_memory() -> Result<Self, StoreError> {
        let writers = persistent_pool(1).connect("sqlite::memory:").await?;
        let engine = Engine::Sqlite { readers: writers.clone(), writers };
        Self::initialize(engine, &StoreKeys::default(), OpenMode::ForUse).await
    }

    pub async fn connect(
        url: &str,
        keys: &StoreKeys,
        opening: OpenMode,
    ) -> Result<Self, StoreError> {
        let postgres = Postgres::connect(url).await?;
        let engine = Engine::Postgres { leases: Leases::start(postgres.clone()), postgres };
        Self::initialize(engine, keys, opening).await
    }

    /// Migrates the schema and loads the data key. This holds a lock, so of nodes that start together
    /// the later ones find the work done.
    async fn initialize(
        engine: Engine,
        keys: &StoreKeys,
        opening: OpenMode,
    ) -> Result<Self, StoreError> {
        let store =
            Self { engine, sealer: Sealer::FORMAT_1.into(), local_locks: Default::default() };
        let mut session = store.write("migration").await?;
        let version = version(&mut session).await?;
        let pending = usize::try_from(version).ok().and_then(|version| MIGRATIONS.get(version..));
        let pending = pending.ok_or(StoreError::TooNew(version))?;
        let stored_key = match version {
            FIRST_SEALED_VERSION.. => Some(DataKey::read(&mut session, keys).await?),
            _ => None,
        };
        if opening == OpenMode::ForCopying {
            let sealer = stored_key.map_or(Sealer::FORMAT_1, |key| key.sealer()).into();
            return if version == 0 {
                Err(StoreError::Blank)
            } else {
                Ok(Self { sealer, ..store })
            };
        }

        for [sqlite, postgres] in pending {
            session.run_script(if store.is_shared() { postgres } else { sqlite }).await?;
        }
        let key = match stored_key {
            Some(key) => key,
            None => {
                let key = DataKey::generate()?;
                first_sealing::seal_all(&mut session, &key.sealer()).await?;
                key
            }
        };
        key.save(&mut session, keys).await?;
        if version == 0 {
            first_sealing::mark_wiped(&mut session).await?;
        }
        session.commit().await?;
        let store = Self { sealer: key.sealer().into(), ..store };
        first_sealing::wipe_old_copies(&store).await.map(|()| store)
    }
}

async fn version(session: &mut Session) -> Result<i64, StoreError> {
    let query = if session.is_postgres() {
        session
            .run_script("CREATE TABLE IF NOT EXISTS oribi_schema (version BIGINT NOT NULL)")
            .await?;
        "SELECT coalesce(max(version), 0) FROM oribi_schema"
    } else {
        "PRAGMA user_version"
    };
    let row: Option<(i64,)> = sql!(session, optional query)?;
    Ok(row.unwrap_or_default().0)
}

fn persistent_pool(size: u32) -> PoolOptions<sqlx::Sqlite> {
    PoolOptions::new()
        .max_connections(size)
        .test_before_acquire(false)
        .idle_timeout(None)
        .max_lifetime(None)
}
