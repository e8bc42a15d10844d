//! A backend's answer must read the same however it is split, and as hyper's client reads it.

#[path = "../../host/gateway/src/upstream/error.rs"]
mod error;
#[path = "../../host/gateway/src/upstream/http1/response_framing.rs"]
mod response_framing;
#[path = "../../host/gateway/src/upstream/http1/response_head.rs"]
mod response_head;

use std::sync::LazyLock;

use bytes::Bytes;
use http::{Method, Request, StatusCode};
use http_body_util::BodyExt;
use hyper_util::rt::TokioIo;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt, duplex},
    runtime::{Builder, Runtime},
};

pub use self::error::UpstreamError;
use self::response_framing::{END, Framing, decode};

static RUNTIME: LazyLock<Runtime> =
    LazyLock::new(|| Builder::new_current_thread().build().unwrap());

/// The status and body of a whole answer, after which the backend closes the connection.
fn read(bytes: &[u8], step: usize) -> Option<(StatusCode, Vec<u8>)> {
    let (mut pieces, mut input) = (bytes.chunks(step), Bytes::new());
    let mut read_more = |input: &mut Bytes| {
        let piece = pieces.next()?;
        *input = [input, piece].concat().into();
        Some(piece.len())
    };
    let mut head = loop {
        let count = read_more(&mut input)?;
        if let Some(head) = response_head::parse(&mut input, count, &Method::GET).ok()? {
            break head;
        }
    };
    let mut body = Vec::new();
    while head.framing != END {
        match decode(&mut head.framing, &mut input).ok()? {
            Some(frame) => body.extend(frame.into_data().unwrap_or_default()),
            None if head.framing == END || read_more(&mut input).is_some() => {}
            None if head.framing == Framing::UntilClose => break,
            None => return None,
        }
    }
    Some((head.status, body))
}

async fn read_with_hyper(bytes: &[u8]) -> Option<(StatusCode, Vec<u8>)> {
    let (client, mut backend) = duplex(1 << 16);
    let (mut sender, connection) =
        hyper::client::conn::http1::handshake(TokioIo::new(client)).await.ok()?;
    let answer = async {
        backend.read_u8().await?;
        backend.write_all(bytes).await?;
        backend.shutdown().await
    };
    let ask = async move {
        let (head, body) =
            sender.send_request(Request::<String>::default()).await.ok()?.into_parts();
        Some((head.status, body.collect().await.ok()?.to_bytes().into()))
    };
    tokio::join!(ask, answer, connection).0
}

/// The first byte is the size of each read.
pub fn check(bytes: &[u8]) {
    let Some((step, bytes)) = bytes.split_first() else { return };
    let ours = read(bytes, usize::MAX);
    assert_eq!(ours, read(bytes, usize::from(*step) + 1));
    if let Some(ours) = ours
        && let Some(hypers) = RUNTIME.block_on(read_with_hyper(bytes))
    {
        assert_eq!(ours, hypers);
    }
}
