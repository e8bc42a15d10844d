//! Caps an instance's memory, and that of its pool.

use std::sync::{Arc, atomic::Ordering};

use wasmtime::ResourceLimiter;

use super::context::Context;
use crate::{Fault, limits::bytes};

/// A component is made of several core instances, but a real filter needs far fewer than this.
const MAX_CORE_INSTANCES: usize = 200;
const MAX_MEMORIES: usize = 4;
const MAX_TABLES: usize = 50;

/// Counts linear memories and tables together.
pub(crate) struct MemoryAccount {
    context: Arc<Context>,
    used: usize,
}

impl MemoryAccount {
    pub fn new(context: Arc<Context>) -> Self {
        Self { context, used: 0 }
    }

    fn grow(&mut self, by: usize) -> wasmtime::Result<bool> {
        let limits = &self.context.limits;
        if self.used.saturating_add(by) > bytes(limits.memory_mb) {
            return Err(Fault::Memory(limits.memory_mb).into());
        }
        self.used += by;
        if self.context.memory_bytes.fetch_add(by, Ordering::Relaxed) + by
            > bytes(limits.total_memory_mb)
        {
            return Err(Fault::TotalMemory(limits.total_memory_mb).into());
        }
        Ok(true)
    }
}

impl ResourceLimiter for MemoryAccount {
    fn memory_growing(
        &mut self,
        current: usize,
        desired: usize,
        _: Option<usize>,
    ) -> wasmtime::Result<bool> {
        self.grow(desired.saturating_sub(current))
    }

    fn table_growing(
        &mut self,
        current: usize,
        desired: usize,
        _: Option<usize>,
    ) -> wasmtime::Result<bool> {
        self.grow(desired.saturating_sub(current).saturating_mul(size_of::<usize>()))
    }

    fn instances(&self) -> usize {
        MAX_CORE_INSTANCES
    }

    fn tables(&self) -> usize {
        MAX_TABLES
    }

    fn memories(&self) -> usize {
        MAX_MEMORIES
    }
}

impl Drop for MemoryAccount {
    fn drop(&mut self) {
        self.context.memory_bytes.fetch_sub(self.used, Ordering::Relaxed);
    }
}
