//! A crate's own copy of the SDK, which `oribi filter new` writes and `oribi filter upgrade` renews.

use std::{fs, io, path::Path};

use include_dir::{Dir, DirEntry, include_dir};

use crate::{
    error::{Result, file_error},
    terminal::print,
};

const FOLDER: &str = "oribi-sdk";
const CARGO_TOML: &str = include_str!("../../sdk/Cargo.toml.in");
static FOLDERS: [(&str, Dir); 2] = [
    ("src", include_dir!("$CARGO_MANIFEST_DIR/sdk/src")),
    ("wit", include_dir!("$CARGO_MANIFEST_DIR/sdk/wit")),
];

/// Writes the copy into a crate's folder.
pub fn write_into(folder: &Path) -> io::Result<()> {
    let copy = folder.join(FOLDER);
    for (name, files) in &FOLDERS {
        fs::create_dir_all(copy.join(name))?;
        files.extract(copy.join(name))?;
    }
    fs::write(copy.join("Cargo.toml"), CARGO_TOML)
}

fn has_all_of(files: &Dir, folder: &Path) -> bool {
    files.entries().iter().all(|entry| match entry {
        DirEntry::Dir(inner) => has_all_of(inner, folder),
        DirEntry::File(file) => {
            fs::read(folder.join(file.path())).is_ok_and(|it| it == file.contents())
        }
    })
}

/// Replaces the copy. The old one may have been edited, so it is moved and not deleted.
pub fn upgrade(folder: &Path) -> Result<()> {
    let copy = folder.join(FOLDER);
    let Ok(cargo_toml) = fs::read(copy.join("Cargo.toml")) else {
        return Err(file_error(folder)(format!(
            "it has no copy of the SDK in {FOLDER}/, as `oribi filter new` writes"
        )));
    };
    if cargo_toml == CARGO_TOML.as_bytes()
        && FOLDERS.iter().all(|(name, all)| has_all_of(all, &copy.join(name)))
    {
        return print("The SDK is up to date.");
    }
    let replace = || -> io::Result<_> {
        let new = tempfile::tempdir_in(folder)?;
        write_into(new.path())?;
        let mut names = (1..=u16::MAX).map(|number| copy.with_extension(format!("old-{number}")));
        let old = names.find(|name| !name.exists()).ok_or(io::ErrorKind::AlreadyExists)?;
        fs::rename(&copy, &old)?;
        fs::rename(new.path().join(FOLDER), &copy).map(|()| old)
    };
    let old = replace().map_err(file_error(&copy))?;
    let version = env!("CARGO_PKG_VERSION");
    print(&format!(
        "The SDK is now that of Oribi {version}. Unless you have edited the copy before it, delete {}.",
        old.display()
    ))
}
