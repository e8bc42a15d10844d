//! A browser's login by authorization code with PKCE, its renewal, and its end.

use base64::{Engine, engine::general_purpose::STANDARD};
use schemars::JsonSchema;
use serde::{Deserialize, Deserializer, Serialize};
use serde_json::Value;

use super::{
    Provider,
    provider::{check_no_downgrade, request},
};
use crate::{Error, Result, outbound::encode, secret};

/// How a client sends its secret (OpenID Connect Core §9).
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
    /// Its secret. A public client has none.
    pub secret: Option<&'a str>,
    /// How the secret is sent. With `None`, a method that the provider lists is used, and `Basic` if the
    /// provider lists both or nothing.
    pub authentication: Option<ClientAuthentication>,
}

/// The start of one login. Each of `state`, `nonce` and `verifier` must be a new [secret].
#[derive(Clone, Copy)]
pub struct Login<'a> {
    /// The client's `client_id`.
    pub client_id: &'a str,
    /// Where the provider sends the browser back to.
    pub redirect_uri: &'a str,
    /// The scopes to ask for. `openid` is always added.
    pub scopes: &'a [String],
    /// The provider returns this in the callback's query, which ties the callback to the browser that began
    /// the login.
    pub state: &'a str,
    /// The provider returns this in the ID token.
    pub nonce: &'a str,
    /// The PKCE verifier. The provider gets its hash now, and the value itself with the code.
    pub verifier: &'a str,
}

/// What a provider gives for a code or a refresh token.
#[derive(Deserialize)]
#[non_exhaustive]
pub struct Tokens {
    /// The ID token, which the caller must still [check](Provider::check_id_token).
    pub id_token: Option<String>,
    /// For [`Provider::user_info`].
    pub access_token: Option<String>,
    /// For [`Provider::refresh`].
    pub refresh_token: Option<String>,
    /// How many seconds the access token lasts.
    #[serde(default, deserialize_with = "seconds")]
    pub expires_in: Option<u64>,
}

/// Some providers write the number as a string.
fn seconds<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<u64>, D::Error> {
    let value = Value::deserialize(deserializer)?;
    Ok(value.as_u64().or_else(|| value.as_str()?.parse().ok()))
}

fn with_query(url: &str, pairs: &[(&str, &str)]) -> String {
    let query = form_urlencoded::Serializer::new(String::new()).extend_pairs(pairs).finish();
    format!("{url}{}{query}", if url.contains('?') { '&' } else { '?' })
}

impl Provider {
    /// Where to send a browser to log in.
    pub fn login_url(&self, login: Login) -> Result<String> {
        let url = self.authorization_endpoint.as_ref();
        let url = url.ok_or_else(|| Error::new("the provider names no authorization endpoint"))?;
        let others = login.scopes.iter().map(String::as_str).filter(|scope| *scope != "openid");
        let pairs = [
            ("response_type", "code"),
            ("client_id", login.client_id),
            ("redirect_uri", login.redirect_uri),
            ("scope", &Vec::from_iter(["openid"].into_iter().chain(others)).join(" ")),
            ("state", login.state),
            ("nonce", login.nonce),
            ("code_challenge", &secret::hash(login.verifier)),
            ("code_challenge_method", "S256"),
        ];
        Ok(with_query(url, &pairs))
    }

    /// Where to send a browser to end its session at the provider, if that offers it. The provider
    /// then sends the browser to `return_url`.
    pub fn logout_url(
        &self,
        client_id: &str,
        id_token: &str,
        return_url: &str,
    ) -> Result<Option<String>> {
        let Some(url) = &self.end_session_endpoint else { return Ok(None) };
        check_no_downgrade(url, &self.issuer)?;
        let pairs = [
            ("client_id", client_id),
            ("id_token_hint", id_token),
            ("post_logout_redirect_uri", return_url),
        ];
        Ok(Some(with_query(url, &pairs)))
    }

    fn default_authentication(&self) -> Result<ClientAuthentication> {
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
        let form = vec![
            ("grant_type", "authorization_code"),
            ("code", code),
            ("redirect_uri", redirect_uri),
            ("code_verifier", verifier),
        ];
        self.ask_for_tokens(client, form)
    }

    /// Gets new tokens. There are none if the provider has ended the session.
    pub fn refresh(&self, client: Client, refresh_token: &str) -> Result<Option<Tokens>> {
        let form = vec![("grant_type", "refresh_token"), ("refresh_token", refresh_token)];
        self.ask_for_tokens(client, form)
    }

    fn ask_for_tokens<'a>(
        &self,
        client: Client<'a>,
        mut form: Vec<(&str, &'a str)>,
    ) -> Result<Option<Tokens>> {
        let url = self.token_endpoint.as_ref();
        let url = url.ok_or_else(|| Error::new("the provider names no token endpoint"))?;
        let mut request =
            request("POST", url).with_header("content-type", "application/x-www-form-urlencoded");
        match client.secret {
            None => form.push(("client_id", client.id)),
            Some(secret) => {
                match client.authentication.map_or_else(|| self.default_authentication(), Ok)? {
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
        let has_error = |name| answer.parse::<Value>().is_ok_and(|body| body["error"] == name);
        match answer.status {
            // serde's message could quote a token.
            200 => answer
                .parse()
                .map(Some)
                .map_err(|_| Error::new("the provider's token endpoint gave no tokens")),
            400 if has_error("invalid_client") || has_error("unauthorized_client") => {
                Err(Error::new("the provider's token endpoint refused the client's id or secret"))
            }
            400 => Ok(None),
            // Auth0 refuses a grant with this status.
            403 if has_error("invalid_grant") => Ok(None),
            status => Err(Error::new(format!("the provider's token endpoint answered {status}"))),
        }
    }

    /// The claims that UserInfo gives, if the provider has it and they are those of `subject`.
    pub fn user_info(&self, access_token: &str, subject: &str) -> Result<Option<Value>> {
        let Some(url) = &self.userinfo_endpoint else { return Ok(None) };
        check_no_downgrade(url, &self.issuer)?;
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
