//! `oribi backup` and `oribi restore`.

use std::{
    fs,
    os::unix::fs::OpenOptionsExt,
    path::{Path, PathBuf},
};

use oribi_store::{OpenMode, Store, StoreError, StoreKeys};
use tempfile::TempDir;

use crate::{
    error::{Error, Result, file_error},
    settings::{
        location::{Location, STORE_FILE},
        secret::Secret,
    },
    terminal::print,
};

#[derive(clap::Args)]
pub struct Backup {
    /// The backup file to create. The secrets in it are encrypted with the store key.
    file: PathBuf,
    #[command(flatten)]
    location: Location,
}

#[derive(clap::Args)]
pub struct Restore {
    /// A file that `oribi backup` wrote, from either SQLite or PostgreSQL.
    file: PathBuf,
    #[command(flatten)]
    location: Location,
    /// The store key of the gateway from which the backup was made. [default: this store's key]
    #[arg(
        long,
        value_name = "KEY",
        env = "ORIBI_BACKUP_KEY",
        hide_env_values = true,
        value_parser = Secret::Token
    )]
    backup_key: Option<String>,
    /// Restore even if the store already has data, and discard all of that data.
    #[arg(long)]
    replace: bool,
}

/// Creates a temporary folder beside `file`, so that a rename from it to `file` is atomic.
fn folder_beside(file: &Path) -> Result<TempDir> {
    let parent =
        file.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."));
    tempfile::Builder::new().prefix(".oribi-").tempdir_in(parent).map_err(file_error(parent))
}

pub async fn back_up(Backup { file, location }: Backup) -> Result<()> {
    if file.exists() {
        return Err(file_error(file)("it exists. Choose another name"));
    }
    if location.database.is_none() && !location.data.join(STORE_FILE).exists() {
        return Err(file_error(location.data)("it holds no store"));
    }
    let (store, folder) = (location.open(OpenMode::ForCopying).await?, folder_beside(&file)?);
    if store.is_blank().await? {
        return Err(Error::Usage("the store is empty: no gateway has used it".into()));
    }
    let (temp_file, keys) = (folder.path().join(STORE_FILE), location.keys()?);
    let copy = Store::open(&temp_file, &keys, OpenMode::ForUse).await.map_err(file_error(&file))?;
    copy.replace_with(&store, None).await?;
    copy.close_as_one_file().await?;
    fs::rename(temp_file, &file).map_err(file_error(&file))?;
    print(&match location.key_source() {
        Some(source) => format!(
            "Wrote {}. To restore it you also need the store key, from {source}. Keep the two apart.",
            file.display()
        ),
        None => format!(
            "Wrote {}. The store has no key, so the file gives its secrets to whoever can read it.",
            file.display()
        ),
    })
}

async fn open_backup(file: &Path, temp_file: &Path, keys: &StoreKeys) -> Result<Store> {
    // SQLite writes to a database that it opens and beside it, so a copy is opened in place of the
    // backup.
    let mut original = fs::File::open(file).map_err(file_error(file))?;
    let mut copy =
        fs::OpenOptions::new().write(true).create_new(true).mode(0o600).open(temp_file)?;
    std::io::copy(&mut original, &mut copy)?;
    drop(copy);
    let advice = "Give the key of the store that it was made of, in ORIBI_BACKUP_KEY or by --backup-key-file";
    match Store::open(temp_file, keys, OpenMode::ForCopying).await {
        Ok(backup) if !backup.is_blank().await? => Ok(backup),
        Ok(_) | Err(StoreError::Blank) => Err(file_error(file)("it is no backup of Oribi's")),
        Err(error @ (StoreError::NoKey | StoreError::WrongKey)) => {
            Err(file_error(file)(format!("{error}. {advice}")))
        }
        Err(error) => Err(file_error(file)(error)),
    }
}

pub async fn restore(Restore { file, location, backup_key, replace }: Restore) -> Result<()> {
    let keys = backup_key.map_or_else(|| location.keys(), |key| Ok(StoreKeys::only(&key)))?;
    // The data folder is tried first, since a container may have no other writable place. A restore into
    // PostgreSQL may have no data folder, and then uses the system's temporary one.
    let folder = match location.make_folder().and_then(|data| folder_beside(&data.join(STORE_FILE)))
    {
        Ok(folder) => folder,
        Err(error) => tempfile::tempdir().map_err(|_| error)?,
    };
    let backup = open_backup(&file, &folder.path().join(STORE_FILE), &keys).await?;
    if !replace && location.is_in_use().await? {
        return Err(Error::Usage(
            "the store is in use. With --replace, all that it holds is discarded".into(),
        ));
    }
    let store = location.open(OpenMode::ForUse).await?;
    store.replace_with(&backup, Some(oribi_control::RESTORE_MERGE)).await?;
    store.close().await;
    print(&format!("Restored {}", file.display()))
}
