//! Holds each tenant to its limits of rate and concurrency. A request over a limit is refused, not
//! queued.
//!
//! Every request counts towards the tenant's total, and an anonymous request is refused when the total
//! is at the limit. Each [`PriorityClass`] has the whole limit to itself, with a count of its own. So
//! anonymous callers get only the capacity that the others leave, and cannot crowd any of them out.

use std::{
    hash::{BuildHasher, RandomState},
    num::NonZeroU32,
    sync::{
        LazyLock, OnceLock,
        atomic::{AtomicU32, AtomicU64, Ordering::Relaxed},
    },
    time::Instant,
};

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use tokio::sync::{Semaphore, SemaphorePermit};

use super::Settings;

const SECOND_NS: u64 = 1_000_000_000;
/// When the gateway is at its overall limit, a tenant is still served if it has no more requests in
/// flight than that limit divided by this.
const FAIR_SHARE_DIVISOR: u32 = 128;
/// How many requests beyond a tenant's limits may be waiting to show that they are signed in.
const MAX_OVER_LIMIT: u32 = 1024;
/// How many of those may be in `authenticate` at once, which may read the store or call a module.
const MAX_AUTHENTICATING: usize = 8;
/// How many may hold or wait for an [`AuthPermit`]. The rest is left for callers whose token is known.
const MAX_WAITING: usize = MAX_OVER_LIMIT as usize / 2;
const REMEMBERED_TOKENS: usize = 8192;

static START: LazyLock<Instant> = LazyLock::new(Instant::now);
static ALL_IN_FLIGHT: AtomicU32 = AtomicU32::new(0);
static TOKEN_HASHER: LazyLock<RandomState> = LazyLock::new(RandomState::new);

/// A tenant's limits, which apply on each node separately. An absent limit takes the gateway's default.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct TenantLimits {
    /// Requests per second. A burst of this many is also allowed.
    pub rate: Option<NonZeroU32>,
    pub concurrency: Option<NonZeroU32>,
}

impl TenantLimits {
    pub(super) fn with_defaults(self, defaults: &Settings) -> Limits {
        Limits {
            rate: self.rate.unwrap_or(defaults.tenant_rate),
            concurrency: self.concurrency.unwrap_or(defaults.tenant_concurrency),
            of_all_tenants: defaults.max_requests,
        }
    }
}

#[derive(Clone, Copy)]
pub(super) struct Limits {
    rate: NonZeroU32,
    concurrency: NonZeroU32,
    of_all_tenants: u32,
}

impl Limits {
    /// The time that one request takes up at this rate.
    fn cost_ns(self) -> u64 {
        SECOND_NS / u64::from(self.rate.get())
    }
}

#[derive(Debug, Clone, Copy, PartialEq, thiserror::Error)]
pub(crate) enum OverLimit {
    #[error("The tenant is at its limit of {0} requests at once")]
    Concurrency(NonZeroU32),
    #[error("The tenant is at its limit of {0} requests a second")]
    Rate(NonZeroU32),
    #[error("The gateway is at its limit of requests at once")]
    Gateway,
}

/// A kind of request that anonymous callers cannot crowd out.
#[derive(Clone, Copy)]
pub(crate) enum PriorityClass {
    SignedIn,
    Timers,
    /// Requests that renew or end a session. Their token is authentic, but its session may have ended.
    Sessions,
    /// Modules' calls on behalf of an admitted anonymous request, a timer or an install.
    Modules,
}

/// Limits concurrency with a counter, and rate with the generic cell rate algorithm (GCRA). All workers
/// use the same atomics, so the limits are exact.
#[derive(Default)]
struct Limiter {
    in_flight: AtomicU32,
    /// When the requests so far would have ended if they had come evenly, in ns since `START`.
    paced_until: AtomicU64,
}

impl Limiter {
    /// Counts a request as in flight, even if it is over a limit. Returns how many were in flight
    /// before it, and the limit that it is over, if any.
    fn add(&self, limits: Limits, now_ns: u64) -> (u32, Option<OverLimit>) {
        let others = self.in_flight.fetch_add(1, Relaxed);
        let advance = |until: u64| {
            Some(until.max(now_ns) + limits.cost_ns()).filter(|until| *until <= now_ns + SECOND_NS)
        };
        let over_limit = if others >= limits.concurrency.get() {
            Some(OverLimit::Concurrency(limits.concurrency))
        } else {
            let paced = self.paced_until.fetch_update(Relaxed, Relaxed, advance);
            paced.err().map(|_| OverLimit::Rate(limits.rate))
        };
        (others, over_limit)
    }

