//! Tells one client from another, for filters that count or sort clients.

use schemars::JsonSchema;
use serde::Deserialize;

use crate::{Request, bindings::imports::types::KeySource, headers};

/// What tells clients apart, as a config says it: `user`, `address`, `tenant` or `header:NAME`.
///
/// The default is `user`. An anonymous caller, or one who lacks the header, goes by address.
#[derive(Debug, Clone, PartialEq, Deserialize, JsonSchema)]
#[serde(try_from = "String")]
#[schemars(inline, description = "", extend("default" = "user"))]
pub struct By(#[schemars(with = "String")] pub(crate) KeySource);

impl Default for By {
    fn default() -> Self {
        Self(KeySource::User)
    }
}

impl TryFrom<String> for By {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        Ok(Self(match (&*text, text.strip_prefix("header:").map(headers::parse_name)) {
            ("user", _) => KeySource::User,
            ("address", _) => KeySource::Address,
            ("tenant", _) => KeySource::Tenant,
            (_, Some(Ok(name))) if headers::is_credential(&name) => {
                return Err(format!("by: filters do not see the header `{name}`. Use `user`"));
            }
            (_, Some(Ok(name))) => KeySource::Header(name),
            _ => return Err("by: must be user, address, tenant or header:NAME".into()),
        }))
    }
}

impl Request<'_> {
    /// A hash that identifies the client, and is the same on every node. It is absent for a request that a
    /// filter or the gateway itself has made.
    pub fn client_key(&self, by: &By) -> Option<u64> {
        self.0.client_key(&by.0)
    }
}
