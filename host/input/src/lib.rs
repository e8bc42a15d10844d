//! Reads JSON, TOML and YAML in the forms in which editors and people save them.
//!
//! Comments, a byte-order mark, UTF-16, CRLF, and numbers or booleans where strings belong are all
//! accepted, and give the same result as a clean file. Any other fault is an [`InputError`] with its
//! position and cause. Unknown keys are always errors.

pub mod addresses;
mod error;
mod node;
mod text;
mod toml;
mod yaml;

use std::{fs::File, io::Read, path::Path};

use serde::de::DeserializeOwned;
use serde_json::value::RawValue;

pub use error::{InputError, nearest, suggestion};
pub use text::{MAX_DEPTH, decode, set_max_depth};

/// The largest file that [`read_file`] reads.
pub const MAX_FILE_BYTES: u64 = 16 << 20;

/// The text of a JSON document in UTF-8, with spaces for its comments. Its syntax is not checked.
pub fn plain_json(bytes: &[u8]) -> Result<String, InputError> {
    text::blank_comments(decode(bytes)?)
}

pub fn from_json<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, InputError> {
    let text = plain_json(bytes)?;
    parse(&text).map_err(|error| error.located_in(&text))
}

/// Reads a value with the same coercions and messages as a file.
pub fn from_value<T: DeserializeOwned>(value: &serde_json::Value) -> Result<T, InputError> {
    parse(&value.to_string())
}

pub fn from_toml<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, InputError> {
    parse(&toml::to_json(&decode(bytes)?)?)
}

/// Reads another program's document, which is JSON if it starts with `{` and YAML otherwise.
pub fn from_json_or_yaml(bytes: &[u8]) -> Result<serde_json::Value, InputError> {
    let text = decode(bytes)?;
    let is_json = ["{", "//", "/*"].iter().any(|start| text.trim_start().starts_with(start));
    if is_json { from_json(bytes) } else { yaml::to_value(&text) }
}

/// Reads a file as JSON if its name ends in `.json`, and as TOML otherwise.
pub fn read_file<T: DeserializeOwned>(path: &Path) -> Result<T, InputError> {
    match path.extension() {
        Some(extension) if extension.eq_ignore_ascii_case("json") => read_json_file(path),
        _ => from_toml(&read_bytes(path)?),
    }
}

pub fn read_json_file<T: DeserializeOwned>(path: &Path) -> Result<T, InputError> {
    from_json(&read_bytes(path)?)
}

/// Reads a file of up to [`MAX_FILE_BYTES`].
pub fn read_bytes(path: &Path) -> Result<Vec<u8>, InputError> {
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes))
        .map_err(InputError::new)?;
    if bytes.len() as u64 > MAX_FILE_BYTES {
        return Err(InputError::new(format!("larger than the limit of {MAX_FILE_BYTES} bytes")));
    }
    Ok(bytes)
}

fn parse<T: DeserializeOwned>(text: &str) -> Result<T, InputError> {
    if text.trim().is_empty() {
        return Err(InputError::new("empty, but JSON was expected"));
    }
    let raw: &RawValue = serde_json::from_str(text).map_err(|error| syntax_error(text, error))?;
    node::Node(raw.get()).read(std::marker::PhantomData::<T>)
}

/// Parses the text again in full, since that describes faults such as a trailing comma better than the
/// parser for raw values does.
fn syntax_error(text: &str, brief: serde_json::Error) -> InputError {
    InputError::new(serde_json::from_str::<serde_json::Value>(text).err().unwrap_or(brief))
}

#[cfg(test)]
mod tests;
