//! Compiled components on disk, so that a restart compiles nothing.

use std::{
    fs,
    hash::{DefaultHasher, Hash, Hasher},
    io::{self, Write},
    path::{Path, PathBuf},
};

use sha2::{Digest, Sha256};
use wasmtime::{Engine, component::Component};

pub(crate) struct CodeCache {
    folder: PathBuf,
    /// Changes with the wasmtime version, its settings and the CPU.
    engine_tag: u64,
}

impl CodeCache {
    pub fn new(folder: &Path, engine: &Engine) -> io::Result<Self> {
        let mut builder = fs::DirBuilder::new();
        #[cfg(unix)]
        std::os::unix::fs::DirBuilderExt::mode(&mut builder, 0o700);
        builder.recursive(true).create(folder)?;
        let mut hasher = DefaultHasher::new();
        engine.precompile_compatibility_hash().hash(&mut hasher);
        Ok(Self { folder: folder.into(), engine_tag: hasher.finish() })
    }

    fn path(&self, digest: &str) -> PathBuf {
        self.folder.join(format!("{}-{:016x}.cwasm", digest.replace(':', "-"), self.engine_tag))
    }

    pub fn read(&self, engine: &Engine, digest: &str) -> Option<Component> {
        let file = fs::read(self.path(digest)).ok()?;
        let (code, checksum) = file.split_last_chunk::<32>()?;
        if Sha256::digest(code)[..] != checksum[..] {
            return None;
        }
        // SAFETY: wasmtime runs these bytes as machine code, so they must be its own output. Only
        // `write` fills this private folder, and the checksum rules out a torn or damaged file.
        #[allow(unsafe_code)]
        unsafe { Component::deserialize(engine, code) }.ok()
    }

    pub fn write(&self, digest: &str, component: &Component) -> io::Result<()> {
        let code = component.serialize().map_err(|error| io::Error::other(error.to_string()))?;
        let mut file = tempfile::NamedTempFile::new_in(&self.folder)?;
        file.write_all(&code)?;
        file.write_all(&Sha256::digest(&code))?;
        file.persist(self.path(digest))?;
        Ok(())
    }

    pub fn remove(&self, digest: &str) {
        // A file that stays costs only its space.
        let _ = fs::remove_file(self.path(digest));
    }
}
