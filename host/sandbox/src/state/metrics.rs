//! The counters, gauges and histograms that a filter records for its operator.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::Serialize;

#[derive(Clone, Default)]
pub(crate) struct Metrics {
    pub counters: BTreeMap<String, u64>,
    pub gauges: BTreeMap<String, f64>,
    pub histograms: BTreeMap<String, Histogram>,
}

/// The values that a filter has observed under one name.
#[derive(Debug, Clone, Default, PartialEq, Serialize, JsonSchema)]
#[non_exhaustive]
pub struct Histogram {
    /// The upper end of each bucket.
    pub bounds: Vec<f64>,
    /// How many values fell in each bucket, and then how many were above them all.
    pub counts: Vec<u64>,
    /// The sum of all values.
    pub sum: f64,
}
