//! What the host keeps for a running filter: for one call, for one instance, and for all the
//! instances of one tenant.

pub(crate) mod cache;
pub(crate) mod context;
mod counts;
mod generations;
pub(crate) mod journal;
mod memory;
pub(crate) mod metrics;
pub(crate) mod sorted_lines;
pub(crate) mod token_cache;
mod wasi;

use std::{mem, sync::Arc};

use oribi_catalog::{Grant, Hook};
use parking_lot::Mutex;
use wasmtime::component::ResourceTable;
use wasmtime_wasi::{WasiCtx, WasiCtxView, WasiView};

pub(crate) use self::counts::Count;
use self::{context::Context, journal::Journal, memory::MemoryAccount};
use crate::hook::{Exchange, header_access::HeaderAccess};

const MAX_WASI_HANDLES: usize = 1000;

/// The host's side of an instance. The capabilities are implemented on it.
pub(crate) struct HostState {
    pub context: Arc<Context>,
    /// Whether the latest call sent an outbound request.
    pub has_fetched: bool,
    /// The request of the call in progress. Between calls this is an empty placeholder.
    pub exchange: Box<Exchange>,
    pub call: CallState,
    /// The location and message of a panic, as the guest printed them to stderr.
    pub panic: Arc<Mutex<Option<String>>>,
    /// Most filters never call WASI, so this is made on first use.
    wasi: Option<Box<WasiCtx>>,
    handles: ResourceTable,
    pub memory: MemoryAccount,
}

/// What lasts for one call.
#[derive(Default)]
pub(crate) struct CallState {
    pub hook: Option<Hook>,
    pub reserved_keys: Vec<String>,
    /// The cache's count of removals when this call began a look-up with no reservation.
    pub removals_at_miss: Option<u64>,
    pub wrote_access_line: bool,
    /// Present when the call is recorded for a shadow filter, is a shadow's replay, or is a dry run.
    pub journal: Option<Box<Journal>>,
}

impl WasiView for HostState {
    fn ctx(&mut self) -> WasiCtxView<'_> {
        let create = || Box::new(wasi::context_for(&self.context, &self.panic));
        WasiCtxView { ctx: self.wasi.get_or_insert_with(create), table: &mut self.handles }
    }
}

impl HostState {
    pub fn new(context: Arc<Context>) -> Self {
        let mut handles = ResourceTable::new();
        handles.set_max_capacity(MAX_WASI_HANDLES);
        Self {
            exchange: Box::default(),
            call: CallState::default(),
            has_fetched: false,
            wasi: None,
            panic: Arc::default(),
            handles,
            memory: MemoryAccount::new(context.clone()),
            context,
        }
    }

    /// The journal, if this call is a shadow's replay or a dry run.
    pub fn replay(&mut self) -> Option<&mut Journal> {
        self.call.journal.as_deref_mut().filter(|journal| journal.is_replay)
    }

    /// The journal, if a shadow will follow this call.
    pub fn recording(&mut self) -> Option<&mut Journal> {
        self.call.journal.as_deref_mut().filter(|journal| !journal.is_replay)
    }

    pub fn header_access(&self) -> HeaderAccess {
        HeaderAccess::new(
            self.call.hook == Some(Hook::Authenticate) || self.context.has(&Grant::Credentials),
        )
    }

    pub fn end_call(&mut self) -> CallState {
        self.call.reserved_keys.iter().for_each(|key| self.context.cache.release(key));
        mem::take(&mut self.call)
    }
}

impl Drop for HostState {
    fn drop(&mut self) {
        self.end_call();
    }
}
