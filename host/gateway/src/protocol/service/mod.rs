//! The protocol for any HTTP service. A service gets a request as it was sent, and learns of the
//! client from `X-Forwarded-*`, and of the tenant and the caller from `X-Oribi-*`.

pub(crate) mod cors;
mod problem;
mod request;
mod response;
mod upstream;

use http::{HeaderMap, HeaderValue};
use oribi_catalog::Route;
use oribi_http::Reply;
use oribi_sandbox::Exchange;

use super::{Hop, Protocol, Received, Refusal};
use crate::{
    snapshot::Settings,
    upstream::{Endpoint, RequestHead},
};

pub(crate) use self::request::{check_user_name, is_forged, overriding_method, sanitize_request};
pub(super) use self::upstream::{is_set_by_gateway, write_forwarding};

pub(crate) const PROBLEM_TYPE: &str = "application/problem+json";

pub(crate) struct Service;

impl Protocol for Service {
    fn write_headers(
        &self,
        exchange: &Exchange,
        hop: &Hop,
        received: Received,
        head: &mut RequestHead,
    ) {
        upstream::write_headers(exchange, hop, received, head);
    }

    fn adapt_answer(
        &self,
        exchange: &Exchange,
        hop: &Hop,
        from: &Endpoint,
        answer: &mut HeaderMap,
    ) {
        response::adapt(exchange, hop.step, from, answer);
    }

    fn allow_origin(
        &self,
        _: &Settings,
        route: Option<&Route>,
        origin: Option<HeaderValue>,
        response: &mut HeaderMap,
    ) {
        if let Some(cors) = route.and_then(cors::of) {
            cors::allow(cors, origin, response);
        }
    }

    fn refuse(&self, refusal: Refusal) -> Reply {
        problem::reply_for(refusal)
    }

    fn reword_auth_refusal(&self, exchange: &Exchange, refusal: Reply) -> Reply {
        problem::from_okapi_wording(exchange, refusal)
    }
}
