//! Reads a user from the provider's claims, and works out their access and permissions from the config.

use std::collections::BTreeSet;

use oribi_sdk::{
    openid::{self, Provider, Tokens, claim, unverified_claims},
    prelude::*,
};
use serde_json::Value;

use crate::{config::Sso, site::Site};

const MAX_NAME_BYTES: usize = 255;
/// The limit on the total size of a user's roles. A service gets the permissions in one header, and servers
/// limit its size.
const MAX_ROLE_BYTES: usize = 6 << 10;
/// FOLIO's auth gives a special meaning to names that start like this, so no user may have one.
const RESERVED_NAMES: [&str; 2] = ["_AUTHZ_", "UNDEFINED_USER__"];

#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct User {
    /// The provider's `sub`.
    pub subject: String,
    name: String,
    roles: BTreeSet<String>,
    /// The domain of their email address, if the provider has verified that.
    email_domain: Option<String>,
}

/// The claims of the ID token, of the access token, and of UserInfo, in order of precedence.
struct Claims<'a> {
    found: Vec<Value>,
    /// What is needed to call UserInfo. That is done at most once, and only if a claim is nowhere else.
    user_info: Option<(&'a Provider, &'a str, String)>,
}

impl<'a> Claims<'a> {
    /// The access token came straight from the provider, so it needs no check. Keycloak lists roles
    /// only there, unless it is told otherwise.
    fn new(id: Option<Value>, provider: &'a Provider, tokens: &'a Tokens, subject: &str) -> Self {
        let access_token = tokens.access_token.as_deref();
        Self {
            found: id.into_iter().chain(access_token.map(unverified_claims)).collect(),
            user_info: access_token.map(|token| (provider, token, subject.into())),
        }
    }

    /// The first set of claims that has the named claim, or `null`.
    fn source_of(&mut self, name: &str) -> Result<&Value> {
        let has_it = |claims: &&Value| !claim(claims, name).is_null();
        if !self.found.iter().any(|claims| has_it(&claims))
            && let Some((provider, access_token, subject)) = self.user_info.take()
        {
            self.found.extend(provider.user_info(access_token, &subject)?);
        }
        Ok(self.found.iter().find(has_it).unwrap_or(&Value::Null))
    }

    /// The value of a string claim. `email` is used only if the provider says that it has verified it.
    fn text(&mut self, name: &str) -> Result<Option<String>> {
        let claims = self.source_of(name)?;
        let is_verified = claims["email_verified"] == true || claims["email_verified"] == "true";
        let text = claim(claims, name).as_str().filter(|text| !text.is_empty());
        Ok(text.filter(|_| is_verified || name.trim_start_matches('/') != "email").map(Into::into))
    }
}

impl User {
    /// Reads the user from the provider's tokens. The inner error says why the tokens are refused.
    pub fn of(
        config: &Sso,
        provider: &Provider,
        tokens: &Tokens,
        nonce: Option<&str>,
    ) -> Result<Result<Self, String>> {
        let Some(id_token) = &tokens.id_token else {
            return Ok(Err("there is no ID token".into()));
        };
        let id = match provider.check_id_token(
            id_token,
            &config.client_id,
            &config.algorithms,
            nonce,
        )? {
            Ok(claims) => claims,
            Err(rejection) => {
                return Ok(Err(format!("the ID token is refused, since {rejection}")));
            }
        };
        let Some(subject) = id["sub"].as_str().map(String::from) else {
            return Ok(Err("the ID token has no sub".into()));
        };
        let mut claims = Claims::new(Some(id), provider, tokens, &subject);
        let name = match &config.user_claim {
            Some(name) => claims.text(name)?,
            None => claims.text("preferred_username")?.or(Some(subject.clone())),
        };
        let Some(name) = name.filter(|name| is_valid_name(name)) else {
            return Ok(Err(
                "the claim with the user's name is missing, unverified or unusable".into()
            ));
        };
        Self::with_access(config, subject, name, claims)
    }

    /// Reads the same user again from the tokens of a refresh.
    pub fn renewed(
        &self,
        config: &Sso,
        provider: &Provider,
        tokens: &Tokens,
    ) -> Result<Result<Self, String>> {
        if tokens.id_token.is_some() {
            return Ok(Self::of(config, provider, tokens, None)?.and_then(|user| {
                let is_same = user.subject == self.subject;
                is_same.then_some(user).ok_or("the ID token is another user's".into())
            }));
        }
        // A provider need not send a new ID token. If a needed claim was only there, the session ends, so
        // that a new login reads it.
        let mut claims = Claims::new(None, provider, tokens, &self.subject);
        let roles = config.roles_claim.as_deref().filter(|_| !self.roles.is_empty());
        for name in roles.into_iter().chain(self.email_domain.as_ref().map(|_| "email")) {
            if claims.source_of(name)?.is_null() {
                return Ok(Err(format!("there is no new ID token, and nothing else has {name}")));
            }
        }
        Self::with_access(config, self.subject.clone(), self.name.clone(), claims)
    }

    /// Reads what decides about a user's access: their roles and their email domain.
    fn with_access(
        config: &Sso,
        subject: String,
        name: String,
        mut claims: Claims,
    ) -> Result<Result<Self, String>> {
        let mut roles = BTreeSet::new();
        if let Some(name) = &config.roles_claim {
            roles
                .extend(openid::roles(claims.source_of(name)?, name).into_iter().map(String::from));
        }
        if let Some(mapped) = &config.roles {
            roles.retain(|role| mapped.contains_key(role) || config.allowed_roles.contains(role));
        }
        if roles.iter().map(|role| role.len() + r#""","#.len()).sum::<usize>() > MAX_ROLE_BYTES {
            return Ok(Err(format!(
                "the user's roles have more than {MAX_ROLE_BYTES} bytes. List those that matter in `roles`"
            )));
        }
        let email =
            if config.allowed_email_domains.is_empty() { None } else { claims.text("email")? };
        let email_domain =
            email.and_then(|email| Some(email.rsplit_once('@')?.1.to_ascii_lowercase()));
        Ok(Ok(Self { subject, name, roles, email_domain }))
    }

    pub fn is_allowed(&self, config: &Sso) -> bool {
        let Sso { allowed_roles: roles, allowed_email_domains: domains, .. } = config;
        (roles.is_empty() || roles.iter().any(|role| self.roles.contains(role)))
            && (domains.is_empty()
                || self.email_domain.as_ref().is_some_and(|it| domains.contains(it)))
    }

    pub fn identity(&self, Site { config, request, .. }: &Site) -> Identity {
        let permissions: BTreeSet<_> = match &config.roles {
            Some(mapped) => {
                self.roles.iter().filter_map(|role| mapped.get(role)).flatten().collect()
            }
            None => self.roles.iter().collect(),
        };
        Identity::external(request, &self.name, permissions.into_iter().cloned().collect())
    }
}

fn is_valid_name(name: &str) -> bool {
    (1..=MAX_NAME_BYTES).contains(&name.len())
        && name.trim() == name
        && !name.contains(char::is_control)
        && !RESERVED_NAMES.iter().any(|start| name.starts_with(start))
}
