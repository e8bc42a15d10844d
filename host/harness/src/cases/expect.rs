//! Compares a step's outcome with its `expect`. A field that is absent is not compared. An empty list or
//! table either expects that there is nothing, or is an error if it would match anything.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::{
    format::{Step, StringMap},
    messages::{Differences, Message},
};
use crate::{Decision, Error, Harness, Outcome};

#[derive(Default, PartialEq, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct Expect {
    decision: Option<Kind>,
    /// Part of the message of a failure.
    error: Option<String>,
    answer: Option<Message>,
    request: Option<Message>,
    response: Option<Message>,
    tenant: Option<String>,
    subject: Option<String>,
    permissions: Option<Vec<String>>,
    /// The instance group that the filter chose. An empty string means the backend's default instances.
    group: Option<String>,
    /// The requests that the filter sent, each as `METHOD target`.
    calls: Option<Vec<String>>,
    /// The requests that the filter sent, with the headers and bodies to compare.
    sent: Option<Vec<Message>>,
    /// Parts of log lines, or of the access line.
    logs: Option<Vec<String>>,
    store: Option<StringMap>,
    counters: Option<BTreeMap<String, u64>>,
    gauges: Option<BTreeMap<String, f64>>,
    /// How many values fell in each bucket, and then how many were above them all.
    histograms: Option<BTreeMap<String, Vec<u64>>>,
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

impl Expect {
    pub fn expects_failure(&self) -> bool {
        self.decision == Some(Kind::Fail) || self.error.is_some()
    }

    /// Refuses an expectation that would pass whatever the filter did.
    pub fn check(&self, step: &Step) -> Result<(), Error> {
        let named =
            [("request", &self.request), ("response", &self.response), ("answer", &self.answer)];
        let messages =
            named.into_iter().filter_map(|(name, message)| Some((name, message.as_ref()?)));
        let mut messages = messages.chain(self.sent.iter().flatten().map(|it| ("sent", it)));
        // `answer = {}` does compare something: that there is an answer.
        let empty_message = messages.find_map(|(name, message)| {
            Some(format!(".{name}{}", message.empty_part()?)).filter(|field| field != ".answer")
        });
        let empty = match () {
            () if *self == Self::default() => Some("".into()),
            () if self.error.as_deref() == Some("") => Some(".error".into()),
            () if self.logs.iter().flatten().any(String::is_empty) => Some(".logs".into()),
            () => empty_message,
        };
        if let Some(field) = empty {
            return Err(Error::Request(format!(
                "expect{field}: it is empty, and so compares nothing"
            )));
        }
        if !step.has_request()
            && (self.request.is_some() || self.response.is_some() || self.group.is_some())
        {
            return Err(Error::Request(
                "expect: this step has no request, response or group".into(),
            ));
        }
        Ok(())
    }

    pub fn differences(
        &self,
        outcome: Option<&Outcome>,
        harness: &Harness,
    ) -> Result<Vec<String>, Error> {
        let mut found = Differences::default();
        match outcome {
            Some(outcome) => {
                self.compare_decision(outcome, &mut found);
                self.compare_messages(outcome, &mut found);
            }
            None if self.checks_only_state() => {}
            None => found.0.push(
                "expect: a step that calls nothing can expect only a store and metrics".into(),
            ),
        }
        match &self.store {
            Some(none) if none.is_empty() => {
                found.compare("store keys", Some([""; 0]), harness.stored_keys()?)
            }
            entries => {
                for (key, value) in entries.iter().flatten() {
                    let stored = harness.stored(key)?;
                    let stored = stored.as_deref().map(String::from_utf8_lossy);
                    found.compare(&format!("store {key}"), Some(value), stored);
                }
            }
        }
        let buckets = harness.histograms().into_iter().map(|(name, it)| (name, it.counts));
        compare_metrics(&mut found, "counter", &self.counters, harness.counters());
        compare_metrics(&mut found, "gauge", &self.gauges, harness.gauges());
        compare_metrics(&mut found, "histogram", &self.histograms, buckets.collect());
        Ok(found.0)
    }

