//! Calls one HTTP filter or handler, in the way that its routing type says.

use std::{collections::BTreeMap, mem, time::Instant};

use http::{HeaderMap, HeaderValue, Request, StatusCode, header};
use oribi_catalog::{Link, Phase, ProxyType};
use oribi_http::{Payload, Reply, target::TargetError, tee};

use super::{
    run::{Progress, Run},
    steps::is_auth,
};
use crate::{cookies, headers, refusal::Refusal, upstream::Endpoint};

impl Run<'_> {
    pub async fn forward(&mut self, link: &Link) -> Result<(), Refusal> {
        let proxy_type = link.route.entry.proxy_type();
        if matches!(proxy_type, ProxyType::RequestOnly | ProxyType::RequestResponseBuffered) {
            let limit = self.visit.snapshot.settings.max_buffered_bytes;
            self.body_in_flight().read(limit).await?;
        }
        let reply = match proxy_type {
            ProxyType::Headers => self.send(link, None).await?,
            ProxyType::RequestLog => return self.send_copy(link),
            _ => {
                let body = self.body_in_flight().hand_on();
                self.send(link, Some(body)).await?
            }
        };
        self.take_reply(link, reply)
    }

    /// Sends a preflight straight to its module. The module's body does not come back.
    pub async fn delegate_preflight(mut self, link: &Link) -> Result<Reply, Refusal> {
        self.visit.has_own_cors = true;
        if self.is_explaining() {
            self.pretend_to_call(link);
            return Ok(self.into_reply());
        }
        // No auth filter judges a preflight, so it must not carry a token.
        self.visit.exchange.token = None;
        self.visit.exchange.response =
            Reply { body: Payload::default(), ..self.send(link, None).await? };
        Ok(self.into_reply())
    }

    /// The request's body until a handler has answered, and then the handler's.
    fn body_in_flight(&mut self) -> &mut Payload {
        let exchange = &mut *self.visit.exchange;
        if self.progress == Progress::Handled {
            &mut exchange.response.body
        } else {
            &mut exchange.body
        }
    }

    /// `request-log`: the module gets a copy of the body as it passes, and its reply is ignored.
    fn send_copy(&mut self, link: &Link) -> Result<(), Refusal> {
        let module = link.route.module.clone();
        let instance = self
            .visit
            .snapshot
            .instance_of(&module)
            .ok_or_else(|| Refusal::NoInstance(module.clone()))?
            .clone();
        let copy = tee::split(self.body_in_flight());
        let request = self.request_for(link, &instance, Some(copy))?;
        let timeout = self.visit.snapshot.settings.upstream_timeout;
        tokio::spawn(async move {
            match instance.send(request, timeout).await {
                Ok(mut reply) => super::accept::drain(&mut reply.body),
                Err(error) => {
                    tracing::warn!("the request-log filter {module} at {instance} failed: {error}")
                }
            }
        });
        if link.route.is_handler() {
            let body = self.body_in_flight().hand_on();
            self.settle(Reply { body, ..Reply::default() }, Progress::Handled);
        }
        Ok(())
    }

    fn take_reply(&mut self, link: &Link, mut reply: Reply) -> Result<(), Refusal> {
        let (route, is_ok) = (&link.route, reply.status.is_success());
        let proxy_type = route.entry.proxy_type();
        let gives_body = !matches!(proxy_type, ProxyType::Headers | ProxyType::RequestOnly);
        if is_auth(link) {
            self.pass.add_reply(&route.module, &reply.headers)?;
            (self.pass.is_granted, self.pass.is_granted_over_http) = (is_ok, is_ok);
            self.visit.user_id =
                self.pass.user_id.as_ref().and_then(|id| id.to_str().ok()).map(Into::into);
        }
        self.is_stopped = gives_body && reply.headers.contains_key(headers::STOP);
        self.pass_headers_on(&reply.headers, gives_body);

        let is_observer = matches!(route.entry.phase, Some(Phase::Pre | Phase::Post));
        let is_refusal = !is_ok && (!is_observer || self.tenant.may_veto(&route.module));
        if route.is_handler() {
            if !gives_body && is_ok {
                super::accept::drain(&mut mem::replace(
                    &mut reply.body,
                    self.body_in_flight().hand_on(),
                ));
            }
            self.settle(reply, Progress::Handled);
        } else if matches!(self.progress, Progress::Denied | Progress::Answered) {
            // The first refusal stands.
            if gives_body {
                self.visit.exchange.body = reply.body;
            }
        } else if is_refusal || (self.is_stopped && self.progress == Progress::Open) {
            self.settle(
                reply,
                if is_auth(link) && !is_ok { Progress::Denied } else { Progress::Answered },
            );
        } else if gives_body {
            *self.body_in_flight() = reply.body;
        } else {
            super::accept::drain(&mut reply.body);
        }
        Ok(())
    }

    /// A reply's `X-` headers, and the type of its body, go on to the next step.
    fn pass_headers_on(&mut self, reply: &HeaderMap, gives_body: bool) {
        let request = &mut self.visit.exchange.headers;
        for name in reply.keys().filter(|name| headers::is_passed_on(name)) {
            request.insert(name, reply[name].clone());
        }
        if gives_body {
            request.remove(header::CONTENT_TYPE);
            request.extend(
                reply.get(header::CONTENT_TYPE).map(|value| (header::CONTENT_TYPE, value.clone())),
            );
        }
    }

    fn path_for(&self, link: &Link) -> String {
        let exchange = &self.visit.exchange;
        let path = match &exchange.rewritten_path {
            Some(rewritten) if link.route.is_handler() => rewritten,
            _ => link.path.as_deref().unwrap_or(&exchange.path),
        };
        [link.route.entry.rewrite_path.as_deref().unwrap_or_default(), path].concat()
    }

    pub fn request_for(
        &self,
        link: &Link,
        instance: &Endpoint,
        body: Option<Payload>,
    ) -> Result<Request<Payload>, Refusal> {
        let exchange = &self.visit.exchange;
        let path = self.path_for(link);
        if link.path.is_some() || link.route.entry.rewrite_path.is_some() {
            // Two harmless halves can join into a dot segment.
            oribi_http::target::check_path(&path)?;
        }
        let mut headers = self.headers_for(link);
        if body.is_none() {
            headers.remove(header::CONTENT_LENGTH);
        }
        let mut request = Request::new(body.unwrap_or_default());
        *request.method_mut() = exchange.method.clone();
        *request.uri_mut() = instance
            .target(&path, exchange.query.as_deref())
            .map_err(|_| TargetError::Unencoded)?;
        *request.headers_mut() = headers;
        Ok(request)
    }

    /// The client's headers as filters left them, and the host's own on top.
    fn headers_for(&self, link: &Link) -> HeaderMap {
        let (exchange, entry) = (&self.visit.exchange, &link.route.entry);
        let mut all = exchange.headers.clone();
        all.reserve(12);
        all.remove(header::AUTHORIZATION);
        cookies::remove_filters_own(&mut all);
        all.insert(headers::URL, self.visit.snapshot.settings.url.clone());
        all.insert(headers::REQUEST_TIMESTAMP, self.visit.arrived_ms.into());
        headers::set(&mut all, headers::TENANT, &self.tenant.id);
        headers::set(&mut all, headers::REQUEST_ID, &exchange.id);
        headers::set(&mut all, headers::REQUEST_IP, &exchange.peer.to_string());
        headers::set(&mut all, headers::REQUEST_METHOD, exchange.method.as_str());
        if let Some(pattern) = &entry.path_pattern {
            headers::set(&mut all, headers::MATCH_PATH_PATTERN, pattern.as_str());
        }
        if let Some(phase) = entry.phase {
            headers::set(
                &mut all,
                headers::FILTER,
                &format!("{} {}", phase.as_str(), entry.pattern_or_path()),
            );
        }

        let token = if is_auth(link) {
            self.add_question(&mut all);
            exchange.token.as_ref()
        } else {
            all.remove(headers::ADDITIONAL_TOKEN);
            all.remove(headers::USER_ID);
            all.extend(self.pass.user_id.clone().map(|id| (headers::USER_ID, id)));
            all.extend(self.pass.permissions.clone().map(|names| (headers::PERMISSIONS, names)));
            self.add_results(entry.phase, &mut all);
            // Until auth has granted, the credential may be a lasting secret, such as an API key.
            let is_withheld = (self.progress == Progress::Denied
                || self.tenant.is_switching(&link.route))
                && self.tenant.has_wasm_auth();
            if is_withheld {
                cookies::replace_tokens(&mut all, None);
            }
            self.pass
                .token_for(&link.route.module, exchange.token.as_ref().filter(|_| !is_withheld))
        };
        all.extend(token.map(|token| (headers::TOKEN, token.clone())));
        all
    }

    /// What an auth filter is to decide.
    fn add_question(&self, all: &mut HeaderMap) {
        for (name, permissions) in [
            (headers::PERMISSIONS_REQUIRED, self.required_over_http()),
            (headers::PERMISSIONS_DESIRED, &self.needs.desired),
        ] {
            if !permissions.is_empty() {
                headers::set(all, name, &permissions.join(","));
            }
        }
        let lent: BTreeMap<_, _> =
            self.needs.module_permissions.iter().map(|(module, names)| (module, names)).collect();
        all.insert(headers::MODULE_PERMISSIONS, headers::json(&lent));
        if !self.needs.extra.is_empty() {
            all.insert(headers::EXTRA_PERMISSIONS, headers::json(&self.needs.extra));
        }
    }

    /// What `pre` and `post` filters learn of the answer so far.
    fn add_results(&self, phase: Option<Phase>, all: &mut HeaderMap) {
        let (result, dump) = match (phase, self.progress) {
            (Some(Phase::Pre), Progress::Denied) => (headers::AUTH_RESULT, None),
            (Some(Phase::Post), Progress::Denied) => {
                (headers::AUTH_RESULT, Some(headers::AUTH_HEADERS))
            }
            (Some(Phase::Post), Progress::Handled | Progress::Answered) => {
                (headers::HANDLER_RESULT, Some(headers::HANDLER_HEADERS))
            }
            _ => return,
        };
        let response = &self.visit.exchange.response;
        all.insert(result, response.status.as_u16().into());
        if let Some(dump) = dump {
            let lines = response.headers.iter().filter(|(name, _)| {
                **name != header::SET_COOKIE && !name.as_str().contains("token")
            });
            let lines: BTreeMap<_, _> = lines
                .map(|(name, value)| (name.as_str(), String::from_utf8_lossy(value.as_bytes())))
                .collect();
            all.insert(dump, headers::json(&lines));
        }
    }

    pub fn add_trace(
        &mut self,
        link: &Link,
        instance: impl std::fmt::Display,
        status: StatusCode,
        started: Instant,
    ) {
        if self.visit.snapshot.settings.trace_headers {
            let (exchange, module, path) =
                (&self.visit.exchange, &link.route.module, self.path_for(link));
            let query = if exchange.query.is_some() { ".." } else { "" };
            let line = format!(
                "{} {module} {instance}{path}{query} : {} {}us",
                exchange.method,
                status.as_u16(),
                started.elapsed().as_micros()
            );
            self.trace.extend(HeaderValue::try_from(line));
        }
    }
}
