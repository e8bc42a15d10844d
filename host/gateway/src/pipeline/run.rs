//! One request's way through one tenant's filters and handler.

use std::{mem, sync::Arc};

use http::{HeaderValue, header};
use oribi_catalog::{Chain, Link, OKAPI_PRODUCT, Phase, ProxyType, RouteError};
use oribi_http::{Reply, target::lenient_reading};
use oribi_sandbox::{Call, Decision, Eviction, Keys, Needs};

use super::{
    Pass, Visit,
    accept::Arrival,
    steps::{self, Step},
};
use crate::{
    LocalModule, Tenant,
    explanation::{MatchedRoute, RequiredPermission},
    headers,
    refusal::Refusal,
    switch::{Guest, Proposal},
};

/// Where the answer in `exchange.response` came from.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Progress {
    /// There is none yet.
    Open,
    Denied,
    /// A filter answered in place of the handler.
    Answered,
    Handled,
}

pub(super) enum Outcome {
    Answered(Reply),
    Proposed(Proposal),
}

pub(super) struct Run<'a> {
    pub visit: &'a mut Visit,
    pub tenant: &'a Tenant,
    pub arrival: &'a Arrival,
    pub admin: Option<&'a dyn LocalModule>,
    /// Until the caller is known: who they are, if they come from another tenant.
    pub guest: Option<Guest>,
    pub needs: Needs,
    pub pass: Pass,
    pub progress: Progress,
    /// A module answered with `X-Okapi-Stop`.
    pub is_stopped: bool,
    pub trace: Vec<HeaderValue>,
}

pub(super) fn is_built_in(link: &Link) -> bool {
    link.route.module.product() == OKAPI_PRODUCT
}

impl<'a> Run<'a> {
    pub fn new(
        visit: &'a mut Visit,
        tenant: &'a Tenant,
        arrival: &'a Arrival,
        admin: Option<&'a dyn LocalModule>,
    ) -> Self {
        let needs = Needs::default();
        Self {
            visit,
            tenant,
            arrival,
            admin,
            guest: None,
            needs,
            pass: Pass::default(),
            progress: Progress::Open,
            is_stopped: false,
            trace: Vec::new(),
        }
    }

    pub fn with_guest(self, guest: Option<Guest>) -> Self {
        Self { guest, ..self }
    }

    /// Serves the request, unless a filter proposes another tenant for it.
    pub async fn run(mut self) -> Result<Outcome, Refusal> {
        if !self.tenant.may_switch() || self.operators_route().is_some() {
            return self.stay().await.map(Outcome::Answered);
        }
        // The other tenant may have a route that this one lacks.
        let routed = self.route();
        self.find_caller(routed.as_ref().is_ok_and(|chain| chain.iter().any(steps::is_auth)))
            .await?;
        if self.progress == Progress::Open
            && let Some(proposal) = self.ask_for_switch().await?
        {
            return Ok(Outcome::Proposed(proposal));
        }
        match routed {
            Ok(chain) => self.follow(&chain).await?,
            Err(error) if self.progress == Progress::Open => return Err(error),
            Err(_) => {}
        }
        Ok(Outcome::Answered(self.into_reply()))
    }

    /// Serves the request in this tenant, and asks no `switch` filter.
    pub async fn stay(mut self) -> Result<Reply, Refusal> {
        if let Some(link) = self.operators_route() {
            // No filter runs, so that a broken one can always be removed.
            self.visit.exchange.module = Some(link.route.module.clone());
            if self.is_explaining() {
                self.pretend_to_call(&link);
                return Ok(self.into_reply());
            }
            return Box::pin(self.call_local(&link)).await;
        }
        let chain = self.route()?;
        self.find_caller(chain.iter().any(steps::is_auth)).await?;
        self.follow(&chain).await?;
        Ok(self.into_reply())
    }

    fn operators_route(&self) -> Option<Link> {
        let exchange = &self.visit.exchange;
        let route = self.arrival.has_admin_token.then(|| {
            self.tenant.routes.handler(exchange.method.as_str(), &exchange.path, None)
        })??;
        Some(Link { route: route.clone(), path: None }).filter(is_built_in)
    }

    fn route(&mut self) -> Result<Chain, Refusal> {
        self.explain_with(|explanation| explanation.route = None);
        // Another tenant may have the same backend, and not the filter that guards this path.
        if self
            .visit
            .snapshot
            .tenant_in_path(&self.visit.exchange.path)
            .is_some_and(|named| named.id != self.tenant.id)
        {
            return Err(Refusal::TenantInPathDiffers);
        }
        let exchange = &mut self.visit.exchange;
        let find = |path: &str| {
            self.tenant.routes.chain(
                exchange.method.as_str(),
                path,
                self.arrival.module_id.as_deref(),
            )
        };
        let chain = find(&exchange.path)?;
        // The path is forwarded as it came, so no backend may read it as a route we did not check.
        let is_ours = |link: &Link| chain.iter().any(|own| Arc::ptr_eq(&own.route, &link.route));
        if lenient_reading(&exchange.path)
            .is_some_and(|path| find(&path).is_ok_and(|other| !other.iter().all(is_ours)))
        {
            return Err(Refusal::AmbiguousPath);
        }
        let handler =
            chain.iter().find(|link| link.route.is_handler()).ok_or(RouteError::NotFound)?;
        exchange.module = Some(handler.route.module.clone());
        self.visit.has_own_cors = self.arrival.is_invoked && handler.route.entry.delegate_cors;

        self.explain_with(|explanation| {
            explanation.route = Some(MatchedRoute::of(&handler.route.module, &handler.route.entry))
        });
        match self.visit.snapshot.first_unserved(self.tenant, &chain) {
            Some(module) => Err(Refusal::NoInstance(module.clone())),
            None => Ok(chain),
        }
    }

