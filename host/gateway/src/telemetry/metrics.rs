//! Counts a tenant's requests. Each worker counts for itself, and a reader adds the counts up.

use std::{collections::BTreeMap, time::Duration};

use foldhash::HashMap;
use oribi_sandbox::PerWorker;
use parking_lot::Mutex;

/// The upper bounds of the buckets of the duration histogram.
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
pub struct Counts {
    /// From 1xx to 5xx.
    pub by_class: [u64; 5],
    /// The last is for the requests that took longer than every bound.
    pub by_bucket: [u64; BUCKETS.len() + 1],
    pub time: Duration,
}

impl Counts {
    fn record(&mut self, status: u16, time: Duration) {
        self.by_class[usize::from(status / 100).clamp(1, 5) - 1] += 1;
        self.by_bucket[BUCKETS.partition_point(|bound| *bound < time)] += 1;
        self.time += time;
    }

    fn add(&mut self, other: &Self) {
        let own = self.by_class.iter_mut().chain(&mut self.by_bucket);
        own.zip(other.by_class.iter().chain(&other.by_bucket)).for_each(|(sum, more)| *sum += more);
        self.time += other.time;
    }
}

/// Counts by the product that handled the request. That is empty for a request with no route.
#[derive(Default)]
pub struct RequestMetrics(PerWorker<Mutex<HashMap<Box<str>, Counts>>>);

impl RequestMetrics {
    pub(crate) fn record(&self, product: &str, status: u16, time: Duration) {
        let mut by_product = self.0.own().lock();
        match by_product.get_mut(product) {
            Some(counts) => counts.record(status, time),
            None => by_product.entry(product.into()).or_default().record(status, time),
        }
    }

    pub fn read(&self) -> BTreeMap<String, Counts> {
        let mut sums = BTreeMap::<_, Counts>::new();
        for by_product in self.0.iter() {
            for (product, counts) in by_product.lock().iter() {
                sums.entry(product.to_string()).or_default().add(counts);
            }
        }
        sums
    }
}
