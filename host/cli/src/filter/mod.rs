//! `oribi filter`: the author's tools.

mod build;
mod new;

use std::path::{Path, PathBuf};

use oribi_harness::{Component, cases};
use serde_json::json;

use crate::{
    block_on,
    error::{Error, Result},
    remote,
    terminal::{print, printable},
};

#[derive(clap::Subcommand)]
#[command(after_help = "Examples:
  oribi filter new hello
  oribi filter upload hello.wasm
  oribi filter enable ourlib hello --config hello.toml --grants store
  oribi filter list --tenant ourlib")]
pub enum Command {
    /// Make a crate with a small filter, its test cases and a copy of the SDK.
    New {
        /// The folder to make. Its last part is the filter's name.
        name: PathBuf,
    },
    /// Build a filter, and print the path of its component.
    Build {
        /// The filter's crate.
        #[arg(default_value = ".")]
        folder: PathBuf,
        /// Build with `cargo component`. That also happens when only its target is installed.
        #[arg(long)]
        component: bool,
    },
    /// Show a component's hooks, grants, config schema, size and digest.
    Inspect {
        /// The .wasm file.
        file: PathBuf,
        /// Print JSON, with the whole manifest.
        #[arg(long)]
        json: bool,
    },
    /// Run test cases against a component, in the gateway's sandbox.
    Test {
        /// The .wasm file.
        file: PathBuf,
        /// A TOML or JSON file of cases.
        cases: PathBuf,
    },
    #[command(flatten)]
    Remote(remote::filters::Command),
}

impl Command {
    pub fn run(self) -> Result<()> {
        match self {
            Self::New { name } => new::create(&name),
            Self::Build { folder, component } => {
                print(&build::build(&folder, component)?.display().to_string())
            }
            Self::Inspect { file, json } => inspect(&Component::from_file(file)?, json),
            Self::Test { file, cases } => test(&Component::from_file(file)?, &cases),
            Self::Remote(command) => block_on(remote::filters::run(command)),
        }
    }
}

fn inspect(component: &Component, as_json: bool) -> Result<()> {
    let (id, grants, size, digest, manifest) = (
        component.id(),
        component.needed_grants(),
        component.size(),
        component.digest(),
        component.manifest(),
    );
    let hooks: Vec<_> = component.hooks().iter().map(|hook| hook.as_str()).collect();
    if as_json {
        let all = json!({
            "id": id,
            "hooks": hooks,
            "grants": grants,
            "size": size,
            "digest": digest,
            "manifest": manifest,
        });
        return print(&format!("{all:#}"));
    }
    let grants = if grants.is_empty() { "none".into() } else { grants.join(", ") };
    let schema = manifest.get("configSchema").map_or("none".into(), |schema| format!("{schema:#}"));
    let (id, grants) = (printable(id), printable(&grants));
    print(&format!(
        "id      {id}\nhooks   {}\ngrants  {grants}\nsize    {size} bytes\ndigest  {digest}\nconfig schema  {schema}",
        hooks.join(", ")
    ))
}

fn test(component: &Component, file: &Path) -> Result<()> {
    let reports = cases::run_file(component, file)?;
    for report in &reports {
        let has_passed = report.differences.is_empty();
        print(&format!("{}  {}", if has_passed { "ok  " } else { "FAIL" }, report.name))?;
        let logs = report.logs.iter().filter(|_| !has_passed).map(|line| format!("log: {line}"));
        report
            .differences
            .iter()
            .cloned()
            .chain(logs)
            .try_for_each(|line| print(&format!("      {line}")))?;
    }
    match (reports.iter().filter(|report| !report.differences.is_empty()).count(), reports.len()) {
        (0, total) => print(&format!("{total} of {total} cases passed")),
        (failed, total) => Err(Error::Cases { failed, total }),
    }
}
