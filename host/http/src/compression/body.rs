//! A body that is compressed as it streams.

use std::{
    mem,
    pin::Pin,
    task::{Context, Poll},
};

use bytes::Bytes;
use http_body::{Body, Frame};

use super::{
    Coding,
    encoder::{Encoder, FlushMode},
};
use crate::{BoxError, Payload};

/// The task yields after compressing this much input, so that a large body does not hog its worker.
const INPUT_BUDGET: usize = 64 << 10;
/// The most chunks that are buffered until a short body ends. Each may keep a large read buffer alive.
const MAX_BUFFERED: usize = 8;

pub(super) struct CompressedBody {
    source: Payload,
    coding: Coding,
    /// The length of the source, if that is known. A source without one may be a live stream, whose
    /// reader must get each chunk at once.
    length: Option<u64>,
    /// Input that has been read from the source and not yet compressed.
    unread: Bytes,
    output: Vec<u8>,
    /// This is taken only when there is enough input, so few responses hold one at a time.
    encoder: Option<Encoder>,
    /// The pieces of a short source wait here until it ends, and are then compressed in one go.
    buffered: Vec<Bytes>,
    /// How much more input may be compressed before the task yields.
    budget: usize,
    needs_flush: bool,
    has_ended: bool,
}

impl CompressedBody {
    pub fn new(source: Payload, coding: Coding) -> Self {
        Self {
            length: source.size_hint().exact(),
            source,
            coding,
            unread: Bytes::new(),
            output: Vec::new(),
            encoder: None,
            buffered: Vec::new(),
            budget: INPUT_BUDGET,
            needs_flush: false,
            has_ended: false,
        }
    }

    fn write(&mut self, input: Bytes, mode: FlushMode) -> Result<(), BoxError> {
        let is_short = self.length.is_some_and(|length| length <= INPUT_BUDGET as u64);
        if is_short
            && mode == FlushMode::None
            && self.encoder.is_none()
            && self.buffered.len() < MAX_BUFFERED
        {
            self.buffered.push(input);
            return Ok(());
        }
        let mut encoder =
            self.encoder.take().map_or_else(|| Encoder::start(self.coding, self.length), Ok)?;
        for earlier in self.buffered.drain(..) {
            encoder.write(&earlier, FlushMode::None, &mut self.output)?;
        }
        encoder.write(&input, mode, &mut self.output)?;
        self.needs_flush = mode == FlushMode::None && self.length.is_none();
        self.has_ended = mode == FlushMode::Finish;
        if self.has_ended {
            encoder.release();
        } else {
            self.encoder = Some(encoder);
        }
        Ok(())
    }

    /// Compresses input until the source has none ready, or the budget is spent.
    fn fill_output(&mut self, cx: &mut Context<'_>) -> Result<(), BoxError> {
        while !self.has_ended && self.budget > 0 {
            if !self.unread.is_empty() {
                let input = self.unread.split_to(self.unread.len().min(self.budget));
                self.budget -= input.len();
                let is_last = self.unread.is_empty() && self.source.is_end_stream();
                self.write(input, if is_last { FlushMode::Finish } else { FlushMode::None })?;
                continue;
            }
            match Pin::new(&mut self.source).poll_frame(cx) {
                // A response that announces trailers is not compressed, so any others are dropped.
                Poll::Ready(Some(frame)) => self.unread = frame?.into_data().unwrap_or_default(),
                Poll::Ready(None) => self.write(Bytes::new(), FlushMode::Finish)?,
                Poll::Pending if self.needs_flush => {
                    return self.write(Bytes::new(), FlushMode::Sync);
                }
                Poll::Pending => break,
            }
        }
        Ok(())
    }
}

