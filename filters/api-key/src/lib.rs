//! Authenticates callers by API keys, sent in `X-API-Key` or as a bearer token. Keys are issued, listed and
//! revoked under `/api-keys`.

mod key;
mod management;

use oribi_sdk::prelude::*;

use crate::key::Key;

const HEADER: &str = "x-api-key";

#[derive(Deserialize, Serialize, JsonSchema)]
#[serde(default, deny_unknown_fields, rename_all = "camelCase")]
struct ApiKeys {
    /// The longest life that a key may be given, and the life of one that asks for none.
    #[schemars(range(min = 1))]
    max_seconds: u32,
}

impl Default for ApiKeys {
    fn default() -> Self {
        Self { max_seconds: 365 * 24 * 60 * 60 }
    }
}

impl Filter for ApiKeys {
    fn manifest() -> Manifest {
        manifest!().name("API keys").descriptor(management::descriptor()).grant(Grant::Store)
    }
}

impl Authenticate for ApiKeys {
    fn authenticate(&self, request: &Request) -> Result<Authentication> {
        let bearer = request.token()?.filter(|token| token.starts_with(key::PREFIX));
        let Some(presented) = request.header(HEADER).or(bearer) else {
            return Ok(Authentication::NotMine);
        };
        request.remove_header(HEADER)?;
        // Keys are not cached, so that a revocation takes effect at once.
        Ok(match Key::find(&presented)? {
            Some(key) => {
                let caller = Identity::external(
                    request,
                    &format!("{}{}", key::SUBJECT_PREFIX, key.id),
                    key.permissions,
                );
                Authentication::Caller(Identity { expires: Some(key.expires), ..caller })
            }
            None => Authentication::Refuse(Answer::text(401, "Invalid API key")),
        })
    }
}

impl Serve for ApiKeys {
    fn serve(&self, request: &Request) -> Result<Answer> {
        match (&*request.method(), request.path().strip_prefix("/api-keys/")) {
            ("POST", None) => management::issue(request, self.max_seconds.into()),
            ("GET", None) => Answer::json(200, &json!({ "apiKeys": Key::all()? })),
            ("DELETE", Some(id)) if Key::revoke(id)? => Ok(Answer::empty(204)),
            _ => Ok(Answer::text(404, "No such API key")),
        }
    }
}

export!(ApiKeys: authenticate, serve);
