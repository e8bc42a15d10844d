//! One suite, which runs on both engines.

use sqlx::{AssertSqlSafe, Connection, PgConnection};

use super::*;
use crate::session::sql;

/// Somewhere to open a store, as often as a test likes.
enum TestDatabase {
    Sqlite(tempfile::TempDir),
    Postgres(String),
}

impl TestDatabase {
    async fn sqlite() -> Self {
        Self::Sqlite(tempfile::tempdir().unwrap())
    }

    async fn postgres() -> Self {
        let server = std::env::var("ORIBI_TEST_POSTGRES").unwrap();
        let name = format!("store_{}", fastrand::u64(..));
        let mut admin = PgConnection::connect(&format!("{server}/postgres")).await.unwrap();
        sqlx::raw_sql(AssertSqlSafe(format!("CREATE DATABASE {name}")))
            .execute(&mut admin)
            .await
            .unwrap();
        Self::Postgres(format!("{server}/{name}"))
    }

    async fn open_with(&self, keys: &StoreKeys, opening: OpenMode) -> Result<Store, StoreError> {
        match self {
            Self::Sqlite(folder) => {
                Store::open(&folder.path().join("store.db"), keys, opening).await
            }
            Self::Postgres(url) => Store::connect(url, keys, opening).await,
        }
    }

    async fn try_open(&self) -> Result<Store, StoreError> {
        self.open_with(&StoreKeys::only("the key"), OpenMode::ForUse).await
    }

    async fn open(&self) -> Store {
        self.try_open().await.unwrap()
    }
}

macro_rules! on_both_engines {
    ($($test:ident)*) => {
        mod sqlite {$(
            #[tokio::test]
            async fn $test() {
                super::$test(super::TestDatabase::sqlite().await).await;
            }
        )*}
        mod postgres {$(
            #[tokio::test]
            #[ignore = "needs PostgreSQL, which scripts/test starts"]
            async fn $test() {
                super::$test(super::TestDatabase::postgres().await).await;
            }
        )*}
    };
}

on_both_engines! {
    a_store_from_a_newer_release_is_refused_untouched
    a_commit_is_whole_and_shows_as_changes
    the_quota_counts_live_entries_of_one_scope
    listing_pages_through_a_prefix
    racing_updates_lose_nothing
    records_have_unique_aliases_and_roll_back
    a_copy_replaces_everything
    the_store_key_can_be_given_late_and_changed_but_not_taken_away
}

fn scope(tenant: &str, quota_bytes: u64) -> Scope {
    Scope { tenant: tenant.into(), product: "p".into(), quota_bytes }
}

fn put(key: &str) -> Write {
    Write::Put { kind: "k", key: key.into(), body: "{}".into() }
}

const USERS: Table = Table { tenant: "a", kind: "user" };

async fn set(
    store: &Store,
    scope: &Scope,
    key: &str,
    size: usize,
    expires_ms: i64,
    now_ms: i64,
) -> Result<(), StoreError> {
    let entry = Entry { value: vec![0; size], expires_ms };
    store.update_entry(scope, key.into(), now_ms, |_| Update::Set(entry)).await.map(drop)
}

async fn a_store_from_a_newer_release_is_refused_untouched(database: TestDatabase) {
    let store = database.open().await;
    store.commit(&[put("a")]).await.unwrap();
    let mut session = store.write("test").await.unwrap();
    let raise = if store.is_shared() {
        "INSERT INTO oribi_schema VALUES (99)"
    } else {
        "PRAGMA user_version = 99"
    };
    session.run_script(raise).await.unwrap();
    session.commit().await.unwrap();
    for _ in 0..2 {
        assert!(matches!(database.try_open().await, Err(StoreError::TooNew(99))));
    }
    assert_eq!(store.changes_since(0).await.unwrap().len(), 1);
}

