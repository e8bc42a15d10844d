//! Counters, gauges and histograms.

use std::collections::BTreeMap;

use crate::testing::state::{Result, check_size, invalid, limit, with};

const MAX_OF_A_KIND: usize = 64;
const MAX_BOUNDS: usize = 32;

#[derive(Default)]
pub(in crate::testing) struct Histogram {
    bounds: Vec<f64>,
    pub values: Vec<f64>,
}

fn named<'a, T: Default>(
    all: &'a mut BTreeMap<String, T>,
    kind: &str,
    name: &str,
) -> Result<&'a mut T> {
    check_size("a metric's name", name.len(), 64)?;
    if name.is_empty() || name.contains(|c| !matches!(c, 'a'..='z' | '0'..='9' | '_')) {
        return Err(invalid(format_args!("a {kind}'s name consists of a-z, 0-9 and _")));
    }
    if !all.contains_key(name) && all.len() == MAX_OF_A_KIND {
        return Err(limit(format_args!("it has more {kind}s than the limit of {MAX_OF_A_KIND}")));
    }
    Ok(all.entry(name.into()).or_default())
}

fn check_finite(values: &[f64]) -> Result<()> {
    match values.iter().all(|value| value.is_finite()) {
        true => Ok(()),
        false => Err(invalid("a metric's value must be finite")),
    }
}

pub fn count(name: &str, amount: u64) -> Result<()> {
    with(|state| {
        named(&mut state.counters, "counter", name).map(|it| *it = it.saturating_add(amount))
    })
}

pub fn set_gauge(name: &str, value: f64) -> Result<()> {
    check_finite(&[value])?;
    with(|state| named(&mut state.gauges, "gauge", name).map(|gauge| *gauge = value))
}

pub fn observe(name: &str, value: f64, bounds: &[f64]) -> Result<()> {
    check_finite(&[bounds, &[value]].concat())?;
    if bounds.len() > MAX_BOUNDS || bounds.windows(2).any(|pair| pair[0] >= pair[1]) {
        return Err(invalid(format_args!(
            "a histogram has up to {MAX_BOUNDS} bounds, in rising order"
        )));
    }
    with(|state| {
        let histogram = named(&mut state.histograms, "histogram", name)?;
        if !histogram.values.is_empty() && histogram.bounds != bounds {
            return Err(invalid("the histogram has other bounds"));
        }
        histogram.bounds = bounds.into();
        histogram.values.push(value);
        Ok(())
    })
}
