//! Whatever is batched must arrive whole and in order, over real sockets.

use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpListener,
};

use super::*;

/// Our end of a connection on a thread that batches, and the peer's end.
async fn connect() -> (BatchedStream, TcpStream) {
    start_batching();
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let ours = TcpStream::connect(listener.local_addr().unwrap()).await.unwrap();
    (BatchedStream::new(ours), listener.accept().await.unwrap().0)
}

async fn read_to_end(mut peer: TcpStream) -> Vec<u8> {
    let mut received = Vec::new();
    peer.read_to_end(&mut received).await.unwrap();
    received
}

/// Writes straight to the socket until the kernel takes no more. Returns how much it took.
async fn fill_send_buffer(ours: &BatchedStream) -> usize {
    let is_writable = |cx: &mut Context| ours.shared.lock().stream.poll_write_ready(cx);
    poll_fn(is_writable).await.unwrap();
    std::iter::from_fn(|| ours.shared.lock().stream.try_write(&[b'.'; 4096]).ok()).sum()
}

#[tokio::test]
async fn a_batched_message_arrives_though_its_stream_is_dropped() {
    let (mut ours, peer) = connect().await;
    ours.write_all(b"message").await.unwrap();
    ours.flush().await.unwrap();
    assert_eq!(ours.shared.lock().unsent, b"message");
    drop(ours);
    assert_eq!(read_to_end(peer).await, b"message");
}

#[tokio::test]
async fn neither_a_later_write_nor_a_shutdown_overtakes_a_batched_message() {
    for later in ["", "second"] {
        let (mut ours, peer) = connect().await;
        ours.write_all(b"first").await.unwrap();
        ours.write_all(later.as_bytes()).await.unwrap();
        ours.shutdown().await.unwrap();
        assert_eq!(read_to_end(peer).await, format!("first{later}").as_bytes());
    }
}

/// A stream whose batch found no room in the kernel, and the bytes that its peer is owed.
async fn with_a_message_left_over() -> (BatchedStream, TcpStream, Vec<u8>) {
    let (mut ours, peer) = connect().await;
    let filler = vec![b'.'; fill_send_buffer(&ours).await];
    ours.write_all(b"message").await.unwrap();
    ours.flush().await.unwrap();
    send_queued(ours.shared.clone());
    assert!(matches!(ours.shared.lock().sender, Sender::Task { .. }));
    (ours, peer, [&filler[..], b"message"].concat())
}

#[tokio::test]
async fn a_message_that_is_left_over_arrives_though_its_stream_is_dropped() {
    let (ours, peer, owed) = with_a_message_left_over().await;
    drop(ours);
    assert!(read_to_end(peer).await == owed);
}

#[tokio::test]
async fn a_later_write_waits_for_a_message_that_is_left_over() {
    let (mut ours, peer, owed) = with_a_message_left_over().await;
    tokio::spawn(async move { ours.write_all(b"later").await.unwrap() });
    assert!(read_to_end(peer).await == [&owed[..], b"later"].concat());
}

#[tokio::test]
async fn a_batched_message_that_cannot_be_sent_fails_the_next_flush() {
    let (mut ours, mut peer) = connect().await;
    ours.shutdown().await.unwrap();
    ours.write_all(b"too late").await.unwrap();
    tokio::task::yield_now().await;
    assert_eq!(ours.flush().await.unwrap_err().kind(), io::ErrorKind::BrokenPipe);

    peer.write_u8(7).await.unwrap();
    assert_eq!(ours.read_u8().await.unwrap(), 7, "an answer must still be readable");
}
