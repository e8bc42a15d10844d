use schemars::JsonSchema;
use serde::de::DeserializeOwned;

use crate::{
    Answer, Authentication, Authorization, Flow, Identification, Identity, Manifest, Needs,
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
    /// Every authorizer of a tenant must grant.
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

/// The hook `log`: sees what became of every request.
pub trait Log: Filter {
    /// Runs after the response has left, for refused and aborted requests too.
    fn log(&self, request: &Request, summary: &Summary) -> Result<()>;
}