async fn a_commit_is_whole_and_shows_as_changes(database: TestDatabase) {
    let (store, other) = (database.open().await, database.open().await);
    let commit =
        async |known, writes: &[Write]| store.lock_documents().await?.commit(known, writes).await;
    assert_eq!(commit(0, &[put("a"), put("b")]).await.unwrap(), 1);
    assert!(matches!(commit(0, &[put("c")]).await, Err(StoreError::Stale)));
    assert!(matches!(commit(1, &[put("c"), put("\0")]).await, Err(StoreError::BadKey)));
    assert_eq!(commit(1, &[Write::Delete { kind: "k", key: "a".into() }]).await.unwrap(), 2);
    let deletion = Document { kind: "k".into(), key: "a".into(), body: None, revision: 2 };
    assert_eq!(other.changes_since(1).await.unwrap(), [deletion]);
    assert_eq!(other.changes_since(0).await.unwrap().len(), 2);
}

async fn the_quota_counts_live_entries_of_one_scope(database: TestDatabase) {
    let store = database.open().await;
    let (ours, theirs) = (scope("a", 1000), scope("b", 1000));
    set(&store, &ours, "1", 800, 10, 0).await.unwrap();
    set(&store, &ours, "1", 900, 10, 0).await.unwrap();
    set(&store, &theirs, "2", 900, 99, 0).await.unwrap();
    assert!(matches!(set(&store, &ours, "2", 900, 99, 0).await, Err(StoreError::Quota(1000))));
    assert_eq!(store.entry(&ours, "2", 0).await.unwrap(), None);
    set(&store, &ours, "2", 900, 99, 10).await.unwrap();
    store.commit(&[Write::PurgeFilterState { tenant: "a".into(), product: None }]).await.unwrap();
    set(&store, &ours, "3", 900, 99, 0).await.unwrap();
    assert!(store.entry(&theirs, "2", 0).await.unwrap().is_some());
    store.remove_expired(99).await.unwrap();
    assert_eq!(store.entry(&theirs, "2", 0).await.unwrap(), None);
}

async fn listing_pages_through_a_prefix(database: TestDatabase) {
    let (store, scope) = (database.open().await, scope("a", u64::MAX));
    let last = "b\u{10FFFF}z";
    for (key, size, expires_ms) in [
        ("a", 1, 9),
        ("b", 1, 9),
        ("b%", 1, 9),
        ("bZ", 1, 9),
        ("b/old", 1, 1),
        ("bø", 5 << 20, 9),
        (last, 1, 9),
        ("c", 1, 9),
    ] {
        set(&store, &scope, key, size, expires_ms, 0).await.unwrap();
    }
    let keys = async |after, limit| -> Vec<String> {
        store
            .entries(&scope, "b", after, limit, 5)
            .await
            .unwrap()
            .into_iter()
            .map(|(key, _)| key)
            .collect()
    };
    assert_eq!(keys(None, 2).await, ["b", "b%"]);
    assert_eq!(keys(Some("a"), 1).await, ["b"]);
    assert_eq!(keys(Some("b%"), 10).await, ["bZ", "bø"]);
    assert_eq!(keys(Some("bø"), 10).await, [last]);
}

async fn racing_updates_lose_nothing(database: TestDatabase) {
    let (nodes, mut racers) =
        ([database.open().await, database.open().await], tokio::task::JoinSet::new());
    for store in nodes.clone().into_iter().cycle().take(40) {
        let grow = |old: Option<&Entry>| {
            Update::Set(Entry {
                value: vec![0; old.map_or(1, |old| old.value.len() + 1)],
                expires_ms: 9,
            })
        };
        racers.spawn(async move {
            store.update_entry(&scope("a", 1000), "n".into(), 0, grow).await.unwrap()
        });
    }
    racers.join_all().await;
    assert_eq!(nodes[0].entry(&scope("a", 0), "n", 0).await.unwrap().unwrap().value.len(), 40);
}

