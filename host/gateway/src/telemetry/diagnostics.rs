//! Writes diagnostics and audit lines to stderr, in such a way that no request waits for its reader.

use std::{
    fs::File,
    io::{self, Write},
    mem,
    os::fd::AsFd,
    sync::OnceLock,
    thread,
    time::{Duration, Instant},
};

use parking_lot::{Condvar, Mutex};

/// The `tracing` target of lines that no log level may hide.
pub const AUDIT_TARGET: &str = "audit";
/// The target of the audit lines of admin changes. These are never dropped.
pub const ADMIN_AUDIT_TARGET: &str = "audit::admin";

/// While this much waits for the reader, further lines are dropped and counted.
const MAX_WAITING_BYTES: usize = 4 << 20;
/// While this many admin changes have not had their line written, further ones are refused.
const MAX_WAITING_ADMIN_LINES: usize = 1000;

/// This is set if stderr is a plain file. That has no reader to wait for, so lines go straight to it.
static PLAIN_FILE: OnceLock<File> = OnceLock::new();
static QUEUE: Mutex<Queue> =
    Mutex::new(Queue { lines: Vec::new(), waiting: Count::NONE, dropped_lines: 0 });
static HAS_CHANGED: Condvar = Condvar::new();

struct Queue {
    lines: Vec<u8>,
    /// What is in `lines`, and what the writer has taken from there and not yet written.
    waiting: Count,
    dropped_lines: u64,
}

#[derive(Clone, Copy)]
struct Count {
    bytes: usize,
    admin_lines: usize,
}

impl Count {
    const NONE: Self = Self { bytes: 0, admin_lines: 0 };
}

/// Until this is called, lines only gather.
pub fn start_writing() -> io::Result<()> {
    // With a handle of its own, a writer that is stuck does not hold the lock of `io::stderr`.
    let stderr = File::from(io::stderr().as_fd().try_clone_to_owned()?);
    if stderr.metadata()?.is_file() {
        PLAIN_FILE.get_or_init(|| stderr);
        return Ok(());
    }
    thread::Builder::new().name("oribi-stderr".into()).spawn(|| write_for_ever(stderr)).map(drop)
}

fn write_for_ever(mut stderr: File) {
    let mut reported = 0;
    loop {
        let mut queue = QUEUE.lock();
        HAS_CHANGED.wait_while(&mut queue, |queue| queue.lines.is_empty());
        let (lines, taken) = (mem::take(&mut queue.lines), queue.waiting);
        drop(queue);
        // With stderr closed, nobody is reading the log.
        let _ = stderr.write_all(&lines);

        let mut queue = QUEUE.lock();
        queue.waiting.bytes -= taken.bytes;
        queue.waiting.admin_lines -= taken.admin_lines;
        let dropped = queue.dropped_lines - mem::replace(&mut reported, queue.dropped_lines);
        drop(queue);
        if dropped > 0 {
            tracing::warn!("stderr was blocked, so {dropped} lines were dropped");
        }
        HAS_CHANGED.notify_all();
    }
}

/// Takes one line of the log in each write.
#[derive(Default)]
pub struct LineWriter {
    pub is_admin_audit: bool,
}

impl Write for LineWriter {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        if let Some(mut file) = PLAIN_FILE.get() {
            return file.write(line);
        }
        let mut queue = QUEUE.lock();
        if queue.waiting.bytes >= MAX_WAITING_BYTES && !self.is_admin_audit {
            queue.dropped_lines += 1;
        } else {
            queue.lines.extend_from_slice(line);
            queue.waiting.bytes += line.len();
            queue.waiting.admin_lines += usize::from(self.is_admin_audit);
            HAS_CHANGED.notify_all();
        }
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Whether the audit line of one more admin change can be kept.
pub fn can_audit() -> bool {
    QUEUE.lock().waiting.admin_lines < MAX_WAITING_ADMIN_LINES
}

pub fn dropped_lines() -> u64 {
    QUEUE.lock().dropped_lines
}

/// Waits until all lines are written, but no longer than `time`. Returns whether they are.
pub fn flush(time: Duration) -> bool {
    let (mut queue, deadline) = (QUEUE.lock(), Instant::now() + time);
    !HAS_CHANGED.wait_while_until(&mut queue, |queue| queue.waiting.bytes > 0, deadline).timed_out()
}
