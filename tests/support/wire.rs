//! A small HTTP/1.1 reader and writer, so that tests see the framing that a client library would hide.

use std::{
    io::{self, BufRead, BufReader, Read, Write},
    net::{SocketAddr, TcpStream},
};

use serde_json::Value;

use super::TIMEOUT;

/// A request or a response.
#[derive(Debug, Clone, Default)]
pub struct Message {
    pub method: String,
    pub target: String,
    pub status: u16,
    pub headers: Vec<(String, String)>,
    pub body: Vec<u8>,
}

impl Message {
    pub fn all(&self, name: &str) -> Vec<&str> {
        self.headers
            .iter()
            .filter(|(own, _)| own == name)
            .map(|(_, value)| value.as_str())
            .collect()
    }

    /// The value of a header. Panics if the header is repeated.
    #[track_caller]
    pub fn header(&self, name: &str) -> Option<&str> {
        let values = self.all(name);
        assert!(values.len() < 2, "{name} is repeated: {values:?}");
        values.first().copied()
    }

    pub fn path(&self) -> &str {
        self.target.split('?').next().unwrap()
    }

    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into()
    }

    #[track_caller]
    pub fn json(&self) -> Value {
        serde_json::from_slice(&self.body)
            .unwrap_or_else(|_| panic!("not JSON: {} {}", self.status, self.text()))
    }

    /// Whether the response has this status, and its body contains `part`.
    ///
    /// Panics if `part` is empty and the status is 400 or more. Many causes share each such status, so a
    /// test that accepts any message can pass for the wrong reason.
    #[track_caller]
    pub fn matches(&self, status: u16, part: &str) -> bool {
        assert!(
            status < 400 || !part.is_empty(),
            "name the cause of the {status}, or use `is_empty`. The answer was {} {:?}",
            self.status,
            self.text()
        );
        self.status == status && self.text().contains(part)
    }

    /// Asserts the status, and that there is no body.
    #[track_caller]
    pub fn is_empty(&self, status: u16) {
        assert_eq!((self.status, &*self.text()), (status, ""));
    }

    /// Asserts the status, and that the body contains `part`. For a status of 400 or more, `part` must
    /// name the cause.
    #[track_caller]
    pub fn is(self, status: u16, part: &str) -> Self {
        assert!(
            self.matches(status, part),
            "expected {status} {part:?}, got {} {:?}",
            self.status,
            self.text()
        );
        self
    }
}

pub struct Connection(pub BufReader<TcpStream>);

impl Connection {
    pub fn to(address: SocketAddr) -> Self {
        Self::new(TcpStream::connect(address).unwrap())
    }

    pub fn new(stream: TcpStream) -> Self {
        stream.set_read_timeout(Some(TIMEOUT)).unwrap();
        stream.set_nodelay(true).unwrap();
        Self(BufReader::new(stream))
    }

    pub fn write(&mut self, bytes: impl AsRef<[u8]>) -> &mut Self {
        self.0.get_mut().write_all(bytes.as_ref()).unwrap();
        self
    }

    #[track_caller]
    pub fn response(&mut self) -> Message {
        let mut response = self.head().expect("the connection ended with no response");
        if !matches!(response.status, 100..200 | 204 | 304) {
            self.read_body(&mut response).unwrap();
        }
        response
    }

    /// Whether the other side has closed, with nothing more sent.
    pub fn is_closed(&mut self) -> bool {
        match self.0.fill_buf() {
            Ok(bytes) => bytes.is_empty(),
            Err(error) => error.kind() == io::ErrorKind::ConnectionReset,
        }
    }

    pub fn head(&mut self) -> Option<Message> {
        let mut bytes = Vec::new();
        while !bytes.ends_with(b"\r\n\r\n") {
            self.0.read_until(b'\n', &mut bytes).ok().filter(|count| *count > 0)?;
        }
        let split = bytes.iter().position(|byte| *byte == b'\n')? + 1;
        let line = String::from_utf8_lossy(&bytes[..split]);
        let words: Vec<_> = line.trim_end().split(' ').collect();
        let mut lines = vec![httparse::EMPTY_HEADER; bytes.len() / 4];
        let (_, lines) = httparse::parse_headers(&bytes[split..], &mut lines).unwrap().unwrap();
        let headers = lines
            .iter()
            .map(|line| {
                (line.name.to_ascii_lowercase(), String::from_utf8_lossy(line.value).into())
            })
            .collect();
        Some(match words[0].starts_with("HTTP/") {
            true => Message { status: words[1].parse().unwrap(), headers, ..Message::default() },
            false => Message {
                method: words[0].into(),
                target: words[1].into(),
                headers,
                ..Message::default()
            },
        })
    }

    pub fn read_body(&mut self, message: &mut Message) -> io::Result<()> {
        let mut body = Vec::new();
        self.copy_body(message, &mut body)?;
        message.body = body;
        Ok(())
    }

    /// Returns the length of the body.
    pub fn copy_body(&mut self, head: &Message, out: &mut impl Write) -> io::Result<u64> {
        if head.header("transfer-encoding").is_none() {
            return self.copy_exactly(
                head.header("content-length").map_or(0, |length| length.parse().unwrap()),
                out,
            );
        }
        let mut total = 0;
        loop {
            let size = u64::from_str_radix(&self.line()?, 16).map_err(io::Error::other)?;
            total += self.copy_exactly(size, out)?;
            while !self.line()?.is_empty() {}
            if size == 0 {
                return Ok(total);
            }
        }
    }

    fn copy_exactly(&mut self, count: u64, out: &mut impl Write) -> io::Result<u64> {
        let copied = io::copy(&mut self.0.by_ref().take(count), out)?;
        if copied == count { Ok(count) } else { Err(io::ErrorKind::UnexpectedEof.into()) }
    }

    fn line(&mut self) -> io::Result<String> {
        self.0.by_ref().lines().next().unwrap_or(Err(io::ErrorKind::UnexpectedEof.into()))
    }
}
