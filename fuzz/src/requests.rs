//! The repair of request lines must never move the border between two requests.

use std::{
    cell::RefCell,
    io::Cursor,
    pin::{Pin, pin},
    sync::Arc,
    task::{Context, Poll, Waker},
};

use bytes::Bytes;
use http_body_util::BodyExt;
use hyper::{
    Request, Response,
    body::{Body, Incoming},
    server::conn::http1::Builder,
    service::service_fn,
};
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf, join, sink};

use crate::repair::{RepairingStream, SharedHeadState};

/// Gives its bytes a few at a time.
struct Trickle(Bytes, usize);

impl AsyncRead for Trickle {
    fn poll_read(
        mut self: Pin<&mut Self>,
        _: &mut Context<'_>,
        output: &mut ReadBuf<'_>,
    ) -> Poll<std::io::Result<()>> {
        let count = self.0.len().min(self.1).min(output.remaining());
        output.put_slice(&self.0.split_to(count));
        Poll::Ready(Ok(()))
    }
}

/// The method and body of each whole request that hyper reads.
fn served(
    stream: impl AsyncRead + AsyncWrite + Unpin,
    handover: &SharedHeadState,
) -> Vec<(String, Bytes)> {
    let seen = RefCell::new(Vec::new());
    let service = service_fn(|request: Request<Incoming>| {
        handover.request_parsed(request.body().size_hint().exact());
        async {
            let (head, body) = request.into_parts();
            let body = body.collect().await?.to_bytes();
            seen.borrow_mut().push((head.method.to_string(), body));
            Ok::<_, hyper::Error>(Response::new(String::new()))
        }
    });
    let mut connection =
        pin!(Builder::new().half_close(true).serve_connection(TokioIo::new(stream), service));
    // A refused connection waits for ever.
    (0..500).find(|_| connection.as_mut().poll(&mut Context::from_waker(Waker::noop())).is_ready());
    seen.take()
}

/// The first byte is the size of each read.
pub fn check(bytes: &[u8]) {
    let Some((step, bytes)) = bytes.split_first() else { return };
    let repaired = |limit| {
        let (client, handover) = (
            Trickle(Bytes::copy_from_slice(bytes), usize::from(*step) + 1),
            Arc::<SharedHeadState>::default(),
        );
        served(
            RepairingStream::new(join(client, sink()), handover.clone(), limit, limit),
            &handover,
        )
    };
    let (ours, hypers_own) =
        (repaired(1 << 16), served(join(Cursor::new(bytes), sink()), &SharedHeadState::default()));
    assert!(ours.starts_with(&hypers_own), "{ours:?} against {hypers_own:?}");
    assert!(repaired(32).len() <= ours.len() + 1);
}
