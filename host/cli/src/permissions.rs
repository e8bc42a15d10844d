//! `oribi permissions`: lints the permissions in module descriptors.

use std::path::PathBuf;

use oribi_catalog::{Finding, ModuleDescriptor, lint};
use serde_json::json;

use crate::{
    error::{Error, Result, file_error},
    terminal::{print, printable, text},
};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Report where module descriptors break FOLIO's conventions for permissions. Exits with 1 if any
    /// does.
    Lint {
        /// The JSON files of the module descriptors. They are checked together, so include those of the
        /// modules' dependencies.
        #[arg(value_name = "DESCRIPTOR", required = true)]
        files: Vec<PathBuf>,
        /// Print the findings as a JSON array.
        #[arg(long)]
        json: bool,
    },
}

impl Command {
    pub fn run(self) -> Result<()> {
        let Self::Lint { files, json } = self;
        let read = |file: &PathBuf| {
            oribi_input::read_json_file::<ModuleDescriptor>(file).map_err(file_error(file))
        };
        let findings = lint(&files.iter().map(read).collect::<Result<Vec<_>>>()?);
        if json {
            print(&format!("{:#}", json!(findings)))?;
        } else {
            for Finding { module, rule, permission, message } in &findings {
                let rule = text(&json!(rule));
                print(&printable(&format!("{module}: {rule}: {permission} {message}")))?;
            }
        }
        if findings.is_empty() { Ok(()) } else { Err(Error::Findings(findings.len())) }
    }
}
