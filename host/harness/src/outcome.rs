//! The results of running a filter: its decision, its edits and its side effects.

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
    /// The backend's response, with the filter's edits.
    pub response: Response,
    /// The requests that the filter sent, to modules and to other origins.
    pub calls: Vec<Request>,
    /// The filter's log lines, including what it printed to stdout and stderr.
    pub logs: Vec<String>,
    /// The line that the filter wrote to the access log, if any.
    pub access_line: Option<String>,
    /// The caller's identity, as the test set it or `authenticate` returned it.
    pub caller: Option<Identity>,
    /// The group of backend instances that the filter chose, if any.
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
    /// The filter let the request go on. This also stands for "not mine" from `identify` or
    /// `authenticate`, and for "stay" from `switch`.
    Proceed,
    /// The filter answered or refused the request itself, with this response.
    Answer(Response),
    /// `identify` found the request's tenant.
    Tenant {
        /// The tenant's id.
        tenant: String,
        /// The prefix that the gateway is to remove from the path.
        strip_prefix: Option<String>,
    },
    /// `authenticate` recognised this caller.
    Caller(Identity),
    /// `switch` proposed to move the request to the tenant with this id.
    Switch(String),
    /// `authorize` allowed the request.
    Grant(Approval),
    /// The filter trapped, exceeded a limit or returned an error. A gateway would answer 503. For a
    /// panic, the text has its message and source line, which no client sees.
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
            Err(failure) => Self::Failed(failure.fault.full_message()),
        }
    }
}
