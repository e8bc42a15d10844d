//! What a guest can import.

mod basics;
mod cache;
mod outbound;
mod request;
mod response;
mod store;
mod tokens;

use oribi_http::Payload;

use crate::{
    Error,
    bindings::imports,
    state::{HostState, journal::Journal},
};

const MAX_KEY_BYTES: usize = 16 << 10;

impl imports::types::Host for HostState {}

impl imports::exchange::Host for HostState {}

/// Reads a body, and records it for a shadow or notes that a shadow cannot have it.
async fn read_body(
    state: &mut HostState,
    body: fn(&mut HostState) -> &mut Payload,
    record: fn(&mut Journal) -> &mut Option<bytes::Bytes>,
) -> Result<Vec<u8>, Error> {
    let limit = state.context.limits.body_bytes();
    let was_streaming = body(state).is_streaming();
    let read = body(state).read(limit).await;
    match (&read, state.call.journal.as_deref_mut()) {
        (Ok(bytes), Some(journal)) if was_streaming => *record(journal) = Some(bytes.clone()),
        (Err(_), Some(journal)) => journal.is_inconclusive = true,
        _ => {}
    }
    Ok(read?.into())
}

fn check_size(what: &str, size: usize, limit: usize) -> Result<(), Error> {
    if size > limit {
        return Err(Error::limit(format_args!("{what} is larger than the limit of {limit} bytes")));
    }
    Ok(())
}
