//! Turns the keys of `--config` into flags, so that settings have one definition and one parser.

use std::{collections::BTreeMap, ffi::OsString, fmt, path::PathBuf};

use clap::{ArgMatches, parser::ValueSource};
use serde::{
    Deserialize, Deserializer,
    de::{MapAccess, SeqAccess, Visitor, value::MapAccessDeserializer},
};
use serde_json::{Value, json};

use super::secret;
use crate::{
    error::{Result, file_error},
    variables,
};

/// A flag for each key of the file that neither the command line nor a variable sets. `serve` is
/// that command's definition, and `given` is what it has parsed so far.
pub fn flags(serve: &clap::Command, given: &ArgMatches) -> Result<Vec<OsString>> {
    let Some(path) = given.get_one::<PathBuf>("config") else { return Ok(Vec::new()) };
    let known = || {
        serve.get_arguments().filter_map(|flag| flag.get_long()).filter(|flag| *flag != "config")
    };
    let is_given = |flag: &str| {
        known().any(|known| known == flag)
            && matches!(
                given.value_source(&flag.replace('-', "_")),
                Some(ValueSource::CommandLine | ValueSource::EnvVariable)
            )
    };
    let mut arguments = Vec::new();
    let settings: BTreeMap<String, Setting> =
        oribi_input::read_file(path).map_err(file_error(path))?;
    for (key, setting) in settings {
        let Some(flag) = known().find(|flag| *flag == key.replace('_', "-")) else {
            let hint = oribi_input::suggestion(&key, known()).unwrap_or_default();
            return Err(file_error(path)(format!("unknown setting `{key}`{hint}")));
        };
        if secret::value_and_file_flags(flag).iter().any(|flag| is_given(flag)) {
            continue;
        }
        let value =
            setting.into_text().map_err(|cause| file_error(path)(format!("{key}: {cause}")))?;
        let argument = format!("--{flag}={value}");
        let parsed = serve.clone().try_get_matches_from(["serve", &argument]);
        parsed.map_err(|error| file_error(path)(first_line(&error)))?;
        arguments.push(argument.into());
    }
    Ok(arguments)
}

/// Only clap's first line says what is wrong. The rest is about the command line.
fn first_line(error: &clap::Error) -> String {
    error.to_string().lines().next().unwrap_or_default().trim_start_matches("error: ").into()
}

/// The value of one key in the settings file.
enum Setting {
    /// A string, or a number or a boolean as it was typed.
    Text(String),
    Structure(Value),
}

impl Setting {
    /// The value as it would be written after a flag, with `${NAME}` expanded. A list of strings is
    /// joined by commas, and any other list or table becomes JSON.
    fn into_text(self) -> Result<String, String> {
        match self {
            Self::Text(mut text) => match variables::placeholder_in(&text) {
                Some(name) if text != format!("${{{name}}}") => {
                    Err(format!("${{{name}}} stands for a variable only if it is the whole value"))
                }
                _ => variables::expand(&mut text).map(|()| text),
            },
            Self::Structure(mut value) => {
                variables::expand_all(&mut value)?;
                Ok(match serde_json::from_value::<Vec<String>>(value.clone()) {
                    Ok(items) => items.join(","),
                    Err(_) => value.to_string(),
                })
            }
        }
    }
}

impl<'de> Deserialize<'de> for Setting {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_string(SettingVisitor)
    }
}

struct SettingVisitor;

impl<'de> Visitor<'de> for SettingVisitor {
    type Value = Setting;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("a setting's value")
    }

    fn visit_str<E>(self, text: &str) -> Result<Setting, E> {
        Ok(Setting::Text(text.into()))
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut list: A) -> Result<Setting, A::Error> {
        let items = std::iter::from_fn(|| list.next_element::<Value>().transpose());
        Ok(Setting::Structure(json!(items.collect::<Result<Vec<_>, _>>()?)))
    }

    fn visit_map<A: MapAccess<'de>>(self, map: A) -> Result<Setting, A::Error> {
        Value::deserialize(MapAccessDeserializer::new(map)).map(Setting::Structure)
    }
}
