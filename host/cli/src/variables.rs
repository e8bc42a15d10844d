//! Expands `${NAME}` in a file to the value of an environment variable, which keeps secrets out of the
//! file.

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

fn variable(name: &str) -> Result<String, String> {
    env::var(name).map_err(|_| format!("the variable {name:?} is not set"))
}

/// If the whole text is `${NAME}`, replaces it with that variable's value.
pub fn expand(text: &mut String) -> Result<(), String> {
    if let Some(name) = text.strip_prefix("${").and_then(|rest| rest.strip_suffix('}')) {
        *text = variable(name)?;
    }
    Ok(())
}

/// Applies [`expand`] to every string in `value`, and knows two more forms: `${json:NAME}` is the
/// variable's value parsed as JSON, and `${value:JSON}` is the given JSON itself.
pub fn expand_all(value: &mut Value) -> Result<(), String> {
    match value {
        Value::Array(items) => items.iter_mut().try_for_each(expand_all),
        Value::Object(members) => members.values_mut().try_for_each(expand_all),
        Value::String(text) => {
            let inside = |start| text.strip_prefix(start).and_then(|rest| rest.strip_suffix('}'));
            *value = match (inside("${json:"), inside("${value:")) {
                // The parser's message could quote the secret.
                (Some(name), _) => serde_json::from_str(&variable(name)?)
                    .map_err(|_| format!("the variable {name:?} does not hold JSON"))?,
                (_, Some(json)) => serde_json::from_str(json)
                    .map_err(|error| format!("${{value:…}} does not hold JSON: {error}"))?,
                _ => return expand(text),
            };
            Ok(())
        }
        _ => Ok(()),
    }
}

/// The inverse of [`expand_all`]: escapes as `${value:JSON}` each value that TOML cannot hold, and each
/// string that would be mistaken for a variable.
pub fn protect_all(value: &mut Value) {
    match value {
        Value::Array(items) => items.iter_mut().for_each(protect_all),
        Value::Object(members) => members.values_mut().for_each(protect_all),
        Value::Bool(_) => {}
        Value::Number(number) if number.is_i64() || number.is_f64() => {}
        Value::String(text) if !text.starts_with("${") => {}
        _ => *value = format!("${{value:{value}}}").into(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_placeholder_is_found_only_with_a_valid_name() {
        assert_eq!(placeholder_in("a${1st}b${SECOND_2}c"), Some("SECOND_2"));
        for text in ["${}", "${a b}", "${OPEN", "$PLAIN"] {
            assert_eq!(placeholder_in(text), None, "{text}");
        }
    }

    #[test]
    fn an_unset_variable_is_an_error_that_names_it() {
        let error = expand(&mut "${ORIBI_NEVER_SET}".into()).unwrap_err();
        assert_eq!(error, r#"the variable "ORIBI_NEVER_SET" is not set"#);
    }

    #[test]
    fn protected_values_expand_to_what_they_were() {
        let original = serde_json::json!([null, u64::MAX, "${HOME}", { "plain": "text" }]);
        let mut value = original.clone();
        protect_all(&mut value);
        assert_eq!(value[0], "${value:null}");
        assert_eq!(value[3], original[3]);
        expand_all(&mut value).unwrap();
        assert_eq!(value, original);
    }
}
