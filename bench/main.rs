//! Measures the figures of docs/figures.md on the release binary.
//!
//! `ORIBI_TEST_COMPONENTS=$(scripts/build-filters) cargo bench -- [NAME]...`
//!
//! `ORIBI_BENCH_BINARIES` names a folder with the `oribi` to measure, in place of the one that Cargo builds.

#![allow(
    clippy::unwrap_used,
    clippy::expect_used,
    clippy::panic,
    reason = "a failed step voids the run"
)]

mod directory;
mod eureka;
mod faults;
mod growth;
mod iiif;
mod isolation;
mod memory;
mod registry;
mod rewriting;
#[allow(unused_imports)]
#[path = "../tests/support/mod.rs"]
mod support;

fn main() {
    let wanted: Vec<_> = std::env::args().skip(1).filter(|word| !word.starts_with('-')).collect();
    let benchmarks: [(&str, fn()); 17] = [
        ("streaming", memory::streaming),
        ("rewriting", rewriting::run),
        ("reloading", memory::reloading),
        ("platform", memory::platform),
        ("eureka", eureka::memory),
        ("polls", eureka::polls),
        ("apply", growth::apply),
        ("enabling", growth::enabling_the_directory),
        ("isolation", isolation::run),
        ("registry", registry::run),
        ("directory", directory::look_ups),
        ("logins", directory::logins),
        ("tiles", iiif::tiles),
        ("cluster", faults::cluster),
        ("crashes", faults::crashes),
        ("abuse", faults::abuse),
        ("soak", faults::soak),
    ];
    for (name, run) in benchmarks {
        if wanted.is_empty() || wanted.iter().any(|word| word == name) {
            println!("\n{name}");
            run();
        }
    }
}
