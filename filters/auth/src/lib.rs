//! Checks FOLIO's tokens and permissions, in place of mod-authtoken. It makes the same checks in the same
//! order, and refuses with the same statuses.

mod claims;
mod eviction;
mod large_permission_lists;
mod lookup;
mod mint;
mod permissions;
mod refresh;
mod revocation;
mod routes;

use std::cell::OnceCell;

use oribi_sdk::{prelude::*, tokens::Verdict};

use crate::{claims::Claims, lookup::Lookup, permissions::HeldPermissions};

/// This filter allocates many small values for every request, and talc takes less time for that
/// than the standard allocator.
#[cfg(target_family = "wasm")]
#[global_allocator]
static ALLOCATOR: talc::wasm::WasmDynamicTalc = talc::wasm::new_wasm_dynamic_allocator();

#[derive(Deserialize, Serialize, JsonSchema)]
#[serde(default, deny_unknown_fields, rename_all = "camelCase")]
struct Auth {
    /// Let a handler with no module permissions keep its caller's, as mod-authtoken does.
    inherit_module_permissions: bool,
    /// The life of access tokens, and of the tokens minted for callers who have none from this filter.
    #[schemars(range(min = 1))]
    access_token_seconds: u32,
    /// The life of refresh tokens.
    #[schemars(range(min = 1))]
    refresh_token_seconds: u32,
    /// The longest life of the tokens that modules get for a user, a timer or an install.
    #[schemars(range(min = 1))]
    module_token_seconds: u32,
    /// Let `POST /token` mint tokens that never expire.
    legacy_tokens: bool,
    /// How long a user's permissions, and the fact that they are active, are cached.
    user_cache_seconds: u32,
    /// How long the members of a permission set are cached.
    permission_set_cache_seconds: u32,
    /// The tenant's id. An instance serves one tenant, so it asks the host only once.
    #[serde(skip)]
    tenant: OnceCell<String>,
}

impl Default for Auth {
    fn default() -> Self {
        Self {
            inherit_module_permissions: false,
            access_token_seconds: 600,
            refresh_token_seconds: 7 * 24 * 60 * 60,
            module_token_seconds: 7 * 24 * 60 * 60,
            legacy_tokens: true,
            user_cache_seconds: 60,
            permission_set_cache_seconds: 300,
            tenant: OnceCell::new(),
        }
    }
}

impl Filter for Auth {
    fn manifest() -> Manifest {
        manifest!()
            .name("Tokens and permissions")
            .descriptor(routes::descriptor())
            .path("/users*")
            .path("/perms/*")
            // This filter's `post` runs first, so that another filter's failure cannot skip the eviction.
            .level("10")
            .grant(Grant::Store)
            .grant(Grant::Verify)
            .grant(Grant::Sign)
            .grant(Grant::CallWith("users.item.get"))
            .grant(Grant::CallWith("perms.users.get"))
            .grant(Grant::CallWith("perms.permissions.collection.get"))
            // mod-permissions 6.5 and earlier require this permission for the same route.
            .grant(Grant::CallWith("perms.permissions.get"))
    }
}

/// Why a hook ends early: a refusal to send to the client, or a failure of the filter.
enum EarlyExit {
    Refuse(Answer),
    Fail(Error),
}

impl From<Error> for EarlyExit {
    fn from(error: Error) -> Self {
        Self::Fail(error)
    }
}

fn refuse<T>(status: u16, message: impl Into<String>) -> Result<T, EarlyExit> {
    Err(EarlyExit::Refuse(Answer::text(status, message)))
}

/// Turns a refusal into the hook's own kind of decision, and a failure into its error.
fn into_decision<T>(outcome: Result<T, EarlyExit>, refusal: fn(Answer) -> T) -> Result<T> {
    outcome.or_else(|exit| match exit {
        EarlyExit::Refuse(answer) => Ok(refusal(answer)),
        EarlyExit::Fail(error) => Err(error),
    })
}

impl Authenticate for Auth {
    fn authenticate(&self, request: &Request) -> Result<Authentication> {
        let (claims, is_current) =
            match request.token()?.map(|token| tokens::verify(&token)).transpose()? {
                Some(Verdict::Valid(claims)) => (claims, true),
                Some(Verdict::Expired(claims)) => (claims, false),
                // Another authenticator may know it. If none does, the host answers 401.
                Some(Verdict::Invalid) | None => return Ok(Authentication::NotMine),
            };
        let tenant = self.tenant.get_or_init(|| request.tenant());
        let caller = Claims::parse(&claims)
            .and_then(|claims| claims.into_identity(self, request, tenant, is_current));
        into_decision(caller.map(Authentication::Caller), Authentication::Refuse)
    }
}

