//! The open HTTP/2 connections of one thread. Each carries many requests at once.

use std::{cell::RefCell, sync::Arc, time::Instant};

use foldhash::HashMap;
use hyper::client::conn::http2::{Builder, SendRequest};
use hyper_util::rt::{TokioExecutor, TokioIo};

use super::request_body::Upload;
use crate::upstream::{Endpoint, UpstreamError, connection, error::root_cause, pool::MAX_AGE};

/// Servers are advised to allow at least this many streams (RFC 9113 §6.5.2).
const MAX_STREAMS: usize = 100;
/// How much of an answer may wait for a slow client.
const STREAM_WINDOW_BYTES: u32 = 512 << 10;
/// It is larger than all streams' windows together, so that slow clients cannot hold up the others.
const CONNECTION_WINDOW_BYTES: u32 = 64 << 20;
const MAX_HEADER_BYTES: u32 = 256 << 10;

/// The right to one stream on a connection.
#[derive(Clone)]
pub(super) struct Slot {
    pub sender: SendRequest<Upload>,
    /// When the connection was opened. The pool holds one reference, and each stream another.
    opened: Arc<Instant>,
}

thread_local! {
    static OPEN: RefCell<HashMap<Arc<str>, Vec<Slot>>> = RefCell::default();
}

impl Slot {
    fn takes_requests(&self) -> bool {
        !self.sender.is_closed() && self.opened.elapsed() <= MAX_AGE
    }
}

pub(super) fn take(endpoint: &Endpoint) -> Option<Slot> {
    let has_room = |slot: &&Slot| Arc::strong_count(&slot.opened) <= MAX_STREAMS;
    OPEN.with_borrow_mut(|open| {
        let connections = open.get_mut(&endpoint.pool_key)?;
        connections.retain(Slot::takes_requests);
        connections.iter().find(has_room).cloned()
    })
}

pub(super) async fn open(endpoint: &Endpoint) -> Result<Slot, UpstreamError> {
    let stream = connection::connect(endpoint, Some(b"h2")).await?;
    let handshake = Builder::new(TokioExecutor::new())
        .initial_stream_window_size(STREAM_WINDOW_BYTES)
        .initial_connection_window_size(CONNECTION_WINDOW_BYTES)
        .max_header_list_size(MAX_HEADER_BYTES)
        .handshake(TokioIo::new(stream));
    let (sender, connection) =
        handshake.await.map_err(|error| UpstreamError::Connect(root_cause(&error)))?;
    tokio::spawn(connection);
    let slot = Slot { sender, opened: Arc::new(Instant::now()) };
    OPEN.with_borrow_mut(|open| {
        open.entry(endpoint.pool_key.clone()).or_default().push(slot.clone())
    });
    Ok(slot)
}

/// Lets go of old connections. Each closes when its last stream has ended.
pub(in crate::upstream) fn sweep() {
    OPEN.with_borrow_mut(|open| {
        open.retain(|_, connections| {
            connections.retain(Slot::takes_requests);
            !connections.is_empty()
        });
    });
}
