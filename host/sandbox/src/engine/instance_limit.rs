//! The limit on the instances of all filters in all tenants. The system gives a process only so many
//! memory mappings, and a process that has used them up cannot even allocate.

use std::{
    collections::VecDeque,
    sync::{
        Arc,
        atomic::{AtomicU32, Ordering::Relaxed},
    },
};

use parking_lot::Mutex;

use crate::Fault;

const LINUX_DEFAULT_MAPPINGS: u32 = 65_530;
/// The memory mappings that are left for threads, code and the allocator.
const OTHER_MAPPINGS: u32 = 5_530;
/// An instance's memory, its guards and its stack take about 7.
const MAPPINGS_OF_AN_INSTANCE: u32 = 8;
/// Each instance reserves a little over 4 GiB of the 128 TiB of address space that a process has.
const MAX_BY_ADDRESS_SPACE: u32 = 30_000;

/// As many instances as this system has room for.
pub(super) fn system_maximum() -> u32 {
    let setting = std::fs::read_to_string("/proc/sys/vm/max_map_count").unwrap_or_default();
    let mappings = setting.trim().parse().unwrap_or(LINUX_DEFAULT_MAPPINGS);
    (mappings.saturating_sub(OTHER_MAPPINGS) / MAPPINGS_OF_AN_INSTANCE)
        .clamp(64, MAX_BY_ADDRESS_SPACE)
}

/// A pool of idle instances, which must free them when the limit is reached.
pub(crate) trait IdleInstances: Send {
    /// Drops the idle instances, except those of a worker that has used one since this was last called.
    fn evict_idle(&self);

    fn is_dropped(&self) -> bool;
}

pub(crate) struct InstanceLimit {
    max: u32,
    count: AtomicU32,
    /// Pools are evicted round-robin, so the instances that have been idle for longest go first.
    pools: Mutex<VecDeque<Box<dyn IdleInstances>>>,
}

/// One instance's part of the limit, which is free again when this is dropped.
pub(crate) struct InstancePermit(Arc<InstanceLimit>, u32);

impl InstanceLimit {
    pub fn new(max: u32) -> Arc<Self> {
        Arc::new(Self { max, count: 0.into(), pools: Mutex::default() })
    }

    pub fn add_pool(&self, pool: Box<dyn IdleInstances>) {
        let mut pools = self.pools.lock();
        if pools.len() == pools.capacity() {
            pools.retain(|pool| !pool.is_dropped());
        }
        pools.push_back(pool);
    }

    /// Reserves room for an instance that counts `weight` times, evicting idle instances if necessary.
    pub fn admit(self: &Arc<Self>, weight: u32) -> Result<InstancePermit, Fault> {
        let added = |count: u32| Some(count.saturating_add(weight)).filter(|sum| *sum <= self.max);
        // A recently used pool frees its instances only on the second attempt.
        let mut attempts_left = 2 * self.pools.lock().len();
        while self.count.fetch_update(Relaxed, Relaxed, added).is_err() {
            attempts_left =
                attempts_left.checked_sub(1).ok_or(Fault::TooManyInstances(self.max))?;
            // Unmapping memory is slow, so it happens outside the lock.
            let next = self.pools.lock().pop_front();
            if let Some(pool) = next.filter(|pool| !pool.is_dropped()) {
                pool.evict_idle();
                self.pools.lock().push_back(pool);
            }
        }
        Ok(InstancePermit(self.clone(), weight))
    }
}

impl Drop for InstancePermit {
    fn drop(&mut self) {
        self.0.count.fetch_sub(self.1, Relaxed);
    }
}
