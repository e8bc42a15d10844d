//! Rewrites TOML as JSON text, so that both formats share their coercions and messages.

use toml::de::{DeTable, DeValue};

use crate::InputError;

/// A number keeps its digits as they were typed, since `1.10` may be meant as a version.
pub(crate) fn to_json(text: &str) -> Result<String, InputError> {
    let table = DeTable::parse(text).map_err(|error| {
        InputError::at(text, error.span().map_or(0, |span| span.start), error.message())
    })?;
    json_of(&DeValue::Table(table.into_inner()))
}

fn quoted(text: &str) -> String {
    serde_json::Value::from(text).to_string()
}

fn json_of(value: &DeValue) -> Result<String, InputError> {
    let no_number = |digits: &str| InputError::new(format!("{digits} is no number"));
    Ok(match value {
        DeValue::String(text) => quoted(text),
        DeValue::Integer(number) => i64::from_str_radix(number.as_str(), number.radix())
            .map_err(|_| InputError::new("a whole number does not fit in 64 bits"))?
            .to_string(),
        DeValue::Float(number) => match number.as_str().trim_start_matches('+') {
            digits if digits.parse().is_ok_and(f64::is_finite) => digits.into(),
            digits => return Err(no_number(digits)),
        },
        DeValue::Boolean(flag) => flag.to_string(),
        DeValue::Datetime(time) => quoted(&time.to_string()),
        DeValue::Array(items) => {
            let items = items.iter().map(|item| json_of(item.get_ref()));
            format!("[{}]", items.collect::<Result<Vec<_>, _>>()?.join(","))
        }
        DeValue::Table(table) => {
            let members = table.iter().map(|(key, value)| {
                Ok(format!("{}:{}", quoted(key.get_ref()), json_of(value.get_ref())?))
            });
            format!("{{{}}}", members.collect::<Result<Vec<_>, InputError>>()?.join(","))
        }
    })
}
