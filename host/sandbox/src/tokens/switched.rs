//! The signed history of a request that has moved to another tenant. Only the host writes it.

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, json};

use crate::{Error, Keys};

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct TenantSwitch {
    #[serde(rename = "oribi_origin")]
    pub origin: Origin,
    /// The tenants that the request has entered since it left its origin. The last is the current one.
    #[serde(rename = "oribi_hops")]
    pub hops: Vec<String>,
    /// The permissions from the user's credential in their home tenant that some consortium edge
    /// requires in order to delegate a permission.
    #[serde(rename = "oribi_delegation")]
    pub carried: Vec<String>,
    /// In seconds since 1970.
    #[serde(rename = "exp")]
    pub expires: u64,
}

/// The user as their home tenant knows them.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Origin {
    pub tenant: String,
    pub user_id: String,
    pub sub: String,
}

impl TenantSwitch {
    /// The tenant that the request is now in.
    pub fn tenant(&self) -> &str {
        self.hops.last().unwrap_or(&self.origin.tenant)
    }

    /// Reads the history from a token whose signature is valid. The token's expiry is not checked.
    pub fn of(token: &str, keys: &Keys) -> Option<Self> {
        serde_json::from_str(&keys.open(token)?).ok()
    }

    /// Makes a token that has this history, and that expires no later than it.
    pub fn sign(&self, mut claims: Map<String, Value>, keys: &Keys) -> Result<String, Error> {
        let asked = claims.get("exp").and_then(Value::as_u64).unwrap_or(u64::MAX);
        if let Value::Object(history) =
            json!(Self { expires: self.expires.min(asked), ..self.clone() })
        {
            claims.extend(history);
        }
        claims.insert("tenant".into(), self.tenant().into());
        Ok(keys.sign_switched(&Value::Object(claims).to_string()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_filter_can_shorten_a_switched_tokens_life_but_not_extend_it() {
        let keys = Keys::from_secret("secret");
        let origin = Origin { tenant: "home".into(), user_id: "1".into(), sub: "ada".into() };
        let switch =
            TenantSwitch { origin, hops: vec!["other".into()], carried: Vec::new(), expires: 100 };
        for (asked, expires) in [(50, 50), (200, 100)] {
            let claims = Map::from_iter([("exp".to_owned(), json!(asked))]);
            let token = switch.sign(claims, &keys).unwrap();
            assert!(Keys::is_switched(token.as_bytes()));
            assert_eq!(
                TenantSwitch::of(&token, &keys),
                Some(TenantSwitch { expires, ..switch.clone() })
            );
        }
    }
}
