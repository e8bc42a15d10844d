//! The `metrics` import: a filter's counters, gauges and histograms. A dry run changes none of them.

use std::collections::BTreeMap;

use super::check_size;
use crate::{
    Error,
    bindings::imports::metrics::Host,
    state::{HostState, metrics::Metrics},
};

const MAX_OF_A_KIND: usize = 64;
const MAX_NAME_BYTES: usize = 64;
const MAX_BOUNDS: usize = 32;

/// Changes the metric of this name, which starts as the default of its type.
fn update<T: Default>(
    state: &HostState,
    (kind, name): (&str, String),
    all: fn(&mut Metrics) -> &mut BTreeMap<String, T>,
    change: impl FnOnce(&mut T) -> Result<(), Error>,
) -> Result<(), Error> {
    check_size("a metric's name", name.len(), MAX_NAME_BYTES)?;
    if name.is_empty() || !name.bytes().all(|it| matches!(it, b'a'..=b'z' | b'0'..=b'9' | b'_')) {
        return Err(Error::invalid(format_args!("a {kind}'s name consists of a-z, 0-9 and _")));
    }
    if state.exchange.is_dry_run() {
        return Ok(());
    }
    let mut metrics = state.context.metrics.lock();
    let all = all(&mut metrics);
    if all.len() >= MAX_OF_A_KIND && !all.contains_key(&name) {
        return Err(Error::limit(format_args!(
            "it has more {kind}s than the limit of {MAX_OF_A_KIND}"
        )));
    }
    change(all.entry(name).or_default())
}

fn check_finite(value: f64) -> Result<(), Error> {
    value.is_finite().then_some(()).ok_or_else(|| Error::invalid("a metric's value must be finite"))
}

impl Host for HostState {
    fn count(&mut self, name: String, amount: u64) -> Result<(), Error> {
        update(
            self,
            ("counter", name),
            |all| &mut all.counters,
            |counter| {
                *counter = counter.saturating_add(amount);
                Ok(())
            },
        )
    }

    fn set_gauge(&mut self, name: String, value: f64) -> Result<(), Error> {
        check_finite(value)?;
        update(
            self,
            ("gauge", name),
            |all| &mut all.gauges,
            |gauge| {
                *gauge = value;
                Ok(())
            },
        )
    }

    fn observe(&mut self, name: String, value: f64, bounds: Vec<f64>) -> Result<(), Error> {
        bounds.iter().chain([&value]).copied().try_for_each(check_finite)?;
        if bounds.len() > MAX_BOUNDS || !bounds.is_sorted_by(|lower, upper| lower < upper) {
            return Err(Error::invalid(format_args!(
                "a histogram has up to {MAX_BOUNDS} bounds, in rising order"
            )));
        }
        update(
            self,
            ("histogram", name),
            |all| &mut all.histograms,
            |histogram| {
                if histogram.counts.is_empty() {
                    (histogram.counts, histogram.bounds) = (vec![0; bounds.len() + 1], bounds);
                } else if histogram.bounds != bounds {
                    return Err(Error::invalid("the histogram has other bounds"));
                }
                histogram.counts[histogram.bounds.partition_point(|bound| *bound < value)] += 1;
                histogram.sum = (histogram.sum + value).clamp(f64::MIN, f64::MAX);
                Ok(())
            },
        )
    }
}
