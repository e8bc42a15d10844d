//! `${NAME}` in a file, which stands for an environment variable and so keeps secrets out of it.

use std::env;

use serde_json::Value;

fn is_name(text: &str) -> bool {
    text.starts_with(|c: char| !c.is_ascii_digit())
        && text.chars().all(|c| c.is_ascii_alphanumeric() || c == '_')
}

/// The name in the first `${NAME}` that stands anywhere in `text`.
pub fn placeholder_in(text: &str) -> Option<&str> {
    let candidates = text.split("${").skip(1).filter_map(|rest| Some(rest.split_once('}')?.0));
    candidates.into_iter().find(|name| is_name(name))
}

/// Replaces a text that is all `${NAME}` by that variable's value.
pub fn expand(text: &mut String) -> Result<(), String> {
    if let Some(name) = text.strip_prefix("${").and_then(|rest| rest.strip_suffix('}')) {
        *text = env::var(name).map_err(|_| format!("the variable {name:?} is not set"))?;
    }
    Ok(())
}

/// The same for every string in `value`.
pub fn expand_all(value: &mut Value) -> Result<(), String> {
    match value {
        Value::Array(items) => items.iter_mut().try_for_each(expand_all),
        Value::Object(members) => members.values_mut().try_for_each(expand_all),
        Value::String(text) => expand(text),
        _ => Ok(()),
    }
}
