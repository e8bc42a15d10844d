//! Signs callers in by the JWT access tokens of an OpenID provider.

use std::collections::{BTreeMap, BTreeSet};

use oribi_sdk::{
    host::Level,
    openid::{Expected, Provider, check_algorithms, check_issuer, roles, unverified_claims},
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
    /// The claim that holds the audience, as a JSON pointer. By default it is `/aud`. Cognito's access
    /// tokens need `/client_id`.
    audience_claim: Option<String>,
    /// The signature algorithms to accept.
    #[serde(default = "rs256")]
    algorithms: Vec<String>,
    /// The claim that holds a FOLIO user's id, as a JSON pointer such as `/user_id`. A caller whose
    /// token has it is that user. Any other has no account.
    user_id_claim: Option<String>,
    /// The claim that lists roles, such as Keycloak's `/realm_access/roles`, or `/scope`. A string
    /// is one role, unless the claim is `scope` or `scp`.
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
        check_issuer(&self.issuer)?;
        if self.audience.trim() != self.audience {
            return Err(Error::new("audience: must not start or end with a space"));
        }
        if !self.roles.is_empty() && self.roles_claim.is_none() {
            return Err(Error::new(
                "roles: no token can have one until rolesClaim says where they are",
            ));
        }
        check_algorithms(&self.algorithms)?;
        let claims = [
            ("audienceClaim", &self.audience_claim),
            ("userIdClaim", &self.user_id_claim),
            ("rolesClaim", &self.roles_claim),
        ];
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

impl Authenticate for Oidc {
    fn authenticate(&self, request: &Request) -> Result<Authentication> {
        let Some(token) =
            request.token()?.filter(|token| unverified_claims(token)["iss"] == self.issuer)
        else {
            return Ok(Authentication::NotMine);
        };
        let expected = Expected {
            audience: &self.audience,
            audience_claim: self.audience_claim.as_deref().unwrap_or("aud"),
            algorithms: &self.algorithms,
        };
        let claims = Provider::discover(&self.issuer)?.check(&token, expected)?;
        let claims = claims.map_err(|rejection| rejection.to_string());
        Ok(match claims.and_then(|claims| Ok(self.caller(request, &claims)?)) {
            Ok(caller) => Authentication::Caller(caller),
            Err(cause) => Authentication::Refuse(refusal(&cause)),
        })
    }
}

fn refusal(cause: &str) -> Answer {
    let message = format!("Invalid token: {cause}");
    host::log(Level::Debug, &message);
    let challenge = format!(r#"Bearer error="invalid_token", error_description="{cause}""#);
    Answer::text(401, message).with_header("www-authenticate", challenge)
}

/// Whether the claims have one of the marks that providers give to ID tokens. Those are signed with the
/// same key as access tokens, and must not pass for them.
fn is_id_token(claims: &Value) -> bool {
    claims["typ"].as_str().is_some_and(|kind| !kind.eq_ignore_ascii_case("bearer"))
        || claims.get("token_use").is_some_and(|kind| kind != "access")
        || ["at_hash", "c_hash"].iter().any(|name| claims.get(name).is_some())
}

impl Oidc {
    fn caller(&self, request: &Request, claims: &Value) -> Result<Identity, &'static str> {
        if is_id_token(claims) {
            return Err("it is no access token");
        }
        let roles = self.roles_claim.iter().flat_map(|pointer| roles(claims, pointer));
        let roles = roles.filter_map(|role| self.roles.get(role));
        let permissions: BTreeSet<_> = roles.flatten().cloned().collect();
        let user_id = self.user_id_claim.as_ref().and_then(|pointer| claims.pointer(pointer));
        let user_id =
            user_id.map(|id| id.as_str().ok_or("its user id is no string")).transpose()?;
        let subject = claims["sub"].as_str().or(user_id).ok_or("it names no subject")?;
        // Users can often edit their name, and some names have a meaning to auth filters.
        let subject = format!("oidc:{subject}");
        let is_plain =
            |name: &&str| !name.starts_with('_') && !name.starts_with("UNDEFINED_USER__");
        let name = claims["preferred_username"].as_str().filter(is_plain).unwrap_or(&subject);
        let caller = match user_id {
            Some(user_id) => Identity::user(request, name, user_id),
            None => Identity::external(request, &subject, Vec::new()),
        };
        Ok(Identity {
            permissions: permissions.into_iter().collect(),
            expires: claims["exp"].as_f64().map(|end| end as u64),
            ..caller
        })
    }
}

export!(Oidc: authenticate);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_id_token_is_told_from_an_access_token_by_its_claims() {
        for claims in
            [json!({ "typ": "ID" }), json!({ "token_use": "id" }), json!({ "at_hash": "x" })]
        {
            assert!(is_id_token(&claims), "{claims}");
        }
        for claims in [json!({}), json!({ "typ": "Bearer" }), json!({ "token_use": "access" })] {
            assert!(!is_id_token(&claims), "{claims}");
        }
    }
}
