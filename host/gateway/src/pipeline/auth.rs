//! Filters decide who is calling and what they may do. Here the host asks them, and enforces it.

use http::HeaderValue;
use oribi_catalog::{Chain, Hook, Link, ProxyType, list};
use oribi_sandbox::{Call, CallerKind, Decision, Error, Fault, Identity};

use super::{
    run::{Progress, Run, is_built_in},
    tenancy::unverified_claims,
};
use crate::{admin::is_same_origin, headers, refusal::Refusal};

fn add_new(names: &mut Vec<String>, more: &[String]) {
    for name in more {
        if !names.contains(name) {
            names.push(name.clone());
        }
    }
}

impl Run<'_> {
    fn deny(&mut self, refusal: Refusal) {
        self.settle(refusal.into(), Progress::Denied);
    }

    fn service(&self) -> Option<&Identity> {
        self.visit.exchange.caller.as_ref().filter(|caller| caller.kind == CallerKind::Service)
    }

    /// Whether the client brought a token, or was recognised without one.
    fn has_credential(&self) -> bool {
        let exchange = &self.visit.exchange;
        exchange.token.is_some()
            || exchange.caller.as_ref().is_some_and(|caller| caller.kind != CallerKind::Anonymous)
    }

    /// Whether auth itself is asking, about a user say. `pre` and `post` need no grant, so they
    /// get no chance to forge the answer.
    pub fn is_auth_look_up(&self) -> bool {
        let exchange = &self.visit.exchange;
        // mod-authtoken's look-ups come over HTTP, with a token that it has just verified.
        let is_mod_authtokens = |token: &HeaderValue| {
            unverified_claims(token.as_bytes())
                .is_ok_and(|claims| claims["dummy"] == true && claims["sub"] == "_AUTHZ_MODULE_")
        };

        exchange.call_chain.as_ref().is_some_and(|call_chain| call_chain.is_for_auth)
            || (self.pass.is_granted_over_http
                && exchange.token.as_ref().is_some_and(is_mod_authtokens))
    }

    pub async fn authenticate(&mut self, http_auth_follows: bool) -> Result<(), Refusal> {
        if self.visit.exchange.token.is_none() {
            // An auth filter compares the claim with a token. With none, it might just echo it.
            self.visit.exchange.headers.remove(headers::USER_ID);
        }
        if !self.tenant.has_auth() || self.service().is_some() {
            return Ok(());
        }
        for binding in self.tenant.filters(Hook::Authenticate) {
            match binding.run(&Call::Authenticate, &mut self.visit.exchange).await? {
                Decision::Answer(refusal) => self.settle(refusal, Progress::Denied),
                Decision::Caller(caller) if *caller.tenant != *self.tenant.id => {
                    self.deny(Refusal::ForeignIdentity)
                }
                Decision::Caller(caller) => {
                    let not_text = |_| {
                        binding.failure(
                            Hook::Authenticate,
                            Fault::Reported(Error::invalid(
                                "the user id holds a control character",
                            )),
                        )
                    };
                    self.pass.user_id = caller
                        .user_id
                        .as_deref()
                        .map(HeaderValue::from_str)
                        .transpose()
                        .map_err(not_text)?;
                    self.visit.exchange.caller = Some(caller);
                }
                _ => continue,
            }
            return Ok(());
        }
        match self.visit.exchange.token {
            Some(_) if !http_auth_follows => self.deny(Refusal::UnrecognisedCredential),
            None if self.tenant.has_wasm_auth() => {
                self.visit.exchange.caller =
                    Some(Identity::new(CallerKind::Anonymous, "", &self.tenant.id));
            }
            _ => {}
        }
        Ok(())
    }

    /// The union of what every link of the chain asks for.
    pub fn collect_needs(&mut self, chain: &Chain) {
        let has_credential = self.has_credential();
        for Link { route, path } in chain {
            let (entry, needs) = (&route.entry, &mut self.needs);
            let path = path.as_deref().unwrap_or(&self.visit.exchange.path);
            let own =
                entry.own_tenant_permissions(&self.tenant.id, path).filter(|_| has_credential);
            add_new(&mut needs.required, own.unwrap_or(list(&entry.permissions_required)));
            add_new(&mut needs.desired, list(&entry.permissions_desired));

            let Some(lent) = self.tenant.routes.module_permissions(route) else { continue };
            if entry.proxy_type() == ProxyType::Redirect {
                add_new(&mut needs.extra, lent);
            } else if let Some((_, names)) =
                needs.module_permissions.iter_mut().find(|(id, _)| id == route.module.as_str())
            {
                add_new(names, lent);
            } else if self.tenant.server(&route.module).is_none() {
                needs.module_permissions.push((route.module.to_string(), lent.into()));
            }
        }
    }

    /// Asks the Wasm authorizers. HTTP ones follow as links of the chain.
    pub async fn authorize(&mut self) -> Result<(), Refusal> {
        if let Some(service) = self.service() {
            // A filter holds its `call` grants and no more, whatever the tenant's auth thinks.
            if let Some(missing) =
                self.needs.required.iter().find(|name| !service.permissions.contains(name))
            {
                return Err(Refusal::NotGranted(missing.clone()));
            }
            self.pass.is_granted = true;
        }
        let authorizers = self.tenant.filters(Hook::Authorize);
        if authorizers.is_empty() || self.progress != Progress::Open {
            return Ok(());
        }
        let call = Call::Authorize(self.needs.clone());
        for binding in authorizers {
            match binding.run(&call, &mut self.visit.exchange).await? {
                Decision::Grant(approval) => self.pass.add_approval(binding, approval)?,
                Decision::Answer(refusal) => {
                    self.settle(refusal, Progress::Denied);
                    return Ok(());
                }
                _ => return Err(Refusal::NotGranted(self.needs.required.join(","))),
            }
        }
        self.pass.is_granted = true;
        Ok(())
    }

    /// The required permissions as an HTTP auth filter is told them. It could not know a filter's
    /// grants, which the host has checked.
    pub fn required_over_http(&self) -> &[String] {
        if self.service().is_some() { &[] } else { &self.needs.required }
    }

    /// The last gate: every auth filter has spoken, and none has refused.
    pub fn check_clearance(&mut self, chain: &Chain) -> Result<(), Refusal> {
        let is_unjudged =
            self.visit.exchange.token.is_some() && self.visit.exchange.caller.is_none();
        if self.tenant.has_auth() && !self.pass.is_granted {
            if let Some(missing) = self.needs.required.first() {
                return Err(Refusal::NotGranted(missing.clone()));
            }
            if is_unjudged {
                return Err(Refusal::UnrecognisedCredential);
            }
        }
        for link in chain.iter().filter(|link| {
            link.route.is_handler() && !list(&link.route.entry.permissions_required).is_empty()
        }) {
            if is_built_in(link) {
                self.check_admin_access(link)?;
            } else if self.is_served_here(link) && self.service().is_none() {
                self.check_auth_or_open()?;
            }
            if self.visit.snapshot.is_admin_tenant(&self.tenant.id) && self.tenant.has_auth() {
                // Whoever edits its users makes administrators.
                self.check_deliberate()?;
            }
        }
        let exchange = &mut self.visit.exchange;
        exchange.permissions = self.pass.held.clone().unwrap_or_default();
        // From here on, filters see the user that auth vouches for and not the one claimed.
        exchange.headers.remove(headers::USER_ID);
        exchange.headers.extend(self.pass.user_id.clone().map(|id| (headers::USER_ID, id)));
        Ok(())
    }

    fn is_served_here(&self, link: &Link) -> bool {
        let module = &link.route.module;
        self.tenant.server(module).is_some() || self.visit.snapshot.is_local(module)
    }

    fn check_admin_access(&self, link: &Link) -> Result<(), Refusal> {
        let is_own = link
            .route
            .entry
            .own_tenant_permissions(&self.tenant.id, &self.visit.exchange.path)
            .is_some()
            && (self.has_credential() || !self.tenant.has_auth());
        if !is_own && !self.visit.snapshot.is_admin_tenant(&self.tenant.id) {
            return Err(Refusal::NotAdminTenant);
        }
        self.check_auth_or_open()?;
        if is_own { Ok(()) } else { self.check_deliberate() }
    }

    /// A browser lends its cookies and its address to any page, and CORS admits them all.
    fn check_deliberate(&self) -> Result<(), Refusal> {
        let is_named = self.arrival.has_admin_token || self.arrival.token_in_okapi_header.is_some();
        if is_named || is_same_origin(&self.visit.exchange.headers) {
            Ok(())
        } else {
            Err(Refusal::AdminByCookie)
        }
    }

    /// What the gateway serves itself is never open just because its tenant has no auth filter.
    fn check_auth_or_open(&self) -> Result<(), Refusal> {
        if self.tenant.has_auth() || self.arrival.has_admin_token {
            return Ok(());
        }
        self.visit.snapshot.check_open_access(&self.visit.exchange.headers)
    }
}
