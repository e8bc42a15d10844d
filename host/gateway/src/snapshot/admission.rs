//! Holds each tenant to its rate and concurrency. A request over a limit never waits.

use std::{
    num::NonZeroU32,
    sync::{
        LazyLock,
        atomic::{AtomicU32, AtomicU64, Ordering::Relaxed},
    },
    time::Instant,
};

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::Settings;

const SECOND_NS: u64 = 1_000_000_000;
/// Under overload, a tenant with fewer requests in flight than its share is still served.
const SHARES: u32 = 128;

static START: LazyLock<Instant> = LazyLock::new(Instant::now);
static ALL_IN_FLIGHT: AtomicU32 = AtomicU32::new(0);

/// On each node. One that is absent is the gateway's default.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct TenantLimits {
    /// Requests in a second. That many may also come at once.
    pub rate: Option<NonZeroU32>,
    pub concurrency: Option<NonZeroU32>,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum OverLimit {
    #[error("The tenant is at its limit of {0} requests at once")]
    Concurrency(NonZeroU32),
    #[error("The tenant is at its limit of {0} requests a second")]
    Rate(NonZeroU32),
    #[error("The gateway is at its limit of requests at once")]
    Gateway,
}

/// One tenant's use of its limits. All workers count in the same atomics, so the limits are exact.
#[derive(Default)]
pub struct Admission {
    in_flight: AtomicU32,
    /// When the requests so far would have ended if they had come evenly, in ns since `START`.
    paced_until: AtomicU64,
}

impl Admission {
    pub fn in_flight(&self) -> u32 {
        self.in_flight.load(Relaxed)
    }

    /// Counts a request as in flight. After a success, the caller must call [`Self::leave`].
    pub(super) fn enter(
        &self,
        limits: TenantLimits,
        defaults: &Settings,
        now: Instant,
    ) -> Result<(), OverLimit> {
        let (own, all) =
            (self.in_flight.fetch_add(1, Relaxed), ALL_IN_FLIGHT.fetch_add(1, Relaxed));
        let concurrency = limits.concurrency.unwrap_or(defaults.tenant_concurrency);
        let rate = limits.rate.unwrap_or(defaults.tenant_rate);
        let over_limit = if own >= concurrency.get() {
            OverLimit::Concurrency(concurrency)
        } else if all >= defaults.max_requests && own > defaults.max_requests / SHARES {
            OverLimit::Gateway
        } else if !self.is_within_rate(rate, now) {
            OverLimit::Rate(rate)
        } else {
            return Ok(());
        };
        self.leave();
        Err(over_limit)
    }

    pub(super) fn leave(&self) {
        self.in_flight.fetch_sub(1, Relaxed);
        ALL_IN_FLIGHT.fetch_sub(1, Relaxed);
    }

    fn is_within_rate(&self, rate: NonZeroU32, now: Instant) -> bool {
        let now = now.saturating_duration_since(*START).as_nanos() as u64;
        let cost = SECOND_NS / u64::from(rate.get());
        let advance =
            |until: u64| Some(until.max(now) + cost).filter(|until| *until <= now + SECOND_NS);
        self.paced_until.fetch_update(Relaxed, Relaxed, advance).is_ok()
    }
}
