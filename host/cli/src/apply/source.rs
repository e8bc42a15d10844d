//! A descriptor or a component in an apply file: the path of its own file, or its contents. A
//! component may also be a reference to a registry.

use std::{
    fmt, fs,
    path::{Path, PathBuf},
};

use base64::{Engine, engine::general_purpose::STANDARD};
use serde::{
    Deserialize, Deserializer, Serialize,
    de::{MapAccess, Visitor, value::MapAccessDeserializer},
};

use crate::{
    component_files::ComponentFiles,
    error::{Error, Result, file_error},
    oci,
};

#[derive(Serialize)]
#[serde(untagged)]
pub enum Source {
    File(PathBuf),
    Inline(Inline),
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Inline {
    /// The JSON of a descriptor, or of the manifest of a component that does not export its own.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub json: Option<String>,
    /// A component's signatures.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub signatures: Option<String>,
    /// A component's bytes, in Base64.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub base64: Option<String>,
}

impl Source {
    /// Returns the OCI reference that this source names. A file of that name in `folder` takes priority.
    pub fn reference(&self, folder: &Path) -> Option<&str> {
        let Self::File(path) = self else { return None };
        path.to_str().filter(|text| oci::is_reference(text) && !folder.join(path).exists())
    }

    /// Returns the path of a file with this source's contents. A path is resolved against `folder`.
    /// Inline or pulled contents are written to `scratch`, under the name `field`.
    pub async fn into_file(self, folder: &Path, scratch: &Path, field: &str) -> Result<PathBuf> {
        let stem = scratch.join(field);
        if let Some(reference) = self.reference(folder).filter(|_| field.starts_with("components"))
        {
            return write_component(&stem, &oci::pull(reference).await?.files);
        }
        match self {
            Self::File(path) => Ok(folder.join(path)),
            Self::Inline(Inline { json, signatures, base64: Some(text) }) => {
                let wasm = STANDARD.decode(text.replace(char::is_whitespace, ""));
                let wasm =
                    wasm.map_err(|error| Error::Usage(format!("{field}.base64: {error}")))?;
                write_component(&stem, &ComponentFiles { wasm, manifest: json, signatures })
            }
            Self::Inline(Inline { json: Some(json), signatures: None, .. }) => {
                write_descriptor(&stem, &json)
            }
            Self::Inline(Inline { json: Some(_), .. }) => {
                Err(Error::Usage(format!("{field}: it has signatures, but no base64")))
            }
            Self::Inline(_) => {
                Err(Error::Usage(format!("{field}: it has neither json nor base64")))
            }
        }
    }
}

/// Writes `stem.wasm` and the files beside it, and returns its path.
pub fn write_component(stem: &Path, files: &ComponentFiles) -> Result<PathBuf> {
    let file = stem.with_added_extension("wasm");
    files.write(&file).map(|()| file)
}

/// Writes `stem.json`, and returns its path.
pub fn write_descriptor(stem: &Path, json: &str) -> Result<PathBuf> {
    let file = stem.with_added_extension("json");
    fs::write(&file, json).map_err(file_error(&file)).map(|()| file)
}

impl<'de> Deserialize<'de> for Source {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_string(SourceVisitor)
    }
}

struct SourceVisitor;

impl<'de> Visitor<'de> for SourceVisitor {
    type Value = Source;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("the path of a file, or a table with json or base64")
    }

    fn visit_str<E>(self, path: &str) -> Result<Source, E> {
        Ok(Source::File(path.into()))
    }

    fn visit_map<A: MapAccess<'de>>(self, map: A) -> Result<Source, A::Error> {
        Inline::deserialize(MapAccessDeserializer::new(map)).map(Source::Inline)
    }
}
