//! Watches the filters folder. It polls, which also works on network and container mounts.

use std::{
    collections::BTreeMap,
    fs,
    io::{self, Read},
    path::{Path, PathBuf},
    sync::Arc,
    time::{Duration, SystemTime},
};

use oribi_sandbox::Program;
use parking_lot::Mutex;

use crate::{
    Control,
    error::{ApiError, Result, invalid},
};

const POLL_INTERVAL: Duration = Duration::from_millis(200);

pub struct Folder {
    path: PathBuf,
    failures: Mutex<BTreeMap<PathBuf, String>>,
}

/// The size and time of a component, and of the manifest beside it.
type Stamp = [Option<(u64, SystemTime)>; 2];

impl Folder {
    pub fn new(path: PathBuf) -> Self {
        Self { path, failures: Mutex::default() }
    }

    /// The names of the files that are no usable filters, each with the cause and the cure.
    pub fn failures(&self) -> Vec<(String, String)> {
        let name = |file: &Path| file.file_name().unwrap_or_default().to_string_lossy().into();
        self.failures.lock().iter().map(|(file, cause)| (name(file), cause.clone())).collect()
    }
}

fn manifest_of(component: &Path) -> PathBuf {
    component.with_extension("json")
}

fn scan(folder: &Path) -> BTreeMap<PathBuf, Stamp> {
    let stamp = |file: &Path| {
        fs::metadata(file)
            .ok()
            .filter(fs::Metadata::is_file)
            .and_then(|about| Some((about.len(), about.modified().ok()?)))
    };
    let entries = fs::read_dir(folder).into_iter().flatten().flatten();
    // Hidden files are other programs' copies in progress, or their metadata.
    let files = entries
        .filter(|entry| !entry.file_name().as_encoded_bytes().starts_with(b"."))
        .map(|entry| entry.path());
    let components = files.filter(|file| {
        file.extension().is_some_and(|extension| extension.eq_ignore_ascii_case("wasm"))
    });
    components
        .filter_map(|file| Some((file.clone(), [Some(stamp(&file)?), stamp(&manifest_of(&file))])))
        .collect()
}

/// One byte past the limit is enough for the loader to refuse it.
fn read(file: &Path, limit: usize) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    fs::File::open(file)?.take(limit as u64 + 1).read_to_end(&mut bytes)?;
    Ok(bytes)
}

impl Control {
    pub(crate) async fn watch_folder(&self) {
        let (mut seen, mut handled) = (BTreeMap::new(), BTreeMap::new());
        loop {
            let folder = self.folder.path.clone();
            let present =
                tokio::task::spawn_blocking(move || scan(&folder)).await.unwrap_or_default();
            handled.retain(|file, _| present.contains_key(file));
            self.folder.failures.lock().retain(|file, _| present.contains_key(file));
            for (file, stamp) in &present {
                // A file that is still changing is still being copied.
                if seen.get(file) != Some(stamp) || handled.get(file) == Some(stamp) {
                    continue;
                }
                let outcome = self.load_file(file.clone()).await;
                // The store may recover, so its failures are tried again.
                if !matches!(outcome, Err(ApiError::Store(_))) {
                    handled.insert(file.clone(), *stamp);
                }
                self.record_outcome(file, outcome);
            }
            seen = present;
            tokio::time::sleep(POLL_INTERVAL).await;
        }
    }

    /// The bytes of a component, and those of the manifest beside it if there is one.
    async fn read_component(&self, file: PathBuf) -> io::Result<(Vec<u8>, Option<Vec<u8>>)> {
        let limit = self.max_component_bytes;
        let read_both = move || {
            let manifest = Some(manifest_of(&file)).filter(|manifest| manifest.is_file());
            Ok((read(&file, limit)?, manifest.map(|manifest| read(&manifest, limit)).transpose()?))
        };
        tokio::task::spawn_blocking(read_both).await?
    }

    /// Compiles a file from anywhere, and does not register it.
    pub(crate) async fn compile_file(&self, file: &Path) -> Result<(Arc<Program>, Arc<[u8]>)> {
        let (bytes, manifest) = self.read_component(file.into()).await.map_err(invalid)?;
        let bytes = Arc::<[u8]>::from(bytes);
        Ok((self.compile(bytes.clone(), manifest).await?, bytes))
    }

    async fn load_file(&self, file: PathBuf) -> Result<()> {
        let (bytes, manifest) = self.read_component(file).await.map_err(|error| {
            invalid(format!(
                "It cannot be read ({error}). Let the gateway's user read it, then touch it."
            ))
        })?;
        self.register_filter(bytes.into(), manifest).await.map(drop)
    }

    fn record_outcome(&self, file: &Path, outcome: Result<()>) {
        let mut failures = self.folder.failures.lock();
        let before = failures.remove(file);
        if let Err(cause) = outcome.map_err(|error| error.to_string()) {
            if before.as_ref() != Some(&cause) {
                tracing::warn!("{file:?} is no usable filter: {cause}");
            }
            failures.insert(file.into(), cause);
        }
    }
}
