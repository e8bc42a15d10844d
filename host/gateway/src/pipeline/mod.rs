//! The life of a request: accept, tenant, auth, route, pre, handler, post, log.

mod accept;
mod auth;
mod delivery;
mod forward;
mod local;
mod moving;
mod pass;
mod rehearsal;
mod run;
mod steps;
mod tenancy;
mod visit;
mod websocket;

use std::{net::IpAddr, sync::Arc};

use http::{HeaderValue, Method, Request, Response, StatusCode, header};
use hyper::body::Incoming;
use oribi_http::{Payload, Reply, compression::AcceptEncoding};

use self::{accept::Arrival, run::Run};
use crate::{
    LocalModule, Snapshot, cors,
    refusal::Refusal,
    stall::{ClientBody, Patience},
};

pub(crate) use pass::Pass;
pub use rehearsal::BadQuestion;
pub(crate) use visit::{PENDING_LOGS, Visit};

impl Visit {
    pub async fn serve_client(
        snapshot: Arc<Snapshot>,
        admin: Arc<dyn LocalModule>,
        mut request: Request<Incoming>,
        peer: IpAddr,
        oversize: Option<Refusal>,
    ) -> Response<Payload> {
        let upgrade = websocket::take_upgrade(&mut request);
        let takes_trailers =
            request.headers().get(header::TE).is_some_and(|offer| offer == "trailers");
        let patience = Patience::new(snapshot.settings.body_timeout);
        let request = request.map(|body| Payload::stream(ClientBody { body, patience }));
        let (mut exchange, accepted) = accept::accept(request, peer, &snapshot);
        // Filters may edit the request, but the answer is for the client that sent it.
        let origin = exchange.headers.get(header::ORIGIN).cloned();
        let accept_encoding = AcceptEncoding::of(&exchange.headers);
        let awaits_continue = exchange.headers.remove(header::EXPECT).is_some();

        let mut visit = Self::of_client(snapshot, exchange);
        (visit.wants_websocket, visit.takes_trailers) = (upgrade.is_some(), takes_trailers);
        let outcome = match oversize.map_or(accepted, Err) {
            Ok(arrival) => visit.handle(arrival, &*admin).await,
            Err(refusal) => Err(refusal),
        };
        let mut reply = outcome.unwrap_or_else(Reply::from);
        if visit.is_on_public_path() {
            cors::allow_anyone(&mut reply.headers);
        } else if let Some(origin) = origin.filter(|_| !visit.has_own_cors) {
            cors::allow(origin, &mut reply.headers);
        }
        let is_head = visit.exchange.method == Method::HEAD;
        if !is_head {
            accept_encoding.compress(&mut reply);
        }
        // Otherwise hyper states the length of the body that it really sends.
        if !is_head && reply.status != StatusCode::NOT_MODIFIED {
            reply.headers.remove(header::CONTENT_LENGTH);
        }
        if visit.exchange.body.is_streaming() && awaits_continue {
            // The client may or may not send the body that was never asked for.
            reply.headers.insert(header::CONNECTION, HeaderValue::from_static("close"));
        } else {
            accept::drain(&mut visit.exchange.body);
        }

        let Reply { status, headers, body } = match upgrade.zip(visit.tunnel.take()) {
            Some((client, backend)) if reply.status == StatusCode::SWITCHING_PROTOCOLS => {
                visit.become_tunnel(client, backend, reply)
            }
            _ => visit.finish(reply),
        };
        let mut response = Response::new(body);
        (*response.status_mut(), *response.headers_mut()) = (status, headers);
        response
    }

    /// Serves a filter's or the host's call. It stays in its tenant, and cannot reach the admin API.
    pub async fn serve_nested(mut self) -> Reply {
        let tenant = self.snapshot.tenants.get(&self.exchange.tenant).cloned();
        let outcome = match tenant {
            Some(tenant) => Run::new(&mut self, &tenant, &Arrival::default(), None).stay().await,
            None => Err(Refusal::NoSuchTenant(self.exchange.tenant.to_string())),
        };
        self.finish(outcome.unwrap_or_else(Reply::from))
    }

    fn is_on_public_path(&self) -> bool {
        let tenant = self.snapshot.tenants.get(&self.exchange.tenant);
        tenant.is_some_and(|tenant| tenant.is_public(&self.exchange.path))
    }

    async fn handle(
        &mut self,
        arrival: Arrival,
        admin: &dyn LocalModule,
    ) -> Result<Reply, Refusal> {
        if let Some(method) = cors::preflight_method(&self.exchange) {
            return match self.cors_delegate(&arrival, method) {
                Some((tenant, link)) => {
                    self.admit_to(&tenant)?;
                    Box::pin(Run::new(self, &tenant, &arrival, None).delegate_preflight(&link))
                        .await
                }
                None => Ok(cors::preflight()),
            };
        }
        let tenant = match self.find_tenant(&arrival).await? {
            Ok(tenant) => tenant,
            Err(refusal) => return Ok(refusal),
        };
        // Only now is the path known, if a filter has cut a prefix off.
        if tenant.is_public(&self.exchange.path) {
            self.exchange.token.clone_from(&arrival.token_in_okapi_header);
        }
        // No flood can keep the operator from raising a limit.
        if !arrival.has_admin_token {
            self.admit_to(&tenant)?;
        }
        self.serve_in(tenant, &arrival, admin).await
    }
}
