//! The request that an operator asks about.

use std::collections::BTreeMap;

use http::{Request, header::HOST};
use oribi_http::Payload;
use percent_encoding::{AsciiSet, utf8_percent_encode};
use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::json;

use crate::{
    pipeline::{self, MAX_HEADER_LINES, Parent},
    protocol::okapi::{TENANT_HEADER, TOKEN_HEADER},
};

const TOKEN_SECONDS: u64 = 30;
/// Characters that people type raw in a CQL query, and that a client or the listener would
/// percent-encode.
const ENCODED_IN_TARGET: &AsciiSet =
    &AsciiSet::EMPTY.add(b' ').add(b'"').add(b'<').add(b'>').add(b'`');

/// A request to explain.
#[derive(Default, Deserialize, JsonSchema)]
#[schemars(rename = "Question")]
pub struct ExplainRequest {
    /// Sent as `X-Okapi-Tenant`.
    pub tenant: Option<String>,
    /// The default is GET.
    pub method: Option<String>,
    /// The path, with its query if it has one.
    pub path: String,
    pub token: Option<String>,
    /// The name or id of a user of `tenant`, in place of a token.
    pub user: Option<String>,
    #[serde(default)]
    pub headers: BTreeMap<String, String>,
}

#[derive(Debug, thiserror::Error)]
pub enum InvalidExplainRequest {
    #[error("method, path, token or headers: {0}")]
    NoRequest(#[from] http::Error),
    #[error("user: give a tenant with it, and no token")]
    UserAlone,
    #[error("headers: more than {MAX_HEADER_LINES}")]
    TooManyHeaders,
    #[error("user: the tenant has no such user, or no module that serves /users")]
    NoSuchUser,
}

impl ExplainRequest {
    pub(super) async fn into_request(
        self,
        parent: Parent<'_>,
    ) -> Result<Request<Payload>, InvalidExplainRequest> {
        let Self { tenant, method, path, token, user, headers } = self;
        let token = match (user, &tenant, token) {
            (None, _, token) => token,
            (Some(user), Some(tenant), None) => Some(
                token_of(parent, tenant, &user).await.ok_or(InvalidExplainRequest::NoSuchUser)?,
            ),
            _ => return Err(InvalidExplainRequest::UserAlone),
        };
        if headers.len() > MAX_HEADER_LINES {
            return Err(InvalidExplainRequest::TooManyHeaders);
        }
        let has_host = headers.keys().any(|name| name.eq_ignore_ascii_case("host"));
        let ours = [
            (TENANT_HEADER, tenant),
            (TOKEN_HEADER, token),
            (HOST, (!has_host).then(|| "localhost".into())),
        ];
        let ours = ours.into_iter().filter_map(|(name, value)| Some((name.to_string(), value?)));
        let request = Request::builder()
            .method(method.as_deref().unwrap_or("GET"))
            .uri(utf8_percent_encode(&path, ENCODED_IN_TARGET).to_string());
        let lines = headers.into_iter().chain(ours);
        let request = lines.fold(request, |request, (name, value)| request.header(name, value));
        Ok(request.body(Payload::default())?)
    }
}

/// Mints a short-lived access token for a user, as a login would. The token never leaves the dry run.
async fn token_of(parent: Parent<'_>, tenant: &str, user: &str) -> Option<String> {
    let literal: String = user
        .chars()
        .flat_map(|c| "\\\"*?^".contains(c).then_some('\\').into_iter().chain([c]))
        .collect();
    let is_id =
        user.len() == 36 && user.bytes().all(|byte| byte.is_ascii_hexdigit() || byte == b'-');
    let query = format!("{}==\"{literal}\"", if is_id { "id" } else { "username" });
    let query: String = form_urlencoded::byte_serialize(query.as_bytes()).collect();
    let permissions =
        ["users.collection.get", "users.basic-read.execute", "users.restricted-read.execute"];
    let (snapshot, target) = (parent.snapshot, format!("/users?query={query}"));
    let found =
        pipeline::look_up(parent, snapshot.tenant(tenant)?, &target, &permissions).await.ok()??;

    let (account, now) = (found["users"].get(0)?, snapshot.services.clock.now_ms() / 1000);
    let claims = json!({
        "type": "access",
        "sub": account.get("username").unwrap_or(&account["id"]),
        "user_id": account["id"],
        "tenant": tenant,
        "iat": now,
        "exp": now + TOKEN_SECONDS,
    });
    Some(snapshot.services.keys.sign(&claims.to_string()))
}
