//! Lets a login module of a consortium's central tenant sign in a member's user, as mod-login does.
//! It sends its own module token to the member, to find the user and to have tokens minted.

use http::{Method, header};
use oribi_catalog::Hook;
use oribi_sandbox::{CallerKind, Decision, Exchange, Identity, Needs};

use super::{LookUpFailed, Queries, SwitchRefusal, edges::Edges};
use crate::snapshot::{Snapshot, Tenant};

/// By this attribute, `oribi-auth` knows to mint only tokens of users for the caller.
const ATTRIBUTE: &str = "oribi.central-login";
const SIGN: &str = "auth.token.sign.post";

/// What a login needs in the member for this request, if it is one that a login makes.
fn permissions_for(exchange: &Exchange) -> Option<&'static [&'static str]> {
    let is_id = |id: &str| {
        !id.is_empty() && id.bytes().all(|byte| byte.is_ascii_hexdigit() || byte == b'-')
    };
    match (&exchange.method, exchange.path.as_str()) {
        (&Method::POST, "/token/sign") => Some(&[SIGN]),
        (&Method::POST, "/token") => Some(&["auth.token.post"]),
        (&Method::GET, "/users") => Some(&["users.collection.get"]),
        (&Method::GET, path) if path.strip_prefix("/users/").is_some_and(is_id) => {
            Some(&["users.item.get"])
        }
        _ => None,
    }
}

/// The login module as the member sees it. `None` means that the request is not part of a login.
pub(super) async fn admit<'a>(
    snapshot: &'a Snapshot,
    queries: &dyn Queries,
    exchange: &mut Exchange,
    from: &Tenant,
    target: &str,
) -> Result<Option<(&'a Tenant, Identity)>, SwitchRefusal> {
    let is_central =
        snapshot.consortia.get(&from.id).is_some_and(|consortium| *consortium.central == *from.id);
    let module = exchange.caller.as_deref().filter(|caller| !caller.module_permissions.is_empty());
    let (true, None, Some(module), Some(permissions)) =
        (is_central, &exchange.switch, module, permissions_for(exchange))
    else {
        return Ok(None);
    };
    if !may_mint(from, module, exchange, queries).await? {
        return Ok(None);
    }
    if !snapshot.settings.allow_cross_tenant_requests {
        // A module that acts for a user may still go wherever that user can.
        return if module.kind == CallerKind::User {
            Ok(None)
        } else {
            Err(SwitchRefusal::NoCentralLogin)
        };
    }
    let edges = Edges::of(snapshot, &from.id)?;
    edges.check_path(&from.id, &from.id, target, &exchange.path)?;
    let (_, member) = edges.tenants(&from.id, target)?;
    if snapshot.is_admin_tenant(target) {
        return Err(SwitchRefusal::NoEdge);
    }
    // The token could mint in the central tenant and in other members, so this one must not see it.
    exchange.token = None;
    exchange.headers.remove(header::AUTHORIZATION);
    exchange.headers.remove(header::COOKIE);
    let caller = Identity {
        attributes: vec![(ATTRIBUTE.into(), from.id.to_string())],
        module_permissions: permissions.iter().map(ToString::to_string).collect(),
        ..Identity::new(CallerKind::External, &format!("login:{}", from.id), target)
    };
    Ok(Some((member, caller)))
}

/// Asks the central tenant's authorizers whether the module's own permissions allow it to mint tokens.
/// The permissions of the user that it acts for are left out.
async fn may_mint(
    central: &Tenant,
    module: &Identity,
    exchange: &Exchange,
    queries: &dyn Queries,
) -> Result<bool, SwitchRefusal> {
    let caller = Identity {
        module_permissions: module.module_permissions.clone(),
        ..Identity::new(CallerKind::External, &module.subject, &central.id)
    };
    let mut auth_request = super::queries::auth_request(exchange, central, caller);
    let needs = Needs { required: vec![SIGN.into()], ..Needs::default() };
    let authorizers = central.filters(Hook::Authorize);
    for binding in authorizers {
        match queries.authorize(central, binding, &needs, &mut auth_request).await? {
            Decision::Grant(_) => {}
            Decision::Answer(answer) if answer.status.is_server_error() => {
                return Err(LookUpFailed(central.id.to_string()).into());
            }
            _ => return Ok(false),
        }
    }
    Ok(!authorizers.is_empty())
}
