//! Allows each caller so many requests in each window of time. The counts are in `store`, so they
//! survive a restart, at the price of a disk write for each request.

use std::{num::NonZeroU32, time::Duration};

use oribi_sdk::prelude::*;

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct RateLimit {
    /// Requests allowed in one window.
    requests: u32,
    /// The length of a window.
    seconds: NonZeroU32,
}

impl Filter for RateLimit {
    fn manifest() -> Manifest {
        manifest!().name("Rate limit").grant(Grant::Store)
    }
}

impl Pre for RateLimit {
    fn pre(&self, request: &Request) -> Result<Flow> {
        let caller = match request.caller() {
            Some(Identity { kind: CallerKind::Service, .. }) => return Ok(Flow::Proceed),
            Some(Identity { kind: CallerKind::User | CallerKind::External, subject, .. }) => {
                format!("name/{subject}")
            }
            _ => format!("address/{}", request.peer()),
        };
        let window = u64::from(self.seconds.get());
        let remaining = window - host::now().as_secs() % window;
        if store::increment(&caller, 1, Some(Duration::from_secs(remaining)))?
            <= self.requests.into()
        {
            return Ok(Flow::Proceed);
        }
        host::count("refused", 1)?;
        Ok(Flow::Answer(
            Answer::text(429, "Too many requests")
                .with_header("retry-after", remaining.to_string()),
        ))
    }
}

export!(RateLimit: pre);
