//! The protocol of FOLIO's Eureka platform, as Kong and the modules' sidecars speak it. A tenant and a
//! token are named as in Okapi's.

mod refusal;
mod request;
mod response;
mod upstream;

use http::{HeaderMap, HeaderValue};
use oribi_catalog::Route;
use oribi_http::Reply;
use oribi_sandbox::Exchange;

pub(crate) use self::{
    request::{
        check_for_module, module_asked_about, realm_in_token, remove_credentials, sanitize_request,
    },
    response::answer_preflight,
};
use super::{Hop, Protocol, Received, Refusal};
use crate::{
    snapshot::Settings,
    upstream::{Endpoint, RequestHead},
};

pub(crate) struct Eureka;

impl Protocol for Eureka {
    fn write_headers(
        &self,
        exchange: &Exchange,
        hop: &Hop,
        received: Received,
        head: &mut RequestHead,
    ) {
        upstream::write_headers(exchange, hop, received, head);
    }

    fn adapt_answer(&self, _: &Exchange, _: &Hop, _: &Endpoint, answer: &mut HeaderMap) {
        oribi_http::headers::remove_where(answer, request::is_for_sidecars);
    }

    fn allow_origin(
        &self,
        settings: &Settings,
        _: Option<&Route>,
        origin: Option<HeaderValue>,
        response: &mut HeaderMap,
    ) {
        response::allow_origin(settings.cors_origins.as_deref(), origin, response);
    }

    fn finish_response(&self, response: &mut HeaderMap) {
        response::forbid_caching(response);
    }

    fn refuse(&self, refusal: Refusal) -> Reply {
        refusal::reply_for(refusal)
    }

    fn reword_auth_refusal(&self, exchange: &Exchange, refusal: Reply) -> Reply {
        refusal::from_text(exchange, refusal)
    }
}
