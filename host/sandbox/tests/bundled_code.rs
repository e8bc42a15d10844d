//! A bundled filter's code is loaded when the filter is first used.

#![allow(clippy::unwrap_used, reason = "how tests fail")]

use std::{fs, time::Duration};

use oribi_sandbox::{Limits, Program, Runtime, Settings};
use serde_json::json;

#[tokio::test]
async fn code_that_has_left_the_cache_is_compiled_again_on_first_use_and_then_stays_loaded() {
    let folder = tempfile::tempdir().unwrap();
    let remove_cached = || {
        let files = fs::read_dir(&folder).unwrap();
        files.map(|file| fs::remove_file(file.unwrap().path()).unwrap()).count()
    };
    let runtime = Runtime::new(Some(folder.path())).unwrap();
    let program = Program::load_bundled(&runtime, oribi_bundled::LOG).await.unwrap();
    assert_eq!(remove_cached(), 1);

    let settings =
        Settings { config: json!({}), grants: program.needed_grants(), limits: Limits::default() };
    let cancelled = tokio::time::timeout(Duration::ZERO, settings.check(&program)).await;
    assert!(cancelled.is_err());
    for compiles in [1, 0] {
        settings.check(&program).await.unwrap();
        assert_eq!(remove_cached(), compiles);
    }
}