async fn records_have_unique_aliases_and_roll_back(database: TestDatabase) {
    let store = database.open().await;
    let mut records = store.write_records().await.unwrap();
    records.put(USERS, "1", Some("ann"), "A").await.unwrap();
    records.put(USERS, "2", None, "B").await.unwrap();
    records.commit().await.unwrap();
    let mut records = store.write_records().await.unwrap();
    assert!(records.delete(USERS, "2").await.unwrap());
    assert!(records.put(USERS, "3", Some("ann"), "C").await.is_err());
    drop(records);
    let mut records = store.read_records().await.unwrap();
    assert_eq!(records.get_by_alias(USERS, "ann").await.unwrap().unwrap(), "A");
    assert_eq!(records.get_by_alias(USERS, "\0").await.unwrap(), None);
    assert_eq!(records.page(USERS, "1").await.unwrap(), [("2".into(), "B".into())]);
}

async fn a_copy_replaces_everything(database: TestDatabase) {
    let (store, file) = (database.open().await, TestDatabase::sqlite().await);
    let (backup, scope) = (file.open().await, scope("a", 30_000));
    let fill = async |name: &str| {
        let mut writes = vec![Write::PutComponent { digest: name.into(), bytes: [1].into() }];
        let mut records = store.write_records().await.unwrap();
        for key in (0..150).map(|number| format!("{name}{number}")) {
            records.put(USERS, &key, Some(&key), "{}").await.unwrap();
            let entry = Some(Entry { value: vec![1], expires_ms: 9 });
            writes.extend([
                put(&key),
                Write::FilterEntry { tenant: "a".into(), product: "p", key, entry },
            ]);
        }
        records.commit().await.unwrap();
        store.commit(&writes).await.unwrap();
    };
    let counts = async || -> (i64, i64, i64, i64) {
        let query = "SELECT (SELECT count(body) FROM documents), (SELECT count(*) FROM components),
            (SELECT size FROM filter_usage), (SELECT count(alias) FROM records)";
        sql!(store.read().await.unwrap(), optional query).unwrap().unwrap()
    };
    fill("old").await;
    let before = counts().await;
    backup.replace_with(&store, None).await.unwrap();
    fill("new").await;
    store.replace_with(&backup, None).await.unwrap();
    assert_eq!(counts().await, before);
    assert_eq!(
        store.entry(&scope, "old149", 0).await.unwrap(),
        Some(Entry { value: vec![1], expires_ms: 9 })
    );
    let changes = store.changes_since(2).await.unwrap();
    assert!(changes.iter().any(|change| change.key == "new7" && change.body.is_none()));
}

async fn the_store_key_can_be_given_late_and_changed_but_not_taken_away(database: TestDatabase) {
    let keys = |current: Option<&str>, former: Option<&str>| StoreKeys {
        current: current.map(Into::into),
        former: former.map(Into::into),
    };
    let open =
        async |current, former| database.open_with(&keys(current, former), OpenMode::ForUse).await;
    let first = open(None, None).await.unwrap();
    first.commit(&[put("a")]).await.unwrap();
    open(Some("one"), None).await.unwrap();
    assert!(matches!(open(None, Some("one")).await, Err(StoreError::NoKey)));
    assert!(matches!(open(Some("two"), None).await, Err(StoreError::WrongKey)));

    database.open_with(&keys(Some("two"), Some("one")), OpenMode::ForCopying).await.unwrap();
    open(Some("one"), None).await.unwrap();
    open(Some("two"), Some("one")).await.unwrap();
    assert!(matches!(open(Some("one"), None).await, Err(StoreError::WrongKey)));

    // A node that was started before all this goes on working.
    first.commit(&[put("b")]).await.unwrap();
    let documents = open(Some("two"), None).await.unwrap().changes_since(0).await.unwrap();
    assert_eq!(Vec::from_iter(documents.into_iter().flat_map(|document| document.body)), ["{}"; 2]);
}
