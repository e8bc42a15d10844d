//! A descriptor or a component in an apply file: the path of its own file, or its contents.

use std::{
    fmt, fs,
    path::{Path, PathBuf},
};

use base64::{Engine, engine::general_purpose::STANDARD};
use serde::{
    Deserialize, Deserializer, Serialize,
    de::{MapAccess, Visitor, value::MapAccessDeserializer},
};

use crate::error::{Error, Result, about};

#[derive(Serialize)]
#[serde(untagged)]
pub enum Source {
    File(PathBuf),
    Inline(Inline),
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Inline {
    /// A descriptor, or the manifest of a component that describes nothing.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub json: Option<String>,
    /// A component.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub base64: Option<String>,
}

impl Source {
    /// Makes it a file, which is either in `folder` or written to `scratch` under the name `field`.
    pub fn into_file(self, folder: &Path, scratch: &Path, field: &str) -> Result<PathBuf> {
        let Inline { json, base64 } = match self {
            Self::File(path) => return Ok(folder.join(path)),
            Self::Inline(inline) => inline,
        };
        let decode = |text: String| STANDARD.decode(text.replace(char::is_whitespace, ""));
        let bytes = base64.map(decode).transpose();
        let bytes = bytes.map_err(|error| Error::Usage(format!("{field}.base64: {error}")))?;
        write_files(&scratch.join(field), json.as_deref(), bytes.as_deref())?
            .ok_or_else(|| Error::Usage(format!("{field}: it has neither json nor base64")))
    }
}

/// Writes `stem.json` and `stem.wasm`. Returns the path of the component, or else of the JSON.
pub fn write_files(
    stem: &Path,
    json: Option<&str>,
    wasm: Option<&[u8]>,
) -> Result<Option<PathBuf>> {
    let mut last = None;
    for (extension, contents) in [("json", json.map(str::as_bytes)), ("wasm", wasm)] {
        let Some(contents) = contents else { continue };
        let file = stem.with_added_extension(extension);
        fs::write(&file, contents).map_err(about(&file))?;
        last = Some(file);
    }
    Ok(last)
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
