//! The settings that locate the store and give its encryption key, and the code that opens the store.

use std::{
    fs::{self, DirBuilder, File, Permissions},
    io::Write,
    os::unix::fs::{DirBuilderExt, PermissionsExt},
    path::{Path, PathBuf},
};

use oribi_store::{OpenMode, Store, StoreError, StoreKeys};

use super::secret::{self, Secret};
use crate::error::{Error, Result, file_error};

pub const STORE_FILE: &str = "oribi.db";
const KEY_FILE: &str = "store.key";
/// The key is not stretched as a password would be, so a short one could be guessed.
const MIN_KEY_BYTES: usize = 16;

#[derive(Default, clap::Args)]
pub struct Location {
    /// The folder for the gateway's own data: the SQLite store, its key and the cache of compiled
    /// filters. Let no other user read or write it.
    #[arg(long, value_name = "FOLDER", env = "ORIBI_DATA", default_value = "./oribi-data")]
    pub data: PathBuf,
    /// The URL of a PostgreSQL database to use as the store in place of SQLite, such as
    /// postgres://user:password@host/name. A cluster needs one.
    #[arg(long, value_name = "URL", env = "ORIBI_DATABASE", hide_env_values = true)]
    pub database: Option<String>,
    /// The key that encrypts the secrets in the store. It must have at least 16 bytes, and all nodes of a
    /// cluster need the same one. [default: for SQLite, the generated file store.key in the data folder]
    #[arg(
        long,
        value_name = "KEY",
        env = "ORIBI_STORE_KEY",
        hide_env_values = true,
        value_parser = Secret::Token
    )]
    pub store_key: Option<String>,
    /// The previous value of --store-key, for rotating that key. A store that is still encrypted with the
    /// previous key is moved to the new one.
    #[arg(
        long,
        value_name = "KEY",
        env = "ORIBI_FORMER_STORE_KEY",
        hide_env_values = true,
        value_parser = Secret::Token
    )]
    pub former_store_key: Option<String>,
}

impl Location {
    /// Creates the data folder if it is missing. Only its owner gets access, since it holds keys.
    pub fn make_folder(&self) -> Result<&Path> {
        DirBuilder::new()
            .recursive(true)
            .mode(0o700)
            .create(&self.data)
            .map_err(file_error(&self.data))?;
        Ok(&self.data)
    }

    /// The path of the generated key file. There is none if `--store-key` is set, or with PostgreSQL,
    /// where all nodes of a cluster must share one key and so none may generate its own.
    fn key_file(&self) -> Option<PathBuf> {
        (self.store_key.is_none() && self.database.is_none()).then(|| self.data.join(KEY_FILE))
    }

    /// The variable or file that gives the store key, for messages. It is `None` if there is no key.
    pub fn key_source(&self) -> Option<String> {
        let setting = self.store_key.as_ref().map(|_| "--store-key or ORIBI_STORE_KEY".into());
        setting.or_else(|| Some(self.key_file()?.display().to_string()))
    }

    pub fn keys(&self) -> Result<StoreKeys> {
        let current = match self.key_file().filter(|file| file.exists()) {
            Some(file) => Some(secret::read(&file)?.trim().to_owned()),
            None => self.store_key.clone(),
        };
        if current.as_ref().is_some_and(|key| key.len() < MIN_KEY_BYTES) {
            return Err(Error::Usage(format!(
                "the store key must have at least {MIN_KEY_BYTES} bytes. Make one with `openssl rand -base64 32`"
            )));
        }
        Ok(StoreKeys { current, former: self.former_store_key.clone() })
    }

    pub async fn open(&self, opening: OpenMode) -> Result<Store> {
        let store = self.open_if_initialized(opening).await?;
        store.ok_or_else(|| Error::Usage("the store is empty: no gateway has used it".into()))
    }

    /// Whether the store holds any data. The check neither migrates the store nor changes its key.
    pub async fn is_in_use(&self) -> Result<bool> {
        let Some(store) = self.open_if_initialized(OpenMode::ForCopying).await? else {
            return Ok(false);
        };
        let is_blank = store.is_blank().await;
        store.close().await;
        Ok(!is_blank?)
    }

    /// Opens the store, first generating a key file if one is needed. Returns `None` if the store is
    /// blank and `opening` does not allow it to be initialized.
    async fn open_if_initialized(&self, opening: OpenMode) -> Result<Option<Store>> {
        let new_key_file = self.key_file().filter(|file| !file.exists());
        if let Some(file) = &new_key_file {
            write_new_key(self.make_folder()?, file)?;
        }
        let (keys, file) = (self.keys()?, self.data.join(STORE_FILE));
        let opened = match &self.database {
            Some(url) => Store::connect(url, &keys, opening).await,
            None => Store::open(&self.make_folder()?.join(STORE_FILE), &keys, opening).await,
        };
        let advice =
            "Give its key in ORIBI_STORE_KEY, or in ORIBI_FORMER_STORE_KEY to move it to a new one";
        match (opened, new_key_file) {
            (Ok(store), _) => Ok(Some(store)),
            (Err(StoreError::Blank), _) => Ok(None),
            (Err(StoreError::WrongKey), Some(unused)) => {
                fs::remove_file(&unused).map_err(file_error(&unused))?;
                Err(file_error(file)(format!(
                    "it is sealed, and {} is missing. {advice}",
                    unused.display()
                )))
            }
            (Err(error @ (StoreError::NoKey | StoreError::WrongKey)), _) => {
                Err(Error::Usage(format!("the store does not open: {error}. {advice}")))
            }
            (Err(error), _) if self.database.is_none() => Err(file_error(file)(error)),
            (Err(error), _) => Err(error.into()),
        }
    }
}

/// Generates a store key and syncs it to `file`, so that it is on disk before anything is encrypted with
/// it.
fn write_new_key(folder: &Path, file: &Path) -> Result<()> {
    let key = StoreKeys::generate()?;
    let write = || {
        let private = Permissions::from_mode(0o600);
        let mut temp_file = tempfile::Builder::new().permissions(private).tempfile_in(folder)?;
        writeln!(temp_file, "{key}")?;
        temp_file.as_file().sync_all()?;
        temp_file.persist_noclobber(file)?;
        File::open(folder)?.sync_all()
    };
    write().map_err(file_error(file))
}
