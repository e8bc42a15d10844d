//! One client's connection: which protocol it speaks, and how it ends.

use std::{io, net::IpAddr, time::Duration};

use http::{HeaderValue, Request, Response, Version, header::CONNECTION};
use hyper::body::Incoming;
use oribi_http::Payload;
use tokio::{io::AsyncWriteExt, net::TcpStream, time::timeout};

use super::{
    Accepted, Door, Shared, http1, http2, probes,
    socket::{Socket, Transport},
};
use crate::{pipeline::Visit, refusal::Refusal};

const LINGER_TIME: Duration = Duration::from_secs(2);
/// How HTTP/2 starts when it is spoken with no TLS to announce it.
const HTTP2_START: &[u8; 4] = b"PRI ";

pub(super) async fn serve(accepted: Accepted, shared: Shared) -> io::Result<()> {
    let Accepted { stream, peer, door, _place } = accepted;
    stream.set_nodelay(true)?;
    let (stream, head_timeout) = (TcpStream::from_std(stream)?, shared.settings.head_timeout);
    match door {
        Door::Probes => probes::serve(stream, &shared).await,
        Door::Plain => {
            let mut start = [0; HTTP2_START.len()];
            let first_bytes = timeout(head_timeout, stream.peek(&mut start));
            shared
                .stop
                .run_until_cancelled(first_bytes)
                .await
                .ok_or(io::ErrorKind::Interrupted)???;
            speak(stream, start == *HTTP2_START, peer, &shared).await;
        }
        Door::Tls(tls) => {
            let stream = timeout(head_timeout, Box::pin(tls.acceptor().accept(stream))).await??;
            let is_http2 = stream.get_ref().1.alpn_protocol() == Some(b"h2");
            Box::pin(speak(stream, is_http2, peer, &shared)).await;
        }
    }
    Ok(())
}

async fn speak(stream: impl Transport, is_http2: bool, peer: IpAddr, shared: &Shared) {
    let (socket, returned) = Socket::lend(stream, shared.settings.body_timeout);
    if is_http2 {
        Box::pin(http2::serve(socket, peer, shared)).await;
    } else {
        http1::serve(socket, peer, shared).await;
    }
    // After an upgrade, this is when the tunnel ends.
    let Ok(mut stream) = returned.await else { return };
    // Closing with unread input resets the connection, and the client may lose our last answer.
    let linger = async {
        stream.shutdown().await?;
        tokio::io::copy(&mut stream, &mut tokio::io::sink()).await
    };
    let _ = shared.stop.run_until_cancelled(timeout(LINGER_TIME, linger)).await;
}

impl Shared {
    /// `oversize` is why the head was refused, if it was.
    pub(super) async fn answer(
        &self,
        request: Request<Incoming>,
        peer: IpAddr,
        oversize: Option<Refusal>,
    ) -> Response<Payload> {
        let is_http1 = request.version() < Version::HTTP_2;
        let mut response = match request
            .uri()
            .path()
            .strip_prefix("/_")
            .and_then(|path| probes::answer(path, self))
        {
            Some(response) => response,
            None => {
                Visit::serve_client(
                    self.current.load_full(),
                    self.admin.clone(),
                    request,
                    peer,
                    oversize,
                )
                .await
            }
        };
        // The client then moves to another node between two requests, and loses neither.
        if is_http1 && self.leaving.is_cancelled() {
            response.headers_mut().entry(CONNECTION).or_insert(HeaderValue::from_static("close"));
        }
        response
    }
}