    fn checks_only_state(&self) -> bool {
        let (store, counters) = (self.store.clone(), self.counters.clone());
        let (gauges, histograms) = (self.gauges.clone(), self.histograms.clone());
        *self == Self { store, counters, gauges, histograms, ..Self::default() }
    }

    fn compare_messages(&self, outcome: &Outcome, found: &mut Differences) {
        self.request.iter().for_each(|it| found.compare_request("request", it, &outcome.request));
        self.response
            .iter()
            .for_each(|it| found.compare_response("response", it, &outcome.response));
        found.compare("group", self.group.as_ref(), outcome.group.as_deref().unwrap_or_default());

        let calls = outcome.calls.iter().map(|call| format!("{} {}", call.method, call.target));
        found.compare("calls", self.calls.as_ref(), Vec::from_iter(calls));
        found.compare(
            "number of requests sent",
            self.sent.as_ref().map(Vec::len),
            outcome.calls.len(),
        );
        for (index, (expected, actual)) in
            self.sent.iter().flatten().zip(&outcome.calls).enumerate()
        {
            found.compare_request(&format!("sent[{index}]"), expected, actual);
        }

        let lines = Vec::from_iter(outcome.logs.iter().chain(&outcome.access_line));
        found.compare("logs", self.logs.as_ref().filter(|parts| parts.is_empty()), &lines);
        for part in self.logs.iter().flatten() {
            if !lines.iter().any(|line| line.contains(part)) {
                found.0.push(format!("logs: no line holds {part:?}"));
            }
        }
    }

    fn compare_decision(&self, outcome: &Outcome, found: &mut Differences) {
        let facts = match &outcome.decision {
            Decision::Proceed => json!({ "kind": Kind::Proceed }),
            Decision::Answer(_) => json!({ "kind": Kind::Answer }),
            Decision::Tenant { tenant, .. } => json!({ "kind": Kind::Tenant, "tenant": tenant }),
            Decision::Switch(tenant) => json!({ "kind": Kind::Propose, "tenant": tenant }),
            Decision::Caller(caller) => {
                json!({ "kind": Kind::Caller, "permissions": caller.permissions })
            }
            Decision::Grant(approval) => {
                json!({ "kind": Kind::Grant, "permissions": approval.permissions })
            }
            Decision::Failed(message) => json!({ "kind": Kind::Fail, "error": message }),
        };
        found.compare("decision", self.decision, &facts["kind"]);
        found.compare("tenant", self.tenant.as_ref(), &facts["tenant"]);
        found.compare(
            "subject",
            self.subject.as_ref(),
            outcome.caller.as_ref().map(|it| &it.subject),
        );
        found.compare("permissions", self.permissions.as_ref(), &facts["permissions"]);
        let is_reported =
            |part: &&String| facts["error"].as_str().is_some_and(|it| it.contains(*part));
        found.compare(
            "error",
            self.error.as_ref().filter(|part| !is_reported(part)),
            &facts["error"],
        );
        match (&self.answer, &outcome.decision) {
            (Some(expected), Decision::Answer(answer)) => {
                found.compare_response("answer", expected, answer)
            }
            (Some(_), _) => found.0.push("answer: expected one, got none".into()),
            (None, _) => {}
        }
    }
}

/// Compares the named metrics of one kind. An empty table expects that there is none of that kind.
fn compare_metrics<T: Serialize>(
    found: &mut Differences,
    kind: &str,
    expected: &Option<BTreeMap<String, T>>,
    actual: BTreeMap<String, T>,
) {
    found.compare(&format!("{kind}s"), expected.as_ref().filter(|it| it.is_empty()), &actual);
    for (name, value) in expected.iter().flatten() {
        found.compare(
            &format!("{kind} {name}"),
            Some(value),
            actual.get(name).map_or(Value::Null, |it| json!(it)),
        );
    }
}
