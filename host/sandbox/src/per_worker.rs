//! State that each worker thread has a copy of, so that workers do not wait for each other.

use std::{
    cell::Cell,
    sync::{Arc, LazyLock, Weak},
    thread,
};

use crossbeam_utils::CachePadded;

/// There is one copy for each core. Workers beyond that number share the copies.
static COPIES: LazyLock<usize> =
    LazyLock::new(|| thread::available_parallelism().map_or(1, usize::from));

thread_local! {
    static OWN_COPY: Cell<usize> = const { Cell::new(0) };
}

/// Tells [`PerWorker`] which worker this thread is. Other threads use the first worker's copy.
pub fn set_worker_number(number: usize) {
    OWN_COPY.set(number % *COPIES);
}

/// One `T` for each worker. Any thread can reach them all, to add them up or to empty them.
pub struct PerWorker<T>(Arc<[CachePadded<T>]>);

/// A weak reference to a [`PerWorker`].
pub(crate) struct WeakPerWorker<T>(Weak<[CachePadded<T>]>);

impl<T: Default> Default for PerWorker<T> {
    fn default() -> Self {
        Self((0..*COPIES).map(|_| CachePadded::default()).collect())
    }
}

impl<T> PerWorker<T> {
    #[inline]
    pub fn own(&self) -> &T {
        &self.0[OWN_COPY.get()]
    }

    pub fn iter(&self) -> impl Iterator<Item = &T> {
        self.0.iter().map(|copy| &**copy)
    }

    pub(crate) fn downgrade(&self) -> WeakPerWorker<T> {
        WeakPerWorker(Arc::downgrade(&self.0))
    }
}

impl<T> WeakPerWorker<T> {
    pub fn upgrade(&self) -> Option<PerWorker<T>> {
        self.0.upgrade().map(PerWorker)
    }

    pub fn is_dropped(&self) -> bool {
        self.0.strong_count() == 0
    }
}
