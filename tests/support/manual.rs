//! Runs what the docs show.

use std::{
    env,
    path::{Path, PathBuf},
    process::Command,
};

/// Gives a command the Wasm compiler, `oribi`, and a target folder that outlives the test.
pub fn with_toolchain(command: &mut Command, target_folder: &str) -> PathBuf {
    let rustc = PathBuf::from(
        env::var_os("ORIBI_TEST_RUSTC").expect("scripts/test says which rustc builds for Wasm"),
    );
    let ours = [
        Path::new(env!("CARGO_BIN_EXE_oribi")).parent().unwrap().into(),
        rustc.parent().unwrap().into(),
    ];
    let path =
        env::join_paths(ours.into_iter().chain(env::split_paths(&env::var_os("PATH").unwrap())))
            .unwrap();
    let target = Path::new(env!("CARGO_TARGET_TMPDIR")).join(target_folder);
    command.env("PATH", path).env("RUSTC", rustc).env("CARGO_TARGET_DIR", &target);
    target
}

pub fn code_blocks(page: &str, language: &str) -> String {
    page.split("```")
        .skip(1)
        .step_by(2)
        .filter_map(|block| block.strip_prefix(language)?.strip_prefix('\n'))
        .collect()
}

#[track_caller]
pub fn assert_shown_in_order(shown: &str, printed: &str) {
    assert!(shown.lines().count() > 5);
    shown.lines().fold(printed, |rest, line| {
        rest.split_once(line).unwrap_or_else(|| panic!("{line:?} is not in {printed}")).1
    });
}

/// The two JSON examples under a provider's heading: for `oribi-oidc`, and for an IIIF login.
pub fn provider_examples(provider: &str) -> String {
    let page =
        std::fs::read_to_string(super::repository().join("docs/services/identity-providers.md"))
            .unwrap();
    let section = page.split("\n## ").find(|section| section.starts_with(provider)).unwrap();
    format!("[{}]", code_blocks(section, "json").replace("}\n{", "},{"))
}
