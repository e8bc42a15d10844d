//! Writes a request as a case for `oribi filter test`.

use serde_json::{Value, json};

use crate::{
    error::{Error, Result},
    terminal::text,
};

/// A request as the admin API reports it, for `explain` or `tail`.
pub struct Case<'a> {
    pub tenant: &'a str,
    pub method: &'a str,
    pub path: &'a str,
    /// Its query, headers and route. It is null if the gateway has not kept them.
    pub details: &'a Value,
    pub time_ms: Option<u64>,
    pub peer: &'a Value,
    pub caller: Value,
    /// The status that the client got. It is absent if a dry run reached the handler.
    pub status: Option<u64>,
}

/// Formats a value as inline TOML, without an object's null or empty members.
fn inline(mut value: Value) -> Result<String> {
    let is_empty = |value: &Value| [json!(null), json!(""), json!([]), json!({})].contains(value);
    value.as_object_mut().into_iter().for_each(|members| members.retain(|_, it| !is_empty(it)));
    let value = toml::Value::try_from(value).map_err(|error| Error::Request(error.to_string()))?;
    Ok(value.to_string())
}

impl Case<'_> {
    /// Formats the case as TOML. The case expects status 200, so a filter's failure or refusal makes it
    /// fail until the author fixes the filter or edits the expectation.
    pub fn to_toml(&self) -> Result<String> {
        let Self { tenant, method, path, details, peer, caller, .. } = self;
        let query = details["query"].as_str().filter(|query| !query.is_empty());
        let request = json!({
            "method": method,
            "path": query.map_or(path.to_string(), |query| format!("{path}?{query}")),
            "route": details["route"],
            "required": details["required"],
            "groups": details["groups"],
            "peer": peer,
            "caller": caller,
            "headers": details["headers"],
        });
        let mut lines = vec![
            "[[case]]".into(),
            format!("name = {}", inline(json!(format!("{method} {path}")))?),
            format!("tenant = {}", inline(json!(tenant))?),
        ];
        lines.extend(self.time_ms.map(|millis| format!("time = {}", millis / 1000)));
        lines.push("\n[[case.step]]".into());
        lines.push(match details {
            Value::Null => "# The gateway has not kept this request's query and headers.".into(),
            _ => "# Credentials, bodies and whatever looks like a secret are left out.".into(),
        });
        lines.push(format!("request = {}", inline(request)?));
        let status = self.status.filter(|status| *status != 200);
        lines.extend(
            status.map(|status| {
                format!("# The client got {status}. State below what it should get.")
            }),
        );
        lines.push("expect = { response = { status = 200 } }\n".into());
        Ok(lines.join("\n"))
    }
}

/// The `caller` field of a case. It is null for an anonymous caller.
pub fn caller(subject: &Value, user_id: &Value, permissions: &Value) -> Value {
    let Some(subject) = [subject, user_id].into_iter().find(|name| !text(name).is_empty()) else {
        return Value::Null;
    };
    let members = [("subject", subject), ("userId", user_id), ("permissions", permissions)];
    members
        .into_iter()
        .filter(|(_, it)| !text(it).is_empty())
        .map(|(name, it)| (name, it.clone()))
        .collect()
}
