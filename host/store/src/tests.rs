use super::*;

fn scope(tenant: &str, quota_bytes: u64) -> Scope {
    Scope { tenant: tenant.into(), product: "p".into(), quota_bytes }
}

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

#[tokio::test]
async fn a_store_from_a_newer_release_is_refused() {
    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("store.db");
    let store = Store::open(&file).await.unwrap();
    sqlx::query("PRAGMA user_version = 99").execute(&store.writer).await.unwrap();
    store.close().await;
    assert!(matches!(Store::open(&file).await, Err(StoreError::TooNew(99))));
}

#[tokio::test]
async fn the_quota_counts_live_entries_of_one_scope() {
    let store = Store::in_memory().await.unwrap();
    let (ours, theirs) = (scope("a", 1000), scope("b", 1000));
    set(&store, &ours, "1", 800, 10, 0).await.unwrap();
    set(&store, &ours, "1", 900, 10, 0).await.unwrap();
    set(&store, &theirs, "2", 900, 99, 0).await.unwrap();
    assert!(matches!(set(&store, &ours, "2", 900, 99, 0).await, Err(StoreError::Quota(1000))));
    assert_eq!(store.entry(&ours, "2", 0).await.unwrap(), None);
    set(&store, &ours, "2", 900, 99, 10).await.unwrap();
}

#[tokio::test]
async fn listing_pages_through_a_prefix() {
    let store = Store::in_memory().await.unwrap();
    let scope = scope("a", u64::MAX);
    for (key, size, expires_ms) in [
        ("a", 1, 9),
        ("b", 1, 9),
        ("b%", 1, 9),
        ("b/old", 1, 1),
        ("bø", 5 << 20, 9),
        ("bü", 1, 9),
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
    assert_eq!(keys(Some("b%"), 10).await, ["bø"]);
    assert_eq!(keys(Some("bø"), 10).await, ["bü"]);
}