    async fn follow(&mut self, chain: &Chain) -> Result<(), Refusal> {
        self.collect_needs(chain);
        self.explain_with(|explanation| {
            explanation.permissions = self
                .needs
                .required
                .iter()
                .map(|name| RequiredPermission { name: name.clone(), ..Default::default() })
                .collect()
        });
        self.authorize().await?;

        let steps = steps::arrange(chain, self.tenant, &self.visit.exchange.path);
        if passes_a_response_on(&steps) {
            self.visit.exchange.headers.remove(header::ACCEPT_ENCODING);
        }
        let after_auth = steps
            .iter()
            .rposition(|step| matches!(step, Step::Link(link) if steps::is_auth(link)))
            .map_or(0, |last| last + 1);
        let mut is_auth_look_up = None;
        for (index, step) in steps.into_iter().enumerate() {
            if index == after_auth && self.progress == Progress::Open {
                self.check_clearance(chain)?;
                self.explain_with(|explanation| {
                    explanation.permissions.iter_mut().for_each(|permission| permission.held = true)
                });
            }
            match step {
                Step::Link(link) if !self.is_due(link) => {}
                Step::Link(link) if self.is_explaining() && !steps::is_auth(link) => {
                    self.pretend_to_call(link)
                }
                Step::Link(link) => self.call(link).await?,
                Step::Post(_) if self.is_explaining() => {}
                Step::Pre(_) | Step::Post(_)
                    if *is_auth_look_up.get_or_insert_with(|| self.is_auth_look_up()) => {}
                Step::Pre(binding) if self.progress == Progress::Open => {
                    if let Some(reply) = binding.edit(&Call::Pre, &mut self.visit.exchange).await? {
                        self.settle(reply, Progress::Answered);
                    }
                }
                Step::Post(binding) => {
                    if let Some(reply) = binding.edit(&Call::Post, &mut self.visit.exchange).await?
                    {
                        self.visit.exchange.response = reply;
                    }
                }
                _ => {}
            }
        }
        // Only a handler of type `redirect` leaves a request with no answer.
        if self.progress == Progress::Open { Err(RouteError::NotFound.into()) } else { Ok(()) }
    }

    /// After a refusal only HTTP `pre` and `post` filters still run.
    fn is_due(&self, link: &Link) -> bool {
        let is_going_well = match self.progress {
            Progress::Open => true,
            Progress::Handled => self.visit.exchange.response.status.is_success(),
            Progress::Denied | Progress::Answered => false,
        };
        let is_observer = !link.route.is_handler()
            && matches!(link.route.entry.phase, Some(Phase::Pre | Phase::Post));
        !self.is_stopped
            && !self.tenant.is_switching(&link.route)
            && link.route.entry.proxy_type() != ProxyType::Redirect
            && (is_going_well || is_observer)
    }

    async fn call(&mut self, link: &Link) -> Result<(), Refusal> {
        let (tenant, exchange) = (self.tenant, &self.visit.exchange);
        let may_change_users = link.route.is_handler()
            && !exchange.method.is_safe()
            && link.route.entry.pattern_or_path().starts_with("/users");
        let snapshot = may_change_users.then(|| self.visit.snapshot.clone());
        let _write = snapshot
            .as_ref()
            .map(|snapshot| snapshot.evict_after(Eviction::Accounts(tenant.id.to_string())));
        let reply = if self.visit.snapshot.is_local(&link.route.module) {
            Box::pin(self.call_local(link)).await?
        } else if let Some(server) = self.tenant.server(&link.route.module) {
            let exchange = &mut self.visit.exchange;
            // A filter tells its routes apart by path, so it must see the one that was authorised.
            exchange.rewritten_path = link.path.as_deref().map(Into::into);
            let Decision::Answer(reply) = server.run(&Call::Serve, exchange).await? else {
                return Err(RouteError::NotFound.into());
            };
            self.visit.has_own_cors |=
                reply.headers.contains_key(header::ACCESS_CONTROL_ALLOW_ORIGIN);
            reply
        } else {
            return self.forward(link).await;
        };
        self.settle(reply, Progress::Handled);
        Ok(())
    }

    pub fn settle(&mut self, reply: Reply, progress: Progress) {
        self.visit.exchange.response = reply;
        self.progress = progress;
    }

    pub fn into_reply(self) -> Reply {
        let mut reply = mem::take(&mut self.visit.exchange.response);
        headers::remove_auth_protocol(&mut reply.headers);
        // A module that echoes its request's headers must not leak the token that it was lent.
        let was_sent =
            |token| self.pass.minted(token) || self.visit.exchange.token.as_ref() == Some(token);
        if reply.headers.get_all(headers::TOKEN).iter().any(was_sent) {
            reply.headers.remove(headers::TOKEN);
        }
        if self.visit.exchange.switch.is_some() {
            let leaks: Vec<_> = reply
                .headers
                .iter()
                .filter(|(_, value)| Keys::mentions_switched(value.as_bytes()))
                .map(|(name, _)| name.clone())
                .collect();
            leaks.into_iter().for_each(|name| drop(reply.headers.remove(name)));
        }
        for line in self.trace {
            reply.headers.append(headers::TRACE, line);
        }
        reply
    }
}

/// Whether some step reads another's response body, which then must not be compressed.
fn passes_a_response_on(steps: &[Step]) -> bool {
    let reads_bodies = |step: &&Step| match step {
        Step::Link(link) => {
            !matches!(link.route.entry.proxy_type(), ProxyType::Headers | ProxyType::Redirect)
        }
        Step::Post(binding) => binding.reads_bodies(),
        Step::Pre(_) => false,
    };
    steps.iter().filter(reads_bodies).count() > 1
}
