//! Times the calls of a case by repeating it.

use std::time::{Duration, Instant};

use super::scenario::Scenario;
use crate::{Error, outcome::CallCost};

const MAX_TIME: Duration = Duration::from_secs(1);
const MAX_ROUNDS: usize = 10_000;

/// The time and memory that one kind of call takes in one case.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Timing {
    /// A hook's name, `transform`, `tick` or `stop`.
    pub call: &'static str,
    /// The time of the first call, which may have had to start an instance.
    pub first: Duration,
    /// The median time of the repeats.
    pub median: Duration,
    /// The time that 99 in 100 of the repeats stayed within.
    pub p99: Duration,
    /// How many repeats were timed.
    pub samples: usize,
    /// The most memory that the filter's instance had after such a call.
    pub memory_bytes: usize,
}

/// Repeats the scenario and returns a timing for each kind of call. The filter keeps its cache, counts
/// and store from round to round, as it does in a gateway.
pub(super) fn measure(scenario: &Scenario, first_round: &[CallCost]) -> Result<Vec<Timing>, Error> {
    let (started, mut repeats) = (Instant::now(), Vec::new());
    for _ in (0..MAX_ROUNDS).take_while(|_| started.elapsed() < MAX_TIME) {
        repeats.extend(scenario.replay()?);
    }
    repeats.sort_by_key(|cost| cost.time);
    let mut timings = Vec::<Timing>::new();
    for first in first_round {
        if timings.iter().any(|timing| timing.call == first.name) {
            continue;
        }
        let own = Vec::from_iter(repeats.iter().filter(|cost| cost.name == first.name));
        let at = |percent| own.get(own.len() * percent / 100).copied().unwrap_or(first).time;
        timings.push(Timing {
            call: first.name,
            first: first.time,
            median: at(50),
            p99: at(99),
            samples: own.len(),
            memory_bytes: own
                .iter()
                .map(|cost| cost.memory_bytes)
                .fold(first.memory_bytes, usize::max),
        });
    }
    Ok(timings)
}
