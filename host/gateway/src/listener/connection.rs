//! One client's connection: which protocol it speaks, and how it ends.

use std::{io, pin::pin, sync::Arc, time::Duration};

use tokio::{io::AsyncWriteExt, net::TcpStream, time::timeout};

use super::{
    Accepted, ListenerKind, Shared, http1, http2, probes,
    socket::{Socket, Transport},
};
use crate::{
    pipeline::{ClientConnection, ListenAddress},
    tcp::BatchedStream,
};

const LINGER_TIME: Duration = Duration::from_secs(2);
/// The start of HTTP/2's connection preface, by which it is detected without TLS and ALPN.
const HTTP2_START: &[u8; 4] = b"PRI ";

pub(super) async fn serve(accepted: Accepted, shared: Arc<Shared>) -> io::Result<()> {
    let Accepted { stream, peer, kind, _permit } = accepted;
    stream.set_nodelay(true)?;
    let (stream, head_timeout) = (TcpStream::from_std(stream)?, shared.settings.head_timeout);
    let listen_address = match kind {
        ListenerKind::Main(_) | ListenerKind::Probes => ListenAddress::Main,
        ListenerKind::Admin(_) => ListenAddress::Admin,
        ListenerKind::Module(port_offset) => ListenAddress::Module(port_offset),
        ListenerKind::Install => ListenAddress::Install,
    };
    let client = ClientConnection { peer, is_tls: kind.tls().is_some(), listen_address };
    match kind {
        ListenerKind::Probes => probes::serve(stream, &shared).await,
        ListenerKind::Main(None)
        | ListenerKind::Admin(None)
        | ListenerKind::Module(_)
        | ListenerKind::Install => {
            let mut start = [0; HTTP2_START.len()];
            let first_bytes = timeout(head_timeout, stream.peek(&mut start));
            shared
                .stop
                .run_until_set(pin!(first_bytes))
                .await
                .ok_or(io::ErrorKind::Interrupted)???;
            let stream = BatchedStream::new(stream);
            serve_http(stream.resetter(), stream, start == *HTTP2_START, client, &shared).await;
        }
        ListenerKind::Main(Some(tls)) | ListenerKind::Admin(Some(tls)) => {
            let handshake = Box::pin(tls.acceptor().accept(BatchedStream::new(stream)));
            let stream = timeout(head_timeout, handshake).await??;
            let is_http2 = stream.get_ref().1.alpn_protocol() == Some(b"h2");
            Box::pin(serve_http(stream.get_ref().0.resetter(), stream, is_http2, client, &shared))
                .await;
        }
    }
    Ok(())
}

async fn serve_http(
    reset: impl Fn(),
    stream: impl Transport,
    is_http2: bool,
    client: ClientConnection,
    shared: &Arc<Shared>,
) {
    let (socket, returned) = Socket::wrap(stream, shared.settings.body_timeout);
    if is_http2 {
        Box::pin(http2::serve(socket, client, shared)).await;
    } else if http1::serve(socket, client, shared).await == http1::End::BrokenBody {
        return reset();
    }
    // The stream comes back when hyper drops it. After an upgrade, that is when the tunnel ends.
    let Ok(mut stream) = returned.await else { return };
    // Closing with unread input resets the connection, and the client may lose our last answer.
    let linger = async {
        stream.shutdown().await?;
        tokio::io::copy(&mut stream, &mut tokio::io::sink()).await
    };
    let _ = shared.stop.run_until_set(pin!(timeout(LINGER_TIME, linger))).await;
}
