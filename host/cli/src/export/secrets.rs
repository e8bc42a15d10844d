//! Names the environment variables that replace secrets in an export.

use std::collections::BTreeSet;

use serde_json::Value;

use crate::variables;

#[derive(Default)]
pub struct Variables(BTreeSet<String>);

impl Variables {
    /// Returns an unused name, such as `OURLIB_ORIBI_SSO_CLIENT_SECRET` for `ourlib oribi-sso
    /// /clientSecret`.
    pub fn name_for(&mut self, place: &str) -> String {
        let mut spaced = String::new();
        for character in place.chars() {
            if character.is_ascii_uppercase() && spaced.ends_with(|c: char| c.is_ascii_lowercase())
            {
                spaced.push(' ');
            }
            spaced.push(character);
        }
        let words = spaced.split(|c: char| !c.is_ascii_alphanumeric()).filter(|it| !it.is_empty());
        let mut base = Vec::from_iter(words).join("_").to_ascii_uppercase();
        if !base.starts_with(|first: char| first.is_ascii_alphabetic()) {
            base.insert(0, '_');
        }
        let numbered = (2..).map(|number| format!("{base}_{number}"));
        let name = [base.clone()].into_iter().chain(numbered).find(|name| !self.0.contains(name));
        self.0.extend(name.clone());
        name.unwrap_or(base)
    }

    /// Returns a filter's config with a variable in place of each secret. `secrets` maps the JSON pointer
    /// of each secret to its type.
    pub fn config_for_file(&mut self, config: &Value, secrets: &Value, owner: &str) -> Value {
        let mut config = config.clone();
        config.sort_all_objects();
        variables::protect_all(&mut config);
        for (pointer, kind) in secrets.as_object().into_iter().flatten() {
            let Some(secret) = config.pointer_mut(pointer) else { continue };
            let form = if kind == "string" { "" } else { "json:" };
            *secret = format!("${{{form}{}}}", self.name_for(&format!("{owner} {pointer}"))).into();
        }
        config
    }

    /// The comment at the top of the export, which lists the variables.
    pub fn comment(&self) -> String {
        if self.0.is_empty() {
            return String::new();
        }
        let names: String = self.0.iter().map(|name| format!("#   {name}\n")).collect();
        format!("# `oribi apply` takes the secrets from these variables:\n{names}\n")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_is_in_upper_snake_case() {
        let name = Variables::default().name_for("ourlib oribi-sso /clientSecret");
        assert_eq!(name, "OURLIB_ORIBI_SSO_CLIENT_SECRET");
    }

    #[test]
    fn two_secrets_never_share_a_name() {
        let mut variables = Variables::default();
        assert_eq!(["a-b", "a_b"].map(|place| variables.name_for(place)), ["A_B", "A_B_2"]);
    }
}
