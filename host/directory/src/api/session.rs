//! Starting, renewing and ending sessions. The tenant's auth filter mints the tokens.

use std::sync::Arc;

use cookie::{
    Cookie, SameSite,
    time::{Duration, OffsetDateTime},
};
use http::{
    HeaderValue, Request, StatusCode, Uri,
    header::{CACHE_CONTROL, CONTENT_TYPE, COOKIE, SET_COOKIE},
};
use oribi_gateway::{ACCESS_COOKIE, REFRESH_COOKIE};
use oribi_http::{Payload, Reply, cookies::cookie_values};
use serde::{Deserialize, de::DeserializeOwned};
use serde_json::{Value, json};

use super::{consortia, login::LoginAttempt};
use crate::{
    call::{Call, ok},
    error::{Error, Result, failed, not_found, unprocessable},
    user::{Credential, User},
};

/// The permissions with which the directory calls the auth filter's token routes.
const MINT_PERMISSIONS: [&str; 3] =
    ["auth.token.post", "auth.token.sign.post", "auth.token.refresh.post"];
const MAX_RESPONSE_BYTES: usize = 64 << 10;
/// Each cookie's name, and its path below the gateway's URL.
const COOKIES: [(&str, &str); 2] = [(ACCESS_COOKIE, "/"), (REFRESH_COOKIE, "/authn")];

/// A user whose password has been verified, and the tenant that they log in to.
pub struct Login {
    pub tenant: Arc<str>,
    pub user: User,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Tokens {
    access_token: String,
    refresh_token: String,
    access_token_expiration: String,
    refresh_token_expiration: String,
}

/// The single token of `/authn/login`, which comes with no refresh token.
#[derive(Deserialize)]
pub struct LegacyToken {
    token: String,
}

fn post(path: &str, body: Value) -> Result<Request<Payload>> {
    let request = Request::post(path).header(CONTENT_TYPE, "application/json");
    request.body(Payload::whole(body.to_string())).map_err(failed)
}

/// Turns a 5xx of the auth filter into a 503. It must not look like a rejected token, since clients end
/// the session on that.
fn check_available(reply: &Reply) -> Result<()> {
    match reply.status.is_server_error() {
        true => Err(Error::AuthUnavailable(reply.status)),
        false => Ok(()),
    }
}

async fn read<T: DeserializeOwned>(mut reply: Reply) -> Result<T> {
    check_available(&reply)?;
    let body = reply.body.read(MAX_RESPONSE_BYTES).await.map_err(failed)?;
    let status = reply.status.as_u16();
    let unusable =
        |_| failed(format!("Login needs oribi-auth, and the tenant's auth answered {status}"));
    serde_json::from_slice(&body).map_err(unusable)
}

/// A page that keeps its tokens in memory asks for them in the body, with `cookies=false`.
fn uses_cookies(call: &Call) -> Result<bool> {
    Ok(call.query.flag("cookies", true)?)
}

fn created(body: &Value) -> Result<Reply> {
    let mut reply = Reply { status: StatusCode::CREATED, ..ok(body)? };
    reply.headers.insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
    Ok(reply)
}

impl Login {
    pub async fn attempt(call: &Call) -> Result<Self> {
        let attempt: LoginAttempt = call.secret_json()?;
        let tenant = consortia::tenant_for_login(call, &attempt).await?;
        let user = attempt.verify(call, &tenant, None).await?.ok_or_else(|| {
            let code = "wrong.username.or.wrong.password.or.account.blocked";
            unprocessable(code, "Wrong username or wrong password or account blocked")
        })?;
        if tenant != call.tenant {
            consortia::ensure_central_shadow(call, &tenant, &user).await?;
        }
        Ok(Self { tenant, user })
    }

    async fn mint<T: DeserializeOwned>(&self, call: &Call, path: &str) -> Result<T> {
        let User { id, username, .. } = &self.user;
        let payload = json!({ "sub": username.as_ref().unwrap_or(id), "user_id": id });
        let reply = oribi_gateway::call_as_host(
            call,
            &self.tenant,
            &MINT_PERMISSIONS,
            post(path, json!({ "payload": payload }))?,
        )
        .await;
        if reply.status == StatusCode::NOT_FOUND {
            let tenant = &self.tenant;
            return Err(not_found(format!(
                "Tenant {tenant} has no oribi-auth, or that has legacy tokens off"
            )));
        }
        read(reply).await
    }

    pub async fn tokens(&self, call: &Call) -> Result<Tokens> {
        self.mint(call, "/token/sign").await
    }

    pub async fn legacy_token(&self, call: &Call) -> Result<LegacyToken> {
        self.mint(call, "/token").await
    }
}

impl LegacyToken {
    pub fn reply(&self, body: &Value) -> Result<Reply> {
        let mut reply = created(body)?;
        reply.headers.insert("x-okapi-token", self.token.parse().map_err(failed)?);
        Ok(reply)
    }
}

impl Tokens {
    pub fn expirations(&self) -> Value {
        json!({
            "accessTokenExpiration": self.access_token_expiration,
            "refreshTokenExpiration": self.refresh_token_expiration,
        })
    }

