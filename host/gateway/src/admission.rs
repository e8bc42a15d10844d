//! Holds each tenant to its rate and concurrency. A request over a limit never waits.

use std::{
    num::NonZeroU32,
    sync::{
        Arc, LazyLock,
        atomic::{AtomicU32, AtomicU64, Ordering::Relaxed},
    },
    time::Instant,
};

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{Running, Settings, Tenant, refusal::Refusal};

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

#[derive(Default)]
pub struct Admission {
    in_flight: AtomicU32,
    /// When the requests so far would have ended if they had come evenly, in ns since `START`.
    paced_until: AtomicU64,
}

/// A request's place among those in flight.
pub(crate) struct Admitted(Arc<Running>);

impl Admission {
    pub fn in_flight(&self) -> u32 {
        self.in_flight.load(Relaxed)
    }

    fn keeps_pace(&self, rate: NonZeroU32, now: Instant) -> bool {
        let (now, cost) = (
            now.saturating_duration_since(*START).as_nanos() as u64,
            SECOND_NS / u64::from(rate.get()),
        );
        let advance =
            |until: u64| Some(until.max(now) + cost).filter(|until| *until <= now + SECOND_NS);
        self.paced_until.fetch_update(Relaxed, Relaxed, advance).is_ok()
    }
}

impl Tenant {
    pub(crate) fn admit(&self, settings: &Settings, now: Instant) -> Result<Admitted, Refusal> {
        let admission = &self.running.admission;
        let (own, all) =
            (admission.in_flight.fetch_add(1, Relaxed), ALL_IN_FLIGHT.fetch_add(1, Relaxed));
        let admitted = Admitted(self.running.clone());
        let concurrency = self.options.limits.concurrency.unwrap_or(settings.tenant_concurrency);
        let rate = self.options.limits.rate.unwrap_or(settings.tenant_rate);
        if own >= concurrency.get() {
            Err(Refusal::TooManyAtOnce(concurrency))
        } else if all >= settings.max_requests && own > settings.max_requests / SHARES {
            Err(Refusal::Overloaded)
        } else if !admission.keeps_pace(rate, now) {
            Err(Refusal::TooFast(rate))
        } else {
            Ok(admitted)
        }
    }
}

impl Drop for Admitted {
    fn drop(&mut self) {
        self.0.admission.in_flight.fetch_sub(1, Relaxed);
        ALL_IN_FLIGHT.fetch_sub(1, Relaxed);
    }
}
