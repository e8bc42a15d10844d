//! Gets a request to one of a module's instances, and to another if that is safe.

use std::{sync::Arc, time::Instant};

use http::{HeaderValue, header};
use http_body::Body;
use oribi_catalog::{Link, ProxyType};
use oribi_http::{Payload, Reply};

use super::run::Run;
use crate::{
    refusal::Refusal,
    trace::{Kind, Span},
    upstream::{self, Endpoint, Undelivered},
};

const MAX_TRIES: usize = 3;
/// The body of an idempotent request is held up to this size, so that it can be sent again.
const MAX_HELD_BYTES: usize = 64 << 10;

impl Run<'_> {
    /// With no `body`, the module gets the headers only.
    pub async fn send(&mut self, link: &Link, body: Option<Payload>) -> Result<Reply, Refusal> {
        let (snapshot, module) = (self.visit.snapshot.clone(), &link.route.module);
        let instances = snapshot.instances_of(module);
        let may_repeat = instances.len() > 1 && self.visit.exchange.method.is_idempotent();
        let (has_body, mut body) = (body.is_some(), body.unwrap_or_default());
        if may_repeat && body.size_hint().upper().is_some_and(|size| size <= MAX_HELD_BYTES as u64)
        {
            body.read(MAX_HELD_BYTES).await?;
        }
        let mut tried = Vec::new();
        loop {
            let instance = upstream::choose(instances, &tried)
                .ok_or_else(|| Refusal::NoInstance(module.clone()))?;
            let spare = may_repeat.then(|| body.try_clone()).flatten();
            let Undelivered { error, unsent } =
                match self.send_to(link, instance, has_body.then_some(body)).await? {
                    Ok(reply) => return Ok(reply),
                    Err(undelivered) => undelivered,
                };
            tried.push(instance);
            // One that is only slow may still be working, and the client has waited long enough.
            let again = unsent.or(spare.filter(|_| !error.is_timeout()));
            match again.filter(|_| tried.len() < instances.len().min(MAX_TRIES)) {
                Some(again) => body = again,
                None => {
                    return Err(Refusal::Upstream {
                        module: module.clone(),
                        url: instance.to_string(),
                        error,
                    });
                }
            }
        }
    }

    async fn send_to(
        &mut self,
        link: &Link,
        instance: &Arc<Endpoint>,
        body: Option<Payload>,
    ) -> Result<Result<Reply, Undelivered>, Refusal> {
        let mut request = self.request_for(link, instance, body)?;
        let is_plain_handler =
            link.route.is_handler() && link.route.entry.proxy_type() == ProxyType::RequestResponse;
        if is_plain_handler {
            let headers = request.headers_mut();
            if self.visit.wants_websocket {
                headers.insert(header::CONNECTION, HeaderValue::from_static("upgrade"));
                headers.insert(header::UPGRADE, HeaderValue::from_static("websocket"));
            } else if self.visit.takes_trailers {
                headers.insert(header::CONNECTION, HeaderValue::from_static("te"));
                headers.insert(header::TE, HeaderValue::from_static("trailers"));
            }
        }
        let parent = self.visit.exchange.trace_context();
        let mut span =
            parent.map(|parent| Span::below(parent, Kind::Client, link.route.module.to_string()));
        span.as_ref().inspect(|span| span.pass_on(request.headers_mut()));
        let started = Instant::now();
        let outcome =
            instance.deliver(request, self.visit.snapshot.settings.upstream_timeout).await;
        match (&outcome, &mut span) {
            (Ok((reply, _)), Some(span)) => span.note_status(reply.status.as_u16()),
            (Err(_), Some(span)) => span.is_error = true,
            (_, None) => {}
        }
        Ok(outcome.map(|(reply, tunnel)| {
            self.add_trace(link, instance, reply.status, started);
            if self.is_explaining() {
                self.remark_on(
                    link,
                    format_args!("answers {}", reply.status.as_u16()),
                    Some(started.elapsed()),
                );
            }
            self.visit.tunnel = self.visit.tunnel.take().or(tunnel);
            reply
        }))
    }
}
