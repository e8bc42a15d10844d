//! A timeout that waits for as long as an upload keeps moving.

use std::{
    mem,
    pin::Pin,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use http_body_util::BodyExt;
use oribi_http::Payload;

pub(super) struct Progress(Option<Arc<AtomicBool>>);

pub(super) fn watch(body: &mut Payload) -> Progress {
    if !body.is_streaming() {
        return Progress(None);
    }
    let has_moved = Arc::new(AtomicBool::new(false));
    let flag = has_moved.clone();
    *body = Payload::stream(mem::take(body).inspect_frame(move |_| flag.store(true, Relaxed)));
    Progress(Some(has_moved))
}

impl Progress {
    /// `None` once a whole `timeout` passes with no end and no movement.
    pub async fn limit<F: Future>(
        self,
        timeout: Duration,
        mut future: Pin<&mut F>,
    ) -> Option<F::Output> {
        loop {
            if let Ok(output) = tokio::time::timeout(timeout, &mut future).await {
                return Some(output);
            }
            self.0.as_ref().filter(|has_moved| has_moved.swap(false, Relaxed))?;
        }
    }
}
