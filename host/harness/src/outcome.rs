//! What comes of running a filter.

use std::time::Duration;

use oribi_sandbox::{Approval, Failure, Identity};

use crate::{Request, Response};

/// All that a filter did in one hook, for one whole request, or on one tick.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Outcome {
    /// What the filter decided.
    pub decision: Decision,
    /// The request, with the filter's edits.
    pub request: Request,
    /// The handler's response, with the filter's edits.
    pub response: Response,
    /// The requests that it made, to modules and to other origins.
    pub calls: Vec<Request>,
    /// Its log lines, those on stdout and stderr included.
    pub logs: Vec<String>,
    /// Its line in the access log.
    pub access_line: Option<String>,
    /// Who is calling, as the test or `authenticate` has said.
    pub caller: Option<Identity>,
    /// The group of instances that it has chosen.
    pub group: Option<String>,
    pub(crate) costs: Vec<CallCost>,
}

/// The time of one call into the filter, and the memory of its instances afterwards.
#[derive(Debug, Clone)]
pub(crate) struct CallCost {
    pub name: &'static str,
    pub time: Duration,
    pub memory_bytes: usize,
}

/// What a filter decided.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub enum Decision {
    /// Proceed, not mine, or stay.
    Proceed,
    /// An answer or a refusal.
    Answer(Response),
    /// From `identify`.
    Tenant {
        /// The tenant's id.
        tenant: String,
        /// What is taken off the path.
        strip_prefix: Option<String>,
    },
    /// From `authenticate`.
    Caller(Identity),
    /// From `switch`: the proposed tenant.
    Switch(String),
    /// From `authorize`.
    Grant(Approval),
    /// It trapped, ran into a limit or returned an error. A gateway would answer 503. For a panic,
    /// the text has its message and source line, which no client sees.
    Failed(String),
}

impl Decision {
    pub(crate) fn of(result: Result<oribi_sandbox::Decision, Failure>) -> Self {
        use oribi_sandbox::Decision as SandboxDecision;
        match result {
            Ok(SandboxDecision::Proceed) => Self::Proceed,
            Ok(SandboxDecision::Answer(reply)) => Self::Answer(Response::from_reply(&reply)),
            Ok(SandboxDecision::Tenant(named)) => {
                Self::Tenant { tenant: named.tenant, strip_prefix: named.strip_prefix }
            }
            Ok(SandboxDecision::Caller(identity)) => Self::Caller(Identity::clone(&identity)),
            Ok(SandboxDecision::Switch(tenant)) => Self::Switch(tenant),
            Ok(SandboxDecision::Grant(approval)) => Self::Grant(approval),
            Err(failure) => Self::Failed(failure.fault.in_full()),
        }
    }
}
