//! Signs callers in by the JWT access tokens of an OpenID provider.

use std::collections::{BTreeMap, BTreeSet};

use oribi_sdk::{
    openid::{Provider, unverified_claims},
    prelude::*,
};
use serde_json::Value;

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
struct Oidc {
    /// The provider's `iss`, exactly. The filter needs the grant `http:<its origin>`.
    issuer: String,
    /// What a token's `aud` must be or hold.
    #[schemars(length(min = 1))]
    audience: String,
    /// The signature algorithms to accept.
    #[serde(default = "rs256")]
    algorithms: Vec<String>,
    /// The claim that holds a FOLIO user's id, as a JSON pointer such as `/user_id`. A caller whose
    /// token has it is that user. Any other has no account.
    user_id_claim: Option<String>,
    /// The claim that lists roles, such as Keycloak's `/realm_access/roles`, or `/scope`.
    roles_claim: Option<String>,
    /// The permissions that each role gives.
    #[serde(default)]
    roles: BTreeMap<String, Vec<String>>,
}

fn rs256() -> Vec<String> {
    vec!["RS256".into()]
}

impl Filter for Oidc {
    fn manifest() -> Manifest {
        manifest!().name("OpenID Connect bearer tokens").grant(Grant::Verify)
    }

    fn check(&self) -> Result<()> {
        let has_scheme = self.issuer.starts_with("https://") || self.issuer.starts_with("http://");
        if !has_scheme || self.issuer.contains(char::is_whitespace) {
            return Err(Error::new("issuer: must be a URL, with no space in it"));
        }
        if self.audience.trim() != self.audience {
            return Err(Error::new("audience: must not start or end with a space"));
        }
        if !self.roles.is_empty() && self.roles_claim.is_none() {
            return Err(Error::new(
                "roles: no token can have one until rolesClaim says where they are",
            ));
        }
        let claims = [("userIdClaim", &self.user_id_claim), ("rolesClaim", &self.roles_claim)];
        match claims
            .iter()
            .find(|(_, pointer)| pointer.as_ref().is_some_and(|pointer| !pointer.starts_with('/')))
        {
            Some((field, _)) => Err(Error::new(format!(
                "{field}: must be a JSON pointer, such as /realm_access/roles"
            ))),
            None => Ok(()),
        }
    }
}

/// The strings of a list, or the words of a string.
fn words(claim: &Value) -> Vec<&str> {
    let listed = claim.as_array().into_iter().flatten().filter_map(Value::as_str);
    listed.chain(claim.as_str().into_iter().flat_map(str::split_whitespace)).collect()
}

impl Authenticate for Oidc {
    fn authenticate(&self, request: &Request) -> Result<Authentication> {
        let Some(token) =
            request.token()?.filter(|token| unverified_claims(token)["iss"] == self.issuer)
        else {
            return Ok(Authentication::NotMine);
        };
        Ok(match self.verified_claims(&token)?.and_then(|claims| self.caller(request, &claims)) {
            Some(caller) => Authentication::Caller(caller),
            None => Authentication::Refuse(
                Answer::text(401, "Invalid token")
                    .with_header("www-authenticate", r#"Bearer error="invalid_token""#),
            ),
        })
    }
}

impl Oidc {
    fn verified_claims(&self, token: &str) -> Result<Option<Value>> {
        let claims =
            Provider::discover(&self.issuer)?.verify(token, &self.audience, &self.algorithms)?;
        // ID tokens are signed with the same key. These are the marks that providers give them.
        Ok(claims.filter(|claims| {
            claims["typ"].as_str().is_none_or(|kind| kind.eq_ignore_ascii_case("bearer"))
                && claims.get("token_use").is_none_or(|kind| kind == "access")
                && ["at_hash", "c_hash"].iter().all(|name| claims.get(name).is_none())
        }))
    }

    fn caller(&self, request: &Request, claims: &Value) -> Option<Identity> {
        let claim = |pointer: &Option<String>| claims.pointer(pointer.as_deref()?);
        let roles = claim(&self.roles_claim).map(words).unwrap_or_default();
        let permissions: BTreeSet<_> =
            roles.into_iter().filter_map(|role| self.roles.get(role)).flatten().cloned().collect();
        // Users can often edit their name, and some names have a meaning to auth filters.
        let subject = format!("oidc:{}", claims["sub"].as_str()?);
        let is_plain =
            |name: &&str| !name.starts_with('_') && !name.starts_with("UNDEFINED_USER__");
        let name = claims["preferred_username"].as_str().filter(is_plain).unwrap_or(&subject);
        let caller = match claim(&self.user_id_claim) {
            Some(user_id) => Identity::user(request, name, user_id.as_str()?),
            None => Identity::external(request, &subject, Vec::new()),
        };
        Some(Identity {
            permissions: permissions.into_iter().collect(),
            expires: Some(claims["exp"].as_f64()? as u64),
            ..caller
        })
    }
}

export!(Oidc: authenticate);
