//! The manual: its examples work, its links lead somewhere, and its list of settings is the code's.

use std::{
    collections::BTreeSet,
    fs,
    path::{Path, PathBuf},
    process::Command,
    sync::Mutex,
    thread,
};

use crate::support::{commands::finish, *};

/// The pages whose examples need more than `scripts/try-page` gives. A test in the named folder of
/// `tests` runs each of them.
const TESTED_ELSEWHERE: [(&str, &str); 9] = [
    ("filters/cookbook.md", "authors"),
    ("filters/tutorial.md", "authors"),
    ("services/two-tenants.md", "authors"),
    ("folio/eureka.md", "eureka"),
    ("folio/eureka-move.md", "eureka"),
    ("services/iiif.md", "iiif"),
    ("operating/daily-work.md", "operators"),
    ("services/single-sign-on.md", "services"),
    ("services/identity-providers.md", "support"),
];

fn files_below(folder: &Path, extension: &str) -> Vec<PathBuf> {
    let paths = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    let with_children = paths
        .flat_map(|path| if path.is_dir() { files_below(&path, extension) } else { vec![path] });
    with_children.filter(|path| path.extension().is_some_and(|it| it == extension)).collect()
}

fn pages() -> Vec<PathBuf> {
    files_below(&repository().join("docs"), "md")
}

#[test]
#[ignore = "needs the Wasm targets, PostgreSQL, Python, curl, jq and openssl, which scripts/test installs"]
fn the_examples_work_as_written() {
    let mut pages = pages();
    pages.retain(|page| !code_blocks(&fs::read_to_string(page).unwrap(), "sh").is_empty());
    for (page, folder) in TESTED_ELSEWHERE {
        let tests = files_below(&repository().join("tests").join(folder), "rs");
        assert!(
            tests.iter().any(|file| fs::read_to_string(file).unwrap().contains(page)),
            "no test reads {page}"
        );
        pages.retain(|path| !path.ends_with(page));
    }
    assert!(pages.len() > 10, "{pages:?}");

    let database = Postgres::start();
    let database_url = database.url();
    let (pages, failures) = (Mutex::new(pages), Mutex::new(String::new()));
    let try_pages = || {
        while let Some(page) = { pages.lock().unwrap().pop() } {
            let mut command = Command::new(repository().join("scripts/try-page"));
            command.arg(&page).env("DATABASE_URL", &database_url);
            with_toolchain(command.env("ORIBI_TEST_COMPILED", compiled_filters()), "manual");
            let ran = finish(&mut command);
            if ran.code != 0 {
                *failures.lock().unwrap() +=
                    &format!("--- {} ---\n{}\n", page.display(), ran.stderr);
            }
        }
    };
    thread::scope(|scope| [(); 2].iter().for_each(|()| drop(scope.spawn(try_pages))));
    let failures = failures.into_inner().unwrap();
    assert!(failures.is_empty(), "{failures}");
}

/// A page's text outside its code blocks.
fn prose(page: &Path) -> String {
    fs::read_to_string(page).unwrap().split("```").step_by(2).collect()
}

/// The anchors that GitHub gives to a page's headings.
fn anchors(page: &Path) -> BTreeSet<String> {
    let anchor = |heading: &str| {
        let words = heading.trim_start_matches('#').trim().to_lowercase().replace(' ', "-");
        words.replace(|it: char| !it.is_alphanumeric() && !"-_".contains(it), "")
    };
    prose(page).lines().filter(|line| line.starts_with('#')).map(anchor).collect()
}

#[test]
fn every_link_leads_to_a_file_and_a_heading_and_the_readme_has_every_page() {
    let at_the_top = ["README.md", "CHANGELOG.md", "CONTRIBUTING.md", "SECURITY.md"]
        .map(|name| repository().join(name));
    let mut broken = Vec::new();
    for page in pages().iter().chain(&at_the_top) {
        let text = prose(page);
        let links = text.split("](").skip(1).filter_map(|rest| Some(rest.split_once(')')?.0));
        for link in links.filter(|link| !link.contains("://")) {
            let (file, anchor) = link.split_once('#').unwrap_or((link, ""));
            let target = if file.is_empty() { page.clone() } else { page.with_file_name(file) };
            if !target.exists() || !(anchor.is_empty() || anchors(&target).contains(anchor)) {
                broken.push(format!("{}: {link}", page.display()));
            }
        }
    }
    assert!(broken.is_empty(), "{broken:#?}");
    let readme = prose(&at_the_top[0]);
    for page in pages() {
        let path = page.strip_prefix(repository()).unwrap().display().to_string();
        assert!(readme.contains(&format!("]({path})")), "the README does not list {path}");
    }
}

#[test]
fn the_page_of_settings_is_the_one_that_the_binary_writes() {
    let current = finish(oribi().arg("settings-reference")).is(0, "`--max-connections COUNT`");
    assert!(
        fs::read_to_string(repository().join("docs/operating/settings.md")).unwrap_or_default()
            == current,
        "run: cargo run -- settings-reference > docs/operating/settings.md"
    );
}

#[test]
fn every_message_on_the_troubleshooting_page_is_in_the_source() {
    let files = ["host", "filters"]
        .into_iter()
        .flat_map(|folder| files_below(&repository().join(folder), "rs"));
    let source = String::from_iter(files.map(|file| fs::read_to_string(file).unwrap()));
    let page = prose(&repository().join("docs/operating/troubleshooting.md"));
    let messages = Vec::from_iter(
        page.lines().filter_map(|row| Some(row.strip_prefix("| `")?.split_once("` |")?.0)),
    );
    assert!(messages.len() > 30);
    let pieces =
        messages.iter().flat_map(|message| message.trim_matches('`').split('…')).map(str::trim);
    assert_eq!(Vec::from_iter(pieces.filter(|piece| !source.contains(piece))), [""; 0]);
}
