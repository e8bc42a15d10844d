//! A rule that sends some requests to another tenant.

use std::collections::BTreeMap;

use oribi_sdk::{paths, prelude::*};

/// A request must meet every condition that is given.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Rule {
    /// A tenant's id, or `@central`. The tenant's own id keeps the request here.
    #[schemars(length(min = 1))]
    pub to: String,
    /// The path. `{name}` takes one segment, and a final `*` the rest.
    path: Option<String>,
    /// The HTTP method, in upper case.
    method: Option<String>,
    /// Headers, each with the value that it must have.
    #[serde(default)]
    header: BTreeMap<String, String>,
    /// Query parameters, each with the decoded value that it must have.
    #[serde(default)]
    query: BTreeMap<String, String>,
    /// The caller's user name or user id.
    user: Option<String>,
}

impl Rule {
    pub fn check(&self) -> Result<(), String> {
        let checked = self.path.as_deref().map_or(Ok(()), paths::check_pattern);
        checked.map_err(|cause| format!("path: {cause}"))?;
        if self.method.as_ref().is_some_and(|method| *method != method.to_uppercase()) {
            return Err("method: must be in upper case".into());
        }
        let is_token = |name: &String| {
            !name.is_empty() && name.bytes().all(|byte| byte.is_ascii_graphic() && byte != b':')
        };
        if !self.method.iter().chain(self.header.keys()).all(is_token) {
            return Err("method, header: a name must have no space and no colon".into());
        }
        Ok(())
    }

    pub fn matches(&self, request: &Request) -> bool {
        let is_caller = |user: &String| {
            request.caller().is_some_and(|caller| {
                caller.subject == *user || caller.user_id.as_ref() == Some(user)
            })
        };
        self.path.as_ref().is_none_or(|pattern| paths::matches(pattern, &request.path()))
            && self.method.as_ref().is_none_or(|method| *method == request.method())
            && self.header.iter().all(|(name, value)| request.header(name).as_ref() == Some(value))
            && self
                .query
                .iter()
                .all(|(name, value)| request.parameter(name).as_ref() == Some(value))
            && self.user.as_ref().is_none_or(is_caller)
    }
}
