//! Where the store is, and `oribi backup` and `oribi restore`.

use std::{
    fs::{self, DirBuilder},
    io::{Write, stdout},
    os::unix::fs::DirBuilderExt,
    path::{Path, PathBuf},
};

use oribi_store::Store;
use tempfile::TempDir;

use crate::error::{Error, Result, about};

const STORE_FILE: &str = "oribi.db";

#[derive(clap::Args)]
pub struct Location {
    /// The folder for the SQLite store and caches.
    #[arg(long, value_name = "FOLDER", env = "ORIBI_DATA", default_value = "./oribi-data")]
    pub data: PathBuf,
    /// A PostgreSQL to use in place of SQLite, as postgres://user:password@host/name.
    #[arg(long, value_name = "URL", env = "ORIBI_DATABASE", hide_env_values = true)]
    pub database: Option<String>,
}

impl Location {
    /// It is private, since it holds keys.
    pub fn make_folder(&self) -> Result<&Path> {
        DirBuilder::new()
            .recursive(true)
            .mode(0o700)
            .create(&self.data)
            .map_err(about(&self.data))?;
        Ok(&self.data)
    }

    pub async fn open(&self) -> Result<Store> {
        match &self.database {
            Some(url) => Ok(Store::connect(url).await?),
            None => open_file(&self.make_folder()?.join(STORE_FILE)).await,
        }
    }
}

async fn open_file(file: &Path) -> Result<Store> {
    Store::open(file).await.map_err(about(file))
}

#[derive(clap::Args)]
pub struct Backup {
    /// The file to write. It holds keys and password hashes.
    file: PathBuf,
    #[command(flatten)]
    location: Location,
}

#[derive(clap::Args)]
pub struct Restore {
    /// What `oribi backup` wrote, from either engine.
    file: PathBuf,
    #[command(flatten)]
    location: Location,
    /// Discard all that the store holds now.
    #[arg(long)]
    replace: bool,
}

/// A private folder beside `file`, so that a rename from it is atomic.
fn folder_beside(file: &Path) -> Result<TempDir> {
    let parent =
        file.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."));
    tempfile::Builder::new().prefix(".oribi-").tempdir_in(parent).map_err(about(parent))
}

pub async fn back_up(Backup { file, location }: Backup) -> Result<()> {
    if file.exists() {
        return Err(about(file)("it exists. Choose another name"));
    }
    if location.database.is_none() && !location.data.join(STORE_FILE).exists() {
        return Err(about(location.data)("it holds no store"));
    }
    let (store, folder) = (location.open().await?, folder_beside(&file)?);
    if store.is_blank().await? {
        return Err(Error::Usage("the store is empty: no gateway has used it".into()));
    }
    let draft = folder.path().join(STORE_FILE);
    let copy = open_file(&draft).await?;
    copy.replace_with(&store).await?;
    copy.close_as_one_file().await?;
    fs::set_permissions(&draft, std::os::unix::fs::PermissionsExt::from_mode(0o600))?;
    fs::rename(draft, &file).map_err(about(&file))?;
    Ok(writeln!(stdout(), "Wrote {}", file.display())?)
}

pub async fn restore(Restore { file, location, replace }: Restore) -> Result<()> {
    // An older backup is migrated when it is opened, and the original must stay as it is.
    let folder = tempfile::tempdir()?;
    let draft = folder.path().join(STORE_FILE);
    std::io::copy(
        &mut fs::File::open(&file).map_err(about(&file))?,
        &mut fs::File::create(&draft)?,
    )?;
    let backup = Store::open(&draft).await.map_err(about(&file))?;
    if backup.is_blank().await? {
        return Err(about(file)("it is no backup of Oribi's"));
    }
    let store = location.open().await?;
    if !replace && !store.is_blank().await? {
        return Err(Error::Usage(
            "the store is in use. With --replace, all that it holds is discarded".into(),
        ));
    }
    store.replace_with(&backup).await?;
    store.close().await;
    Ok(writeln!(stdout(), "Restored {}", file.display())?)
}
