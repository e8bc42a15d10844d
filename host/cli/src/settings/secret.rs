//! Settings that are secrets. No error quotes one, and each can be read from a file.
//!
//! A flag is a secret if it is defined with `hide_env_values`.

use std::{
    ffi::{OsStr, OsString},
    fs::File,
    io::Read,
    path::{Path, PathBuf},
};

use clap::{
    Arg, ArgMatches, Command, builder::TypedValueParser, error::ErrorKind, parser::ValueSource,
};

use crate::{
    error::{Error, Result, file_error},
    variables,
};

const FILE_SUFFIX: &str = "-file";
const MAX_FILE_BYTES: u64 = 64 << 10;

/// Parses a secret flag's value.
#[derive(Clone, Copy)]
pub enum Secret {
    /// A key that is used byte for byte, since trimming it would make it a different key.
    Exact,
    /// A token that must be valid in an HTTP header: it is trimmed, and may have no control characters.
    Token,
}

impl Secret {
    /// Returns the secret to use, or the reason why it is invalid. The reason never quotes a secret.
    pub fn check(self, text: &str) -> Result<String, String> {
        let text = if let Self::Token = self { text.trim() } else { text };
        match variables::placeholder_in(text) {
            _ if text.is_empty() => Err("it is empty".into()),
            Some(name) if text.trim() == format!("${{{name}}}") => {
                Err(format!("it is the text ${{{name}}}, and not that variable's value"))
            }
            _ if matches!(self, Self::Token) && text.contains(char::is_control) => {
                Err("it holds a line break or another control character".into())
            }
            _ => Ok(text.into()),
        }
    }
}

impl TypedValueParser for Secret {
    type Value = String;

    fn parse_ref(
        &self,
        _: &Command,
        flag: Option<&Arg>,
        value: &OsStr,
    ) -> clap::error::Result<String> {
        let text = value.to_str().ok_or_else(|| "it is not UTF-8".to_owned());
        text.and_then(|text| self.check(text)).map_err(|cause| {
            let flag = flag.and_then(Arg::get_long).unwrap_or_default();
            clap::Error::raw(ErrorKind::InvalidValue, format!("--{flag}: {cause}\n"))
        })
    }
}

fn secrets_of(command: &Command) -> impl Iterator<Item = &Arg> {
    command.get_arguments().filter(|flag| flag.is_hide_env_values_set())
}

/// Given either `NAME` or `NAME-file`, returns both, in that order.
pub fn value_and_file_flags(flag: &str) -> [String; 2] {
    let plain = flag.strip_suffix(FILE_SUFFIX).unwrap_or(flag);
    [plain.into(), format!("{plain}{FILE_SUFFIX}")]
}

/// Adds a flag `--NAME-file` for each secret flag `--NAME`, in this command and all of its subcommands.
pub fn with_file_flags(command: Command) -> Command {
    let file_flag = |secret: &Arg| {
        let [plain, file] = value_and_file_flags(secret.get_long().unwrap_or_default());
        let mut file_flag = Arg::new(file.replace('-', "_"))
            .long(file)
            .value_name("FILE")
            .value_parser(clap::value_parser!(PathBuf))
            .global(secret.is_global_set())
            .help(format!("A file from which to read the value of --{plain}, to keep that secret off the command line"));
        if let Some(variable) = secret.get_env() {
            file_flag = file_flag.env(format!("{}_FILE", variable.display()));
        }
        secret
            .get_help_heading()
            .into_iter()
            .fold(file_flag, |file_flag, heading| file_flag.help_heading(heading.to_owned()))
    };
    let file_flags: Vec<_> = secrets_of(&command).map(file_flag).collect();
    command.args(file_flags).mut_subcommands(with_file_flags)
}

/// Reads the file of each `--NAME-file` that was given, and returns it as `--NAME=value`. If both forms
/// are given, the one on the command line takes priority over the one in an environment variable.
pub fn flags_from_files(command: &Command, given: &ArgMatches) -> Result<Vec<OsString>> {
    let mut flags = match given.subcommand() {
        Some((name, given)) => match command.find_subcommand(name) {
            Some(below) => flags_from_files(below, given)?,
            None => Vec::new(),
        },
        None => Vec::new(),
    };
    for secret in secrets_of(command) {
        let [plain, file] = value_and_file_flags(secret.get_long().unwrap_or_default());
        let file_id = file.replace('-', "_");
        let Some(path) = given.get_one::<PathBuf>(&file_id) else { continue };
        match (given.value_source(secret.get_id().as_str()), given.value_source(&file_id)) {
            (of_value, of_file) if of_value == of_file => {
                return Err(Error::Usage(format!("give either --{plain} or --{file}, not both")));
            }
            (Some(ValueSource::CommandLine), _) => {}
            _ => flags.push(format!("--{plain}={}", read(path)?).into()),
        }
    }
    Ok(flags)
}

/// The text of a file, without the byte-order mark and the last line break that editors add.
pub fn read(path: &Path) -> Result<String> {
    let mut bytes = Vec::new();
    let file = File::open(path).map_err(file_error(path))?;
    file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes).map_err(file_error(path))?;
    if bytes.len() as u64 > MAX_FILE_BYTES {
        return Err(file_error(path)(format!("a secret may have at most {MAX_FILE_BYTES} bytes")));
    }
    let text = oribi_input::decode(&bytes).map_err(file_error(path))?;
    Ok(text.trim_end_matches(['\r', '\n']).into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_token_is_trimmed_and_a_key_is_not() {
        assert_eq!(Secret::Token.check(" s3cret\n").unwrap(), "s3cret");
        assert_eq!(Secret::Exact.check(" s3cret\n").unwrap(), " s3cret\n");
    }

    #[test]
    fn a_blank_token_is_refused() {
        assert_eq!(Secret::Token.check(" \n").unwrap_err(), "it is empty");
    }

    #[test]
    fn an_unexpanded_variable_is_refused() {
        let cause = Secret::Exact.check("${KEY}").unwrap_err();
        assert_eq!(cause, "it is the text ${KEY}, and not that variable's value");
    }

    #[test]
    fn a_token_with_a_line_break_is_refused() {
        let cause = Secret::Token.check("first\nsecond").unwrap_err();
        assert_eq!(cause, "it holds a line break or another control character");
    }
}
