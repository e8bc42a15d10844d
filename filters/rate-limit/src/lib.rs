//! Allows each client so many requests in a window of time. A client's window starts with its first
//! request. The counts are in this node's memory, where they are exact.

use std::{num::NonZeroU32, time::Duration};

use oribi_sdk::{By, counts, paths::Paths, prelude::*};

/// How many counts are evicted to make room for a new one. Concurrent requests may take some of that room.
const EVICTION_BATCH: u32 = 16;

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct RateLimit {
    /// How many requests one window allows.
    requests: u32,
    /// The length of a window.
    seconds: NonZeroU32,
    /// Who shares a count: `user`, `address`, `tenant` or `header:NAME`.
    #[serde(default)]
    by: By,
    /// The path patterns that count. With none, all do.
    #[serde(default)]
    paths: Paths,
}

impl Filter for RateLimit {
    fn manifest() -> Manifest {
        // This filter runs early, so that other filters spend nothing on a request that it refuses.
        manifest!().name("Rate limit").level("10")
    }

    fn check(&self) -> Result<()> {
        self.paths.check("paths")
    }
}

impl Pre for RateLimit {
    fn pre(&self, request: &Request) -> Result<Flow> {
        if !self.paths.include(request) {
            return Ok(Flow::Proceed);
        }
        let window = Duration::from_secs(self.seconds.get().into());
        let add = || counts::add_for_client(&self.by, 1, Some(window));
        let count = match add() {
            // Anonymous clients can fill the table of counts, and must not keep signed-in callers out.
            Err(error) if error.kind() == ErrorKind::Limit && is_signed_in(request) => {
                counts::take("", EVICTION_BATCH).and_then(|_evicted| add())?
            }
            other => other?,
        };
        let Some(count) = count.filter(|count| count.value > self.requests.into()) else {
            return Ok(Flow::Proceed);
        };
        host::count("refused", 1)?;
        let seconds = count.ttl.unwrap_or(window).as_millis().div_ceil(1000);
        let answer = Answer::text(429, format!("Too many requests. Try again in {seconds} s"));
        Ok(Flow::Answer(answer.with_header("retry-after", seconds.to_string())))
    }
}

fn is_signed_in(request: &Request) -> bool {
    request.header("x-okapi-user-id").is_some()
        || request.caller().is_some_and(|caller| caller.kind != CallerKind::Anonymous)
}

export!(RateLimit: pre);

#[cfg(test)]
mod tests {
    use oribi_sdk::testing::{Exchange, Host};

    use super::*;

    /// The answer's `Retry-After`, if the request is refused.
    fn wait(host: &Host<RateLimit>, mut exchange: Exchange) -> Option<String> {
        match host.pre(&mut exchange).unwrap() {
            Flow::Proceed => None,
            Flow::Answer(answer) => Some(answer.header("retry-after").unwrap().into()),
        }
    }

    #[test]
    fn a_client_that_waits_as_long_as_it_is_told_gets_in() {
        let host = Host::new(json!({ "requests": 1, "seconds": 60 })).unwrap();
        assert_eq!(wait(&host, Exchange::get("/")), None);
        host.advance(Duration::from_millis(58_500));
        assert_eq!(wait(&host, Exchange::get("/")).unwrap(), "2");
        host.advance(Duration::from_secs(2));
        assert_eq!((wait(&host, Exchange::get("/")), host.counter("refused")), (None, Some(1)));
    }

    #[test]
    fn another_spelling_of_a_path_counts_too() {
        let host = Host::new(json!({ "requests": 0, "seconds": 1, "paths": ["/login"] })).unwrap();
        for path in ["/login", "/LOGIN", "//login", "/%6cogin", "/login/", "/login;a"] {
            assert_eq!(wait(&host, Exchange::get(path)).unwrap(), "1", "{path}");
        }
        assert_eq!(wait(&host, Exchange::get("/login-help")), None);
    }

    #[test]
    fn the_addresses_of_one_ipv6_network_share_a_count() {
        let host = Host::new(json!({ "requests": 1, "seconds": 9, "by": "address" })).unwrap();
        let refused = ["2001:db8::1", "2001:db8::2", "2001:db8:0:1::1"].map(|address| {
            let mut exchange = Exchange::get("/");
            exchange.peer = address.parse().unwrap();
            wait(&host, exchange).is_some()
        });
        assert_eq!(refused, [false, true, false]);
    }
}
