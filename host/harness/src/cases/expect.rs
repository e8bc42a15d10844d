//! What a case expects, and how an outcome differs from it. What is not stated is not compared.

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::format::Texts;
use crate::{Decision, Error, Harness, Outcome, Response};

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct Expect {
    decision: Kind,
    /// Part of the message of a failure.
    error: Option<String>,
    answer: Option<Message>,
    request: Option<Message>,
    response: Option<Message>,
    tenant: Option<String>,
    subject: Option<String>,
    permissions: Option<Vec<String>>,
    /// Each as `METHOD target`.
    calls: Option<Vec<String>>,
    /// Parts of log lines, or of the access line.
    #[serde(default)]
    logs: Vec<String>,
    #[serde(default)]
    store: Texts,
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
enum Kind {
    #[serde(alias = "not-mine", alias = "stay")]
    Proceed,
    #[serde(alias = "refuse")]
    Answer,
    Tenant,
    Caller,
    Propose,
    Grant,
    Fail,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Message {
    status: Option<u16>,
    path: Option<String>,
    #[serde(default)]
    headers: Texts,
    #[serde(default)]
    absent_headers: Vec<String>,
    /// A string is compared with the text, and anything else with the body read as JSON.
    body: Option<Value>,
}

#[derive(Default)]
struct Differences(Vec<String>);

impl Differences {
    fn compare(&mut self, what: &str, expected: Option<impl Serialize>, actual: impl Serialize) {
        let shown = |value: &Value| if value.is_null() { "none".into() } else { value.to_string() };
        let Some(expected) = expected else { return };
        let (expected, actual) = (json!(expected), json!(actual));
        if expected != actual {
            self.0.push(format!("{what}: expected {}, got {}", shown(&expected), shown(&actual)));
        }
    }

    fn compare_message(
        &mut self,
        what: &str,
        expected: &Option<Message>,
        actual: &Response,
        status: Option<u16>,
        path: Option<&str>,
    ) {
        let Some(expected) = expected else { return };
        self.compare(&format!("{what} status"), expected.status, status);
        self.compare(&format!("{what} path"), expected.path.as_ref(), path);
        let absent = expected.absent_headers.iter().map(|name| (name, None));
        for (name, value) in
            expected.headers.iter().map(|(name, value)| (name, Some(value))).chain(absent)
        {
            let values = actual.header_values(name);
            self.compare(
                &format!("{what} header {name}"),
                Some(value),
                (!values.is_empty()).then(|| values.join(", ")),
            );
        }
        let as_json = serde_json::from_slice(&actual.body)
            .ok()
            .filter(|_| !matches!(expected.body, Some(Value::String(_))));
        self.compare(
            &format!("{what} body"),
            expected.body.as_ref(),
            as_json.unwrap_or_else(|| json!(actual.text())),
        );
    }
}

impl Expect {
    pub fn differences(&self, outcome: &Outcome, harness: &Harness) -> Result<Vec<String>, Error> {
        let mut found = Differences::default();
        self.compare_decision(&outcome.decision, &mut found);

        let request = Response {
            headers: outcome.request.headers.clone(),
            ..Response::new(0).body(&outcome.request.body)
        };
        found.compare_message(
            "request",
            &self.request,
            &request,
            None,
            Some(&outcome.request.target),
        );
        found.compare_message(
            "response",
            &self.response,
            &outcome.response,
            Some(outcome.response.status),
            None,
        );
        found.compare(
            "calls",
            self.calls.as_ref(),
            Vec::from_iter(
                outcome.calls.iter().map(|call| format!("{} {}", call.method, call.target)),
            ),
        );
        for part in &self.logs {
            if !outcome.logs.iter().chain(&outcome.access_line).any(|line| line.contains(part)) {
                found.0.push(format!("logs: no line holds {part:?}"));
            }
        }
        for (key, value) in &self.store {
            found.compare(
                &format!("store {key}"),
                Some(value),
                harness.stored(key)?.map(|value| String::from_utf8_lossy(&value).into_owned()),
            );
        }
        Ok(found.0)
    }

    fn compare_decision(&self, decision: &Decision, found: &mut Differences) {
        let facts = match decision {
            Decision::Proceed => json!({ "kind": Kind::Proceed }),
            Decision::Answer(_) => json!({ "kind": Kind::Answer }),
            Decision::Tenant { tenant, .. } => json!({ "kind": Kind::Tenant, "tenant": tenant }),
            Decision::Switch(tenant) => json!({ "kind": Kind::Propose, "tenant": tenant }),
            Decision::Caller(caller) => {
                json!({
                    "kind": Kind::Caller,
                    "subject": caller.subject,
                    "permissions": caller.permissions,
                })
            }
            Decision::Grant(approval) => {
                json!({ "kind": Kind::Grant, "permissions": approval.permissions })
            }
            Decision::Failed(message) => json!({ "kind": Kind::Fail, "error": message }),
        };
        found.compare("decision", Some(self.decision), &facts["kind"]);
        found.compare("tenant", self.tenant.as_ref(), &facts["tenant"]);
        found.compare("subject", self.subject.as_ref(), &facts["subject"]);
        found.compare("permissions", self.permissions.as_ref(), &facts["permissions"]);
        let is_told =
            |part: &&String| facts["error"].as_str().is_some_and(|message| message.contains(*part));
        found.compare("error", self.error.as_ref().filter(|part| !is_told(part)), &facts["error"]);
        match decision {
            Decision::Answer(answer) => {
                found.compare_message("answer", &self.answer, answer, Some(answer.status), None)
            }
            _ if self.answer.is_some() => found.0.push("answer: expected one, got none".into()),
            _ => {}
        }
    }
}
