//! Filters' output: access lines go to stdout, and all other lines to the diagnostic log.

use std::{
    io::{self, Write},
    mem,
    sync::{
        Arc, OnceLock,
        atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed},
    },
    thread::{self, Thread},
    time::Duration,
};

use oribi_catalog::ModuleId;
use oribi_sandbox::{Level, PerWorker, Sink};
use parking_lot::Mutex;

/// If stdout blocks for so long that this much waits, lines are dropped and requests go on.
const MAX_PENDING_BYTES: usize = 16 << 20;
/// The writer waits this long after each write, so that many lines share the next one.
const BATCH_TIME: Duration = Duration::from_millis(10);

/// Each worker adds lines to a buffer of its own, and one thread writes them all.
#[derive(Default)]
pub struct AccessLog {
    buffers: PerWorker<Mutex<Buffer>>,
    /// The bytes in all buffers. Its value before a line was added is that line's place in the log.
    pending_bytes: AtomicUsize,
    writer: OnceLock<Thread>,
    /// Held from taking lines to writing them, so that they keep their order. It holds the number
    /// of dropped lines that have been reported.
    writing: Mutex<u64>,
    dropped_lines: AtomicU64,
}

#[derive(Default)]
struct Buffer {
    bytes: Vec<u8>,
    /// For each line, its place in the log and its length.
    lines: Vec<(usize, usize)>,
}

impl AccessLog {
    /// Until this is called, access lines only gather.
    pub fn start_writing(self: &Arc<Self>) -> io::Result<()> {
        let log = self.clone();
        let write_for_ever = move || {
            log.writer.get_or_init(thread::current);
            loop {
                log.flush();
                thread::sleep(BATCH_TIME);
                thread::park();
            }
        };
        thread::Builder::new().name("oribi-access-log".into()).spawn(write_for_ever).map(drop)
    }

    pub fn flush(&self) {
        let mut reported = self.writing.lock();
        // With stdout closed, nobody is reading the log.
        let _ = io::stdout().write_all(&self.take_lines());
        let total = self.dropped_lines.load(Relaxed);
        let dropped = total - mem::replace(&mut *reported, total);
        if dropped > 0 {
            tracing::warn!("stdout was blocked, so {dropped} access lines were dropped");
        }
    }

    /// Takes the lines that have gathered, in the order in which they came.
    pub fn take_lines(&self) -> Vec<u8> {
        let mut locked: Vec<_> = self.buffers.iter().map(Mutex::lock).collect();
        let total = self.pending_bytes.swap(0, Relaxed);
        let mut buffers: Vec<_> =
            locked.iter_mut().map(|buffer| mem::take(&mut **buffer)).collect();
        drop(locked);
        if let Some(only) = buffers.iter_mut().find(|buffer| buffer.bytes.len() == total) {
            return mem::take(&mut only.bytes);
        }
        let mut merged = vec![0; total];
        for Buffer { bytes, lines } in buffers {
            let mut start = 0;
            for (place, length) in lines {
                merged[place..][..length].copy_from_slice(&bytes[start..][..length]);
                start += length;
            }
        }
        merged
    }
}

impl Sink for AccessLog {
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
        if self.pending_bytes.load(Relaxed) > MAX_PENDING_BYTES {
            self.dropped_lines.fetch_add(1, Relaxed);
            return;
        }
        let (mut buffer, length) = (self.buffers.own().lock(), line.len() + 1);
        let place = self.pending_bytes.fetch_add(length, Relaxed);
        buffer.bytes.extend_from_slice(line.as_bytes());
        buffer.bytes.push(b'\n');
        buffer.lines.push((place, length));
        if let Some(writer) = self.writer.get().filter(|_| place == 0) {
            writer.unpark();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lines_of_different_workers_keep_their_order() {
        let log = AccessLog::default();
        for round in ["first", "second"] {
            for (worker, line) in [(0, round), (1, "b"), (1, "cc"), (0, "ddd"), (1, "e")] {
                oribi_sandbox::set_worker_number(worker);
                log.access(line);
            }
            assert_eq!(log.take_lines(), format!("{round}\nb\ncc\nddd\ne\n").as_bytes());
        }
    }

    #[test]
    fn lines_beyond_the_limit_are_dropped_and_counted() {
        let (log, line) = (AccessLog::default(), "x".repeat(MAX_PENDING_BYTES));
        (0..3).for_each(|_| log.access(&line));
        assert_eq!((log.take_lines().len(), log.dropped_access_lines()), (line.len() + 1, 2));
    }
}
