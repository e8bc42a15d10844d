//! How tenants, credentials, refusals and CORS are spelled on the wire. The pipeline knows those
//! concepts, and leaves their spelling to a [`Protocol`].

mod auth_result;
pub(crate) mod okapi;
mod refusal;

use http::{HeaderMap, HeaderValue};
use oribi_http::Reply;
use oribi_sandbox::{Exchange, Needs};

use crate::{
    snapshot::{ModuleStep, Snapshot, Tenant},
    upstream::RequestHead,
};

pub(crate) use self::{auth_result::AuthResult, refusal::Refusal};

pub(crate) trait Protocol: Sync {
    /// Gives a client's request its id, and takes out of it what is meant for the gateway. Even
    /// after an error, `exchange.tenant` says whose log gets the refusal.
    fn read_request(
        &self,
        exchange: &mut Exchange,
        snapshot: &Snapshot,
    ) -> Result<RequestMeta, Refusal>;

    /// The id of a request for `path` that another request has caused.
    fn subrequest_id(&self, parent_id: &str, path: &str) -> String;

    /// The tenant that a token claims to be of. The token is not verified.
    fn tenant_in_token(&self, token: &[u8]) -> Result<Option<String>, Refusal>;

    /// If the request renews or ends a session, the token of that session. It is empty if the
    /// request has none.
    fn session_token<'a>(&self, exchange: &'a Exchange) -> Option<&'a [u8]>;

    /// Shows filters the tenant in force, in the request's headers.
    fn set_tenant(&self, headers: &mut HeaderMap, tenant: &Tenant);

    /// Shows filters the user that auth vouches for, in place of any that the client claimed.
    fn set_user(&self, headers: &mut HeaderMap, user_id: Option<&HeaderValue>);

    /// Removes the client's credentials, and leaves `token` wherever a backend would look for one.
    fn replace_credentials(&self, headers: &mut HeaderMap, token: &HeaderValue);

    /// Writes the headers that one backend gets: the client's as filters left them, and the gateway's own.
    fn write_headers(
        &self,
        exchange: &Exchange,
        hop: &Hop,
        received: Received,
        head: &mut RequestHead,
    );

    /// Removes from a response what only the gateway and its backends may see.
    fn clean_response(
        &self,
        headers: &mut HeaderMap,
        is_upstream_token: &dyn Fn(&HeaderValue) -> bool,
    );

    /// The gateway's own answer to a CORS preflight.
    fn answer_preflight(&self) -> Reply;

    /// Adds the CORS headers of a response to a page of `origin`, or to a client that names none.
    fn allow_origin(&self, origin: Option<HeaderValue>, response: &mut HeaderMap);

    fn refuse(&self, refusal: Refusal) -> Reply;
}

/// What a client said about its request, apart from the request itself.
#[derive(Default)]
pub(crate) struct RequestMeta {
    /// The id of the tenant that the client named, and where it did so.
    pub named_tenant: Option<(String, &'static str)>,
    /// The URL names the tenant, as a browser's preflight must if a handler is to answer it.
    pub has_tenant_in_url: bool,
    /// The module that the client chose among the providers of a `multiple` interface.
    pub module_id: Option<String>,
    pub has_admin_token: bool,
    /// The token, if it came in a header that no browser adds by itself.
    pub explicit_token: Option<HeaderValue>,
}

/// When and where the gateway received a request.
#[derive(Clone, Copy)]
pub(crate) struct Received<'a> {
    /// In milliseconds since 1970.
    pub time_ms: u64,
    pub gateway_url: &'a HeaderValue,
}

/// One call to a backend, and what the pipeline has found by then.
#[derive(Clone, Copy)]
pub(crate) struct Hop<'a> {
    pub tenant: &'a Tenant,
    pub step: &'a ModuleStep,
    /// This is absent for a call that comes before the request has a plan.
    pub needs: Option<&'a Needs>,
    pub auth: &'a AuthResult,
    pub responder: Option<Responder>,
}

/// Who made the response that the request has so far.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Responder {
    /// Auth refused the request.
    Auth,
    /// A filter answered in place of the handler.
    Filter,
    Handler,
}
