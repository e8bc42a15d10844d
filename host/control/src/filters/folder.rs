//! Watches the filters folder. It polls, which also works on network and container mounts.

use std::{
    collections::BTreeMap,
    fs,
    io::{self, Read},
    path::{Path, PathBuf},
    time::{Duration, SystemTime},
};

use parking_lot::Mutex;

use super::Upload;
use crate::{
    Control, Signatures,
    error::{ApiError, Result, invalid},
};

const POLL_INTERVAL: Duration = Duration::from_millis(200);

pub struct Folder {
    path: PathBuf,
    failures: Mutex<BTreeMap<PathBuf, String>>,
}

/// The size and modification time of a component, its manifest file and its signature file.
type Stamp = [Option<(u64, SystemTime)>; 3];

impl Folder {
    pub fn new(path: PathBuf) -> Self {
        Self { path, failures: Mutex::default() }
    }

    /// The names of the files that failed to load, each with its error message.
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
    let stamps = |file: &Path| {
        Some([Some(stamp(file)?), stamp(&manifest_of(file)), stamp(&Signatures::file_beside(file))])
    };
    components.filter_map(|file| Some((file.clone(), stamps(&file)?))).collect()
}

/// Reads at most one byte more than `limit`, which is enough for the loader to refuse a file as too
/// large.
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
                // A file is loaded once it is unchanged between two scans, since it may still be being
                // copied.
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

    /// Reads a component file, with the manifest and signature files next to it. The file need not be in
    /// the filters folder.
    pub(crate) async fn read_component(&self, file: PathBuf) -> io::Result<Upload> {
        let limit = self.max_component_bytes;
        let beside = move |file: PathBuf| file.is_file().then(|| read(&file, limit)).transpose();
        let read_all = move || {
            Ok(Upload {
                bytes: read(&file, limit)?.into(),
                manifest: beside(manifest_of(&file))?,
                signatures: beside(Signatures::file_beside(&file))?,
            })
        };
        tokio::task::spawn_blocking(read_all).await?
    }

    async fn load_file(&self, file: PathBuf) -> Result<()> {
        let upload = self.read_component(file).await.map_err(|error| {
            invalid(format!(
                "It cannot be read ({error}). Let the gateway's user read it, then touch it."
            ))
        })?;
        self.register_filter(upload).await.map(drop)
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
