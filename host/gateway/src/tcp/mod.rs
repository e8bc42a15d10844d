//! TCP streams whose short messages are sent in batches.
//!
//! A worker that has many requests ready first works out what each has to send, and then makes all
//! the system calls in a row. The kernel's code then stays in the CPU's caches, and the peer is woken
//! once for many messages. On an idle worker, a message leaves as soon as its task has paused.

#[cfg(test)]
mod tests;

use std::{
    cell::RefCell,
    future::poll_fn,
    io::{self, IoSlice},
    mem,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, Waker, ready},
    time::Duration,
};

use parking_lot::Mutex;
use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    net::TcpStream,
    sync::mpsc,
    task::coop::unconstrained,
    time::timeout,
};

/// A longer write is not worth copying, and goes straight to the kernel.
const MAX_BATCHED_BYTES: usize = 8 << 10;
/// A stream that has been dropped waits at most this long for its peer to take the last message.
const LINGER_TIME: Duration = Duration::from_secs(10);

type Shared = Arc<Mutex<State>>;

thread_local! {
    /// The queue of this worker's next batch. Other threads have none, and their writes are not
    /// batched.
    static QUEUE: RefCell<Option<mpsc::UnboundedSender<Shared>>> = const { RefCell::new(None) };
}

/// Starts the task that sends this thread's batches.
pub(crate) fn start_batching() {
    let (sender, mut receiver) = mpsc::unbounded_channel();
    QUEUE.set(Some(sender));
    tokio::spawn(async move {
        let mut batch = Vec::new();
        while receiver.recv_many(&mut batch, usize::MAX).await > 0 {
            // If tokio's cooperative budget ran out, every socket would seem to be full.
            unconstrained(async { batch.drain(..).for_each(send_queued) }).await;
        }
    });
}

fn send_queued(shared: Shared) {
    let mut state = shared.lock();
    if matches!(state.sender, Sender::Batch) {
        // After an error the bytes stay, so the owner meets the same error on its next write.
        state.sender = Sender::Owner;
        if state.poll_send(&mut Context::from_waker(Waker::noop())).is_pending() {
            state.sender = Sender::Task { waiting_owner: None };
            tokio::spawn(send_rest(shared.clone()));
        }
    }
}

/// Sends what the kernel had no room for. The owner has been told that it is sent, and may never
/// write or flush again.
async fn send_rest(shared: Shared) {
    let sent = || poll_fn(|cx| shared.lock().poll_send(cx));
    while timeout(LINGER_TIME, sent()).await.is_err() && Arc::strong_count(&shared) > 1 {}
    let former = mem::replace(&mut shared.lock().sender, Sender::Owner);
    if let Sender::Task { waiting_owner: Some(owner) } = former {
        owner.wake();
    }
}

/// Only the first write after a read joins a batch. That is the start of a request or a response,
/// for which the kernel nearly always has room. A flush does not wait for the batch.
pub(crate) struct BatchedStream {
    shared: Shared,
    has_written_since_read: bool,
}

struct State {
    stream: TcpStream,
    /// These bytes go before any that are written later.
    unsent: Vec<u8>,
    sender: Sender,
}

/// Who is to send the unsent bytes. A socket wakes only one writer, so only one may wait for it.
enum Sender {
    Owner,
    Batch,
    Task { waiting_owner: Option<Waker> },
}

impl State {
    fn poll_send(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        while !self.unsent.is_empty() {
            match ready!(Pin::new(&mut self.stream).poll_write(cx, &self.unsent))? {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                count => self.unsent = self.unsent[count..].to_vec(),
            }
        }
        Poll::Ready(Ok(()))
    }

    /// Lets the owner wait until all earlier bytes have reached the kernel.
    fn poll_all_sent(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        if let Sender::Task { waiting_owner } = &mut self.sender {
            *waiting_owner = Some(cx.waker().clone());
            return Poll::Pending;
        }
        self.sender = Sender::Owner;
        self.poll_send(cx)
    }
}

impl BatchedStream {
    /// Returns a function that makes the connection end with a reset, and not with a clean close.
    pub fn resetter(&self) -> impl Fn() + Send + Sync + use<> {
        let shared = Arc::downgrade(&self.shared);
        move || drop(shared.upgrade().map(|shared| shared.lock().stream.set_zero_linger()))
    }

    pub fn new(stream: TcpStream) -> Self {
        let state = State { stream, unsent: Vec::new(), sender: Sender::Owner };
        Self { shared: Arc::new(Mutex::new(state)), has_written_since_read: false }
    }

    /// Returns false if this thread sends no batches.
    fn join_batch(&self) -> bool {
        QUEUE.with_borrow(|queue| {
            queue.as_ref().is_some_and(|queue| queue.send(self.shared.clone()).is_ok())
        })
    }
}

impl AsyncRead for BatchedStream {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        ready!(Pin::new(&mut self.shared.lock().stream).poll_read(cx, buffer))?;
        self.has_written_since_read = false;
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for BatchedStream {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let this = self.get_mut();
        let mut state = this.shared.lock();
        ready!(state.poll_all_sent(cx))?;
        let total = slices.iter().map(|slice| slice.len()).sum();
        let is_first = !mem::replace(&mut this.has_written_since_read, true);
        if is_first && total <= MAX_BATCHED_BYTES && this.join_batch() {
            state.sender = Sender::Batch;
            state.unsent.reserve_exact(total);
            slices.iter().for_each(|slice| state.unsent.extend_from_slice(slice));
            return Poll::Ready(Ok(total));
        }
        // The kernel takes one piece for less than it takes a list of pieces.
        let mut pieces = slices.iter().filter(|slice| !slice.is_empty());
        match (pieces.next(), pieces.next()) {
            (Some(only), None) => Pin::new(&mut state.stream).poll_write(cx, only),
            _ => Pin::new(&mut state.stream).poll_write_vectored(cx, slices),
        }
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let mut state = self.shared.lock();
        match state.sender {
            Sender::Batch => Poll::Ready(Ok(())),
            _ => state.poll_all_sent(cx),
        }
    }

    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let mut state = self.shared.lock();
        ready!(state.poll_all_sent(cx))?;
        Pin::new(&mut state.stream).poll_shutdown(cx)
    }
}
