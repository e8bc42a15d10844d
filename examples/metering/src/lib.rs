//! Counts each user's requests in memory, and sends the sums to a collector in batches.
//!
//! A batch waits in the store until the collector has taken it, so an outage or a restart loses none.
//! It may then arrive twice, with the same `Idempotency-Key`. One tick saves all the counts, so a
//! tenant with tens of thousands of users in one interval needs a higher limit `cpuMs`.

use std::{collections::BTreeMap, num::NonZeroU32, time::Duration};

use oribi_sdk::{
    counts,
    outbound::{self, Url},
    prelude::*,
    secret,
};

const USERS_IN_A_BATCH: u32 = 1000;
const BATCHES_AT_ONCE: u32 = 16;
/// A count's key may have 256 bytes.
const MAX_NAME_BYTES: usize = 256;
const TIMEOUT: Duration = Duration::from_secs(3);

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Metering {
    /// Where each batch is posted.
    url: Url,
    /// The pause between batches.
    seconds: NonZeroU32,
}

impl Filter for Metering {
    fn manifest() -> Manifest {
        manifest!().name("Usage metering").grant(Grant::Store)
    }
}

impl Log for Metering {
    fn log(&self, _: &Request, summary: &Summary) -> Result<()> {
        let user = summary.user.as_deref().unwrap_or("anonymous");
        counts::add(&user[..user.floor_char_boundary(MAX_NAME_BYTES)], 1, None)?;
        host::observe("response_bytes", summary.bytes as f64, &[1e3, 1e5, 1e7])
    }
}

// `stop` is one more tick, so a clean shutdown sends what has been counted since the last one.
impl Tick for Metering {
    fn interval(&self) -> Duration {
        Duration::from_secs(self.seconds.get().into())
    }

    fn tick(&self) -> Result<()> {
        // The batches are sent even if saving fails, since sending is what makes room in a full store.
        let saved = save_batches();
        self.send_batches().and(saved)
    }
}

fn save_batches() -> Result<()> {
    loop {
        let id = secret::generate()?;
        let batch = BTreeMap::from_iter(counts::take("", USERS_IN_A_BATCH)?);
        if batch.is_empty() {
            return Ok(());
        }
        if let Err(error) = store::set(&id, json!({ "requests": batch }).to_string(), None) {
            batch.iter().try_for_each(|(user, sum)| counts::add(user, *sum, None).map(drop))?;
            return Err(error);
        }
        if batch.len() < USERS_IN_A_BATCH as usize {
            return Ok(());
        }
    }
}

impl Metering {
    fn send_batches(&self) -> Result<()> {
        let batches = store::entries("", None, BATCHES_AT_ONCE)?;
        let requests = Vec::from_iter(batches.iter().map(|(id, json)| {
            Outgoing { body: json.clone(), ..Outgoing::new("POST", &self.url) }
                .with_header("content-type", "application/json")
                .with_header("idempotency-key", id)
        }));
        let mut unsent = 0.0;
        for ((id, _), outcome) in batches.iter().zip(outbound::send_all(&requests, TIMEOUT)?) {
            match outcome {
                Ok(Answer { status: 200..300, .. }) => drop(store::take(id)?),
                _ => unsent += 1.0,
            }
        }
        host::set_gauge("unsent_batches", unsent)
    }
}

export!(Metering: log, tick);

#[cfg(test)]
mod tests {
    use oribi_sdk::testing::{Exchange, Host};

    use super::*;

    #[test]
    fn a_batch_that_timed_out_is_sent_again_with_the_same_key() -> Result<()> {
        let url = "https://meter.example.org/usage";
        let host = Host::<Metering>::new(json!({ "url": url, "seconds": 60 }))?;
        host.fake_slow("POST", url, Answer::empty(204), 2 * TIMEOUT);
        host.log(&mut Exchange::get("/"))?;
        host.stop()?;
        assert_eq!(host.gauge("unsent_batches"), Some(1.0));

        host.fake("POST", url, Answer::empty(204));
        host.tick()?;
        let sent = host.take_sent();
        assert_eq!((sent.len(), &sent[0]), (2, &sent[1]));
        assert_eq!(store::entries("", None, 1)?, []);
        Ok(())
    }
}
