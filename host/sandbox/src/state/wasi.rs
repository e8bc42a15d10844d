//! WASI for ordinary toolchains: clocks and randomness, and no files, sockets or environment.

use std::{
    io,
    pin::Pin,
    sync::Arc,
    task::{self, Poll},
    time::Duration,
};

use bytes::Bytes;
use parking_lot::Mutex;
use wasmtime_wasi::{
    HostWallClock, WasiCtx,
    cli::{IsTerminal, StdoutStream},
    p2::{OutputStream, Pollable, StreamResult},
};

use super::context::Context;
use crate::{Level, limits::MAX_RANDOM_BYTES, text::MAX_LINE_BYTES};

/// Rust prints a panic as a line with these words and its place, and then its message.
const PANIC_MARK: &str = " panicked at ";

pub(crate) fn context_for(context: &Arc<Context>, panic: &Arc<Mutex<Option<String>>>) -> WasiCtx {
    let lines =
        |level, panic| Lines { context: context.clone(), level, partial: Arc::default(), panic };
    WasiCtx::builder()
        .stdout(lines(Level::Info, None))
        .stderr(lines(Level::Warn, Some(panic.clone())))
        .wall_clock(WallClock(context.clone()))
        .max_random_size(MAX_RANDOM_BYTES.into())
        .allow_tcp(false)
        .allow_udp(false)
        .allow_ip_name_lookup(false)
        .build()
}

struct WallClock(Arc<Context>);

impl HostWallClock for WallClock {
    fn resolution(&self) -> Duration {
        Duration::from_millis(1)
    }

    fn now(&self) -> Duration {
        Duration::from_millis(self.0.now_ms())
    }
}

/// Turns stdout or stderr into log lines.
#[derive(Clone)]
struct Lines {
    context: Arc<Context>,
    level: Level,
    partial: Arc<Mutex<Vec<u8>>>,
    /// Where to keep a panic that is printed here.
    panic: Option<Arc<Mutex<Option<String>>>>,
}

impl Lines {
    fn write_line(&self, line: &str) {
        self.context.log(self.level, line);
        let Some(mut panic) = self.panic.as_ref().map(|panic| panic.lock()) else { return };
        match (line.split_once(PANIC_MARK), &mut *panic) {
            (Some((_, place)), _) if line.starts_with("thread ") => *panic = Some(place.into()),
            (_, Some(place)) if place.ends_with(':') && place.len() < MAX_LINE_BYTES => {
                place.extend([" ", line]);
            }
            _ => {}
        }
    }

    fn push(&self, bytes: &[u8]) {
        let mut line = self.partial.lock();
        for piece in bytes.split_inclusive(|byte| *byte == b'\n') {
            let room = MAX_LINE_BYTES - line.len();
            line.extend(piece.iter().take(room));
            if piece.ends_with(b"\n") {
                if !line.trim_ascii().is_empty() {
                    self.write_line(&String::from_utf8_lossy(line.trim_ascii_end()));
                }
                line.clear();
            }
        }
    }
}

impl IsTerminal for Lines {
    fn is_terminal(&self) -> bool {
        false
    }
}

impl StdoutStream for Lines {
    fn async_stream(&self) -> Box<dyn tokio::io::AsyncWrite + Send + Sync> {
        Box::new(self.clone())
    }

    fn p2_stream(&self) -> Box<dyn OutputStream> {
        Box::new(self.clone())
    }
}

impl OutputStream for Lines {
    fn write(&mut self, bytes: Bytes) -> StreamResult<()> {
        self.push(&bytes);
        Ok(())
    }

    fn flush(&mut self) -> StreamResult<()> {
        Ok(())
    }

    fn check_write(&mut self) -> StreamResult<usize> {
        Ok(MAX_LINE_BYTES)
    }
}

#[async_trait::async_trait]
impl Pollable for Lines {
    async fn ready(&mut self) {}
}

impl tokio::io::AsyncWrite for Lines {
    fn poll_write(
        self: Pin<&mut Self>,
        _: &mut task::Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.push(bytes);
        Poll::Ready(Ok(bytes.len()))
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut task::Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut task::Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}
