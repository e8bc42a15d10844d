//! Holds a client's request to its tenant's limits of rate and concurrency.

use crate::{
    pipeline::context::{RequestContext, Source},
    protocol::Refusal,
    snapshot::Tenant,
};

/// The holder of the admin token is exempt, so that no flood can keep them from raising a limit.
pub fn check(request: &mut RequestContext, tenant: &Tenant) -> Result<(), Refusal> {
    if request.meta.has_admin_token { Ok(()) } else { count(request, tenant) }
}

pub(super) fn count(request: &mut RequestContext, tenant: &Tenant) -> Result<(), Refusal> {
    if request.source == Source::Client {
        request.in_flight = Some(tenant.admit(&request.snapshot.settings, request.arrived)?);
    }
    Ok(())
}
