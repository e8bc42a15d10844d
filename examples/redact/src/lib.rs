//! Hides the named fields of JSON responses, at any depth. Other responses stream past untouched.

use oribi_sdk::prelude::*;
use serde_json::Value;

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Redact {
    /// The names of the fields to hide.
    fields: Vec<String>,
}

impl Filter for Redact {
    fn manifest() -> Manifest {
        manifest!().name("Response redactor").grant(Grant::Body)
    }
}

impl Post for Redact {
    fn post(&self, _: &Request, response: &Response) -> Result<Flow> {
        if !response.header("content-type").is_some_and(|kind| kind.to_lowercase().contains("json"))
        {
            return Ok(Flow::Proceed);
        }
        let body = response.body()?;
        if !body.is_empty() {
            // What cannot be read cannot be redacted, so `?` fails the request.
            let mut value = serde_json::from_slice(&body)?;
            self.hide_in(&mut value);
            response.set_body(value.to_string())?;
        }
        Ok(Flow::Proceed)
    }
}

impl Redact {
    fn hide_in(&self, value: &mut Value) {
        match value {
            Value::Array(items) => items.iter_mut().for_each(|item| self.hide_in(item)),
            Value::Object(members) => {
                for (name, member) in members {
                    if self.fields.contains(name) {
                        *member = "[redacted]".into();
                    } else {
                        self.hide_in(member);
                    }
                }
            }
            _ => {}
        }
    }
}

export!(Redact: post);
