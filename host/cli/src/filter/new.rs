//! `oribi filter new`: creates a filter crate with its own copy of the SDK, so that it builds without
//! Oribi's sources.

use std::{
    fs,
    io::{self, Write},
    path::Path,
};

use oribi_catalog::ModuleId;

use super::sdk;
use crate::error::{Error, Result, file_error};

const FILES: [(&str, &str); 4] = [
    ("Cargo.toml", include_str!("../../template/Cargo.toml.in")),
    ("src/lib.rs", include_str!("../../template/src/lib.rs.in")),
    ("cases.toml", include_str!("../../template/cases.toml")),
    (".gitignore", "/target\n"),
];

pub fn create(folder: &Path) -> Result<()> {
    let name = folder.file_name().and_then(|name| name.to_str()).unwrap_or_default();
    check_name(name)?;
    if folder.exists() && fs::read_dir(folder).map_err(file_error(folder))?.next().is_some() {
        return Err(file_error(folder)("it exists, and is not empty"));
    }
    write_files(folder, name).map_err(file_error(folder))?;
    let next = "  cargo test\n  oribi filter build\n  oribi filter test \"$(oribi filter build)\" cases.toml";
    Ok(writeln!(
        io::stdout(),
        "Made the filter {name}. Its code is in src/lib.rs. Next:\n\n  cd {}\n{next}",
        folder.display()
    )?)
}

/// Checks that the name is valid for a crate, for a WIT package and in a module id, since it is used in
/// all three.
fn check_name(name: &str) -> Result<()> {
    let is_word = |word: &str| {
        word.starts_with(|c: char| c.is_ascii_lowercase())
            && word.chars().all(|c| matches!(c, 'a'..='z' | '0'..='9'))
    };
    let id = format!("{name}-1")
        .parse::<ModuleId>()
        .ok()
        .filter(|_| name.split(['-', '_']).all(is_word));
    match id {
        Some(id) if id.is_reserved() => Err(Error::Usage(format!(
            "the name {name:?} is reserved for the gateway's own modules"
        ))),
        Some(_) => Ok(()),
        None => Err(Error::Usage(format!(
            "the name {name:?} must be lower-case words, each starting with a letter, such as rate-limit"
        ))),
    }
}

fn write_files(folder: &Path, name: &str) -> io::Result<()> {
    fs::create_dir_all(folder.join("src"))?;
    for (path, text) in FILES {
        fs::write(folder.join(path), text.replace("{{name}}", name))?;
    }
    sdk::write_into(folder)
}
