//! The host's implementation of the interfaces that a filter can import, with a file for each.

mod basics;
mod cache;
mod client;
mod counts;
mod crypto;
mod metrics;
mod outbound;
mod request;
mod response;
mod secrets;
mod store;
mod tokens;

use http::HeaderMap;
use oribi_catalog::Grant;
use oribi_http::{Payload, compression::Coding};

use crate::{
    Error,
    bindings::imports,
    limits::MAX_STREAM_STATE_BYTES,
    state::{HostState, journal::Journal},
};

const MAX_KEY_BYTES: usize = 16 << 10;

impl imports::types::Host for HostState {}

impl imports::exchange::Host for HostState {}

/// Reads a whole body. If the call has a journal, this records the body for the shadow filter, or marks
/// the comparison as inconclusive when the read fails.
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

/// Records that a body is to pass through `transform`. Streaming starts only if the hook proceeds.
fn ask_to_stream(
    state: &mut HostState,
    headers: fn(&HostState) -> &HeaderMap,
    first_state: Vec<u8>,
) -> Result<(), Error> {
    if !state.context.granted(&Grant::Body)?.can_transform {
        return Err(Error::denied("it does not export `transform`"));
    }
    check_size("the state", first_state.len(), MAX_STREAM_STATE_BYTES)?;
    Coding::of_body(headers(state)).map_err(Error::invalid)?;
    state.exchange.choices.get_or_insert_default().stream_state = Some(first_state);
    Ok(())
}

pub(crate) fn check_size(what: &str, size: usize, limit: usize) -> Result<(), Error> {
    if size > limit {
        return Err(Error::limit(format_args!("{what} is larger than the limit of {limit} bytes")));
    }
    Ok(())
}
