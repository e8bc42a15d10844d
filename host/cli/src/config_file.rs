//! Turns the keys of `--config` into flags, so that settings have one definition and one parser.

use std::{ffi::OsString, path::PathBuf};

use clap::{CommandFactory, parser::ValueSource};
use serde_json::{Map, Value};

use crate::{
    Command,
    error::{Result, about},
    settings::Settings,
};

/// The command line, and a flag for each key that neither it nor a variable sets.
pub fn arguments() -> Result<Vec<OsString>> {
    let mut arguments: Vec<_> = std::env::args_os().collect();
    let matches = Command::command().get_matches_from(&arguments);
    let Some((given, path)) = matches
        .subcommand_matches("serve")
        .and_then(|serve| Some((serve, serve.get_one::<PathBuf>("config")?)))
    else {
        return Ok(arguments);
    };
    let definitions = Settings::command();
    let flags = || {
        definitions
            .get_arguments()
            .filter_map(|flag| flag.get_long())
            .filter(|flag| *flag != "config")
    };

    for (key, value) in oribi_input::read_file::<Map<String, Value>>(path).map_err(about(path))? {
        let Some(flag) = flags().find(|flag| *flag == key.replace('_', "-")) else {
            let hint = oribi_input::nearest(&key, flags())
                .map(|right| format!(" (did you mean `{right}`?)"))
                .unwrap_or_default();
            return Err(about(path)(format!("unknown setting `{key}`{hint}")));
        };
        if matches!(
            given.value_source(&flag.replace('-', "_")),
            Some(ValueSource::CommandLine | ValueSource::EnvVariable)
        ) {
            continue;
        }
        let argument = format!("--{flag}={}", as_flag_value(&value));
        // Only clap's first line says what is wrong. The rest is about the command line.
        let cause = |error: clap::Error| {
            error
                .to_string()
                .lines()
                .next()
                .unwrap_or_default()
                .trim_start_matches("error: ")
                .to_owned()
        };
        definitions
            .clone()
            .try_get_matches_from(["serve", &argument])
            .map_err(cause)
            .map_err(about(path))?;
        arguments.push(argument.into());
    }
    Ok(arguments)
}

fn as_flag_value(value: &Value) -> String {
    match value {
        Value::String(text) => text.clone(),
        Value::Array(items) if items.iter().all(Value::is_string) => {
            items.iter().map(as_flag_value).collect::<Vec<_>>().join(",")
        }
        other => other.to_string(),
    }
}
