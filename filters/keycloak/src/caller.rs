//! Finds out who is calling, and notes in the identity how that was found.

use oribi_sdk::{CallingModule, prelude::*};

use crate::{
    grants,
    realm::Realm,
    token::{self, Checked, Claims},
};

// The host lets no other filter set an attribute whose name starts with this filter's.
const TOKEN: &str = "oribi-keycloak.token";
const TIMER_TOKEN: &str = "oribi-keycloak.timer-token";
const SYSTEM_USER: &str = "oribi-keycloak.system-user";
const MODULE: &str = "oribi-keycloak.module";

/// What a caller has shown.
pub enum Credential<'a> {
    /// A token of this realm, which Keycloak must judge.
    Token {
        hash: &'a str,
        is_for_timer: bool,
    },
    /// The host has admitted a user from another tenant, who has no token here yet.
    OfOtherTenant,
    /// The module of this name is calling, and has brought no token.
    SystemUser(&'a str),
    /// A module is calling, with whatever token it has.
    Module,
    Other,
}

impl<'a> Credential<'a> {
    pub fn of(caller: &'a Identity) -> Self {
        match caller.attributes.first().map(|(name, value)| (name.as_str(), value.as_str())) {
            Some((TOKEN, hash)) => Self::Token { hash, is_for_timer: false },
            Some((TIMER_TOKEN, hash)) => Self::Token { hash, is_for_timer: true },
            Some((SYSTEM_USER, name)) => Self::SystemUser(name),
            Some((MODULE, _)) => Self::Module,
            _ if caller.home_tenant().is_some() => Self::OfOtherTenant,
            _ => Self::Other,
        }
    }
}

fn identity(
    realm: &Realm,
    subject: String,
    user_id: Option<String>,
    found_by: (&str, String),
) -> Identity {
    Identity {
        kind: if user_id.is_some() { CallerKind::User } else { CallerKind::External },
        subject,
        user_id,
        tenant: realm.name.clone(),
        permissions: Vec::new(),
        module_permissions: Vec::new(),
        expires: None,
        attributes: vec![(found_by.0.into(), found_by.1)],
    }
}

pub fn recognise(realm: &Realm, request: &Request) -> Result<Authentication> {
    let (token, module) = (request.token()?, request.calling_module());
    // A timer is judged by its token, as a client's request is.
    let attribute = match module {
        Some(module) if !module.is_timer => {
            return of_module(realm, request, module, token).map(Authentication::Caller);
        }
        Some(_) => TIMER_TOKEN,
        None => TOKEN,
    };
    Ok(match token.map(|token| token::check(realm, &token)).transpose()? {
        Some(Checked::Valid(Claims { hash, subject, user_id, expires })) => {
            let caller = identity(realm, subject, user_id, (attribute, hash));
            Authentication::Caller(Identity { expires: Some(expires), ..caller })
        }
        Some(Checked::Invalid(cause)) => {
            Authentication::Refuse(Answer::text(401, format!("Invalid token: {cause}")))
        }
        // Another filter may know it. If none does, the host answers 401.
        Some(Checked::Foreign) | None => Authentication::NotMine,
    })
}

/// A module's job may outlast its user's token, so that need not be valid. The module's own word on
/// whom it is working for counts.
fn of_module(
    realm: &Realm,
    request: &Request,
    module: CallingModule,
    token: Option<String>,
) -> Result<Identity> {
    let named = request.header("x-okapi-user-id").filter(|id| !id.is_empty());
    let Some(token) = token else {
        if !module.has_system_user {
            return Ok(identity(realm, module.name, named, (MODULE, module.id)));
        }
        let user_id = named.or(grants::for_system_user(realm, &module.name)?.user_id);
        return Ok(identity(realm, module.name.clone(), user_id, (SYSTEM_USER, module.name)));
    };
    Ok(match token::check(realm, &token)? {
        Checked::Valid(claims) => {
            identity(realm, claims.subject, named.or(claims.user_id), (MODULE, module.id))
        }
        Checked::Invalid(_) | Checked::Foreign => {
            identity(realm, module.name, named, (MODULE, module.id))
        }
    })
}
