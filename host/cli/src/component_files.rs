//! Reads, writes and uploads a filter's `.wasm` file with its optional manifest and signature files.

use std::{fs, io::Write, path::Path};

use oribi_control::Signatures;
use serde_json::{Value, json};
use tempfile::{Builder, NamedTempFile};

use crate::{
    client::{Client, percent_encoded},
    error::{Result, file_error},
};

pub struct ComponentFiles {
    pub wasm: Vec<u8>,
    /// The manifest in JSON, for a component that does not export its own.
    pub manifest: Option<String>,
    pub signatures: Option<String>,
}

/// Reads `NAME.wasm.sig` beside a component's file, if it exists.
pub fn read_signatures(component: &Path) -> Result<Option<Signatures>> {
    let file = Signatures::file_beside(component);
    if !file.exists() {
        return Ok(None);
    }
    let bytes = oribi_input::read_bytes(&file).map_err(file_error(&file))?;
    Signatures::parse(&bytes).map(Some).map_err(file_error(file))
}

impl ComponentFiles {
    pub fn read(file: &Path) -> Result<Self> {
        let beside = Some(file.with_extension("json")).filter(|beside| beside.exists());
        let read =
            |beside| oribi_input::read_json_file::<Value>(beside).map_err(file_error(beside));
        Ok(Self {
            wasm: fs::read(file).map_err(file_error(file))?,
            manifest: beside.as_deref().map(read).transpose()?.map(|it| it.to_string()),
            signatures: read_signatures(file)?.map(|all| json!(all).to_string()),
        })
    }

    /// Writes the component to `file`, and the other files beside it. All are written under temporary
    /// names and then renamed, since a gateway may be watching the folder.
    pub fn write(&self, file: &Path) -> Result<()> {
        let (manifest, signatures) = (file.with_extension("json"), Signatures::file_beside(file));
        let is_manifest = |json: Value| json["descriptor"].is_object();
        if self.manifest.is_some()
            && manifest.exists()
            && !oribi_input::read_json_file(&manifest).is_ok_and(is_manifest)
        {
            return Err(file_error(manifest)(
                "it is no filter's manifest, and is in the way of one",
            ));
        }
        let contents = [
            (&*manifest, self.manifest.as_deref().map(str::as_bytes)),
            (&signatures, self.signatures.as_deref().map(str::as_bytes)),
            (file, Some(&self.wasm)),
        ];
        let mut written = Vec::new();
        for (path, bytes) in contents.into_iter().filter_map(|(path, bytes)| Some((path, bytes?))) {
            written.push((path, write_beside(path, bytes).map_err(file_error(path))?));
        }
        if self.signatures.is_none()
            && signatures.exists()
            && fs::read(file).is_ok_and(|old| old != self.wasm)
        {
            fs::remove_file(&signatures).map_err(file_error(&signatures))?;
        }
        written
            .into_iter()
            .try_for_each(|(path, new)| new.persist(path).map(drop).map_err(file_error(path)))
    }

    /// Registers the component with a gateway, and returns the gateway's description of it.
    pub async fn upload(self, client: &Client) -> Result<Value> {
        let parameters = [("manifest", self.manifest), ("signatures", self.signatures)];
        let given = parameters
            .iter()
            .filter_map(|(name, text)| Some(format!("{name}={}", percent_encoded(text.as_ref()?))));
        let target = format!("/_/filters?{}", Vec::from_iter(given).join("&"));
        let headers = [("content-type", "application/wasm")];
        let response =
            client.call("POST", target.trim_end_matches('?'), &headers, self.wasm.into()).await?;
        Ok(serde_json::from_str(&response.text).unwrap_or_default())
    }
}

/// Writes a hidden temporary file in the folder of `file`.
fn write_beside(file: &Path, contents: &[u8]) -> std::io::Result<NamedTempFile> {
    let readable = std::os::unix::fs::PermissionsExt::from_mode(0o666);
    let folder = std::path::absolute(file)?.with_file_name("");
    let mut new = Builder::new().permissions(readable).tempfile_in(folder)?;
    new.write_all(contents).map(|()| new)
}
