//! Finds the tenant of a request.

use std::sync::Arc;

use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use oribi_catalog::{Hook, Link, SUPERTENANT};
use oribi_http::Reply;
use oribi_sandbox::{Call, Decision, Error, Fault};
use serde_json::Value;

use super::{Visit, accept::Arrival};
use crate::{Tenant, explanation::FoundTenant, refusal::Refusal};

impl Visit {
    /// In order: what the client named, `identify` filters, the path, the token's claim, and
    /// `supertenant`.
    /// The inner error is a filter's own refusal.
    pub(super) async fn find_tenant(
        &mut self,
        arrival: &Arrival,
    ) -> Result<Result<Arc<Tenant>, Reply>, Refusal> {
        if let Some(id) = &arrival.named_tenant {
            return self
                .enter(id, if arrival.is_invoked { "/_/invoke" } else { "X-Okapi-Tenant" })
                .map(Ok);
        }
        let supertenant = self.enter(SUPERTENANT, "default")?;
        // No filter can keep the holder of the admin token from the admin API.
        let is_operator = arrival.has_admin_token && self.exchange.path.starts_with("/_/");
        for binding in supertenant.filters(Hook::Identify).iter().filter(|_| !is_operator) {
            match binding.run(&Call::Identify, &mut self.exchange).await? {
                Decision::Answer(refusal) => return Ok(Err(refusal)),
                Decision::Tenant(named) => {
                    if let Some(prefix) = named.strip_prefix {
                        let not_a_prefix = || {
                            binding.failure(
                                Hook::Identify,
                                Fault::Reported(Error::invalid(
                                    "its prefix is not whole leading segments of the path",
                                )),
                            )
                        };
                        self.exchange.path = without_prefix(&self.exchange.path, &prefix)
                            .ok_or_else(not_a_prefix)?
                            .into();
                    }
                    return self.enter(&named.tenant, binding.id.as_str()).map(Ok);
                }
                _ => {}
            }
        }
        if let Some(id) =
            self.snapshot.tenant_in_path(&self.exchange.path).map(|tenant| tenant.id.clone())
        {
            return self.enter(&id, "the path").map(Ok);
        }
        // The claim only chooses whose auth filter will judge the token.
        let claims = self
            .exchange
            .token
            .as_ref()
            .map(|token| unverified_claims(token.as_bytes()))
            .transpose()?;
        match claims.as_ref().and_then(|claims| claims["tenant"].as_str()) {
            Some(id) => self.enter(id, "the token's claim").map(Ok),
            None => Ok(Ok(supertenant)),
        }
    }

    fn enter(&mut self, id: &str, found_by: &str) -> Result<Arc<Tenant>, Refusal> {
        self.snapshot.explain_with(&self.exchange, |explanation| {
            explanation.tenant = Some(FoundTenant { id: id.into(), found_by: found_by.into() })
        });
        let tenant =
            self.snapshot.tenants.get(id).ok_or_else(|| Refusal::NoSuchTenant(id.into()))?;
        self.exchange.tenant = tenant.id.clone();
        Ok(tenant.clone())
    }

    /// The handler that answers a preflight itself. Only `/_/invoke` names a tenant without a header.
    pub(super) fn cors_delegate(
        &self,
        arrival: &Arrival,
        method: &str,
    ) -> Option<(Arc<Tenant>, Link)> {
        let tenant = self
            .snapshot
            .tenants
            .get(arrival.named_tenant.as_deref().filter(|_| arrival.is_invoked)?)?;
        let route = tenant
            .routes
            .handler(method, &self.exchange.path, None)
            .filter(|route| route.entry.delegate_cors)?;
        (tenant.server(&route.module).is_none() && !self.snapshot.is_local(&route.module))
            .then(|| (tenant.clone(), Link { route: route.clone(), path: None }))
    }
}

fn without_prefix<'a>(path: &'a str, prefix: &str) -> Option<&'a str> {
    match path.strip_prefix(prefix)? {
        "" => Some("/"),
        rest => rest.starts_with('/').then_some(rest),
    }
}

pub(super) fn unverified_claims(token: &[u8]) -> Result<Value, Refusal> {
    let mut parts = token.splitn(3, |byte| *byte == b'.').skip(1);
    let (Some(payload), Some(_)) = (parts.next(), parts.next()) else {
        return Err(Refusal::UnreadableToken("Missing . separator for token"));
    };
    let unpadded = payload.split(|byte| *byte == b'=').next().unwrap_or_default();
    let json = URL_SAFE_NO_PAD
        .decode(unpadded)
        .map_err(|_| Refusal::UnreadableToken("its payload is not base64url"))?;
    serde_json::from_slice(&json)
        .ok()
        .filter(Value::is_object)
        .ok_or(Refusal::UnreadableToken("its payload is not a JSON object"))
}
