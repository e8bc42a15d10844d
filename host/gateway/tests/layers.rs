//! The folders of the gateway and of the sandbox depend on each other in one direction only.

#![allow(clippy::unwrap_used, reason = "how tests fail")]

use std::{
    fs,
    path::{Path, PathBuf},
};

/// The code of each source file in a folder, without its comments and its tests.
fn sources(folder: &Path) -> Vec<(PathBuf, String)> {
    let read = |path: PathBuf| {
        if path.is_dir() {
            return sources(&path);
        }
        let text = fs::read_to_string(&path).unwrap();
        let code = text.lines().take_while(|line| *line != "#[cfg(test)]");
        let code = code.filter(|line| !line.trim_start().starts_with("//")).collect();
        vec![(path, code)]
    };
    fs::read_dir(folder).unwrap().flat_map(|entry| read(entry.unwrap().path())).collect()
}

/// The first name of each path that starts at the crate's root, also inside `crate::{...}`.
fn roots_used(code: &str) -> Vec<&str> {
    let mut roots = Vec::new();
    for rest in code.split("crate::").skip(1) {
        let (mut starts, mut depth) = (vec![0], 0);
        for (at, character) in rest.char_indices().filter(|_| rest.starts_with('{')) {
            depth += i32::from(character == '{') - i32::from(character == '}');
            match (depth, character) {
                (0, _) => break,
                (1, '{' | ',') => starts.push(at + 1),
                _ => {}
            }
        }
        let is_in_name = |character: char| character.is_alphanumeric() || character == '_';
        roots.extend(
            starts.iter().flat_map(|at| rest[*at..].trim_start().split(|c| !is_in_name(c)).next()),
        );
    }
    roots
}

/// `folders` is in order from the top. None may use one that comes before it.
fn check_order(source: &str, folders: &[&str]) {
    let source = Path::new(env!("CARGO_MANIFEST_DIR")).join(source);
    for (position, folder) in folders.iter().enumerate() {
        for (path, code) in sources(&source.join(folder)) {
            let above =
                roots_used(&code).into_iter().find(|root| folders[..position].contains(root));
            assert_eq!(above, None, "{} uses a folder above its own", path.display());
        }
    }
}

#[test]
fn folders_use_only_those_below_them() {
    assert!(roots_used("use crate::{a::{b, c}, d}; crate::e::f()").ends_with(&["a", "d", "e"]));
    check_order(
        "src",
        &[
            "listener",
            "explain",
            "pipeline",
            "protocol",
            "switch",
            "snapshot",
            "telemetry",
            "upstream",
            "tcp",
        ],
    );
    check_order(
        "../sandbox/src",
        &["filter", "component", "engine", "capabilities", "state", "hook", "services", "tokens"],
    );
}

#[test]
fn only_folios_protocols_spell_okapis_headers() {
    let source = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    for (path, code) in sources(&source) {
        let is_allowed = ["protocol/okapi", "protocol/eureka"]
            .iter()
            .any(|it| path.starts_with(source.join(it)));
        assert!(is_allowed || !code.to_lowercase().contains("x-okapi"), "{}", path.display());
    }
}
