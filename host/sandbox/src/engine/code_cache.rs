//! Compiled components on disk, so that a restart compiles nothing.

use std::{
    collections::HashSet,
    fs,
    hash::{DefaultHasher, Hash, Hasher},
    io::{self, Write},
    os::unix::fs::{DirBuilderExt, PermissionsExt},
    path::{Path, PathBuf},
    time::Duration,
};

use aws_lc_rs::digest::{self, Digest, SHA256, SHA256_OUTPUT_LEN};
use wasmtime::Engine;

/// An unused file is kept for this long, since it may belong to the release that an upgrade is rolled
/// back to.
const UNUSED_FILE_RETENTION: Duration = Duration::from_hours(24);

pub(crate) struct CodeCache {
    folder: PathBuf,
    /// Changes with the wasmtime version, its settings and the CPU.
    engine_tag: u64,
}

/// Each file ends with this checksum of the code before it.
fn checksum(code: &[u8]) -> Digest {
    digest::digest(&SHA256, code)
}

impl CodeCache {
    pub fn new(folder: &Path, engine: &Engine) -> io::Result<Self> {
        fs::DirBuilder::new().mode(0o700).recursive(true).create(folder)?;
        if fs::metadata(folder)?.permissions().mode() & 0o002 != 0 {
            fs::set_permissions(folder, fs::Permissions::from_mode(0o700))?;
        }
        let mut hasher = DefaultHasher::new();
        engine.precompile_compatibility_hash().hash(&mut hasher);
        Ok(Self { folder: folder.into(), engine_tag: hasher.finish() })
    }

    fn path(&self, digest: &str) -> PathBuf {
        self.folder.join(format!("{}-{:016x}.cwasm", digest.replace(':', "-"), self.engine_tag))
    }

    pub fn has(&self, digest: &str) -> bool {
        self.path(digest).exists()
    }

    pub fn read(&self, digest: &str) -> Option<Vec<u8>> {
        let mut code = fs::read(self.path(digest)).ok()?;
        let stored = code.split_off(code.len().checked_sub(SHA256_OUTPUT_LEN)?);
        (checksum(&code).as_ref() == stored).then_some(code)
    }

    pub fn write(&self, digest: &str, code: &[u8]) -> io::Result<()> {
        let mut file = tempfile::NamedTempFile::new_in(&self.folder)?;
        file.write_all(code)?;
        file.write_all(checksum(code).as_ref())?;
        file.persist(self.path(digest))?;
        Ok(())
    }

    /// Removes the old files that are not this engine's code for one of `digests`.
    pub fn keep_only<'a>(&self, digests: impl Iterator<Item = &'a str>) -> io::Result<()> {
        let wanted: HashSet<_> = digests.map(|digest| self.path(digest)).collect();
        for entry in fs::read_dir(&self.folder)? {
            let (file, about) = entry.and_then(|entry| Ok((entry.path(), entry.metadata()?)))?;
            // A write that was cut short leaves a temporary file.
            let is_ours = file.extension().is_some_and(|extension| extension == "cwasm")
                || file
                    .file_name()
                    .is_some_and(|name| name.as_encoded_bytes().starts_with(b".tmp"));
            let is_old = about.modified()?.elapsed().is_ok_and(|age| age > UNUSED_FILE_RETENTION);
            if is_ours && is_old && !wanted.contains(&file) {
                fs::remove_file(file)?;
            }
        }
        Ok(())
    }

    pub fn remove(&self, digest: &str) {
        // A file that stays costs only its space.
        let _ = fs::remove_file(self.path(digest));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn code_is_read_back_only_while_its_checksum_matches() {
        let folder = tempfile::tempdir().unwrap();
        let cache = CodeCache { folder: folder.path().into(), engine_tag: 1 };
        cache.write("sha256:1", b"code").unwrap();
        assert_eq!(cache.read("sha256:1").unwrap(), b"code");

        let mut file = fs::read(cache.path("sha256:1")).unwrap();
        file[0] ^= 1;
        for damaged in [&file[..], &file[..3]] {
            fs::write(cache.path("sha256:1"), damaged).unwrap();
            assert_eq!(cache.read("sha256:1"), None);
        }
    }
}
