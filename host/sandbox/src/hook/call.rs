//! The calls that the host makes into a filter, and the decisions that the filter returns.

use std::{fmt, sync::Arc};

use oribi_catalog::Hook;
use oribi_http::Reply;

use crate::{
    Approval, Identity, NamedTenant, Needs, Summary,
    bindings::{Chunk, Output},
};

/// A call that gets no request.
#[derive(Clone, Copy)]
pub(crate) enum Callback<'a> {
    Transform(&'a Chunk),
    Interval,
    Tick,
    Stop,
}

impl Callback<'_> {
    pub fn name(self) -> &'static str {
        match self {
            Self::Transform(_) => "transform",
            Self::Interval => "interval-ms",
            Self::Tick => "tick",
            Self::Stop => "stop",
        }
    }
}

pub(crate) enum Returned {
    Output(Output),
    IntervalMs(u64),
    Nothing,
}

/// A hook, with the arguments that the exchange does not hold.
#[derive(Debug, Clone, Copy)]
pub enum Call<'a> {
    Identify,
    Authenticate,
    Switch,
    Authorize(&'a Needs),
    Pre,
    Serve,
    Post,
    Log(&'a Summary),
}

impl Call<'_> {
    pub fn hook(&self) -> Hook {
        match self {
            Self::Identify => Hook::Identify,
            Self::Authenticate => Hook::Authenticate,
            Self::Switch => Hook::Switch,
            Self::Authorize(_) => Hook::Authorize,
            Self::Pre => Hook::Pre,
            Self::Serve => Hook::Serve,
            Self::Post => Hook::Post,
            Self::Log(_) => Hook::Log,
        }
    }
}

#[derive(Debug)]
pub enum Decision {
    /// The filter lets the request continue. In WIT this is `proceed`, `not-mine` or `stay`.
    Proceed,
    /// The filter answers or refuses the request with this response.
    Answer(Box<Reply>),
    Tenant(NamedTenant),
    Caller(Arc<Identity>),
    Switch(String),
    Grant(Approval),
}

impl fmt::Display for Decision {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Proceed => f.write_str("goes on"),
            Self::Answer(reply) => write!(f, "answers {}", reply.status.as_u16()),
            Self::Tenant(named) => write!(f, "names the tenant {}", named.tenant),
            Self::Caller(identity) => write!(f, "knows the caller as {}", identity.subject),
            Self::Switch(tenant) => write!(f, "proposes {tenant}"),
            Self::Grant(_) => f.write_str("grants"),
        }
    }
}
