//! Builds a filter with cargo, which itself honours `RUSTC` and `CARGO_TARGET_DIR`.

use std::{
    env,
    path::{Path, PathBuf},
    process::{Command, Stdio},
};

use serde::Deserialize;

use crate::error::{Error, Result, file_error};

const PLAIN_TARGET: &str = "wasm32-wasip2";
const COMPONENT_TARGET: &str = "wasm32-wasip1";

/// A line of cargo's JSON output that lists built files.
#[derive(Deserialize)]
struct Artifact {
    filenames: Vec<PathBuf>,
}

/// Builds the crate in `folder`, and returns the path of the `.wasm` file. `wants_component` forces the
/// use of `cargo component`.
pub fn build(folder: &Path, wants_component: bool) -> Result<PathBuf> {
    if !std::path::absolute(folder)?.ancestors().any(|folder| folder.join("Cargo.toml").is_file())
        || !folder.is_dir()
    {
        return Err(file_error(folder)("no crate is here. `oribi filter new NAME` makes one"));
    }
    let has_cargo_component =
        || stdout_of(Command::new("cargo").args(["component", "--version"])).is_some();
    let uses_component = wants_component
        || (!has_target(folder, PLAIN_TARGET)?
            && has_target(folder, COMPONENT_TARGET)?
            && has_cargo_component());
    let target = if uses_component { COMPONENT_TARGET } else { PLAIN_TARGET };
    if !has_target(folder, target)? {
        return Err(Error::Build(format!(
            "Rust lacks the target {target}. Get it with `rustup target add {target}`, or set RUSTC to a compiler that has it"
        )));
    }
    if uses_component && !has_cargo_component() {
        return Err(Error::Build("`cargo component` is not installed. Get it with `cargo install cargo-component --locked`".into()));
    }

    let mut cargo = Command::new("cargo");
    cargo.args(uses_component.then_some("component")).args([
        "build",
        "--release",
        "--target",
        target,
        "--message-format",
        "json-render-diagnostics",
    ]);
    let output =
        cargo.current_dir(folder).stderr(Stdio::inherit()).output().map_err(file_error("cargo"))?;
    if !output.status.success() {
        return Err(Error::Build("the build failed".into()));
    }
    let artifacts = output
        .stdout
        .split(|byte| *byte == b'\n')
        .filter_map(|line| serde_json::from_slice::<Artifact>(line).ok());
    let component = artifacts
        .flat_map(|artifact| artifact.filenames)
        .rfind(|file| file.extension().is_some_and(|extension| extension == "wasm"));
    component.ok_or_else(|| {
        Error::Build(
            "the build made no .wasm file. Cargo.toml needs crate-type = [\"cdylib\"] under [lib]"
                .into(),
        )
    })
}

fn has_target(folder: &Path, target: &str) -> Result<bool> {
    let rustc = env::var_os("RUSTC").unwrap_or("rustc".into());
    let libraries = stdout_of(
        Command::new(&rustc)
            .args(["--print", "target-libdir", "--target", target])
            .current_dir(folder),
    );
    let no_rustc = || {
        Error::Build(format!(
            "cannot run {}. Install Rust with rustup, or correct RUSTC",
            rustc.display()
        ))
    };
    Ok(Path::new(libraries.ok_or_else(no_rustc)?.trim()).is_dir())
}

fn stdout_of(command: &mut Command) -> Option<String> {
    String::from_utf8(command.output().ok().filter(|output| output.status.success())?.stdout).ok()
}
