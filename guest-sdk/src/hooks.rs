//! The traits that a filter implements: [`Filter`], and one for each hook.

use std::time::Duration;

use schemars::JsonSchema;
use serde::de::DeserializeOwned;

use crate::{
    Answer, Authentication, Authorization, Chunk, Flow, Identification, Identity, Manifest, Needs,
    Request, Response, Result, Summary, Switching,
};

/// A filter. The implementing type is its config: each instance deserializes it once, and its
/// JSON Schema is what operators' configs are checked against.
///
/// Mark a secret with `#[schemars(extend("writeOnly" = true))]`.
pub trait Filter: DeserializeOwned + JsonSchema + 'static {
    /// The filter's id, and what it needs. Start from [`manifest!`](crate::manifest!).
    fn manifest() -> Manifest;

    /// Refuses a config that the schema lets through. The operator gets the error in a 400.
    fn check(&self) -> Result<()> {
        Ok(())
    }
}

/// The hook `identify`: names the tenant of a request that names none.
pub trait Identify: Filter {
    /// Runs only while the filter is enabled on `supertenant`.
    fn identify(&self, request: &Request) -> Result<Identification>;
}

/// The hook `authenticate`: finds out who is calling.
pub trait Authenticate: Filter {
    /// Sees credentials without a grant. The first filter to recognise the caller wins.
    fn authenticate(&self, request: &Request) -> Result<Authentication>;
}

/// The hook `switch`: proposes another tenant.
pub trait Switch: Filter {
    /// Runs before routing. The host decides whether the move is allowed.
    fn switch(&self, request: &Request) -> Result<Switching>;
}

/// The hook `authorize`: decides whether the caller may use the route.
pub trait Authorize: Filter {
    /// The request goes on only if every authorizer of the tenant grants it.
    fn authorize(
        &self,
        request: &Request,
        caller: &Identity,
        needs: &Needs,
    ) -> Result<Authorization>;
}

/// The hook `pre`: edits or answers a request.
pub trait Pre: Filter {
    /// Runs after auth has passed, and before the handler.
    fn pre(&self, request: &Request) -> Result<Flow>;
}

/// The hook `serve`: handles the routes that the filter's descriptor provides.
pub trait Serve: Filter {
    /// Runs after auth and `pre`, like any handler.
    fn serve(&self, request: &Request) -> Result<Answer>;
}

/// The hook `post`: edits or replaces a response.
pub trait Post: Filter {
    /// Runs on the answer of a handler, an auth filter or a `pre` filter.
    fn post(&self, request: &Request, response: &Response) -> Result<Flow>;
}

/// The hook `transform`: changes a body piece by piece, after `pre` or `post` has called `stream_body`.
pub trait Transform: Filter {
    /// Returns what is sent on in place of `chunk.bytes`.
    ///
    /// The next call may run in another instance, so leave all that it needs in `chunk.state`. The
    /// last call has `is_last` set and no bytes, and must return whatever was held back. If a call
    /// fails, the body breaks off.
    fn transform(&self, chunk: &mut Chunk) -> Result<Vec<u8>>;
}

/// The hook `tick`: does periodic work, on every node and for each tenant that has the filter.
pub trait Tick: Filter {
    /// The pause before each tick. The host keeps it between 100 ms and a day.
    fn interval(&self) -> Duration;

    /// Does the periodic work. One call ends before the next begins.
    fn tick(&self) -> Result<()>;

    /// Called once, after the requests in progress have ended, when the filter is disabled,
    /// reconfigured or replaced, or when the gateway shuts down. By default it is one more tick.
    fn stop(&self) -> Result<()> {
        self.tick()
    }
}

/// The hook `log`: sees what became of every request.
pub trait Log: Filter {
    /// Runs after the response has left, for refused and aborted requests too.
    fn log(&self, request: &Request, summary: &Summary) -> Result<()>;
}
