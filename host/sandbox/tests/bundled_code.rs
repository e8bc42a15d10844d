//! A bundled filter's code is loaded when the filter is first used.

#![allow(clippy::unwrap_used, reason = "how tests fail")]

use std::{fs, time::Duration};

use oribi_bundled::LOG;
use oribi_sandbox::{Limits, LoadError, Program, Runtime, Settings, digest};
use serde_json::json;

#[tokio::test]
async fn code_that_has_left_the_cache_is_compiled_again_on_first_use_and_then_stays_loaded() {
    let folder = tempfile::tempdir().unwrap();
    let remove_cached = || {
        let files = fs::read_dir(&folder).unwrap();
        files.map(|file| fs::remove_file(file.unwrap().path()).unwrap()).count()
    };
    let runtime = Runtime::new(Some(folder.path())).unwrap();
    let program = Program::load_bundled(&runtime, LOG, digest(LOG)).await.unwrap();
    assert_eq!(remove_cached(), 1);

    let settings =
        Settings { config: json!({}), grants: program.needed_grants(), limits: Limits::default() };
    let cancelled = tokio::time::timeout(Duration::ZERO, settings.check(&program)).await;
    assert!(cancelled.is_err());
    // The load goes on, though nothing waits for it any more.
    let is_code = |file: fs::DirEntry| file.path().extension().is_some_and(|it| it == "cwasm");
    let cached = async {
        while !fs::read_dir(&folder).unwrap().flatten().any(is_code) {
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
    };
    tokio::time::timeout(Duration::from_mins(5), cached).await.unwrap();
    for compiles in [1, 0] {
        settings.check(&program).await.unwrap();
        assert_eq!(remove_cached(), compiles);
    }
}

#[tokio::test]
async fn a_component_is_not_read_while_the_cache_has_its_code() {
    let folder = tempfile::tempdir().unwrap();
    let runtime = Runtime::new(Some(folder.path())).unwrap();
    let load = |component| Program::load_bundled(&runtime, component, digest(LOG));
    assert!(matches!(load(b"no component").await, Err(LoadError::NotWasm)));

    load(LOG).await.unwrap();
    assert_eq!(load(b"no component").await.unwrap().id().product(), "oribi-log");
}
