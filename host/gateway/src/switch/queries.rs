//! The look-ups that the switch checks make in a tenant's modules and filters.

use async_trait::async_trait;
use oribi_http::target::path_segment;
use oribi_sandbox::{Decision, Exchange, Failure, Identity, Needs};
use serde_json::Value;

use super::LookUpFailed;
use crate::snapshot::{Account, Binding, Tenant};

/// mod-users desires the last two, to decide which fields to show.
const USER_PERMISSIONS: [&str; 3] =
    ["users.item.get", "users.basic-read.execute", "users.restricted-read.execute"];

/// The pipeline provides this, since only it can call modules and filters.
#[async_trait]
pub(crate) trait Queries: Sync {
    /// Gets a JSON record, holding `permissions`. The result is `None` if the record is absent.
    async fn look_up(
        &self,
        tenant: &Tenant,
        target: &str,
        permissions: &[&str],
    ) -> Result<Option<Value>, LookUpFailed>;

    /// Asks one of the tenant's authorizers about the caller of `auth_request`.
    async fn authorize(
        &self,
        tenant: &Tenant,
        authorizer: &Binding,
        needs: &Needs,
        auth_request: &mut Box<Exchange>,
    ) -> Result<Decision, Failure>;
}

/// A request with no headers or body, with which to ask the authorizers of `tenant` about `caller`.
pub(super) fn auth_request(
    exchange: &Exchange,
    tenant: &Tenant,
    caller: Identity,
) -> Box<Exchange> {
    Box::new(Exchange {
        id: exchange.id.clone(),
        tenant: tenant.id.clone(),
        peer: exchange.peer,
        method: exchange.method.clone(),
        path: exchange.path.clone(),
        caller: Some(caller.into()),
        call_chain: exchange.call_chain.clone(),
        ..Exchange::default()
    })
}

/// A user's account, from the tenant's cache or from whichever module serves `/users`.
pub(super) async fn account(
    queries: &dyn Queries,
    exchange: &Exchange,
    tenant: &Tenant,
    id: &str,
) -> Result<Option<Account>, LookUpFailed> {
    let miss = match tenant.runtime.accounts.get(id) {
        Ok(account) => return Ok(account),
        Err(miss) => miss,
    };
    let path = format!("/users/{}", path_segment(id));
    let account = queries.look_up(tenant, &path, &USER_PERMISSIONS).await?.map(|user| Account {
        is_active: user["active"] == true,
        is_shadow: user["type"] == "shadow",
        original_tenant: user["customFields"]["originaltenantid"].as_str().map(Into::into),
    });
    if !exchange.is_dry_run() {
        tenant.runtime.accounts.insert(miss, id, account.clone());
    }
    Ok(account)
}
