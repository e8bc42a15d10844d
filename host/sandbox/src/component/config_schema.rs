//! Checks a filter's config against its JSON Schema, and finds the secrets in it.

use std::collections::BTreeMap;

use jsonschema::{PatternOptions, Validator, error::ValidationErrorKind};
use oribi_catalog::Origin;
use serde_json::{Value, json};

use super::formats;
use crate::MASK;

/// Marks a string that only the host may see.
const KEY: &str = "x-oribi-key";
/// Marks a URL to which the filter sends requests.
const CALLED_URL: &str = "x-oribi-http";
const MAX_ERRORS_SHOWN: usize = 10;
/// Bounds the work on a schema whose references branch or run in circles.
const MAX_SUBSCHEMAS: usize = 10_000;

pub struct ConfigSchema {
    schema: Value,
    validator: Validator,
}

impl ConfigSchema {
    /// With no schema, only `{}` passes.
    pub(crate) fn new(schema: Option<&Value>) -> Result<Self, String> {
        let schema = schema.cloned().unwrap_or_else(
            || json!({ "type": "object", "properties": {}, "additionalProperties": false }),
        );
        let mut budget = MAX_SUBSCHEMAS;
        check_expansion(&schema, &schema, 0, &mut budget)?;
        // Patterns come from the filter's author, so they must not be able to backtrack.
        let options = jsonschema::options()
            .with_pattern_options(PatternOptions::regex())
            .with_keyword(formats::KEYWORD, formats::keyword);
        let validator = options.build(&schema).map_err(|error| error.to_string())?;
        Ok(Self { schema, validator })
    }

    /// Validates a config. The error names each invalid field but quotes no value, since any may be a
    /// secret.
    pub(crate) fn check(&self, config: &Value) -> Result<(), String> {
        let secrets = self.secret_pointers(config);
        let unusable = self.called_urls(config).filter(|(_, url)| Origin::of_url(url).is_none());
        let unusable = unusable.map(|(pointer, _)| {
            let field = pointer.replace('/', ".");
            format!("config{field}: must be a URL that starts with http:// or https://, with no user name")
        });
        let errors: Vec<_> = self
            .validator
            .iter_errors(config)
            .map(|error| {
                let pointer = error.instance_path().to_string();
                let is_within =
                    |secret: &String| format!("{pointer}/").starts_with(&format!("{secret}/"));
                // A format's error message quotes the value or its corrected form, which would reveal a
                // secret.
                let cause = match error.kind() {
                    ValidationErrorKind::Custom { .. } if secrets.iter().any(is_within) => {
                        "it is not written as its format requires".into()
                    }
                    _ => error.masked().to_string(),
                };
                format!("config{}: {cause}", pointer.replace('/', "."))
            })
            .chain(unusable)
            .chain(self.non_string_keys(config))
            .take(MAX_ERRORS_SHOWN)
            .collect();
        if errors.is_empty() { Ok(()) } else { Err(errors.join("; ")) }
    }

    /// The host can hide only strings from the filter, so a key of any other type is an error.
    fn non_string_keys(&self, config: &Value) -> Vec<String> {
        let is_usable = |pointer: &String| {
            matches!(config.pointer(pointer), Some(Value::String(_) | Value::Null))
        };
        let others = self.pointers_with(&[KEY], config).into_iter().filter(|it| !is_usable(it));
        others
            .map(|pointer| format!("config{}: a key must be a string", pointer.replace('/', ".")))
            .collect()
    }

    pub fn masked(&self, config: &Value) -> Value {
        let mut shown = config.clone();
        for pointer in self.secret_pointers(config) {
            if let Some(secret) = shown.pointer_mut(&pointer) {
                *secret = MASK.into();
            }
        }
        shown
    }

    /// The JSON pointer of each secret that is not nested in another, and whether that secret is a
    /// string.
    pub fn secret_places(&self, config: &Value) -> impl Iterator<Item = (String, bool)> {
        let shown = self.masked(config);
        self.secret_pointers(config).into_iter().filter_map(move |pointer| {
            let is_string = shown.pointer(&pointer).and(config.pointer(&pointer))?.is_string();
            Some((pointer, is_string))
        })
    }

