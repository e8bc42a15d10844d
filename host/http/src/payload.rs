//! A body that streams unless somebody asks for all of it.

use std::{
    fmt, mem,
    pin::Pin,
    task::{Context, Poll},
    time::Duration,
};

use bytes::{Bytes, BytesMut};
use http::HeaderMap;
use http_body::{Body, Frame, SizeHint};
use http_body_util::{BodyExt, Limited, combinators::BoxBody};

const MAX_DISCARDED_BYTES: usize = 256 << 20;
const MAX_DISCARD_TIME: Duration = Duration::from_secs(30);

pub type BoxError = Box<dyn std::error::Error + Send + Sync>;

#[derive(Debug, thiserror::Error)]
pub enum PayloadError {
    #[error("the body is larger than the limit of {0} bytes")]
    TooLarge(usize),
    #[error("the body has streamed past")]
    Gone,
    #[error("the body broke off: {0}")]
    Broken(BoxError),
}

/// A body broke off because a filter that was changing it failed, and not through its sender's fault.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct TransformFailed(pub BoxError);

/// The body of a request or a response: any bytes that are in memory, followed by the rest of the
/// stream.
#[derive(Default)]
pub struct Payload {
    /// The bytes that have been read and not yet sent on. They stay here if `read` finds the body too
    /// large, so it can still be forwarded whole.
    ready: Bytes,
    rest: Rest,
    /// The body that a filter replaced with this one, in case the filter then fails.
    replaced: Option<Box<Self>>,
}

/// What follows the bytes that are in memory.
#[derive(Default)]
enum Rest {
    #[default]
    End,
    Stream(BoxBody<Bytes, BoxError>),
    Trailers(Box<HeaderMap>),
    Gone,
}

impl Payload {
    pub fn whole(bytes: impl Into<Bytes>) -> Self {
        Self { ready: bytes.into(), ..Self::default() }
    }

    pub fn stream<B>(body: B) -> Self
    where
        B: Body<Data = Bytes, Error: Into<BoxError>> + Send + Sync + 'static,
    {
        if body.is_end_stream() {
            return Self::default();
        }
        Self { rest: Rest::Stream(body.map_err(Into::into).boxed()), ..Self::default() }
    }

    /// A body that has been sent on or has broken off. Reading it fails.
    pub fn gone() -> Self {
        Self { rest: Rest::Gone, ..Self::default() }
    }

    /// Replaces the body, and keeps the original for `restore_replaced`.
    pub fn replace(&mut self, new: Self) {
        let mut old = mem::replace(self, new);
        self.replaced = Some(old.replaced.take().unwrap_or_else(|| Box::new(old)));
    }

    pub fn forget_replaced(&mut self) {
        self.replaced = None;
    }

    pub fn restore_replaced(&mut self) {
        if let Some(original) = self.replaced.take() {
            *self = *original;
        }
    }

    /// The bytes, if all are in memory.
    pub fn as_whole(&self) -> Option<&Bytes> {
        matches!(self.rest, Rest::End | Rest::Trailers(_)).then_some(&self.ready)
    }

    pub fn try_clone(&self) -> Option<Self> {
        self.as_whole().cloned().map(Self::whole)
    }

    /// Takes the body in order to send it on. A body that is wholly in memory also stays here, for
    /// later readers.
    pub fn take_for_forwarding(&mut self) -> Self {
        let left_behind = self.try_clone().unwrap_or_else(Self::gone);
        mem::replace(self, left_behind)
    }

    /// Whether a sender is still waiting for this body to be read.
    pub fn is_streaming(&self) -> bool {
        matches!(self.rest, Rest::Stream(_))
    }

    /// Reads and drops a body that nobody wants, so that its connection can serve again.
    pub fn discard(&mut self) {
        if self.is_streaming() {
            let mut body = Limited::new(mem::take(self), MAX_DISCARDED_BYTES);
            tokio::spawn(tokio::time::timeout(MAX_DISCARD_TIME, async move {
                while let Some(Ok(_)) = body.frame().await {}
            }));
        }
    }

    /// Reads the whole body into memory, where it stays.
    pub async fn read(&mut self, limit: usize) -> Result<Bytes, PayloadError> {
        loop {
            if self.size_hint().lower() > limit as u64 {
                return Err(PayloadError::TooLarge(limit));
            }
            let frame = match &mut self.rest {
                Rest::End | Rest::Trailers(_) => return Ok(self.ready.clone()),
                Rest::Gone => return Err(PayloadError::Gone),
                Rest::Stream(stream) => stream.frame().await,
            };
            match frame.map(|frame| frame.map(Frame::into_data)) {
                None => self.rest = Rest::End,
                Some(Ok(Ok(data))) => {
                    let mut all = BytesMut::from(mem::take(&mut self.ready));
                    all.extend_from_slice(&data);
                    self.ready = all.freeze();
                }
                Some(Ok(Err(other))) => {
                    self.rest = other
                        .into_trailers()
                        .map_or(Rest::End, |trailers| Rest::Trailers(trailers.into()));
                }
                Some(Err(error)) => {
                    *self = Self::gone();
                    return Err(PayloadError::Broken(error));
                }
            }
        }
    }
}

impl Body for Payload {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        if !self.ready.is_empty() {
            return Poll::Ready(Some(Ok(Frame::data(mem::take(&mut self.ready)))));
        }
        match &mut self.rest {
            Rest::End => Poll::Ready(None),
            Rest::Stream(stream) => Pin::new(stream).poll_frame(cx),
            Rest::Gone => Poll::Ready(Some(Err(PayloadError::Gone.into()))),
            Rest::Trailers(trailers) => {
                let frame = Frame::trailers(mem::take(&mut **trailers));
                self.rest = Rest::End;
                Poll::Ready(Some(Ok(frame)))
            }
        }
    }

    fn is_end_stream(&self) -> bool {
        self.ready.is_empty()
            && match &self.rest {
                Rest::End => true,
                Rest::Stream(stream) => stream.is_end_stream(),
                Rest::Trailers(_) | Rest::Gone => false,
            }
    }

    fn size_hint(&self) -> SizeHint {
        let ready = self.ready.len() as u64;
        let rest = match &self.rest {
            Rest::End | Rest::Trailers(_) => return SizeHint::with_exact(ready),
            Rest::Stream(stream) => stream.size_hint(),
            Rest::Gone => SizeHint::new(),
        };
        let mut hint = SizeHint::new();
        hint.set_lower(ready.saturating_add(rest.lower()));
        if let Some(upper) = rest.upper() {
            hint.set_upper(ready.saturating_add(upper));
        }
        hint
    }
}

impl fmt::Debug for Payload {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.debug_struct("Payload").field("size", &self.size_hint()).finish_non_exhaustive()
    }
}
