//! How tenants, callers, refusals and CORS are represented on the wire. The pipeline works with those
//! concepts, and leaves their representation to the [`Protocol`] of a request's route.

mod auth_result;
pub(crate) mod eureka;
pub(crate) mod okapi;
mod refusal;
pub(crate) mod service;

use http::{HeaderMap, HeaderValue};
use oribi_catalog::Route;
use oribi_http::Reply;
use oribi_sandbox::{Exchange, Needs};

use crate::{
    snapshot::{Backend, ModuleStep, Settings, Tenant},
    upstream::{Endpoint, RequestHead},
};

pub(crate) use self::{auth_result::AuthResult, refusal::Refusal};

pub(crate) trait Protocol: Sync {
    /// Writes the headers that one backend gets: the client's as filters left them, and the gateway's own.
    fn write_headers(
        &self,
        exchange: &Exchange,
        hop: &Hop,
        received: Received,
        head: &mut RequestHead,
    );

    /// Edits the headers of a backend's answer, before any filter sees them.
    fn adapt_answer(&self, _: &Exchange, _: &Hop, _from: &Endpoint, _answer: &mut HeaderMap) {}

    /// Adds the CORS headers of a response to a page of `origin`, or to a client that names none.
    fn allow_origin(
        &self,
        settings: &Settings,
        service_route: Option<&Route>,
        origin: Option<HeaderValue>,
        response: &mut HeaderMap,
    );

    /// Adds what every response to a client has in this protocol.
    fn finish_response(&self, _response: &mut HeaderMap) {}

    fn refuse(&self, refusal: Refusal) -> Reply;

    /// Converts an auth filter's refusal from Okapi's plain text to this protocol's format.
    fn reword_auth_refusal(&self, _: &Exchange, refusal: Reply) -> Reply {
        refusal
    }
}

/// The protocol that a step's backend speaks.
pub(crate) fn of(step: &ModuleStep) -> &'static dyn Protocol {
    match step.backend {
        Backend::Service => &service::Service,
        _ if step.is_eureka => &eureka::Eureka,
        _ => &okapi::Okapi,
    }
}

/// What the gateway has read from a client's headers and URL, besides what the exchange holds.
#[derive(Default)]
pub(crate) struct RequestMeta {
    /// The id of the tenant that the client named, and where it did so.
    pub named_tenant: Option<(String, &'static str)>,
    /// The client named a tenant. This stays true when `named_tenant` has been taken.
    pub names_tenant: bool,
    /// The URL names the tenant, as a browser's preflight must if a handler is to answer it.
    pub has_tenant_in_url: bool,
    /// The module that the client chose among the providers of a `multiple` interface.
    pub module_id: Option<String>,
    /// The id or name of the module that another of Eureka's modules has chosen, whatever the path.
    pub module_hint: Option<Box<str>>,
    pub has_admin_token: bool,
    /// The token, if it came in a header that no browser adds by itself.
    pub explicit_token: Option<HeaderValue>,
    /// Its headers and cookies hold different tokens. Only a service may get such a request, since
    /// one of them may be that service's own.
    pub has_different_tokens: bool,
    /// The peer is one of `--trusted-proxies`, so its forwarding headers count.
    pub is_from_trusted_proxy: bool,
}

/// When and where the gateway received a request.
#[derive(Clone, Copy)]
pub(crate) struct Received<'a> {
    /// In milliseconds since 1970.
    pub time_ms: u64,
    pub gateway_url: &'a HeaderValue,
    pub is_from_trusted_proxy: bool,
}

/// One call to a backend, with the tenant, the auth result and the other facts that its headers are
/// made from.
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
