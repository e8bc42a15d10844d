//! Counts a tenant's requests.

use std::{collections::BTreeMap, time::Duration};

use parking_lot::Mutex;

pub const BUCKETS: [Duration; 8] = [
    Duration::from_millis(1),
    Duration::from_millis(5),
    Duration::from_millis(25),
    Duration::from_millis(100),
    Duration::from_millis(250),
    Duration::from_secs(1),
    Duration::from_secs(5),
    Duration::from_secs(30),
];

#[derive(Clone, Default)]
pub struct Reading {
    /// From 1xx to 5xx.
    pub by_class: [u64; 5],
    /// The last is for those beyond every bucket.
    pub by_bucket: [u64; BUCKETS.len() + 1],
    pub time: Duration,
}

/// By the product that handled them, which is empty for those that had no route.
#[derive(Default)]
pub struct Meter(Mutex<BTreeMap<String, Reading>>);

impl Meter {
    pub(crate) fn record(&self, product: &str, status: u16, time: Duration) {
        let mut readings = self.0.lock();
        let reading = match readings.get_mut(product) {
            Some(reading) => reading,
            None => readings.entry(product.into()).or_default(),
        };
        reading.by_class[usize::from(status / 100).clamp(1, 5) - 1] += 1;
        reading.by_bucket[BUCKETS.partition_point(|bound| *bound < time)] += 1;
        reading.time += time;
    }

    pub fn read(&self) -> BTreeMap<String, Reading> {
        self.0.lock().clone()
    }
}
