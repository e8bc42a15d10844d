//! Wraps a client's stream while hyper owns it.

use std::{
    io::{self, IoSlice},
    pin::Pin,
    task::{Context, Poll, ready},
    time::Duration,
};

use oribi_http::stall::StallTimer;
use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    sync::oneshot,
};

pub(super) trait Transport: AsyncRead + AsyncWrite + Unpin + Send + 'static {}

impl<S: AsyncRead + AsyncWrite + Unpin + Send + 'static> Transport for S {}

/// Fails a write when the client stops reading. When hyper drops this, the stream is sent back through
/// a channel so that the listener can close it gracefully.
pub(super) struct Socket<S> {
    inner: Option<(S, oneshot::Sender<S>)>,
    stall_timer: StallTimer,
}

impl<S: Transport> Socket<S> {
    pub fn wrap(stream: S, write_timeout: Duration) -> (Self, oneshot::Receiver<S>) {
        let (return_sender, returned) = oneshot::channel();
        (
            Self {
                inner: Some((stream, return_sender)),
                stall_timer: StallTimer::new(write_timeout),
            },
            returned,
        )
    }

    fn stream(&mut self) -> io::Result<Pin<&mut S>> {
        Ok(Pin::new(&mut self.inner.as_mut().ok_or(io::ErrorKind::NotConnected)?.0))
    }

    fn credited(&mut self, count: usize) -> usize {
        self.stall_timer.credit(count);
        count
    }

    fn write<T>(
        &mut self,
        cx: &mut Context<'_>,
        write: impl FnOnce(Pin<&mut S>, &mut Context<'_>) -> Poll<io::Result<T>>,
    ) -> Poll<io::Result<T>> {
        let progress = write(self.stream()?, cx);
        Poll::Ready(
            ready!(self.stall_timer.watch(cx, progress))
                .unwrap_or_else(|stalled| Err(io::Error::other(stalled))),
        )
    }
}

impl<S> Drop for Socket<S> {
    fn drop(&mut self) {
        if let Some((stream, return_sender)) = self.inner.take() {
            let _nobody_waits = return_sender.send(stream);
        }
    }
}

impl<S: Transport> AsyncRead for Socket<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        self.stream()?.poll_read(cx, buffer)
    }
}

impl<S: Transport> AsyncWrite for Socket<S> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.write(cx, |stream, cx| stream.poll_write(cx, bytes))
            .map_ok(|count| self.credited(count))
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        self.write(cx, |stream, cx| stream.poll_write_vectored(cx, slices))
            .map_ok(|count| self.credited(count))
    }

    fn is_write_vectored(&self) -> bool {
        self.inner.as_ref().is_some_and(|(stream, _)| stream.is_write_vectored())
    }

    /// A flush with nothing to send is no progress, so only one that waits is watched.
    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        match self.stream()?.poll_flush(cx) {
            Poll::Pending => self.write(cx, |_, _| Poll::Pending),
            done => done,
        }
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.write(cx, AsyncWrite::poll_shutdown)
    }
}
