//! The claims of FOLIO's tokens, and the caller that they describe.

use oribi_sdk::prelude::*;

use crate::{Auth, EarlyExit, large_permission_lists, refuse, revocation};

pub const ANONYMOUS_PREFIX: &str = "UNDEFINED_USER__";
/// The [`token_type`] of any token with the claim `derived`.
pub const DERIVED: &str = "derived";
const TYPE_ATTRIBUTE: &str = "oribi-auth.token-type";
/// A user whose tokens have all been revoked has this attribute. It holds the earliest `iat` that is still
/// accepted.
const EARLIEST_ISSUE_ATTRIBUTE: &str = "oribi-auth.earliest-issue";
const INVALID: &str = "Invalid token";

#[derive(Clone, Default, Deserialize, Serialize)]
pub struct Claims {
    #[serde(rename = "type")]
    pub kind: Option<String>,
    pub sub: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tenant: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub user_id: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub dummy: Option<bool>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub module: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub extra_permissions: Option<Vec<String>>,
    /// The caller's own permissions, as opposed to the module permissions in `extra_permissions`.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub caller_permissions: Vec<String>,
    /// A reference to the caller's permissions in the filter's store, if they are too many for the token.
    #[serde(skip_serializing)]
    pub caller_permissions_ref: Option<String>,
    /// The token was minted for a caller whom another filter authenticated. It gives no more than their
    /// original credential.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub derived: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub exp: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub iat: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub jti: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub prn: Option<String>,
    /// The host writes this into the token of a user who has come from another tenant.
    #[serde(skip_serializing)]
    pub oribi_origin: Option<serde::de::IgnoredAny>,
}

/// The type of the token by which this filter recognised the caller, if it did.
pub fn token_type(caller: &Identity) -> Option<&str> {
    caller.attribute(TYPE_ATTRIBUTE)
}

/// The earliest `iat` that this caller's tokens may have, if this filter has recognised the caller and
/// there is such a limit.
pub fn earliest_issue(caller: &Identity) -> Option<u64> {
    caller.attribute(EARLIEST_ISSUE_ATTRIBUTE)?.parse().ok()
}

fn anonymous_caller(tenant: String) -> Identity {
    Identity {
        kind: CallerKind::Anonymous,
        subject: ANONYMOUS_PREFIX.into(),
        user_id: None,
        tenant,
        permissions: Vec::new(),
        module_permissions: Vec::new(),
        expires: None,
        attributes: Vec::new(),
    }
}

impl Claims {
    pub fn parse(json: &str) -> Result<Self, EarlyExit> {
        serde_json::from_str(json).or_else(|_| refuse(400, INVALID))
    }

    /// Checks the claims of an authentic token, and returns its caller. `is_current` is false if the token
    /// has expired or is not valid yet.
    pub fn into_identity(
        self,
        auth: &Auth,
        request: &Request,
        own_tenant: &str,
        is_current: bool,
    ) -> Result<Identity, EarlyExit> {
        let is_dummy = self.dummy == Some(true);
        let token_type =
            self.kind.unwrap_or_else(|| if is_dummy { "dummy" } else { "legacy-access" }.into());
        match token_type.as_str() {
            "access" | "legacy-access" | "module" | "dummy" | "dummy-expiring" => {}
            "refresh" => return refuse(401, INVALID),
            "api" => return refuse(500, INVALID),
            _ => return refuse(400, INVALID),
        }
        let (Some(subject), Some(tenant)) = (self.sub, self.tenant) else {
            return refuse(500, INVALID);
        };
        let claimed_user = request.header("x-okapi-user-id");
        let users_differ =
            claimed_user.is_some() && self.user_id.is_some() && claimed_user != self.user_id;
        if users_differ || tenant != own_tenant {
            return refuse(403, INVALID);
        }
        if !is_current {
            return refuse(401, INVALID);
        }

        let kind = match () {
            () if subject.starts_with(ANONYMOUS_PREFIX) => CallerKind::Anonymous,
            () if is_dummy => CallerKind::External,
            () => CallerKind::User,
        };
        // A user from another tenant was checked in their home tenant, and their token lasts only minutes.
        let earliest_issue = match (&self.user_id, kind, self.oribi_origin) {
            (Some(user_id), CallerKind::User, None) => revocation::earliest_issue(auth, user_id)?,
            _ => None,
        };
        if self.iat < earliest_issue {
            return match revocation::is_login_or_logout(&request.path()) {
                true => Ok(anonymous_caller(tenant)),
                false => refuse(401, INVALID),
            };
        }
        let (mut permissions, mut module_permissions) = (self.caller_permissions, Vec::new());
        let extra = if token_type == "module" { &mut module_permissions } else { &mut permissions };
        extra.extend(self.extra_permissions.into_iter().flatten());
        if let Some(reference) = self.caller_permissions_ref {
            let Some(stored) = large_permission_lists::load(&reference)? else {
                return refuse(401, INVALID);
            };
            permissions = stored;
        }
        let token_type = if self.derived { DERIVED.into() } else { token_type };
        let mut attributes = vec![(TYPE_ATTRIBUTE.into(), token_type)];
        attributes
            .extend(earliest_issue.map(|time| (EARLIEST_ISSUE_ATTRIBUTE.into(), time.to_string())));
        Ok(Identity {
            kind,
            subject,
            user_id: self.user_id,
            tenant,
            permissions,
            module_permissions,
            expires: self.exp,
            attributes,
        })
    }
}
