//! Access lines go to stdout, and diagnostics to stderr.

use std::{
    io::{self, Write},
    mem,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    thread,
    time::Duration,
};

use oribi_catalog::ModuleId;
use oribi_sandbox::{Level, Sink};
use parking_lot::{Condvar, Mutex};
use tracing::level_filters::LevelFilter;
use tracing_subscriber::{filter::Targets, prelude::*};

/// If stdout blocks for so long that this much waits, lines are dropped and requests go on.
const MAX_PENDING_BYTES: usize = 16 << 20;
/// Lets lines gather, so that many share one write.
const BATCH_TIME: Duration = Duration::from_millis(5);

pub fn start_diagnostics(level: LevelFilter) {
    // Libraries' debug output can hold what they send, secrets included.
    let ours_in_detail = Targets::new()
        .with_default(level.min(LevelFilter::WARN))
        .with_target("oribi", level)
        .with_target(oribi_gateway::AUDIT_TARGET, LevelFilter::INFO);
    tracing_subscriber::registry()
        .with(tracing_subscriber::fmt::layer().with_target(false).with_writer(io::stderr))
        .with(ours_in_detail)
        .init();
}

#[derive(Default)]
pub struct Output {
    pending: Mutex<Pending>,
    has_lines: Condvar,
    /// Held from taking lines to writing them, so that they keep their order.
    writing: Mutex<()>,
    dropped_lines: AtomicU64,
}

#[derive(Default)]
struct Pending {
    bytes: Vec<u8>,
    dropped_lines: u64,
}

impl Output {
    /// Until this is called, access lines only gather.
    pub fn start_writing(self: &Arc<Self>) -> io::Result<()> {
        let output = self.clone();
        let write_for_ever = move || {
            loop {
                output
                    .has_lines
                    .wait_while(&mut output.pending.lock(), |pending| pending.bytes.is_empty());
                output.flush();
                thread::sleep(BATCH_TIME);
            }
        };
        thread::Builder::new().name("oribi-access-log".into()).spawn(write_for_ever).map(drop)
    }

    pub fn flush(&self) {
        let _writing = self.writing.lock();
        let Pending { bytes, dropped_lines } = mem::take(&mut *self.pending.lock());
        // With stdout closed, nobody is reading the log.
        let _ = io::stdout().write_all(&bytes);
        if dropped_lines > 0 {
            tracing::warn!("stdout was blocked, so {dropped_lines} access lines were dropped");
        }
    }

    /// Takes the lines that have gathered.
    pub fn take_lines(&self) -> String {
        String::from_utf8_lossy(&mem::take(&mut self.pending.lock().bytes)).into()
    }
}

impl Sink for Output {
    fn log(&self, tenant: &str, filter: &ModuleId, level: Level, message: &str) {
        match level {
            Level::Debug => tracing::debug!("{filter} in {tenant}: {message}"),
            Level::Info => tracing::info!("{filter} in {tenant}: {message}"),
            Level::Warn => tracing::warn!("{filter} in {tenant}: {message}"),
            Level::Error => tracing::error!("{filter} in {tenant}: {message}"),
        }
    }

    fn dropped_access_lines(&self) -> u64 {
        self.dropped_lines.load(Relaxed)
    }

    fn access(&self, line: &str) {
        let mut pending = self.pending.lock();
        if pending.bytes.len() > MAX_PENDING_BYTES {
            pending.dropped_lines += 1;
            self.dropped_lines.fetch_add(1, Relaxed);
            return;
        }
        pending.bytes.extend_from_slice(line.as_bytes());
        pending.bytes.push(b'\n');
        self.has_lines.notify_one();
    }
}