    /// Puts back the secrets of `old` wherever `config` has the mask. The error names a field
    /// whose secret is not known, or is in a list that changed and so could be another item's.
    pub fn unmask(&self, config: &mut Value, old: &Value) -> Result<(), String> {
        let (given, shown) = (config.clone(), self.masked(old));
        let has_same_lists = |pointer: &str| {
            pointer.match_indices('/').all(|(end, _)| {
                match [&given, &shown].map(|config| config.pointer(&pointer[..end])) {
                    [Some(Value::Array(new)), Some(Value::Array(old))] => new.starts_with(old),
                    _ => true,
                }
            })
        };
        for pointer in self.secret_pointers(&given) {
            if let Some(slot) = config.pointer_mut(&pointer).filter(|slot| *slot == MASK) {
                let secret = old.pointer(&pointer).filter(|_| has_same_lists(&pointer));
                slot.clone_from(secret.ok_or_else(|| {
                    format!("config{}: give the secret itself", pointer.replace('/', "."))
                })?);
            }
        }
        Ok(())
    }

    /// The secret strings in `config`. Each line of a multi-line secret is also listed by itself.
    pub fn secrets(&self, config: &Value) -> Vec<String> {
        let mut values: Vec<_> = self
            .secret_pointers(config)
            .iter()
            .filter_map(|pointer| config.pointer(pointer))
            .collect();
        let mut strings = Vec::new();
        while let Some(value) = values.pop() {
            match value {
                Value::String(text) if !text.is_empty() => {
                    let lines =
                        text.lines().map(str::trim).filter(|line| !line.is_empty() && line != text);
                    strings.extend([text.as_str()].into_iter().chain(lines).map(String::from));
                }
                Value::Array(items) => values.extend(items),
                Value::Object(members) => values.extend(members.values()),
                _ => {}
            }
        }
        strings
    }

    /// The strings that the schema marks with `x-oribi-key`, by their JSON pointers.
    pub fn keys(&self, config: &Value) -> BTreeMap<String, String> {
        self.strings_with(KEY, config).map(|(pointer, key)| (pointer, key.into())).collect()
    }

    /// The config as the filter gets it, with the pointer of each key in that key's place.
    pub(crate) fn for_guest(&self, config: &Value) -> String {
        let mut shown = config.clone();
        for (pointer, _) in self.strings_with(KEY, config) {
            if let Some(key) = shown.pointer_mut(&pointer) {
                *key = pointer.as_str().into();
            }
        }
        shown.to_string()
    }

    /// The URLs to which the filter will send requests, each with its JSON pointer.
    pub(crate) fn called_urls<'a>(
        &self,
        config: &'a Value,
    ) -> impl Iterator<Item = (String, &'a str)> + use<'a> {
        self.strings_with(CALLED_URL, config)
    }

    fn strings_with<'a>(
        &self,
        keyword: &str,
        config: &'a Value,
    ) -> impl Iterator<Item = (String, &'a str)> + use<'a> {
        self.pointers_with(&[keyword], config).into_iter().filter_map(|pointer| {
            let text = config.pointer(&pointer)?.as_str()?;
            Some((pointer, text))
        })
    }

    fn secret_pointers(&self, config: &Value) -> Vec<String> {
        self.pointers_with(&["writeOnly", KEY], config)
    }

    /// The JSON pointers of the values for which one of the keywords is true. To err on the side of
    /// secrecy, it is enough that any branch of the schema says so.
    fn pointers_with(&self, keywords: &[&str], config: &Value) -> Vec<String> {
        let mut found = Vec::new();
        let mut pending = vec![(&self.schema, config, String::new())];
        while let Some((schema, value, pointer)) = pending.pop() {
            if keywords.iter().any(|keyword| schema.get(keyword) == Some(&Value::Bool(true))) {
                found.push(pointer);
                continue;
            }
            pending.extend(
                same_level(&self.schema, schema).map(|other| (other, value, pointer.clone())),
            );
            for (key, member) in value.as_object().into_iter().flatten() {
                let named = schema.get("properties").and_then(|properties| properties.get(key));
                let rest = ["additionalProperties", "unevaluatedProperties"]
                    .iter()
                    .filter_map(|keyword| schema.get(keyword));
                let schemas = named
                    .into_iter()
                    .chain(rest.filter(|_| named.is_none()))
                    .chain(members(schema, "patternProperties"));
                let pointer = format!("{pointer}/{}", key.replace('~', "~0").replace('/', "~1"));
                pending.extend(schemas.map(|schema| (schema, member, pointer.clone())));
            }
            for (index, item) in value.as_array().into_iter().flatten().enumerate() {
                let schemas = [
                    schema["prefixItems"].get(index),
                    schema["items"].get(index),
                    schema.get("items"),
                ];
                pending.extend(
                    schemas
                        .into_iter()
                        .flatten()
                        .map(|schema| (schema, item, format!("{pointer}/{index}"))),
                );
            }
        }
        found
    }
}

