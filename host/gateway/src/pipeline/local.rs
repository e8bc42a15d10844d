//! Calls the admin API or the directory.

use std::time::Instant;

use oribi_catalog::{Link, RouteError};
use oribi_http::Reply;
use oribi_sandbox::CallerKind;

use super::run::{Run, is_built_in};
use crate::{LocalRequest, Query, Standing, refusal::Refusal};

/// For all but an administrator's changes. Anyone may send a login, or ask for health.
const MAX_BODY_BYTES: usize = 1 << 20;

impl Run<'_> {
    pub async fn call_local(&mut self, link: &Link) -> Result<Reply, Refusal> {
        let snapshot = self.visit.snapshot.clone();
        let module =
            if is_built_in(link) { self.admin } else { snapshot.native(&link.route.module) };
        let is_change = is_built_in(link) && !self.visit.exchange.method.is_safe();
        let limit = if is_change { snapshot.settings.max_buffered_bytes } else { MAX_BODY_BYTES };
        // Permissions were checked for the path that the client sent, not a redirect's.
        let module = module.filter(|_| link.path.is_none()).ok_or(RouteError::NotFound)?;
        let standing = self.standing(link);
        let exchange = &mut self.visit.exchange;
        let request = LocalRequest {
            body: exchange.body.read(limit).await?,
            snapshot: snapshot.clone(),
            id: exchange.id.clone(),
            tenant: exchange.tenant.clone(),
            peer: exchange.peer,
            method: exchange.method.clone(),
            path: exchange.path.clone(),
            pattern: link.route.entry.pattern_or_path().into(),
            query: Query::parse(exchange.query.as_deref().unwrap_or_default()),
            headers: exchange.headers.clone(),
            standing,
        };
        let started = Instant::now();
        let reply = module.handle(request).await;
        self.add_trace(link, "", reply.status, started);
        Ok(reply)
    }

    fn standing(&self, link: &Link) -> Standing {
        let exchange = &self.visit.exchange;
        let has_account =
            exchange.caller.as_ref().is_none_or(|caller| caller.kind == CallerKind::User);
        let user_id = self.pass.user_id.as_ref().and_then(|id| id.to_str().ok());
        Standing {
            is_operator: (self.arrival.has_admin_token && is_built_in(link))
                || !self.tenant.has_auth(),
            caller: exchange.caller.clone(),
            user_id: user_id.filter(|_| has_account).map(Into::into),
            permissions: exchange.permissions.clone(),
            token: exchange.token.clone().filter(|_| exchange.switch.is_none()),
        }
    }
}
