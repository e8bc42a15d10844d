//! Takes the response out of the exchange, without the credentials that were meant for backends.

use std::mem;

use oribi_http::Reply;
use oribi_sandbox::Keys;

use crate::{
    pipeline::context::RequestContext,
    protocol::{
        AuthResult,
        okapi::{self, http_filters},
    },
};

pub fn take_response(request: &mut RequestContext, auth: &AuthResult) -> Reply {
    let exchange = &mut request.exchange;
    let mut reply = mem::take(&mut exchange.response);
    okapi::clean_response(&mut reply.headers, &|token| {
        auth.minted_tokens().chain(&exchange.token).any(|sent| sent == token)
    });
    if exchange.switch.is_some() {
        let leaks =
            reply.headers.iter().filter(|(_, value)| Keys::mentions_switched(value.as_bytes()));
        for name in leaks.map(|(name, _)| name.clone()).collect::<Vec<_>>() {
            reply.headers.remove(name);
        }
    }
    http_filters::add_trace_lines(&mut reply.headers, mem::take(&mut request.trace_lines));
    reply
}