    /// Charges a request that was admitted although this limiter was at its limit. The debt is at most
    /// one second.
    fn overdraw(&self, limits: Limits, now_ns: u64) {
        let advance =
            |until: u64| Some((until.max(now_ns) + limits.cost_ns()).min(now_ns + 2 * SECOND_NS));
        let _never_refused = self.paced_until.fetch_update(Relaxed, Relaxed, advance);
    }
}

/// One tenant's use of its limits.
#[derive(Default)]
pub struct Admission {
    total: Limiter,
    by_class: [Limiter; 4],
    /// Hashes of the tokens that the tenant's HTTP auth filter, or Keycloak, has recently accepted or
    /// issued. Calling that filter is itself the work to be limited, so only these tokens count as
    /// signed in.
    known_tokens: OnceLock<Box<[AtomicU64]>>,
    auth_queue: OnceLock<AuthQueue>,
}

/// Lets a request that is over its tenant's limits run `authenticate`. It holds one permit of each of
/// the semaphores in [`AuthQueue`].
pub(crate) type AuthPermit<'a> = [SemaphorePermit<'a>; 2];

struct AuthQueue {
    queue: Semaphore,
    running: Semaphore,
}

/// One request's place in an [`Admission`].
pub(super) struct Ticket {
    /// The limit that the tenant's total was at. The request is then served only if a priority class
    /// admits it.
    pub over_limit: Option<OverLimit>,
    class: Option<PriorityClass>,
}

fn nanoseconds(time: Instant) -> u64 {
    time.saturating_duration_since(*START).as_nanos() as u64
}

impl Admission {
    pub fn in_flight(&self) -> u32 {
        self.total.in_flight.load(Relaxed)
    }

    /// Counts a request as in flight. After a success, the caller must call [`Self::leave`].
    pub(super) fn enter(&self, limits: Limits, now: Instant) -> Result<Ticket, OverLimit> {
        let all = ALL_IN_FLIGHT.fetch_add(1, Relaxed);
        let (own, over_limit) = self.total.add(limits, nanoseconds(now));
        let ticket = Ticket { over_limit, class: None };
        let hard_limit = limits.concurrency.get().saturating_mul(2).saturating_add(MAX_OVER_LIMIT);
        let refusal = if own >= hard_limit {
            OverLimit::Concurrency(limits.concurrency)
        } else if all >= limits.of_all_tenants && own > limits.of_all_tenants / FAIR_SHARE_DIVISOR {
            OverLimit::Gateway
        } else {
            return Ok(ticket);
        };
        self.leave(&ticket);
        Err(refusal)
    }

    /// Counts a request that has entered towards a priority class too. Fails if that class is at its
    /// limit.
    pub(super) fn claim(
        &self,
        ticket: &mut Ticket,
        class: PriorityClass,
        limits: Limits,
        now: Instant,
    ) -> Result<(), OverLimit> {
        if ticket.class.is_some() {
            return Ok(());
        }
        let (count, now_ns) = (&self.by_class[class as usize], nanoseconds(now));
        if let (_, Some(over_limit)) = count.add(limits, now_ns) {
            count.in_flight.fetch_sub(1, Relaxed);
            return Err(over_limit);
        }
        ticket.class = Some(class);
        if ticket.over_limit.take().is_some() {
            self.total.overdraw(limits, now_ns);
        }
        Ok(())
    }

    pub(super) fn leave(&self, ticket: &Ticket) {
        if let Some(class) = ticket.class {
            self.by_class[class as usize].in_flight.fetch_sub(1, Relaxed);
        }
        self.total.in_flight.fetch_sub(1, Relaxed);
        ALL_IN_FLIGHT.fetch_sub(1, Relaxed);
    }

