//! Compressors, which each thread keeps for reuse: making one costs more than a usual body does.

use std::{cell::RefCell, io};

use flate2::{Compress, Compression, FlushCompress, Status};
use zstd::stream::raw::{self, CParameter, InBuffer, Operation, OutBuffer};

use super::Coding;

const ZSTD_LEVEL: i32 = 1;
/// A window of 128 KiB holds the memory of a long response's compressor to about 0.6 MB.
const ZSTD_WINDOW_BITS: u32 = 17;
/// At level 1 zlib-rs uses no Huffman tables of its own, and its output is much larger.
const DEFLATE_LEVEL: Compression = Compression::new(2);
const DEFLATE_WINDOW_BITS: u8 = 15;
/// The most compressors that one thread keeps while no response uses them.
const MAX_IDLE: usize = 16;
/// The room in the output that each call of a compressor gets, at the least.
const OUTPUT_STEP: usize = 4096;

thread_local! {
    static IDLE: RefCell<Vec<Encoder>> = const { RefCell::new(Vec::new()) };
}

/// How much output the compressor must write after a chunk of input.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum FlushMode {
    /// More input is ready, so the compressor may hold output back.
    None,
    /// The compressor writes out all input so far, since more may be long in coming.
    Sync,
    /// The input has ended, so the compressor completes the stream.
    Finish,
}

pub(super) struct Encoder {
    coding: Coding,
    state: State,
}

enum State {
    Zstd(raw::Encoder<'static>),
    Deflate(Compress),
}

impl Encoder {
    /// A compressor at the start of a stream. A known `length` lets zstd use smaller tables.
    pub fn start(coding: Coding, length: Option<u64>) -> io::Result<Self> {
        let idle = IDLE.with_borrow_mut(|idle| {
            Some(idle.remove(idle.iter().rposition(|encoder| encoder.coding == coding)?))
        });
        let mut encoder = idle.map_or_else(|| Self::new(coding), Ok)?;
        match &mut encoder.state {
            State::Zstd(zstd) => {
                zstd.reinit()?;
                zstd.set_pledged_src_size(length)?;
            }
            State::Deflate(deflate) => deflate.reset(),
        }
        Ok(encoder)
    }

    fn new(coding: Coding) -> io::Result<Self> {
        let state = match coding {
            Coding::Zstd => {
                let mut zstd = raw::Encoder::new(ZSTD_LEVEL)?;
                zstd.set_parameter(CParameter::WindowLog(ZSTD_WINDOW_BITS))?;
                State::Zstd(zstd)
            }
            Coding::Gzip => State::Deflate(Compress::new_gzip(DEFLATE_LEVEL, DEFLATE_WINDOW_BITS)),
            Coding::Deflate => State::Deflate(Compress::new(DEFLATE_LEVEL, true)),
        };
        Ok(Self { coding, state })
    }

    /// Compresses all of `input` onto the end of `output`.
    pub fn write(&mut self, input: &[u8], mode: FlushMode, output: &mut Vec<u8>) -> io::Result<()> {
        match &mut self.state {
            State::Zstd(zstd) => write_zstd(zstd, input, mode, output),
            State::Deflate(deflate) => write_deflate(deflate, input, mode, output),
        }
    }

    /// Keeps the compressor for this thread's next response.
    pub fn release(self) {
        IDLE.with_borrow_mut(|idle| {
            if idle.len() >= MAX_IDLE {
                idle.remove(0);
            }
            idle.push(self);
        });
    }
}

fn write_zstd(
    zstd: &mut raw::Encoder,
    input: &[u8],
    mode: FlushMode,
    output: &mut Vec<u8>,
) -> io::Result<()> {
    let (mut input, mut held_back) = (InBuffer::around(input), 0);
    loop {
        output.reserve(OUTPUT_STEP.max(held_back));
        let end = output.len();
        let mut room = OutBuffer::around_pos(output, end);
        if input.pos() < input.src.len() {
            zstd.run(&mut input, &mut room)?;
            continue;
        }
        held_back = match mode {
            FlushMode::None => 0,
            FlushMode::Sync => zstd.flush(&mut room)?,
            FlushMode::Finish => zstd.finish(&mut room, true)?,
        };
        if held_back == 0 {
            return Ok(());
        }
    }
}

fn write_deflate(
    deflate: &mut Compress,
    mut input: &[u8],
    mode: FlushMode,
    output: &mut Vec<u8>,
) -> io::Result<()> {
    let flush = match mode {
        FlushMode::None => FlushCompress::None,
        FlushMode::Sync => FlushCompress::Sync,
        FlushMode::Finish => FlushCompress::Finish,
    };
    loop {
        output.reserve(OUTPUT_STEP);
        let read_before = deflate.total_in();
        let status = deflate.compress_vec(input, output, flush).map_err(io::Error::other)?;
        input = input.get((deflate.total_in() - read_before) as usize..).unwrap_or_default();
        // zlib has written all that it owes once it leaves room in the output.
        let has_caught_up = input.is_empty() && output.len() < output.capacity();
        if status == Status::StreamEnd || (has_caught_up && mode != FlushMode::Finish) {
            return Ok(());
        }
    }
}
