//! The pipeline's side of a tenant switch: who proposes one, and how the request goes on after it.

use std::sync::Arc;

use http::HeaderValue;
use oribi_catalog::{Hook, Link};
use oribi_http::Reply;
use oribi_sandbox::{Call, Decision, Identity, Keys};
use serde_json::Value;

use super::{
    Visit,
    accept::{Arrival, drain},
    run::{Outcome, Progress, Run},
    tenancy::unverified_claims,
};
use crate::{
    LocalModule, REFRESH_COOKIE, Tenant, cookie_values, headers,
    refusal::Refusal,
    switch::{Guest, Proposal},
};

impl Visit {
    /// Serves a request that names `tenant`. It switches at most once.
    pub(super) async fn serve_in(
        &mut self,
        tenant: Arc<Tenant>,
        arrival: &Arrival,
        admin: &dyn LocalModule,
    ) -> Result<Reply, Refusal> {
        let (snapshot, named) =
            (self.snapshot.clone(), self.session_home(&tenant).unwrap_or(tenant));
        let (start, guest) =
            match self.exchange.token.clone().filter(|token| Keys::is_switched(token.as_bytes())) {
                Some(token) => {
                    let (tenant, guest) =
                        Box::pin(snapshot.readmit(&mut self.exchange, &token)).await?;
                    (tenant, Some(Guest::Switched(guest)))
                }
                None => (self.switching_from(&named).unwrap_or_else(|| named.clone()), None),
            };
        self.exchange.tenant = start.id.clone();
        headers::set(&mut self.exchange.headers, headers::TENANT, &start.id);
        let run = Run::new(self, &start, arrival, Some(admin)).with_guest(guest);
        let outcome = if start.id == named.id {
            run.run().await?
        } else {
            Box::pin(run.leave_for(&named)).await?
        };
        let proposal = match outcome {
            Outcome::Answered(reply) => return Ok(reply),
            Outcome::Proposed(proposal) => proposal,
        };
        Box::pin(async {
            let (target, guest) = snapshot.switch(&mut self.exchange, &start, &proposal).await?;
            self.has_own_cors = false;
            Run::new(self, &target, arrival, Some(admin)).with_guest(Some(guest)).stay().await
        })
        .await
    }

    fn token_bytes(&self) -> &[u8] {
        self.exchange.token.as_ref().map_or(&[], HeaderValue::as_bytes)
    }

    /// The tenant that the client means to leave. A member's way to an outsider with auth is barred
    /// anyway, and goes to the gate to be logged.
    fn switching_from(&self, named: &Tenant) -> Option<Arc<Tenant>> {
        let snapshot = &self.snapshot;
        self.other_home(named, self.token_bytes()).filter(|home| {
            snapshot.are_related(&home.id, &named.id)
                || (snapshot.consortia.contains_key(&home.id) && named.has_wasm_auth())
        })
    }

    /// The tenant of one of the gateway's own tokens, if that is not the named one.
    fn other_home(&self, named: &Tenant, token: &[u8]) -> Option<Arc<Tenant>> {
        let snapshot = &self.snapshot;
        if !snapshot.settings.allow_cross_tenant_requests && snapshot.consortia.is_empty() {
            return None;
        }
        if unverified_claims(token).is_ok_and(|claims| claims["tenant"] == *named.id) {
            return None;
        }
        let claims = snapshot.services.keys.open(str::from_utf8(token).ok()?)?;
        let claims: Value = serde_json::from_str(&claims).ok()?;
        let home = snapshot.tenants.get(claims["tenant"].as_str()?)?;
        (home.id != named.id).then(|| home.clone())
    }

    /// A client that has switched still renews and ends its session at home. That is no switch: it
    /// gets only what naming its home would have given it.
    fn session_home(&self, named: &Tenant) -> Option<Arc<Tenant>> {
        let path = self.exchange.path.as_str();
        matches!(path, "/authn/refresh" | "/authn/logout" | "/authn/logout-all").then_some(())?;
        let refresh_token = cookie_values(&self.exchange.headers, REFRESH_COOKIE).next();
        let home = self.other_home(named, refresh_token.unwrap_or(self.token_bytes()));
        home.filter(|home| self.snapshot.are_related(&home.id, &named.id))
    }
}

impl Run<'_> {
    /// A client's own switch: this tenant only says who is calling.
    async fn leave_for(mut self, target: &Tenant) -> Result<Outcome, Refusal> {
        self.find_caller(false).await?;
        Ok(match self.progress {
            Progress::Open => {
                Outcome::Proposed(Proposal { target: target.id.to_string(), filter: None })
            }
            _ => Outcome::Answered(self.into_reply()),
        })
    }

    /// Authenticates. Who a guest is, and what they hold, is the host's to say.
    pub async fn find_caller(&mut self, http_auth_follows: bool) -> Result<(), Refusal> {
        let guest = match self.guest.take() {
            None => return self.authenticate(http_auth_follows).await,
            Some(Guest::Loose(guest)) => guest,
            Some(Guest::Switched(guest)) => {
                self.authenticate(false).await?;
                match self.visit.exchange.caller.take() {
                    _ if self.progress != Progress::Open => return Ok(()),
                    None => guest,
                    Some(seen) if seen.user_id != guest.user_id => {
                        return Err(Refusal::ForeignIdentity);
                    }
                    Some(Identity { module_permissions, attributes, .. }) => Identity {
                        module_permissions,
                        attributes: [guest.attributes.clone(), attributes].concat(),
                        ..guest
                    },
                }
            }
        };
        self.pass.user_id = guest.user_id.as_deref().and_then(|id| id.try_into().ok());
        self.visit.exchange.caller = Some(guest);
        Ok(())
    }

    /// Asks the Wasm filters, and then the HTTP ones that were granted `switch`.
    pub async fn ask_for_switch(&mut self) -> Result<Option<Proposal>, Refusal> {
        let (snapshot, tenant) = (self.visit.snapshot.clone(), self.tenant);
        let elsewhere = |name: String, filter: &oribi_catalog::ModuleId| {
            let target = snapshot.proposed_tenant(&tenant.id, name);
            (*target != *tenant.id).then(|| Proposal { target, filter: Some(filter.clone()) })
        };
        for binding in tenant.filters(Hook::Switch) {
            match binding.run(&Call::Switch, &mut self.visit.exchange).await? {
                Decision::Switch(name) => return Ok(elsewhere(name, &binding.id)),
                Decision::Answer(refusal) => {
                    self.settle(refusal, Progress::Denied);
                    return Ok(None);
                }
                _ => {}
            }
        }
        let exchange = &self.visit.exchange;
        for route in tenant.switching_routes(exchange.method.as_str(), &exchange.path) {
            let mut reply = self.send(&Link { route: route.clone(), path: None }, None).await?;
            if !reply.status.is_success() {
                self.settle(reply, Progress::Denied);
                return Ok(None);
            }
            drain(&mut reply.body);
            let name = reply.headers.get(headers::TENANT).and_then(|name| name.to_str().ok());
            if let Some(proposal) = name.and_then(|name| elsewhere(name.into(), &route.module)) {
                return Ok(Some(proposal));
            }
        }
        Ok(None)
    }
}
