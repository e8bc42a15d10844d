//! The requests that end a browser's login: the exchange of its code, and UserInfo.

use base64::{Engine, engine::general_purpose::STANDARD};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::{
    Provider,
    provider::{check_as_safe, request},
};
use crate::{Error, Result, outbound::encode};

/// How a client shows its secret (OpenID Connect Core §9).
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub enum ClientAuthentication {
    /// In the header `Authorization`.
    #[serde(rename = "client_secret_basic")]
    Basic,
    /// In the body.
    #[serde(rename = "client_secret_post")]
    Post,
}

/// A client, as it is registered at the provider.
#[derive(Clone, Copy)]
pub struct Client<'a> {
    /// Its `client_id`.
    pub id: &'a str,
    /// A public client has none.
    pub secret: Option<&'a str>,
    /// With none, it is one that the provider lists, and `Basic` if that lists both or nothing.
    pub authentication: Option<ClientAuthentication>,
}

/// What a provider gives for a code.
#[derive(Deserialize)]
#[non_exhaustive]
pub struct Tokens {
    /// It is yet to be [checked](Provider::check).
    pub id_token: Option<String>,
    /// For [`Provider::user_info`].
    pub access_token: Option<String>,
}

impl Provider {
    fn usual_authentication(&self) -> Result<ClientAuthentication> {
        let Some(listed) = &self.token_endpoint_auth_methods_supported else {
            return Ok(ClientAuthentication::Basic);
        };
        match ["client_secret_basic", "client_secret_post"]
            .map(|name| listed.iter().any(|it| it == name))
        {
            [false, true] => Ok(ClientAuthentication::Post),
            [false, false] if !listed.is_empty() => Err(Error::new(
                "the provider takes neither client_secret_basic nor client_secret_post",
            )),
            _ => Ok(ClientAuthentication::Basic),
        }
    }

    /// Exchanges a code, with PKCE. There are no tokens if the provider refuses the code.
    pub fn exchange_code(
        &self,
        client: Client,
        code: &str,
        redirect_uri: &str,
        verifier: &str,
    ) -> Result<Option<Tokens>> {
        let url = self.token_endpoint.as_ref();
        let url = url.ok_or_else(|| Error::new("the provider names no token endpoint"))?;
        let mut request =
            request("POST", url).with_header("content-type", "application/x-www-form-urlencoded");
        let mut form = vec![
            ("grant_type", "authorization_code"),
            ("code", code),
            ("redirect_uri", redirect_uri),
            ("code_verifier", verifier),
        ];
        match client.secret {
            None => form.push(("client_id", client.id)),
            Some(secret) => {
                match client.authentication.map_or_else(|| self.usual_authentication(), Ok)? {
                    ClientAuthentication::Post => {
                        form.extend([("client_id", client.id), ("client_secret", secret)])
                    }
                    // Some providers refuse a client that is named in the body too.
                    ClientAuthentication::Basic => {
                        let pair =
                            STANDARD.encode(format!("{}:{}", encode(client.id), encode(secret)));
                        request = request.with_header("authorization", format!("Basic {pair}"));
                    }
                }
            }
        }
        request.body =
            form_urlencoded::Serializer::new(String::new()).extend_pairs(form).finish().into();
        let answer = request.send()?;
        match answer.status {
            // serde's message could quote a token.
            200 => answer
                .parse()
                .map(Some)
                .map_err(|_| Error::new("the provider's token endpoint gave no tokens")),
            400 => Ok(None),
            status => Err(Error::new(format!("the provider's token endpoint answered {status}"))),
        }
    }

    /// The claims that UserInfo gives, if the provider has it and they are those of `subject`.
    pub fn user_info(&self, access_token: &str, subject: &str) -> Result<Option<Value>> {
        let Some(url) = &self.userinfo_endpoint else { return Ok(None) };
        check_as_safe(url, &self.issuer)?;
        let answer = request("GET", url)
            .with_header("authorization", format!("Bearer {access_token}"))
            .send()?;
        match answer.status {
            200 => Ok(Some(answer.parse::<Value>()?).filter(|claims| claims["sub"] == subject)),
            401 | 403 => Ok(None),
            status => Err(Error::new(format!("the provider's UserInfo answered {status}"))),
        }
    }
}