fn members<'a>(schema: &'a Value, keyword: &str) -> impl Iterator<Item = &'a Value> + use<'a> {
    schema[keyword].as_object().into_iter().flat_map(|members| members.values())
}

fn referenced<'a>(root: &'a Value, schema: &Value) -> Option<&'a Value> {
    // The validator would decode `%`, and so follow another reference than we do.
    root.pointer(
        schema["$ref"].as_str()?.strip_prefix('#').filter(|pointer| !pointer.contains('%'))?,
    )
}

/// The schemas that apply to the same value as `schema`.
fn same_level<'a>(root: &'a Value, schema: &'a Value) -> impl Iterator<Item = &'a Value> {
    let lists = ["allOf", "anyOf", "oneOf"]
        .into_iter()
        .filter_map(|keyword| schema[keyword].as_array())
        .flatten();
    let branches = ["then", "else"].into_iter().filter_map(|keyword| schema.get(keyword));
    lists.chain(branches).chain(members(schema, "dependentSchemas")).chain(referenced(root, schema))
}

/// Rejects a schema that is recursive or too large once its references are expanded. Validation runs
/// outside the sandbox, where no CPU limit would stop it.
fn check_expansion(
    root: &Value,
    schema: &Value,
    depth: usize,
    budget: &mut usize,
) -> Result<(), String> {
    *budget = budget.saturating_sub(1);
    if *budget == 0 || depth > oribi_input::MAX_DEPTH {
        return Err(format!(
            "it is recursive, or has more than {MAX_SUBSCHEMAS} parts with its references written out"
        ));
    }
    let has = |keyword| schema.get(keyword).is_some_and(Value::is_string);
    let target = referenced(root, schema);
    if has("$dynamicRef")
        || has("$recursiveRef")
        || (depth > 0 && has("$id"))
        || (has("$ref") && target.is_none())
    {
        return Err(
            "references must be JSON pointers into the same schema, such as #/$defs/rule".into()
        );
    }
    let children = schema.as_object().into_iter().flat_map(|members| members.values());
    children
        .chain(schema.as_array().into_iter().flatten())
        .chain(target)
        .try_for_each(|child| check_expansion(root, child, depth + 1, budget))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn secrets_are_masked_wherever_the_schema_puts_them_and_restored() {
        let schema = ConfigSchema::new(Some(&json!({
            "properties": { "keys": { "items": { "anyOf": [{ "$ref": "#/$defs/key" }] } } },
            "additionalProperties": { "writeOnly": true },
            "$defs": { "key": { "properties": { "secret": { "writeOnly": true } } } },
        })))
        .unwrap();
        let config = json!({ "keys": [{ "name": "a", "secret": "one" }], "a/b": ["two"] });
        let mut shown = schema.masked(&config);
        assert_eq!(shown, json!({ "keys": [{ "name": "a", "secret": MASK }], "a/b": MASK }));
        assert_eq!(schema.secrets(&config), ["one", "two"]);
        assert_eq!(
            schema.unmask(&mut shown.clone(), &json!({})).unwrap_err(),
            "config.a~1b: give the secret itself"
        );
        let mut renamed = json!({ "keys": [{ "name": "b", "secret": MASK }] });
        assert_eq!(
            schema.unmask(&mut renamed, &config).unwrap_err(),
            "config.keys.0.secret: give the secret itself"
        );
        schema.unmask(&mut shown, &config).unwrap();
        assert_eq!(shown, config);
    }

    #[test]
    fn a_schema_cannot_make_the_host_loop_or_fetch() {
        for schema in [
            json!({ "$ref": "#" }),
            json!({ "$ref": "#/$defs/%61", "$defs": { "a": {}, "%61": {} } }),
            json!({ "$ref": "https://example.org/s" }),
            json!({ "pattern": "(a+)+\\1" }),
        ] {
            assert!(ConfigSchema::new(Some(&schema)).is_err(), "{schema}");
        }
    }
}
