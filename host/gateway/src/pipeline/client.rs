//! Serves a client's request: what comes before the pipeline, and what a response gets after it.

use std::sync::Arc;

use http::{
    HeaderMap, HeaderValue, Method, Request, Response, StatusCode,
    header::{self, ACCESS_CONTROL_ALLOW_CREDENTIALS, ACCESS_CONTROL_ALLOW_HEADERS},
};
use oribi_http::{Payload, Reply, compression::AcceptEncoding};

use super::{
    context::{ClientConnection, RequestContext, Source},
    response_body::ResponseBody,
    stages::{accept, log},
    websocket,
};
use crate::{
    protocol::Refusal,
    snapshot::{LocalModule, Snapshot},
    telemetry::trace::Span,
};

pub(crate) struct ClientRequest {
    pub message: Request<Payload>,
    pub connection: ClientConnection,
    /// Why the listener refused the request's head, if it did.
    pub oversize: Option<Box<Refusal>>,
}

/// What the client asked of the response. It is read before filters can edit the request.
struct Preferences {
    origin: Option<HeaderValue>,
    accept_encoding: AcceptEncoding,
    /// The client sent `Expect: 100-continue`.
    awaits_continue: bool,
}

/// Serves one request. The `accept` stage runs before the future is made, so that the future holds only
/// one box.
pub(crate) fn serve_client(
    snapshot: Arc<Snapshot>,
    admin_api: &dyn LocalModule,
    ClientRequest { mut message, connection, oversize }: ClientRequest,
) -> impl Future<Output = Response<ResponseBody>> + Send {
    let upgrade = websocket::take_upgrade(&mut message);
    let accepts_trailers =
        message.headers().get(header::TE).is_some_and(|offer| offer == "trailers");
    let awaits_continue = message.headers().contains_key(header::EXPECT);
    let (mut request, accepted) = accept::accept(snapshot, Source::Client, message, connection);
    let accepted = oversize.map_or(accepted.map_err(Box::new), Err);
    (request.wants_websocket, request.accepts_trailers) = (upgrade.is_some(), accepts_trailers);
    request.trace_in(Span::of_request(&request.exchange.headers));
    let headers = &mut request.exchange.headers;
    if awaits_continue {
        headers.remove(header::EXPECT);
    }
    let preferences = Preferences {
        origin: headers.get(header::ORIGIN).cloned(),
        accept_encoding: AcceptEncoding::of(headers),
        awaits_continue,
    };
    let mut logged = log::when_dropped(request);

    async move {
        let request = &mut logged.request;
        let outcome = match accepted {
            // The box keeps this future small, since hyper and the listener move it several times.
            // It is made first, so that the pipeline's large future is not copied into it.
            Ok(()) => {
                Box::into_pin(Box::write(Box::new_uninit(), super::run(request, Some(admin_api))))
                    .await
            }
            Err(refusal) => Err(*refusal),
        };
        let mut reply = outcome.unwrap_or_else(|refusal| request.refuse(refusal));
        adapt_to_client(&mut reply, request, preferences);

        let Reply { status, mut headers, body } = reply;
        let body = match upgrade.zip(request.tunnel.take()) {
            Some((client, backend)) if status == StatusCode::SWITCHING_PROTOCOLS => {
                websocket::start_tunnel(logged, client, backend, &mut headers);
                ResponseBody::default()
            }
            _ => ResponseBody::new(logged, status, body),
        };
        let mut response = Response::new(body);
        (*response.status_mut(), *response.headers_mut()) = (status, headers);
        response
    }
}

fn adapt_to_client(reply: &mut Reply, request: &mut RequestContext, preferences: Preferences) {
    let exchange = &mut request.exchange;
    let tenant = request.snapshot.tenant(&exchange.tenant);
    if tenant.is_some_and(|tenant| tenant.is_public(&exchange.path)) {
        allow_any_origin(&mut reply.headers);
    } else if !request.has_own_cors {
        let (settings, route) = (&request.snapshot.settings, request.service_route.as_deref());
        request.protocol.allow_origin(settings, route, preferences.origin, &mut reply.headers);
    }
    request.protocol.finish_response(&mut reply.headers);
    if let Some(prefix) = &exchange.public_url.prefix {
        oribi_http::prefix::restore(reply, prefix);
    }
    if exchange.method != Method::HEAD {
        preferences.accept_encoding.compress(reply);
        // hyper then states the length of the body that it really sends.
        if reply.status != StatusCode::NOT_MODIFIED {
            reply.headers.remove(header::CONTENT_LENGTH);
        }
    }
    let is_transformed = exchange.choices.as_ref().is_some_and(|it| it.transforms_request);
    if exchange.body.is_streaming() && (preferences.awaits_continue || is_transformed) {
        // The unread body is not drained. A client that awaits `100 Continue` may or may not send it,
        // and a `transform` filter should not process a body that nobody reads.
        reply.headers.insert(header::CONNECTION, HeaderValue::from_static("close"));
    } else {
        exchange.body.discard();
    }
}

/// For a filter's public paths: any page may read the answer, but none with the user's cookies.
fn allow_any_origin(response: &mut HeaderMap) {
    response.insert(header::ACCESS_CONTROL_ALLOW_ORIGIN, HeaderValue::from_static("*"));
    response.remove(ACCESS_CONTROL_ALLOW_CREDENTIALS);
    if response.contains_key(ACCESS_CONTROL_ALLOW_HEADERS) {
        response.append(ACCESS_CONTROL_ALLOW_HEADERS, HeaderValue::from_static("*"));
    }
}
