//! One request and its answer over HTTP/1.1 (RFC 9112), in the task of the request.
//!
//! `httparse` does the parsing. hyper's client would need a second task, two channels and a copy of
//! the headers in a map, and those cost a fifth of a bare request's CPU time.

mod request_body;
mod response_body;
mod response_framing;
mod response_head;
#[cfg(test)]
mod tests;

use std::{
    future::poll_fn,
    mem,
    task::{Context, Poll, ready},
    time::{Duration, Instant},
};

use http::{HeaderValue, Method, StatusCode};
use oribi_http::{Payload, Reply};
use tokio::io;
use tokio_util::task::AbortOnDropHandle;

use self::{
    request_body::{Upload, UploadError},
    response_body::UploadTask,
    response_head::ResponseHead,
};
use super::{
    RequestHead, UpstreamError,
    connection::{Connection, Stream, Tunnel},
};

/// The connection comes with the reply if it has switched to another protocol.
pub(super) type Answer = (Reply, Option<Box<Tunnel>>);

/// Sends a request, and returns when the head of the answer has come. `timeout` counts from `now`,
/// and starts again whenever more of the request's body has left.
pub(super) fn exchange(
    mut connection: Box<Connection>,
    mut head: RequestHead,
    body: Payload,
    now: Instant,
    timeout: Duration,
) -> impl Future<Output = Result<Answer, UpstreamError>> {
    let (method, offered_upgrade) = (head.method().clone(), head.take_upgrade());
    let upload = Upload::new(head, body);
    connection.timer.as_mut().reset((now + timeout).into());
    async move {
        let mut sending = Sending::InProgress(upload?);
        let head =
            poll_fn(|cx| poll_head(&mut connection, &mut sending, &method, timeout, cx)).await?;
        into_answer(connection, head, sending, offered_upgrade, timeout)
    }
}

enum Sending {
    InProgress(Upload),
    Done,
    /// The backend took no more. It may have answered before that, so its answer is still read.
    Failed,
}

fn poll_head(
    connection: &mut Connection,
    sending: &mut Sending,
    method: &Method,
    timeout: Duration,
    cx: &mut Context<'_>,
) -> Poll<Result<ResponseHead, UpstreamError>> {
    if let Sending::InProgress(upload) = sending {
        let progress = upload.poll_send(&mut connection.stream, cx);
        if upload.take_has_moved() {
            connection.timer.as_mut().reset((Instant::now() + timeout).into());
        }
        match progress {
            Poll::Ready(Ok(())) => *sending = Sending::Done,
            Poll::Ready(Err(UploadError::Write)) => *sending = Sending::Failed,
            Poll::Ready(Err(UploadError::Source(error))) => {
                return Poll::Ready(Err(UpstreamError::of_request_body(error)));
            }
            Poll::Pending => {}
        }
    }
    while let Poll::Ready(read) = connection.poll_read(cx) {
        let count = read.map_err(|error| UpstreamError::Closed(error.to_string()))?;
        if count == 0 {
            return Poll::Ready(Err(UpstreamError::Closed(
                "connection closed before message completed".into(),
            )));
        }
        if let Some(head) = response_head::parse(&mut connection.unread, count, method)? {
            return Poll::Ready(Ok(head));
        }
    }
    // A backend that sends without end uses up tokio's cooperative budget, and polling the timer would
    // then never report the timeout.
    if !connection.timer.is_elapsed() {
        ready!(connection.timer.as_mut().poll(cx));
    }
    Poll::Ready(Err(UpstreamError::Timeout(timeout)))
}

fn into_answer(
    mut connection: Box<Connection>,
    head: ResponseHead,
    sending: Sending,
    offered_upgrade: Option<HeaderValue>,
    timeout: Duration,
) -> Result<Answer, UpstreamError> {
    let ResponseHead { status, headers, framing, keeps_alive, upgrade } = head;
    let is_sent = matches!(sending, Sending::Done);
    if status == StatusCode::SWITCHING_PROTOCOLS {
        let is_as_offered = offered_upgrade.zip(upgrade).is_some_and(|(offered, taken)| {
            offered.as_bytes().eq_ignore_ascii_case(taken.as_bytes())
        });
        // The unsent rest of a body would be read as the start of the other protocol.
        if !is_as_offered || !is_sent {
            return Err(UpstreamError::NotOffered);
        }
        let tunnel = Tunnel { stream: connection.stream, unread: connection.unread };
        return Ok((Reply { status, headers, body: Payload::default() }, Some(tunnel.into())));
    }
    let upload = match sending {
        Sending::InProgress(upload) => Some(spawn_upload(&mut connection, upload, timeout)),
        Sending::Done | Sending::Failed => None,
    };
    let body = response_body::read(connection, framing, keeps_alive && is_sent, upload);
    Ok((Reply { status, headers, body }, None))
}

/// After an early answer, a task of its own sends the rest of the request's body. It gives up when
/// nothing has moved for `timeout`. A backend that takes no more is no error, since it has answered.
fn spawn_upload(connection: &mut Connection, mut upload: Upload, timeout: Duration) -> UploadTask {
    let whole = mem::replace(&mut connection.stream, Stream::Right(Box::new(io::empty())));
    let (reader, mut writer) = io::split(whole);
    connection.stream = Stream::Right(Box::new(io::join(reader, io::sink())));
    AbortOnDropHandle::new(tokio::spawn(async move {
        // After an error the socket stays open until the answer's body has seen that error. So a
        // backend that answers for as long as it reads cannot make a broken upload look whole.
        loop {
            match tokio::time::timeout(timeout, poll_fn(|cx| upload.poll_send(&mut writer, cx)))
                .await
            {
                Ok(Ok(()) | Err(UploadError::Write)) => break Ok(()),
                Ok(Err(UploadError::Source(error))) => {
                    break Err(UpstreamError::of_request_body(error));
                }
                Err(_) if upload.take_has_moved() => {}
                Err(_) => break Err(UpstreamError::Timeout(timeout)),
            }
        }
    }))
}
