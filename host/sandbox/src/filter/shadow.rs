//! Runs a second version of a filter beside the live one, and counts where they differ.
//!
//! The shadow runs after the live call, on a copy of the request, off the request's path. The
//! live call keeps a journal, so that the shadow sees the store and the bodies as the live one did.

use std::{
    collections::{BTreeMap, BTreeSet, VecDeque},
    sync::Arc,
};

use bytes::Bytes;
use http::HeaderMap;
use oribi_catalog::{Hook, ModuleId};
use oribi_http::Payload;
use parking_lot::Mutex;
use schemars::JsonSchema;
use serde::Serialize;
use tokio::sync::Semaphore;

use super::Mode;
use crate::{
    Call, Decision, Exchange, Failure, Fault, Filter, Identity, Needs, Summary,
    state::journal::Journal,
};

const MAX_SAMPLES: usize = 20;
const MAX_WAITING: usize = 256;
const MAX_SAMPLE_PATH_BYTES: usize = 200;

#[derive(Debug, Clone, Default, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct ShadowReport {
    pub compared: u64,
    pub differed: u64,
    /// Calls that could not be compared.
    pub skipped: u64,
    /// The latest differences, newest first.
    pub samples: VecDeque<Sample>,
}

/// One call in which the shadow differed from the live filter. It names the parts that differed but
/// gives no values, since any could be a secret.
#[derive(Debug, Clone, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Sample {
    request_id: String,
    hook: Hook,
    method: String,
    path: String,
    live: String,
    shadow: String,
    differences: BTreeSet<String>,
}

pub struct Shadow {
    filter: Filter,
    report: Mutex<ShadowReport>,
    waiting: Arc<Semaphore>,
}

impl Shadow {
    pub fn new(filter: Filter) -> Arc<Self> {
        Arc::new(Self {
            filter,
            report: Mutex::default(),
            waiting: Arc::new(Semaphore::new(MAX_WAITING)),
        })
    }

    pub fn filter(&self) -> &Filter {
        &self.filter
    }

    pub fn id(&self) -> &ModuleId {
        self.filter.program().id()
    }

    pub fn report(&self) -> ShadowReport {
        self.report.lock().clone()
    }

    /// Runs `live` and returns its result. The shadow follows in a task of its own.
    pub async fn run_beside(
        self: &Arc<Self>,
        live: &Filter,
        call: Call<'_>,
        exchange: &mut Box<Exchange>,
    ) -> Result<Decision, Failure> {
        if call.hook() == Hook::Log {
            return live.run(call, exchange).await;
        }
        let Ok(permit) = self.waiting.clone().try_acquire_owned() else {
            self.report.lock().skipped += 1;
            return live.run(call, exchange).await;
        };
        let mut copy = Box::new(exchange.duplicate());
        let mut journal = Some(Box::<Journal>::default());
        let result = live.run_as(Mode::Journaled(&mut journal), call, exchange).await;
        let expected = Outcome::of(&result, exchange);

        let (shadow, call) = (self.clone(), OwnedCall::of(call));
        tokio::spawn(async move {
            let call = call.as_call();
            if let Some(journal) = &mut journal {
                journal.prepare_replay(&mut copy);
            }
            let result = shadow.filter.run_as(Mode::Journaled(&mut journal), call, &mut copy).await;
            if journal.is_some_and(|journal| journal.is_inconclusive) {
                shadow.report.lock().skipped += 1;
            } else {
                shadow.compare(call.hook(), &copy, expected, Outcome::of(&result, &copy));
            }
            drop(permit);
        });
        result
    }

    fn compare(&self, hook: Hook, exchange: &Exchange, live: Outcome, shadow: Outcome) {
        let keys = live.parts.keys().chain(shadow.parts.keys());
        let mut differences: BTreeSet<_> =
            keys.filter(|key| live.parts.get(*key) != shadow.parts.get(*key)).cloned().collect();
        if live.decision != shadow.decision {
            differences.insert("decision".into());
        }
        let mut report = self.report.lock();
        report.compared += 1;
        if differences.is_empty() {
            return;
        }
        report.differed += 1;
        let shortened =
            |text: &str| text[..text.floor_char_boundary(MAX_SAMPLE_PATH_BYTES)].to_owned();
        report.samples.push_front(Sample {
            request_id: shortened(&exchange.id),
            hook,
            method: shortened(exchange.method.as_str()),
            path: shortened(&exchange.path),
            live: live.decision,
            shadow: shadow.decision,
            differences,
        });
        report.samples.truncate(MAX_SAMPLES);
    }
}

/// A call with a copy of its arguments, for the shadow's own task.
enum OwnedCall {
    Plain(Call<'static>),
    Authorize(Needs),
    Log(Summary),
}

impl OwnedCall {
    fn of(call: Call) -> Self {
        Self::Plain(match call {
            Call::Authorize(needs) => return Self::Authorize(needs.clone()),
            Call::Log(summary) => return Self::Log(summary.clone()),
            Call::Identify => Call::Identify,
            Call::Authenticate => Call::Authenticate,
            Call::Switch => Call::Switch,
            Call::Pre => Call::Pre,
            Call::Serve => Call::Serve,
            Call::Post => Call::Post,
        })
    }

    fn as_call(&self) -> Call<'_> {
        match self {
            Self::Plain(call) => *call,
            Self::Authorize(needs) => Call::Authorize(needs),
            Self::Log(summary) => Call::Log(summary),
        }
    }
}

/// A decision and the edits that came with it, as named parts to compare.
struct Outcome {
    decision: String,
    parts: BTreeMap<String, Vec<Bytes>>,
}

impl Outcome {
    fn of(result: &Result<Decision, Failure>, exchange: &Exchange) -> Self {
        let mut outcome = Self { decision: String::new(), parts: BTreeMap::new() };
        outcome.decision = match result {
            Ok(Decision::Proceed) => "proceed".into(),
            Ok(Decision::Answer(reply)) => {
                outcome.add_message("answer", &reply.headers, &reply.body);
                format!("answer {}", reply.status.as_u16())
            }
            Ok(Decision::Tenant(named)) => outcome.add("tenant", named),
            Ok(Decision::Switch(tenant)) => outcome.add("switch", tenant),
            Ok(Decision::Caller(identity)) => {
                outcome.add("caller", Identity { expires: None, ..Identity::clone(identity) })
            }
            // Tokens differ each time they are minted.
            Ok(Decision::Grant(approval)) => {
                outcome.add("grant", BTreeSet::from_iter(&approval.permissions))
            }
            Err(Failure { fault: Fault::Reported(_), .. }) => "failed: it reported an error".into(),
            Err(failure) => format!("failed: {}", failure.fault),
        };
        outcome.add("path", exchange.current_path());
        outcome.add("query", &exchange.query);
        outcome.add("group", exchange.group());
        outcome.add("streaming", exchange.wants_stream());
        outcome.add("response status", exchange.response.status);
        outcome.add_message("request", &exchange.headers, &exchange.body);
        outcome.add_message("response", &exchange.response.headers, &exchange.response.body);
        outcome
    }

    fn add(&mut self, name: &str, value: impl std::fmt::Debug) -> String {
        self.parts.insert(name.into(), vec![format!("{value:?}").into()]);
        name.into()
    }

    fn add_message(&mut self, name: &str, headers: &HeaderMap, body: &Payload) {
        for (header, value) in headers {
            self.parts
                .entry(format!("{name} header {header}"))
                .or_default()
                .push(Bytes::copy_from_slice(value.as_bytes()));
        }
        self.parts.insert(format!("{name} body"), body.as_whole().cloned().into_iter().collect());
    }
}
