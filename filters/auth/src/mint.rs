//! Mints the tokens that modules get for their own calls.

use std::borrow::Cow;

use oribi_sdk::prelude::*;

use crate::{
    Auth,
    claims::{self, ANONYMOUS_PREFIX, DERIVED, token_type},
    large_permission_lists, revocation,
};

pub fn uuid() -> Result<String> {
    Ok(uuid::Builder::from_random_bytes(host::random()?).into_uuid().to_string())
}

/// The subset of [`Claims`](crate::claims::Claims) that these tokens have. Nearly every request mints a
/// token, so the values are borrowed from the caller.
#[derive(Clone, Default, Serialize)]
struct MintedClaims<'a> {
    #[serde(rename = "type")]
    kind: &'a str,
    sub: Cow<'a, str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    user_id: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    dummy: Option<bool>,
    #[serde(skip_serializing_if = "Option::is_none")]
    module: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    extra_permissions: Option<&'a [String]>,
    #[serde(skip_serializing_if = "<[_]>::is_empty")]
    caller_permissions: &'a [String],
    #[serde(skip_serializing_if = "Option::is_none")]
    caller_permissions_ref: Option<String>,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    derived: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    exp: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    iat: Option<u64>,
}

/// The `exp` of a module token, rounded down by at most a hundredth of its life. So a caller's requests get
/// the same token for a while, and the host need not sign one for each.
fn module_token_expiry(auth: &Auth) -> u64 {
    let life = u64::from(auth.module_token_seconds);
    let end = host::now().as_secs() + life;
    end - end % (life / 100).max(1)
}

pub struct Minter<'a> {
    auth: &'a Auth,
    caller: &'a Identity,
    /// The claims that all tokens for this caller share.
    base: MintedClaims<'a>,
}

impl<'a> Minter<'a> {
    pub fn new(auth: &'a Auth, caller: &'a Identity) -> Result<Self> {
        let has_our_token = token_type(caller).is_some();
        let needs_anonymous_subject =
            matches!(caller.kind, CallerKind::Anonymous | CallerKind::System) && !has_our_token;
        let sub = match needs_anonymous_subject {
            true => format!("{ANONYMOUS_PREFIX}{}", uuid()?).into(),
            false => caller.subject.as_str().into(),
        };
        let exp = match caller.kind {
            // Modules keep these tokens for jobs that outlast both the request and the user's own token.
            CallerKind::System => Some(module_token_expiry(auth)),
            CallerKind::User if matches!(token_type(caller), Some("access" | "legacy-access")) => {
                Some(module_token_expiry(auth))
            }
            _ if has_our_token => caller.expires.or_else(|| Some(module_token_expiry(auth))),
            _ => {
                let longest = host::now().as_secs() + u64::from(auth.access_token_seconds);
                Some(caller.expires.map_or(longest, |expires| expires.min(longest)))
            }
        };
        let iat = match (&caller.user_id, caller.kind) {
            (Some(user_id), CallerKind::User) if !has_our_token => {
                revocation::earliest_issue(auth, user_id)?
            }
            _ => claims::earliest_issue(caller),
        };
        // The permissions of a filter's `call` grants are for its own call, and are not passed on.
        let own = if caller.kind == CallerKind::Service { &[][..] } else { &caller.permissions };
        let caller_permissions_ref = large_permission_lists::store_if_long(own, exp);
        let base = MintedClaims {
            sub,
            user_id: caller.user_id.as_deref(),
            dummy: matches!(caller.kind, CallerKind::External | CallerKind::Service)
                .then_some(true),
            caller_permissions: if caller_permissions_ref.is_some() { &[] } else { own },
            caller_permissions_ref,
            derived: matches!(caller.kind, CallerKind::User | CallerKind::External)
                && token_type(caller).is_none_or(|kind| kind == DERIVED),
            exp,
            iat,
            ..MintedClaims::default()
        };
        Ok(Self { auth, caller, base })
    }

    pub fn module_tokens(&self, needs: &Needs) -> Result<Vec<(String, String)>> {
        let mint = |(module, permissions): &(String, Vec<String>)| {
            Ok((module.clone(), self.module_token(Some(module), permissions)?))
        };
        needs.module_permissions.iter().map(mint).collect()
    }

    /// The token for modules that declare no permissions, unless the caller's own will do.
    pub fn default_token(&self) -> Result<Option<String>> {
        if token_type(self.caller).is_some() {
            let must_drop_module_permissions =
                !self.caller.module_permissions.is_empty() && !self.auth.inherit_module_permissions;
            return must_drop_module_permissions.then(|| self.module_token(None, &[])).transpose();
        }
        let (kind, dummy) = match self.caller.kind {
            CallerKind::User => ("access", None),
            CallerKind::Anonymous | CallerKind::System => ("dummy", Some(true)),
            CallerKind::External | CallerKind::Service => ("dummy-expiring", Some(true)),
        };
        let mut claims = MintedClaims { kind, dummy, ..self.base.clone() };
        // Modules read the permissions of a caller's credential from `extra_permissions`.
        let mut own = std::mem::take(&mut claims.caller_permissions);
        // Even if the list is too long for the token, mod-permissions must see the permissions that let the
        // caller assign others.
        let of_permissions: Vec<_>;
        if claims.caller_permissions_ref.is_some() {
            let is_needed =
                |name: &&String| *name == "perms.all" || name.starts_with("perms.users.assign.");
            of_permissions = self.caller.permissions.iter().filter(is_needed).cloned().collect();
            own = &of_permissions;
        }
        claims.extra_permissions = Some(own).filter(|own| !own.is_empty());
        tokens::sign(&claims).map(Some)
    }

    fn module_token(&self, module: Option<&str>, permissions: &[String]) -> Result<String> {
        tokens::sign(&MintedClaims {
            kind: "module",
            module,
            extra_permissions: Some(permissions),
            ..self.base.clone()
        })
    }
}
