//! A switch between two tenants of Eureka. The edge allows the move, and the target's `oribi-keycloak`
//! then exchanges the user's token. Keycloak says what they may do, so an edge delegates nothing.

use oribi_catalog::{Hook, ModuleId};
use oribi_sandbox::{CallerKind, Decision, Exchange, Identity, Needs, ORIGIN_ATTRIBUTE};

use super::{
    LookUpFailed, Queries, SwitchRefusal, audit::AuditRecord, edges::Edges, queries::auth_request,
};
use crate::{
    snapshot::{Snapshot, Tenant},
    telemetry::observer::Reporter,
};

/// It tells `oribi-keycloak` that the user need not be a shadow user in the target.
const FROM_CENTRAL_ATTRIBUTE: &str = "oribi.from-central";

/// Checks the switch and returns the caller as the target sees them. The request's token is removed,
/// since it is not valid in the target.
pub(super) async fn admit<'a>(
    snapshot: &'a Snapshot,
    queries: &dyn Queries,
    exchange: &mut Exchange,
    home: &Tenant,
    target: &str,
) -> Result<(&'a Tenant, Identity), SwitchRefusal> {
    Edges::of(snapshot, &home.id)?.check_path(&home.id, &home.id, target, &exchange.path)?;
    let tenant = snapshot.tenant(target).filter(|it| it.is_eureka).ok_or(SwitchRefusal::NoEdge)?;
    let caller = exchange.caller.as_deref().filter(|it| it.kind != CallerKind::Anonymous);
    let caller = caller.cloned().ok_or(SwitchRefusal::Anonymous)?;
    if caller.kind != CallerKind::User {
        return Err(SwitchRefusal::NoAccount);
    }
    let (authorizers, id) = (home.filters(Hook::Authorize), || home.id.to_string());
    if authorizers.is_empty() {
        return Err(SwitchRefusal::NoAuthorizer(id()));
    }
    let mut auth_request = auth_request(exchange, home, caller.clone());
    auth_request.token.clone_from(&exchange.token);
    for binding in authorizers {
        match queries.authorize(home, binding, &Needs::default(), &mut auth_request).await? {
            Decision::Grant(_) => {}
            Decision::Answer(it) if it.status.is_server_error() => {
                return Err(LookUpFailed(id()).into());
            }
            Decision::Answer(it) if it.status == 401 => {
                return Err(SwitchRefusal::InactiveAtHome(id()));
            }
            _ => return Err(SwitchRefusal::RefusedAtHome(id())),
        }
    }
    exchange.token = None;
    let Identity { subject, user_id, expires, .. } = caller;
    let mut attributes = vec![(ORIGIN_ATTRIBUTE.into(), id())];
    if snapshot.consortia.get(&home.id).is_some_and(|consortium| consortium.central == *home.id) {
        attributes.push((FROM_CENTRAL_ATTRIBUTE.into(), String::new()));
    }
    Ok((
        tenant,
        Identity {
            user_id,
            expires,
            attributes,
            ..Identity::new(CallerKind::User, &subject, target)
        },
    ))
}

/// A module calls the exchange's tenant with a token of `home`. That needs an edge, whatever the path.
pub(crate) fn check_module_call(
    snapshot: &Snapshot,
    exchange: &Exchange,
    reporter: &Reporter,
    home: &str,
    module: &ModuleId,
) -> Result<(), SwitchRefusal> {
    let edge = snapshot.consortia.get(home).and_then(|it| it.edge(home, &exchange.tenant));
    let outcome = edge.map(drop).ok_or(SwitchRefusal::NoEdge);
    AuditRecord::of_module_call(snapshot, exchange, home, module).write(
        exchange,
        reporter,
        outcome.as_ref().err(),
    );
    outcome
}
