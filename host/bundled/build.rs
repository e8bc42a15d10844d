//! Chooses the components to embed: those checked in, or those in `ORIBI_TEST_COMPONENTS`.

use std::env;

fn main() -> Result<(), env::VarError> {
    let checked_in = format!("{}/components", env::var("CARGO_MANIFEST_DIR")?);
    println!(
        "cargo::rustc-env=COMPONENTS={}",
        env::var("ORIBI_TEST_COMPONENTS").unwrap_or(checked_in)
    );
    println!("cargo::rerun-if-env-changed=ORIBI_TEST_COMPONENTS");
    Ok(())
}
