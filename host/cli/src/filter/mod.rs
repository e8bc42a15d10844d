//! `oribi filter`: the commands for filter authors. Those that manage a gateway are in `remote::filters`.

mod build;
mod cases;
mod dev;
mod new;
mod sdk;

use std::path::PathBuf;

use oribi_harness::Component;
use serde_json::json;

use crate::{
    block_on,
    error::Result,
    oci, remote,
    terminal::{print, printable},
};

#[derive(clap::Subcommand)]
#[command(after_help = "Examples:
  oribi filter new hello
  oribi filter upload hello.wasm
  oribi filter enable ourlib hello --config hello.toml --grants store
  oribi filter list --tenant ourlib
  oribi filter push hello.wasm registry.example.org/filters/hello:0.1.0")]
pub enum Command {
    /// Create a Rust crate with a small example filter, its test cases and a copy of the SDK.
    New {
        /// The folder to create. The last part of its path becomes the filter's name.
        name: PathBuf,
    },
    /// Build a filter's crate, and print the path of the .wasm file.
    Build {
        /// The folder of the filter's crate.
        #[arg(default_value = ".")]
        folder: PathBuf,
        /// Build with `cargo component` in place of plain `cargo`. This is automatic if Rust has the
        /// target wasm32-wasip1 but not wasm32-wasip2.
        #[arg(long)]
        component: bool,
    },
    /// Build, test and upload a filter each time that one of its files is saved.
    Dev(dev::Options),
    /// Replace a filter crate's copy of the SDK with that of this version of Oribi.
    Upgrade {
        /// The folder of the filter's crate.
        #[arg(default_value = ".")]
        folder: PathBuf,
    },
    /// Show a filter's hooks, needed grants, config schema, size and digest.
    Inspect {
        /// The filter's .wasm file.
        file: PathBuf,
        /// Print the result as JSON, with the filter's whole manifest.
        #[arg(long)]
        json: bool,
    },
    /// Run test cases against a filter, in the same sandbox that a gateway uses. No gateway is needed.
    Test {
        /// The filter's .wasm file.
        file: PathBuf,
        /// A TOML or JSON file of test cases, such as the cases.toml that `oribi filter new` writes.
        cases: PathBuf,
        /// Also repeat each case for a second, and show the time and memory of each call.
        #[arg(long)]
        bench: bool,
    },
    /// Publish a filter to an OCI registry, and print its reference by digest.
    Push {
        /// The filter's .wasm file.
        file: PathBuf,
        /// Where to publish the filter, as HOST/NAME:TAG. The credentials are those that `docker login`
        /// has stored.
        reference: String,
    },
    /// Download a filter from an OCI registry, and print its reference by digest.
    Pull {
        /// The filter to download, as HOST/NAME:TAG or HOST/NAME@sha256:DIGEST.
        reference: String,
        /// The .wasm file to write. Any manifest goes beside it as NAME.json, and any signatures as
        /// NAME.wasm.sig.
        #[arg(long, short, value_name = "FILE")]
        output: PathBuf,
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
            Self::Dev(options) => block_on(dev::run(options)),
            Self::Upgrade { folder } => sdk::upgrade(&folder),
            Self::Test { file, cases, bench } => {
                cases::run(&Component::from_file(file)?, &cases, bench)
            }
            Self::Push { file, reference } => {
                let component = Component::from_file(&file)?;
                block_on(async { print(&oci::push(&file, &component, &reference).await?) })
            }
            Self::Pull { reference, output } => block_on(async {
                let pulled = oci::pull(&reference).await?;
                pulled.files.write(&output)?;
                print(&pulled.pinned)
            }),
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
    let mut hooks: Vec<_> = component.hooks().iter().map(|hook| hook.as_str()).collect();
    hooks.extend(component.can_transform().then_some("transform"));
    hooks.extend(component.can_tick().then_some("tick"));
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
