//! Runs what the docs show.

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
        std::fs::read_to_string(super::repository().join("docs/services/identity-providers.md")).unwrap();
    let section = page.split("\n## ").find(|section| section.starts_with(provider)).unwrap();
    format!("[{}]", code_blocks(section, "json").replace("}\n{", "},{"))
}
