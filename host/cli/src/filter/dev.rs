//! `oribi filter dev`: builds, tests and uploads a filter each time that one of its files is saved.

use std::{
    collections::BTreeMap,
    fs,
    path::{Path, PathBuf},
    time::{Duration, SystemTime},
};

use oribi_harness::Component;
use serde_json::{Value, json};
use tokio::task::block_in_place;

use super::{build::build, cases};
use crate::{
    client::{Address, Client},
    component_files::ComponentFiles,
    error::{Result, file_error},
    remote::filters::filter_path,
    terminal::{print, print_error, text},
};

const POLL_INTERVAL: Duration = Duration::from_millis(200);
/// Files in folders that are nested more deeply are not watched.
const MAX_DEPTH: usize = 8;

#[derive(clap::Args)]
#[command(
    after_help = "The gateway must run with --dev, so that a new build may replace the same version.

Example:
  oribi serve --dev --proxy http://127.0.0.1:3000 &
  oribi filter dev --tenant default"
)]
pub struct Options {
    /// The folder of the filter's crate. If it has a cases.toml, each build is tested with those cases.
    #[arg(default_value = ".")]
    folder: PathBuf,
    /// Also enable each build for this tenant, with all the grants that the filter needs.
    #[arg(long)]
    tenant: Option<String>,
    /// A JSON or TOML file with the filter's config for --tenant. It is watched for changes too.
    #[arg(long, value_name = "FILE", requires = "tenant")]
    config: Option<PathBuf>,
    /// Build with `cargo component` in place of plain `cargo`.
    #[arg(long)]
    component: bool,
    #[command(flatten)]
    address: Address,
}

/// The size and modification time of each watched file.
type Stamps = BTreeMap<PathBuf, (u64, Option<SystemTime>)>;

/// Rebuilds on each change until it is interrupted. If a build fails, the gateway keeps the previous one.
pub async fn run(options: Options) -> Result<()> {
    let client = options.address.client()?;
    if !options.folder.join("Cargo.toml").is_file() {
        return Err(file_error(&options.folder)(
            "no crate is here. `oribi filter new NAME` makes one",
        ));
    }
    loop {
        let built = options.stamps();
        if let Err(error) = options.reload(&client).await {
            print_error(&format!("error: {error}"));
        }
        print("Waiting for a change. Ctrl-C ends this.")?;
        // An editor may save in several steps, so the files must also stay unchanged for one more poll.
        let mut seen = built.clone();
        loop {
            tokio::time::sleep(POLL_INTERVAL).await;
            let before = std::mem::replace(&mut seen, options.stamps());
            if seen != built && seen == before {
                break;
            }
        }
    }
}

impl Options {
    async fn reload(&self, client: &Client) -> Result<()> {
        let file = block_in_place(|| build(&self.folder, self.component))?;
        let own_cases = self.folder.join("cases.toml");
        if own_cases.is_file() {
            // A build is uploaded even if a case fails, since the author may want to try it.
            let tested =
                block_in_place(|| cases::run(&Component::from_file(&file)?, &own_cases, false));
            tested.err().inspect(|error| print_error(&format!("error: {error}")));
        }
        let filter = ComponentFiles::read(&file)?.upload(client).await?;
        let id = text(&filter["id"]);
        let Some(tenant) = &self.tenant else { return print(&format!("Uploaded {id}.")) };
        let read = |file: &PathBuf| oribi_input::read_file::<Value>(file).map_err(file_error(file));
        let config = self.config.as_ref().map(read).transpose()?;
        let settings =
            json!({ "version": filter["version"], "config": config, "approveGrants": true });
        client.admin("PUT", &filter_path(tenant, &text(&filter["product"])), settings).await?;
        print(&format!("{tenant} runs {id}."))
    }

    fn stamps(&self) -> Stamps {
        let mut stamps = Stamps::new();
        for path in self.config.iter().chain([&self.folder]) {
            add_stamps(path, 0, &mut stamps);
        }
        stamps
    }
}

/// Records the source files under `path`. Other files are skipped, so that a log or a gateway's data in
/// the same folder starts no build.
fn add_stamps(path: &Path, depth: usize, stamps: &mut Stamps) {
    let Ok(metadata) = fs::metadata(path) else { return };
    if metadata.is_file() {
        let is_in_src = path.iter().rev().take(depth).any(|part| part == "src");
        let is_source =
            ["rs", "toml", "wit"].iter().any(|it| path.extension() == Some(it.as_ref()));
        if depth == 0 || is_in_src || is_source {
            stamps.insert(path.into(), (metadata.len(), metadata.modified().ok()));
        }
    } else if depth < MAX_DEPTH && !path.join("CACHEDIR.TAG").exists() {
        let entries = fs::read_dir(path).into_iter().flatten().flatten();
        for entry in entries {
            let name = entry.file_name();
            // `cargo component` writes bindings.rs in each build.
            if !name.as_encoded_bytes().starts_with(b".")
                && name != "target"
                && name != "bindings.rs"
            {
                add_stamps(&entry.path(), depth + 1, stamps);
            }
        }
    }
}