    pub fn reply(&self, call: &Call, body: &Value) -> Result<Reply> {
        if !uses_cookies(call)? {
            let mut body = body.clone();
            body["accessToken"] = self.access_token.as_str().into();
            body["refreshToken"] = self.refresh_token.as_str().into();
            return created(&body);
        }
        let mut reply = created(body)?;
        let tokens = [
            (&self.access_token, &self.access_token_expiration),
            (&self.refresh_token, &self.refresh_token_expiration),
        ];
        for (cookie, (token, expiration)) in COOKIES.into_iter().zip(tokens) {
            let end = chrono::DateTime::parse_from_rfc3339(expiration).map_err(failed)?.timestamp();
            set_cookie(
                call,
                &mut reply,
                cookie,
                token,
                end,
                call.shared.settings.cookie_same_site,
            )?;
        }
        Ok(reply)
    }
}

/// Adds a cookie that expires at `end`, in seconds since 1970.
fn set_cookie(
    call: &Call,
    reply: &mut Reply,
    (name, path): (&str, &str),
    value: &str,
    end: i64,
    same_site: SameSite,
) -> Result<()> {
    let url = Uri::try_from(call.snapshot.settings.url.as_bytes()).map_err(failed)?;
    let life = end.saturating_sub_unsigned(call.now_ms() / 1000).max(0);
    let cookie = Cookie::build((name, value))
        .path([url.path().trim_end_matches('/'), path].concat())
        .max_age(Duration::seconds(life))
        .expires(OffsetDateTime::from_unix_timestamp(end).map_err(failed)?)
        .secure(true)
        .http_only(true)
        .same_site(same_site);
    reply.headers.append(SET_COOKIE, cookie.to_string().parse().map_err(failed)?);
    Ok(())
}

pub async fn log_in(call: Call) -> Result<Reply> {
    let tokens = Login::attempt(&call).await?.tokens(&call).await?;
    tokens.reply(&call, &tokens.expirations())
}

pub async fn log_in_legacy(call: Call) -> Result<Reply> {
    let legacy = Login::attempt(&call).await?.legacy_token(&call).await?;
    legacy.reply(&json!({ "okapiToken": legacy.token }))
}

/// Builds the body that passes the client's refresh token to the auth filter. With `cookies=false` the
/// token must be in the request's body, so that a script cannot trade a cookie that it cannot read for
/// tokens that it can.
fn refresh_token(call: &Call) -> Result<Option<Value>> {
    #[derive(Deserialize)]
    #[serde(rename_all = "camelCase")]
    struct Body {
        refresh_token: String,
    }
    let token = match cookie_values(&call.headers, REFRESH_COOKIE).collect::<Vec<_>>()[..] {
        _ if !uses_cookies(call)? => Some(call.secret_json::<Body>()?.refresh_token),
        [token] => str::from_utf8(token).ok().map(Into::into),
        _ => None,
    };
    Ok(token.map(|token| json!({ "refreshToken": token })))
}

pub async fn refresh(call: Call) -> Result<Reply> {
    let body = refresh_token(&call)?.ok_or_else(|| Error::Coded {
        status: StatusCode::BAD_REQUEST,
        code: "token.parse.failure",
        message: format!("The request must have one {REFRESH_COOKIE} cookie"),
    })?;
    let reply = oribi_gateway::call_as_host(
        &call,
        &call.tenant,
        &MINT_PERMISSIONS,
        post("/token/refresh", body)?,
    )
    .await;
    if reply.status.is_client_error() {
        return Err(unprocessable("token.refresh.unprocessable", "The refresh token is not valid"));
    }
    let tokens: Tokens = read(reply).await?;
    tokens.reply(&call, &tokens.expirations())
}

pub async fn log_out(call: Call) -> Result<Reply> {
    if uses_cookies(&call)? && !call.headers.contains_key(COOKIE) {
        return log_out_everywhere(call).await;
    }
    let request = post("/token/invalidate", refresh_token(&call)?.unwrap_or_default())?;
    logged_out(&call, &oribi_gateway::call_as_host(&call, &call.tenant, &[], request).await)
}

pub async fn log_out_everywhere(call: Call) -> Result<Reply> {
    let request = post("/token/invalidate-all", json!({}))?;
    logged_out(&call, &oribi_gateway::call_as_caller(&call, request).await)
}

/// Revokes every token of a user whose password has changed. A tenant without `oribi-auth` has none.
pub async fn end_sessions_of(call: &Call, user_id: &str) -> Result<()> {
    invalidate_all(call, user_id).await.map_err(|_| Error::SessionsNotEnded)
}

/// Revokes a user's tokens before their password is deleted, so that a failure changes nothing and the
/// request can be repeated. Returns whether the user has a password.
pub async fn end_sessions_before_deleting(call: &Call, user_id: &str) -> Result<bool> {
    let has_password = call.read().await?.has::<Credential>(user_id).await?;
    if has_password {
        invalidate_all(call, user_id).await?;
    }
    Ok(has_password)
}

async fn invalidate_all(call: &Call, user_id: &str) -> Result<()> {
    let request = post("/token/invalidate-all", json!({ "userId": user_id }))?;
    check_available(
        &oribi_gateway::call_as_host(call, &call.tenant, &MINT_PERMISSIONS, request).await,
    )
}

fn logged_out(call: &Call, revocation: &Reply) -> Result<Reply> {
    check_available(revocation)?;
    if !revocation.status.is_success() {
        return Err(unprocessable(
            "token.logout.unprocessable",
            "The session could not be ended with this token",
        ));
    }
    let mut reply = Reply::empty(StatusCode::NO_CONTENT);
    for cookie in COOKIES {
        set_cookie(call, &mut reply, cookie, "", 0, SameSite::None)?;
    }
    Ok(reply)
}
