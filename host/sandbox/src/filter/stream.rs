//! A body that passes through a filter's `transform`, a chunk at a time.
//!
//! A chunk is read only when the receiver asks for more, so the receiver sets the pace. The filter's
//! state waits here between two chunks, and so a slow receiver holds no instance.

use std::{mem, sync::Arc};

use bytes::Bytes;
use futures_util::stream;
use http::{HeaderMap, Method, StatusCode, header::*};
use http_body::{Body, Frame};
use http_body_util::{BodyExt, StreamBody};
use oribi_catalog::Hook;
use oribi_http::{
    BoxError, Payload, PayloadError, TransformFailed,
    compression::Coding,
    headers::{is_digest, remove_where},
    stall::Stalled,
};
use tokio_util::task::AbortOnDropHandle;

use super::Filter;
use crate::{
    Decision, Exchange, Failure, Fault,
    bindings::Chunk,
    capabilities::check_size,
    hook::{Callback, Returned},
    limits::MAX_STREAM_STATE_BYTES,
};

const MAX_CHUNK_BYTES: usize = 64 << 10;
/// A client's compressed body may grow to this many times its size, so that no small request makes
/// much work.
const MAX_REQUEST_RATIO: u64 = 100;

struct Transformer {
    filter: Arc<Filter>,
    is_response: bool,
    /// The parts of the request that the filter's capabilities need, such as its id and tenant.
    origin: Exchange,
    source: Payload,
    /// What has been read from the source, and not yet been given to the filter.
    unread: Bytes,
    state: Vec<u8>,
    trailers: Option<HeaderMap>,
    has_ended: bool,
    is_broken: bool,
}

/// Copies the parts of a request that a `transform` call needs.
fn origin_of(exchange: &Exchange) -> Exchange {
    Exchange {
        id: exchange.id.clone(),
        tenant: exchange.tenant.clone(),
        peer: exchange.peer,
        switch: exchange.switch.clone(),
        call_chain: exchange.call_chain.clone(),
        ..Exchange::default()
    }
}

impl Filter {
    /// Call this after `pre` or `post`. If the hook asked to stream its body and then proceeded, this
    /// wraps that body so that it passes through the filter's `transform`.
    pub fn stream_if_asked(
        self: &Arc<Self>,
        hook: Hook,
        outcome: &Result<Decision, Failure>,
        exchange: &mut Exchange,
    ) {
        let state = exchange.choices.as_mut().and_then(|choices| choices.stream_state.take());
        let (Some(state), Ok(Decision::Proceed)) = (state, outcome) else { return };
        let (is_response, origin) = (hook == Hook::Post, origin_of(exchange));
        exchange.choices.iter_mut().for_each(|it| it.transforms_request |= !is_response);
        let has_no_body = is_response
            && (exchange.method == Method::HEAD
                || exchange.response.status == StatusCode::NOT_MODIFIED);
        let (headers, body) = match is_response {
            true => (&mut exchange.response.headers, &mut exchange.response.body),
            false => (&mut exchange.headers, &mut exchange.body),
        };
        if body.is_end_stream() && !has_no_body {
            return;
        }
        let coding = Coding::of_body(headers);
        // These headers describe the body as it was before the transform.
        let old = [CONTENT_LENGTH, CONTENT_ENCODING, ETAG, ACCEPT_RANGES];
        remove_where(headers, |name| old.contains(name) || is_digest(name));
        if has_no_body {
            return;
        }
        let source = match (coding, mem::take(body)) {
            (Ok(None), source) => source,
            (Ok(Some(coding)), source) => {
                coding.decode(source, (!is_response).then_some(MAX_REQUEST_RATIO))
            }
            // The filter set an unsupported `Content-Encoding` after it asked to stream.
            (Err(_), _) => Payload::gone(),
        };
        let transformer = Transformer {
            filter: self.clone(),
            is_response,
            origin,
            source,
            unread: Bytes::new(),
            state,
            trailers: None,
            has_ended: false,
            is_broken: false,
        };
        let frames = stream::unfold(transformer, |mut transformer| async move {
            let frame = transformer.next_frame().await.transpose()?;
            // Reading may continue after a stall, as in a gRPC stream. After any other error, later
            // reads must fail too, so that the body does not look complete.
            transformer.is_broken = frame.as_ref().is_err_and(|error| !error.is::<Stalled>());
            Some((frame, transformer))
        });
        *body = Payload::stream(StreamBody::new(futures_util::StreamExt::fuse(frames)));
    }
}

impl Transformer {
    async fn next_frame(&mut self) -> Result<Option<Frame<Bytes>>, BoxError> {
        if self.is_broken {
            return Err(PayloadError::Gone.into());
        }
        while !self.has_ended {
            if self.unread.is_empty() {
                match self.source.frame().await.transpose()?.map(Frame::into_data) {
                    Some(Ok(data)) if data.is_empty() => continue,
                    Some(Ok(data)) => self.unread = data,
                    Some(Err(other)) => {
                        (self.trailers, self.has_ended) = (other.into_trailers().ok(), true)
                    }
                    None => self.has_ended = true,
                }
            }
            let bytes = self.unread.split_to(self.unread.len().min(MAX_CHUNK_BYTES));
            let output = self.transform(bytes).await?;
            if !output.is_empty() {
                return Ok(Some(Frame::data(output.into())));
            }
        }
        let mut trailers = self.trailers.take();
        trailers.iter_mut().for_each(|trailers| remove_where(trailers, is_digest));
        Ok(trailers.map(Frame::trailers))
    }

    async fn transform(&mut self, bytes: Bytes) -> Result<Vec<u8>, BoxError> {
        let chunk = Chunk {
            bytes: bytes.into(),
            state: mem::take(&mut self.state),
            is_last: self.has_ended,
            is_response: self.is_response,
        };
        let filter = self.filter.clone();
        let mut exchange = Box::new(origin_of(&self.origin));
        // Another filter may be reading this body. A separate task keeps this call off that filter's
        // stack and CPU time, and lets other requests run between chunks.
        let call = tokio::spawn(async move {
            let callback = Callback::Transform(&chunk);
            let Returned::Output(output) = filter.call_back(callback, &mut exchange).await? else {
                return Ok(Default::default());
            };
            check_size("its output", output.bytes.len(), filter.context.limits.body_bytes())
                .and(check_size("its state", output.state.len(), MAX_STREAM_STATE_BYTES))
                .map(|()| (output.bytes, output.state))
                .map_err(|error| filter.failure_in(callback, Fault::Reported(error)))
        });
        let output;
        (output, self.state) =
            AbortOnDropHandle::new(call).await?.map_err(|it| TransformFailed(it.into()))?;
        Ok(output)
    }
}
