//! The filter's config for one tenant, and its validation.

use std::collections::BTreeMap;

use oribi_sdk::{
    openid::{Client, ClientAuthentication, check_algorithms, check_issuer},
    paths,
    prelude::*,
};

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
pub struct Sso {
    /// The provider's `iss`, exactly. The filter needs the grant `http:<its origin>`.
    #[schemars(extend("x-oribi-http" = true))]
    pub issuer: String,
    /// The client, as it is registered at the provider.
    #[schemars(length(min = 1))]
    pub client_id: String,
    /// The client's secret. A public client has none.
    #[schemars(extend("writeOnly" = true))]
    client_secret: Option<String>,
    /// How the secret is sent. By default it is a way that the provider lists.
    client_authentication: Option<ClientAuthentication>,
    /// The scopes to ask for, besides `openid`.
    #[serde(default = "default_scopes")]
    pub scopes: Vec<String>,
    /// The signature algorithms to accept.
    #[serde(default = "default_algorithms")]
    pub algorithms: Vec<String>,
    /// The claim that services get as the user's name. By default it is `preferred_username`, or
    /// `sub` if the provider gives none.
    pub user_claim: Option<String>,
    /// The claim that lists roles, by its name or as a JSON pointer such as `/realm_access/roles`.
    pub roles_claim: Option<String>,
    /// The permissions that each role gives. Without this, each role is a permission of its name.
    pub roles: Option<BTreeMap<String, Vec<String>>>,
    /// If it lists any, a user must have one of these roles.
    #[serde(default)]
    pub allowed_roles: Vec<String>,
    /// If it lists any, a user must have a verified email address in one of these domains.
    #[serde(default)]
    #[schemars(extend("items" = { "type": "string", "x-oribi-format": "host" }))]
    pub allowed_email_domains: Vec<String>,
    /// The paths that need no login, unless their route requires a permission. `{name}` takes one
    /// segment, and a final `*` the rest.
    #[serde(default)]
    pub anonymous_paths: Vec<String>,
    /// The other web origins whose pages may send requests with the user's session.
    #[serde(default)]
    #[schemars(extend("items" = { "type": "string", "x-oribi-format": "origin" }))]
    pub origins: Vec<String>,
    /// Where browsers find this tenant, such as `https://wiki.example.org`. By default it is where
    /// each request was sent to.
    pub public_url: Option<String>,
    /// How long after a login the session ends, however often the provider renews it.
    #[serde(default = "twelve_hours")]
    #[schemars(range(min = 1, max = 31_536_000))]
    pub session_seconds: u32,
}

fn default_scopes() -> Vec<String> {
    vec!["profile".into(), "email".into()]
}

fn default_algorithms() -> Vec<String> {
    vec!["RS256".into()]
}

fn twelve_hours() -> u32 {
    12 * 60 * 60
}

impl Sso {
    pub fn client(&self) -> Client<'_> {
        let (secret, authentication) = (self.client_secret.as_deref(), self.client_authentication);
        Client { id: &self.client_id, secret, authentication }
    }

    pub fn check_fields(&self) -> Result<()> {
        check_issuer(&self.issuer)?;
        check_algorithms(&self.algorithms)?;
        for (index, pattern) in self.anonymous_paths.iter().enumerate() {
            let is_whole = |part: &str| part.starts_with('{') && part.ends_with('}');
            let checked = match pattern.split('/').all(|it| !it.contains('{') || is_whole(it)) {
                true => paths::check_pattern(pattern),
                false => Err("a variable such as {name} must be a whole segment"),
            };
            checked.map_err(|cause| Error::new(format!("anonymousPaths[{index}]: {cause}")))?;
        }
        let is_base_url = |url: &String| {
            let rest = url.strip_prefix("https://").or(url.strip_prefix("http://"));
            rest.is_some_and(|rest| {
                paths::is_path(rest) && rest.split('/').all(|it| !it.is_empty())
            })
        };
        let fault = match () {
            () if !self.public_url.iter().all(is_base_url) => {
                "publicUrl: must be a URL such as https://wiki.example.org, with no / at its end"
            }
            () if self.roles_claim.is_none()
                && (self.roles.is_some() || !self.allowed_roles.is_empty()) =>
            {
                "rolesClaim: no user can have a role until this says where the roles are"
            }
            () if self
                .scopes
                .iter()
                .any(|scope| scope.is_empty() || scope.contains(char::is_whitespace)) =>
            {
                "scopes: each must be one word"
            }
            () => return Ok(()),
        };
        Err(Error::new(fault))
    }
}