impl Authorize for Auth {
    fn authorize(
        &self,
        request: &Request,
        caller: &Identity,
        needs: &Needs,
    ) -> Result<Authorization> {
        into_decision(
            self.approve(request, caller, needs).map(Authorization::Grant),
            Authorization::Refuse,
        )
    }
}

impl Serve for Auth {
    fn serve(&self, request: &Request) -> Result<Answer> {
        into_decision(self.answer(request), |refusal| refusal)
    }
}

impl Post for Auth {
    fn post(&self, request: &Request, response: &Response) -> Result<Flow> {
        // A refused request changed nothing, and anonymous callers must not be able to empty the cache.
        let may_have_written = !matches!(&*request.method(), "GET" | "HEAD" | "OPTIONS")
            && !(400..500).contains(&response.status());
        if may_have_written {
            eviction::after_write(request);
        }
        Ok(Flow::Proceed)
    }
}

impl Auth {
    fn approve(
        &self,
        request: &Request,
        caller: &Identity,
        needs: &Needs,
    ) -> Result<Approval, EarlyExit> {
        let mut held = self.credential_permissions(caller, needs)?;
        if let Some((path, name)) = routes::minting_permission(needs)
            && !held.contains(name)
        {
            // Right after this filter replaces mod-authtoken, the permissions module does not yet know the
            // former name as a set that contains the new one.
            if !routes::former_name(name).is_some_and(|former| held.contains(former)) {
                return refuse(
                    401,
                    format!(
                        "Missing required module-level permissions for endpoint '{path}': {name}"
                    ),
                );
            }
            held.add(permissions::join(&[name]));
        }
        if caller.kind == CallerKind::User {
            let Some(user_id) = &caller.user_id else { return refuse(401, "Invalid token") };
            if request.header("authtoken-refresh-cache").is_some_and(|value| value == "true") {
                lookup::evict_user(user_id);
            }
            held.add(Lookup(self).active_users_permissions(user_id, needs)?);
        }
        if let Some(missing) = needs.required.iter().find(|name| !held.contains(name)) {
            if caller.kind == CallerKind::Anonymous && claims::token_type(caller).is_none() {
                return refuse(
                    400,
                    format!("Token missing, access requires permission: {missing}"),
                );
            }
            let id = caller.user_id.as_deref().unwrap_or("null");
            return refuse(
                403,
                format!(
                    "Access for user '{}' ({id}) requires permission: {missing}",
                    caller.subject
                ),
            );
        }
        let minter = mint::Minter::new(self, caller)?;
        Ok(Approval {
            permissions: held.required_and_desired(needs),
            module_tokens: minter.module_tokens(needs)?,
            token: minter.default_token()?,
        })
    }

    /// The permissions that the caller holds through their credential, and not through an account.
    fn credential_permissions(
        &self,
        caller: &Identity,
        needs: &Needs,
    ) -> Result<HeldPermissions, EarlyExit> {
        let is_dummy = claims::token_type(caller).is_some_and(|kind| kind.starts_with("dummy"));
        let counts_own = routes::minting_permission(needs).is_none()
            || is_dummy
            || caller.kind == CallerKind::Service;
        let own = caller.permissions.iter().filter(|_| counts_own);
        let carried: Vec<_> =
            own.chain(&caller.module_permissions).chain(&needs.extra).map(String::as_str).collect();
        let mut held = HeldPermissions::default();
        if carried.is_empty() {
            return Ok(held);
        }
        held.add(permissions::join(&carried));
        let is_enough =
            needs.desired.is_empty() && needs.required.iter().all(|name| held.contains(name));
        // This filter's own look-ups reach this hook with a `Service` caller. Not expanding those ends the
        // recursion.
        if !is_enough && caller.kind != CallerKind::Service {
            Lookup(self).expand(&carried)?.into_iter().for_each(|lines| held.add(lines));
        }
        Ok(held)
    }
}

export!(Auth: authenticate, authorize, serve, post);
