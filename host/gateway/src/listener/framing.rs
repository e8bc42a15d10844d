//! Follows a request body to its end, to know where the next request line starts.
//!
//! hyper alone judges the framing. Where it finds a fault it closes the connection, so this
//! only has to be right about bodies that are well formed.

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Framing {
    /// This many bytes remain. A length of zero marks the end of any kind of body.
    Length(u64),
    ChunkSize(u64),
    /// The rest of the size line.
    ChunkExtension(u64),
    /// This many bytes of a chunk remain, including the CRLF after its data.
    ChunkData(u64),
    /// How many bytes of the closing CRLF CRLF have been seen.
    Trailers(usize),
}

impl Framing {
    pub const END: Self = Self::Length(0);
    pub const ENDLESS: Self = Self::Length(u64::MAX);

    pub fn new(length: Option<u64>) -> Self {
        length.map_or(Self::ChunkSize(0), Self::Length)
    }

    /// Returns how many of `bytes` belong to the body.
    pub fn advance(&mut self, bytes: &[u8]) -> usize {
        let mut taken = 0;
        while *self != Self::END
            && let Some(&byte) = bytes.get(taken)
        {
            let available = (bytes.len() - taken) as u64;
            let (next, step) = match *self {
                Self::Length(left) => {
                    (Self::Length(left.saturating_sub(available)), left.min(available))
                }
                Self::ChunkData(left) if left > available => {
                    (Self::ChunkData(left - available), available)
                }
                Self::ChunkData(left) => (Self::ChunkSize(0), left),
                Self::ChunkSize(size) => match char::from(byte).to_digit(16) {
                    Some(digit) => {
                        (Self::ChunkSize(size.saturating_mul(16).saturating_add(digit.into())), 1)
                    }
                    None => (Self::ChunkExtension(size), 0),
                },
                Self::ChunkExtension(_) if byte != b'\n' => (*self, 1),
                Self::ChunkExtension(0) => (Self::Trailers(2), 1),
                Self::ChunkExtension(size) => (Self::ChunkData(size.saturating_add(2)), 1),
                Self::Trailers(seen) if b"\r\n\r\n".get(seen) != Some(&byte) => {
                    (Self::Trailers(usize::from(byte == b'\r')), 1)
                }
                Self::Trailers(3) => (Self::END, 1),
                Self::Trailers(seen) => (Self::Trailers(seen + 1), 1),
            };
            *self = next;
            taken += step as usize;
        }
        taken
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn finds_the_end_however_the_bytes_are_split() {
        let chunked = b"A;x=\"1\"\r\n0\r\n\r\nGET /\r\n01 \r\n\n\r\n0\r\nsum: 1\r\n\r\n";
        for (length, body) in [(None, &chunked[..]), (None, b"0\r\n\r\n"), (Some(3), b"a\r\n")] {
            let input = [body, b"GET /next"].concat();
            for size in 1..input.len() {
                let mut framing = Framing::new(length);
                let taken: usize = input.chunks(size).map(|piece| framing.advance(piece)).sum();
                assert_eq!((taken, framing), (body.len(), Framing::END), "in pieces of {size}");
            }
        }
    }
}