impl Body for CompressedBody {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        self.fill_output(cx)?;
        match mem::take(&mut self.output) {
            output if !output.is_empty() => Poll::Ready(Some(Ok(Frame::data(output.into())))),
            _ if self.has_ended => Poll::Ready(None),
            _ => {
                if mem::replace(&mut self.budget, INPUT_BUDGET) == 0 {
                    cx.waker().wake_by_ref();
                }
                Poll::Pending
            }
        }
    }

    fn is_end_stream(&self) -> bool {
        self.has_ended && self.output.is_empty()
    }
}

#[cfg(test)]
mod tests {
    use std::{io::Read, task::Waker};

    use http_body::SizeHint;

    use super::*;

    /// Gives its pieces in order. `None` stands for a wait.
    struct Pieces(std::vec::IntoIter<Option<Bytes>>, Option<u64>);

    impl Body for Pieces {
        type Data = Bytes;
        type Error = BoxError;

        fn poll_frame(
            mut self: Pin<&mut Self>,
            _: &mut Context<'_>,
        ) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
            match self.0.next() {
                Some(None) => Poll::Pending,
                piece => Poll::Ready(piece.flatten().map(Frame::data).map(Ok)),
            }
        }

        fn size_hint(&self) -> SizeHint {
            self.1.map(SizeHint::with_exact).unwrap_or_default()
        }
    }

    fn body(pieces: Vec<Option<Bytes>>, length: Option<u64>, coding: Coding) -> CompressedBody {
        CompressedBody::new(Payload::stream(Pieces(pieces.into_iter(), length)), coding)
    }

    fn poll(body: &mut CompressedBody) -> Vec<u8> {
        match Pin::new(body).poll_frame(&mut Context::from_waker(Waker::noop())) {
            Poll::Ready(Some(frame)) => frame.unwrap().into_data().unwrap().into(),
            _ => Vec::new(),
        }
    }

    fn decoder(coding: Coding, bytes: &[u8]) -> Box<dyn Read + '_> {
        match coding {
            Coding::Zstd => Box::new(zstd::Decoder::new(bytes).unwrap()),
            Coding::Gzip => Box::new(flate2::read::GzDecoder::new(bytes)),
            Coding::Deflate => Box::new(flate2::read::ZlibDecoder::new(bytes)),
        }
    }

    #[test]
    fn every_body_comes_back_whole_from_a_reused_compressor() {
        let numbers = (0..200_000_u32).map(|number| number.wrapping_mul(2_654_435_761).to_string());
        let text = Bytes::from(numbers.collect::<String>());
        for coding in Coding::ALL {
            for (size, piece) in [(0, 1), (3000, 1), (20_000, 8000), (text.len(), 300_000)] {
                for length in [None, Some(size as u64)] {
                    let pieces = text[..size].chunks(piece).map(|piece| text.slice_ref(piece));
                    let pieces = pieces.flat_map(|piece| [Some(piece), None]).collect();
                    let (mut body, mut sent) = (body(pieces, length, coding), Vec::new());
                    while !body.is_end_stream() {
                        sent.extend(poll(&mut body));
                    }
                    let mut read = Vec::new();
                    decoder(coding, &sent).read_to_end(&mut read).unwrap();
                    assert!(read == text[..size], "{coding:?}, {size} bytes, length {length:?}");
                }
            }
        }
    }

    #[test]
    fn a_large_body_at_hand_lets_other_tasks_run_between_its_parts() {
        let source = Payload::whole(vec![b'a'; 10 * INPUT_BUDGET]);
        let (mut body, mut rounds) = (CompressedBody::new(source, Coding::Gzip), 1);
        while !body.is_end_stream() {
            rounds += usize::from(poll(&mut body).is_empty());
        }
        assert_eq!(rounds, 10);
    }

    #[test]
    fn a_feed_that_pauses_has_sent_all_that_it_had() {
        for coding in Coding::ALL {
            let pieces = vec![Some("first line\n".into()), None, Some("second".into())];
            let (sent, mut read) = (poll(&mut body(pieces, None, coding)), [0; 11]);
            decoder(coding, &sent).read_exact(&mut read).unwrap();
            assert_eq!(&read, b"first line\n", "{coding:?}");
        }
    }
}
