//! What a guest can import.

mod basics;
mod cache;
mod outbound;
mod request;
mod response;
mod store;
mod tokens;

pub(crate) use basics::MAX_RANDOM_BYTES;

use oribi_http::Payload;

use crate::{Error, bindings::imports, instance::Guest, shadow::Journal};

const MAX_KEY_BYTES: usize = 16 << 10;

impl imports::types::Host for Guest {}

impl imports::exchange::Host for Guest {}

impl Guest {
    /// The journal, if this call is a shadow's.
    fn replay(&mut self) -> Option<&mut Journal> {
        self.call.journal.as_deref_mut().filter(|journal| journal.is_replay)
    }

    /// The journal, if a shadow will follow this call.
    fn recording(&mut self) -> Option<&mut Journal> {
        self.call.journal.as_deref_mut().filter(|journal| !journal.is_replay)
    }

    /// Reads a body, and records it for a shadow or notes that a shadow cannot have it.
    async fn read_body(
        &mut self,
        body: fn(&mut Self) -> &mut Payload,
        record: fn(&mut Journal) -> &mut Option<bytes::Bytes>,
    ) -> Result<Vec<u8>, Error> {
        let limit = self.context.limits.body_bytes();
        let was_streaming = body(self).is_streaming();
        let read = body(self).read(limit).await;
        match (&read, self.call.journal.as_deref_mut()) {
            (Ok(bytes), Some(journal)) if was_streaming => *record(journal) = Some(bytes.clone()),
            (Err(_), Some(journal)) => journal.is_inconclusive = true,
            _ => {}
        }
        Ok(read?.into())
    }
}

fn check_size(what: &str, size: usize, limit: usize) -> Result<(), Error> {
    if size > limit {
        return Err(Error::limit(format_args!("{what} is larger than the limit of {limit} bytes")));
    }
    Ok(())
}
