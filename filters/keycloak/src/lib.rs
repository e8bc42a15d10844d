//! Does for a tenant of FOLIO's Eureka platform what each module's sidecar does: it verifies tokens,
//! asks Keycloak who may use a route, and gives a module's own calls its system user.
//!
//! It runs on every request. What it keeps are its inputs: keys, verified claims, and for a short
//! time Keycloak's answers.

mod caller;
mod decision;
mod grants;
mod keys;
mod logout;
mod realm;
mod shared;
mod token;
mod users;

use std::{cell::OnceCell, time::Duration};

use oribi_sdk::{outbound::Url, prelude::*};

use crate::{caller::Credential, decision::Decision, realm::Realm};

#[derive(Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields, rename_all = "camelCase")]
struct Keycloak {
    /// What comes before `/realms/` in a token's issuer. For Eureka's tenants it is `--keycloak-url`.
    url: Option<Url>,
    /// Where the gateway reaches Keycloak, if not at `url`. Keycloak must then have a fixed host name.
    internal_url: Option<Url>,
    /// How long a yes from Keycloak, and a user's permissions, are kept.
    #[schemars(range(max = 600), extend("default" = 30))]
    decision_seconds: u32,
    /// With the tenant's name before it, this is the client that owns the routes.
    login_client_suffix: String,
    /// The client that exchanges tokens within a consortium.
    impersonation_client: String,
    /// An instance serves one tenant, so it works this out only once.
    #[serde(skip)]
    realm: OnceCell<Realm>,
}

impl Default for Keycloak {
    fn default() -> Self {
        Self {
            url: None,
            internal_url: None,
            decision_seconds: 30,
            login_client_suffix: "-login-application".into(),
            impersonation_client: "impersonation-client".into(),
            realm: OnceCell::new(),
        }
    }
}

impl Filter for Keycloak {
    fn manifest() -> Manifest {
        manifest!()
            .name("Keycloak's tokens and decisions")
            .path("/authn/logout*")
            // It is first, so that no other filter takes a module's call for an anonymous client's.
            .level("05")
            .grant(Grant::Credentials)
            .grant(Grant::Secrets)
            .grant(Grant::Verify)
            .grant(Grant::CallWith("users-keycloak.item.get"))
            .grant(Grant::CallWith("users-keycloak.users.permissions.collection.get"))
    }
}

impl Keycloak {
    fn realm(&self, request: &Request) -> Result<&Realm> {
        if let Some(realm) = self.realm.get() {
            return Ok(realm);
        }
        let url = self.url.as_ref();
        let url =
            url.ok_or_else(|| Error::new("it has no `url`, and the gateway no --keycloak-url"))?;
        let tenant = request.tenant();
        let below = |base: &Url| format!("{}/realms/{tenant}", base.0.trim_end_matches('/'));
        Ok(self.realm.get_or_init(|| Realm {
            issuer: below(url),
            url: below(self.internal_url.as_ref().unwrap_or(url)),
            login_client: format!("{tenant}{}", self.login_client_suffix),
            impersonation_client: self.impersonation_client.clone(),
            decision_time: Duration::from_secs(self.decision_seconds.into()),
            name: tenant.clone(),
        }))
    }
}

impl Authenticate for Keycloak {
    fn authenticate(&self, request: &Request) -> Result<Authentication> {
        caller::recognise(self.realm(request)?, request)
    }
}

impl Authorize for Keycloak {
    fn authorize(
        &self,
        request: &Request,
        caller: &Identity,
        needs: &Needs,
    ) -> Result<Authorization> {
        let (realm, mut token) = (self.realm(request)?, None);
        let is_open = needs.required.is_empty();
        let decision = match Credential::of(caller) {
            Credential::Token { hash, is_for_timer } => match request.route() {
                None => decision::of_session(realm, request, caller, hash)?,
                Some(_) if is_open && !is_for_timer => Decision::Yes,
                Some(route) => {
                    let own_token = || Ok(request.token()?.unwrap_or_default());
                    decision::of_route(realm, request, caller, &route, hash, own_token)?
                }
            },
            Credential::OfOtherTenant => {
                let decision;
                (decision, token) = decision::after_exchange(realm, request, caller, is_open)?;
                decision
            }
            Credential::SystemUser(name) => {
                token = Some(grants::for_system_user(realm, name)?.token);
                Decision::Yes
            }
            // Keycloak lets one module use every route of another.
            Credential::Module => Decision::Yes,
            Credential::Other => return Ok(by_carried_permissions(request, caller, needs)),
        };
        if let Some(refusal) = decision.refusal() {
            return Ok(Authorization::Refuse(refusal));
        }
        let permissions = users::desired_permissions(realm, caller, &needs.desired);
        Ok(Authorization::Grant(Approval { permissions, module_tokens: Vec::new(), token }))
    }
}

/// Keycloak knows nothing of an anonymous caller, of a filter, or of one whom another filter has
/// signed in. They hold only what their credential carries.
fn by_carried_permissions(request: &Request, caller: &Identity, needs: &Needs) -> Authorization {
    let is_held = |name: &&String| caller.permissions.contains(name);
    let needs_token =
        request.route().is_none() || request.calling_module().is_some_and(|it| it.is_timer);
    let refusal = match needs.required.iter().find(|name| !is_held(name)) {
        Some(name) if caller.kind != CallerKind::Anonymous => {
            Answer::text(403, format!("Access requires permission: {name}"))
        }
        None if !needs_token || caller.kind == CallerKind::System => {
            let permissions = needs.desired.iter().filter(is_held).cloned().collect();
            return Authorization::Grant(Approval {
                permissions,
                module_tokens: Vec::new(),
                token: None,
            });
        }
        _ => Answer::text(401, "The request has no token of Keycloak's"),
    };
    Authorization::Refuse(refusal)
}

impl Post for Keycloak {
    fn post(&self, request: &Request, response: &Response) -> Result<Flow> {
        // A refusal has ended no session, and anonymous callers must not be able to empty the cache.
        if !(400..500).contains(&response.status()) {
            logout::forget_session(request);
        }
        Ok(Flow::Proceed)
    }
}

export!(Keycloak: authenticate, authorize, post);
