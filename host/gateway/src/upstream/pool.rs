//! Idle connections, which each worker keeps for itself.

use std::{
    cell::RefCell,
    future::poll_fn,
    mem,
    sync::{Arc, LazyLock},
    task::{Context, Poll, Waker},
    time::{Duration, Instant},
};

use bytes::BytesMut;
use foldhash::HashMap;
use parking_lot::Mutex;
use tokio::task::coop::unconstrained;

use super::{Endpoint, connection::Connection};

const SWEEP_INTERVAL: Duration = Duration::from_secs(5);
/// A connection is not reused after this long, since only a new connection resolves its host name
/// again.
pub(super) const MAX_AGE: Duration = Duration::from_secs(30);
const MAX_IDLE_PER_ORIGIN: usize = 256;

/// Idle connections by their endpoint's pool key. The most recently used is last.
#[allow(clippy::vec_box, reason = "connections move in and out for every request")]
type Idle = HashMap<Arc<str>, Vec<Box<Connection>>>;

thread_local! {
    /// This worker's idle connections. Other threads use [`SHARED`].
    static OWN: RefCell<Option<Idle>> = const { RefCell::new(None) };
}

/// The connections of all other threads, which make the calls of installs and timers.
static SHARED: LazyLock<Mutex<Idle>> = LazyLock::new(Mutex::default);

fn with_idle<T>(action: impl FnOnce(&mut Idle) -> T) -> T {
    OWN.with_borrow_mut(|own| match own {
        Some(own) => action(own),
        None => action(&mut SHARED.lock()),
    })
}

/// Takes an idle connection that can serve another request, and closes any unusable ones that it finds
/// first.
pub(super) async fn take(endpoint: &Endpoint, now: Instant) -> Option<Box<Connection>> {
    let find = |cx: &mut Context<'_>| {
        with_idle(|idle| {
            let idle = idle.get_mut(&endpoint.pool_key)?;
            std::iter::from_fn(|| idle.pop()).find_map(|mut connection| {
                is_reusable(&mut connection, now, cx).then_some(connection)
            })
        })
    };
    // If tokio's cooperative budget ran out, a closed connection would seem to be open and idle.
    unconstrained(poll_fn(|cx| Poll::Ready(find(cx)))).await
}

/// Keeps a connection whose request and answer have both ended.
pub(super) fn put_back(mut connection: Box<Connection>) {
    // Bytes beyond the answer would be taken for the start of the next one.
    if !mem::take(&mut connection.unread).is_empty() {
        return;
    }
    connection.read_buffer = BytesMut::new();
    with_idle(|idle| match idle.get_mut(&connection.pool_key) {
        Some(idle) => {
            if idle.len() >= MAX_IDLE_PER_ORIGIN {
                idle.remove(0);
            }
            idle.push(connection);
        }
        None => drop(idle.insert(connection.pool_key.clone(), vec![connection])),
    });
}

/// Gives this thread a pool of its own, and starts the task that closes its unused connections. That
/// task also looks after the shared pool.
pub(crate) fn start_own_pool() {
    OWN.set(Some(Idle::default()));
    tokio::spawn(async {
        loop {
            tokio::time::sleep(SWEEP_INTERVAL).await;
            with_idle(sweep);
            sweep(&mut SHARED.lock());
            super::http2::sweep();
        }
    });
}

fn sweep(idle: &mut Idle) {
    let (now, cx) = (Instant::now(), &mut Context::from_waker(Waker::noop()));
    idle.retain(|_, connections| {
        connections.retain_mut(|connection| is_reusable(connection, now, cx));
        !connections.is_empty()
    });
}

fn is_reusable(connection: &mut Connection, now: Instant, cx: &mut Context<'_>) -> bool {
    now <= connection.opened + MAX_AGE && connection.is_open_and_idle(cx)
}