    /// Waits until a request that is over the limits may run `authenticate`. Returns `None` if the
    /// queue is full.
    pub(crate) async fn acquire_auth_permit(&self) -> Option<AuthPermit<'_>> {
        let AuthQueue { queue, running } = self.auth_queue.get_or_init(|| AuthQueue {
            queue: Semaphore::new(MAX_WAITING),
            running: Semaphore::new(MAX_AUTHENTICATING),
        });
        Some([queue.try_acquire().ok()?, running.acquire().await.ok()?])
    }

    pub(crate) fn remember_token(&self, token: &[u8]) {
        let empty = || (0..REMEMBERED_TOKENS).map(|_| AtomicU64::new(0)).collect();
        let (slot, hash) = slot_of(token, self.known_tokens.get_or_init(empty));
        slot.store(hash, Relaxed);
    }

    pub(crate) fn forget_token(&self, token: &[u8]) {
        if let Some((slot, hash)) = self.known_tokens.get().map(|slots| slot_of(token, slots)) {
            let _unless_taken_by_another = slot.compare_exchange(hash, 0, Relaxed, Relaxed);
        }
    }

    pub(crate) fn knows_token(&self, token: &[u8]) -> bool {
        let found = self.known_tokens.get().map(|slots| slot_of(token, slots));
        found.is_some_and(|(slot, hash)| slot.load(Relaxed) == hash)
    }
}

/// A token's slot, and its hash. A newer token takes the slot of an older one.
fn slot_of<'a>(token: &[u8], slots: &'a [AtomicU64]) -> (&'a AtomicU64, u64) {
    let hash = TOKEN_HASHER.hash_one(token);
    (&slots[hash as usize % slots.len()], hash)
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    const FIVE: NonZeroU32 = NonZeroU32::new(5).unwrap();
    const LIMITS: Limits = Limits { rate: FIVE, concurrency: FIVE, of_all_tenants: u32::MAX };

    /// The request's ticket, if it is served.
    fn admit(admission: &Admission, class: Option<PriorityClass>, ms: u64) -> Option<Ticket> {
        let now = *START + Duration::from_millis(ms);
        let mut ticket = admission.enter(LIMITS, now).ok()?;
        let is_served = match class {
            Some(class) => admission.claim(&mut ticket, class, LIMITS, now).is_ok(),
            None => ticket.over_limit.is_none(),
        };
        if !is_served {
            admission.leave(&ticket);
        }
        is_served.then_some(ticket)
    }

    /// How many anonymous callers and users are served in 100 s, if they arrive at these intervals.
    fn served(anonymous_ms: u64, user_ms: u64) -> [usize; 2] {
        let (admission, mut counts) = (Admission::default(), [0, 0]);
        for ms in 1..=100_000 {
            for (kind, every, class) in
                [(0, anonymous_ms, None), (1, user_ms, Some(PriorityClass::SignedIn))]
            {
                if let Some(ticket) =
                    (ms % every == 0).then(|| admit(&admission, class, ms)).flatten()
                {
                    admission.leave(&ticket);
                    counts[kind] += 1;
                }
            }
        }
        counts
    }

    #[test]
    fn anonymous_callers_get_the_rate_that_users_leave() {
        assert_eq!(served(1, u64::MAX), [504, 0]);
        let [anonymous, users] = served(1, 500);
        assert!(users == 200 && (300..=305).contains(&anonymous), "{anonymous} {users}");
        let [anonymous, users] = served(1, 1);
        assert!(users == 504 && anonymous <= 5, "{anonymous} {users}");
    }

    #[test]
    fn only_a_few_hold_an_auth_permit_and_the_queue_for_one_is_bounded() {
        let admission = Admission::default();
        let mut auth_queue =
            Vec::from_iter((0..600).map(|_| Box::pin(admission.acquire_auth_permit())));
        let mut context = std::task::Context::from_waker(std::task::Waker::noop());
        let polls = Vec::from_iter(
            auth_queue.iter_mut().map(|request| request.as_mut().poll(&mut context)),
        );
        let running = polls.iter().filter(|poll| matches!(poll, std::task::Poll::Ready(Some(_))));
        let waiting = polls.iter().filter(|poll| poll.is_pending());
        assert_eq!([running.count(), waiting.count()], [8, 504]);
    }

    #[test]
    fn anonymous_requests_in_flight_take_no_place_from_users() {
        let admission = Admission::default();
        let held = |class, from: u64| {
            (from..from + 10).filter_map(|second| admit(&admission, class, second * 1000)).count()
        };
        assert_eq!(
            [held(None, 0), held(Some(PriorityClass::SignedIn), 10), held(None, 20)],
            [5, 5, 0]
        );
    }
}
