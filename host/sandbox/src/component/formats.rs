//! The keyword `x-oribi-format`, with which a config schema has the host check a string. A filter
//! then needs no parser, and no tables of Unicode, of its own.

use jsonschema::{Keyword, ValidationError, paths::Location};
use oribi_input::addresses::{AddressError, check_host, check_origin};
use serde_json::{Map, Value};

pub(super) const KEYWORD: &str = "x-oribi-format";

struct Format(fn(&str) -> Result<(), AddressError>);

pub(super) fn keyword<'a>(
    _: &'a Map<String, Value>,
    name: &'a Value,
    _: Location,
) -> Result<Box<dyn for<'i> Keyword<'i>>, ValidationError<'a>> {
    match name.as_str() {
        Some("host") => Ok(Box::new(Format(check_host))),
        Some("origin") => Ok(Box::new(Format(check_origin))),
        _ => Err(ValidationError::custom(format!("{KEYWORD} must be \"host\" or \"origin\""))),
    }
}

impl<'i> Keyword<'i> for Format {
    fn validate(&self, value: &'i Value) -> Result<(), ValidationError<'i>> {
        let checked = value.as_str().map_or(Ok(()), self.0);
        checked.map_err(|error| ValidationError::custom(error.to_string()))
    }

    fn is_valid(&self, value: &'i Value) -> bool {
        self.validate(value).is_ok()
    }
}
