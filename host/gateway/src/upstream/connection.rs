//! One connection to a backend, over TCP or TLS.

use std::{
    io,
    mem::{self, MaybeUninit},
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, ready},
    time::{Duration, Instant},
};

use bytes::{Bytes, BytesMut};
use hyper_rustls::HttpsConnector;
use hyper_util::{client::legacy::connect::HttpConnector, rt::TokioIo};
use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    time::Sleep,
};
use tokio_util::{either::Either, io::poll_read_buf};
use tower_service::Service;

use super::{Endpoint, UpstreamError, error::root_cause, tls};
use crate::tcp::BatchedStream;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
/// A read of up to this size goes through the stack. A waiting connection then holds no buffer, and
/// a small answer takes no more memory than its size.
pub(super) const SMALL_READ_BYTES: usize = 32 << 10;
const LARGE_READ_BYTES: usize = 256 << 10;

fn tcp() -> HttpConnector {
    let mut connector = HttpConnector::new();
    connector.enforce_http(false);
    connector.set_nodelay(true);
    connector.set_connect_timeout(Some(CONNECT_TIMEOUT));
    connector
}

/// Opens a stream to the backend. Over TLS, it asks for `protocol` by ALPN.
pub(super) async fn connect(
    endpoint: &Endpoint,
    protocol: Option<&[u8]>,
) -> Result<Stream, UpstreamError> {
    let origin = endpoint.origin.clone();
    if origin.scheme_str() != Some("https") {
        let stream = tcp().call(origin).await;
        let stream = stream.map_err(|error| UpstreamError::Connect(root_cause(&error)))?;
        return Ok(Stream::Left(BatchedStream::new(stream.into_inner())));
    }
    let config = endpoint.tls.clone().map_or_else(tls::default_config, Ok);
    let mut config = config.map_err(UpstreamError::Connect)?;
    if let Some(protocol) = protocol {
        Arc::make_mut(&mut config).alpn_protocols = vec![protocol.into()];
    }
    let stream = HttpsConnector::from((tcp(), config)).call(origin).await;
    let stream = stream.map_err(|error| UpstreamError::Connect(root_cause(&*error)))?;
    Ok(Stream::Right(Box::new(TokioIo::new(stream))))
}

pub(crate) trait Transport: AsyncRead + AsyncWrite + Unpin + Send + Sync {}

impl<S: AsyncRead + AsyncWrite + Unpin + Send + Sync> Transport for S {}

pub(crate) type Stream = Either<BatchedStream, Box<dyn Transport>>;

/// A connection that no longer speaks HTTP.
pub(crate) struct Tunnel {
    pub stream: Stream,
    /// What the backend sent after the head of its answer.
    pub unread: Bytes,
}

pub(super) struct Connection {
    pub stream: Stream,
    /// What has been read from the stream and not yet used.
    pub unread: Bytes,
    /// The buffer for large reads, which is allocated only while a large body streams.
    pub read_buffer: BytesMut,
    /// The timeout of the request in progress. Moving one timer costs less than making a new one.
    pub timer: Pin<Box<Sleep>>,
    pub pool_key: Arc<str>,
    pub opened: Instant,
}

impl Connection {
    pub async fn open(endpoint: &Endpoint) -> Result<Box<Self>, UpstreamError> {
        Ok(Self::over(connect(endpoint, None).await?, endpoint.pool_key.clone()))
    }

    pub fn over(stream: Stream, pool_key: Arc<str>) -> Box<Self> {
        Box::new(Self {
            stream,
            unread: Bytes::new(),
            read_buffer: BytesMut::new(),
            timer: Box::pin(tokio::time::sleep(Duration::MAX)),
            pool_key,
            opened: Instant::now(),
        })
    }

    /// Whether the backend has neither closed an idle connection nor sent anything on it.
    pub fn is_open_and_idle(&mut self, cx: &mut Context<'_>) -> bool {
        Pin::new(&mut self.stream).poll_read(cx, &mut ReadBuf::new(&mut [0])).is_pending()
    }

    /// Reads more onto the end of `unread`, and returns how much. Zero is the end of the stream.
    #[inline(never)]
    pub fn poll_read(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<usize>> {
        let mut space = [MaybeUninit::uninit(); SMALL_READ_BYTES];
        let mut read = ReadBuf::uninit(&mut space);
        ready!(Pin::new(&mut self.stream).poll_read(cx, &mut read))?;
        self.unread = if self.unread.is_empty() {
            Bytes::copy_from_slice(read.filled())
        } else {
            let mut all = BytesMut::from(mem::take(&mut self.unread));
            all.extend_from_slice(read.filled());
            all.freeze()
        };
        Poll::Ready(Ok(read.filled().len()))
    }

    /// As [`Self::poll_read`], for when `unread` is empty and much more is expected.
    pub fn poll_read_large(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<usize>> {
        if self.read_buffer.capacity() < SMALL_READ_BYTES {
            self.read_buffer.reserve(LARGE_READ_BYTES);
        }
        let count = ready!(poll_read_buf(Pin::new(&mut self.stream), cx, &mut self.read_buffer))?;
        self.unread = self.read_buffer.split().freeze();
        Poll::Ready(Ok(count))
    }
}
