//! mod-authtoken's own routes, through which login modules get tokens.

use std::time::{Duration, UNIX_EPOCH};

use oribi_sdk::{prelude::*, tokens::Verdict};
use serde::de::DeserializeOwned;
use serde_json::Value;

use crate::{
    Auth, EarlyExit,
    claims::{Claims, token_type},
    lookup,
    mint::uuid,
    refresh::{self, Generation},
    refuse, revocation,
};

/// The routes that mint tokens, and the permission that each needs.
const MINTING: [(&str, &str); 4] = [
    ("/token", "auth.token.post"),
    ("/refreshtoken", "auth.refreshtoken.post"),
    ("/token/sign", "auth.token.sign.post"),
    ("/token/refresh", "auth.token.refresh.post"),
];

/// The permissions that mod-authtoken 2.15 and earlier required for these routes, each with those that
/// replace it. mod-login 7.11 still asks for the former names.
const FORMER_NAMES: [(&str, [&str; 2]); 2] = [
    ("auth.signtoken", [MINTING[0].1, MINTING[2].1]),
    ("auth.signrefreshtoken", [MINTING[1].1, MINTING[3].1]),
];

pub fn descriptor() -> Value {
    let route = |path: &str, required: &[&str]| {
        json!({
            "methods": ["POST"],
            "pathPattern": path,
            "permissionsRequired": required,
        })
    };
    let [token, refresh_token, sign, refresh] = MINTING.map(|(path, name)| route(path, &[name]));
    let set = |name: &str, shown: &str, members: &[&str]| {
        json!({
            "permissionName": name,
            "displayName": format!("Tokens - {shown}"),
            "subPermissions": members,
        })
    };
    let names = MINTING.map(|(_, name)| name);
    let mut sets = Vec::from(MINTING.map(|(path, name)| set(name, &format!("POST {path}"), &[])));
    sets.extend([
        set("auth.signtoken.all", "mint access tokens", &[names[0], names[2]]),
        set("auth.signrefreshtoken.all", "mint and use refresh tokens", &[names[1], names[3]]),
        set("auth.sign-and-refresh-token.all", "all", &names),
    ]);
    sets.extend(
        FORMER_NAMES.map(|(name, members)| set(name, &format!("the former {name}"), &members)),
    );
    json!({
        "provides": [
            { "id": "authtoken", "version": "2.1", "handlers": [token, refresh_token] },
            {
                "id": "authtoken2",
                "version": "1.1",
                "handlers": [
                    sign,
                    refresh,
                    route("/token/invalidate", &[]),
                    route("/token/invalidate-all", &[]),
                ],
            },
        ],
        "optional": [
            { "id": "users", "version": "15.0 16.0" },
            { "id": "permissions", "version": "5.3" },
        ],
        "permissionSets": sets,
        // This lets mod-permissions move these permissions from mod-authtoken to this filter.
        "replaces": ["mod-authtoken"],
    })
}

/// The permission that a request needs, if it is for one of the minting routes. Such a permission
/// counts only in a module's or a dummy token: a person who held it could become anyone.
pub fn minting_permission(needs: &Needs) -> Option<(&'static str, &'static str)> {
    MINTING.into_iter().find(|(_, name)| needs.required.iter().any(|required| required == name))
}

pub fn former_name(permission: &str) -> Option<&'static str> {
    FORMER_NAMES
        .into_iter()
        .find(|(_, members)| members.contains(&permission))
        .map(|(name, _)| name)
}

#[derive(Deserialize)]
struct SignBody {
    payload: Payload,
}

#[derive(Deserialize)]
struct Payload {
    sub: String,
    user_id: Option<String>,
    #[serde(default)]
    dummy: bool,
    extra_permissions: Option<Vec<String>>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct RefreshBody {
    refresh_token: String,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct User {
    sub: String,
    user_id: String,
}

fn body<T: DeserializeOwned>(request: &Request) -> Result<T, EarlyExit> {
    // serde's message can quote a value, and that may be a token.
    serde_json::from_slice(&request.body()?).or_else(|error| {
        let text = error.to_string();
        refuse(
            400,
            if text.starts_with("missing field") {
                text
            } else {
                format!(
                    "Bad JSON, or a field of the wrong type, at line {} column {}",
                    error.line(),
                    error.column()
                )
            },
        )
    })
}

fn created(body: Value) -> Result<Answer, EarlyExit> {
    Ok(Answer::json(201, &body)?.with_header("cache-control", "no-store"))
}

fn iso_8601(seconds: u64) -> String {
    humantime::format_rfc3339_seconds(UNIX_EPOCH + Duration::from_secs(seconds)).to_string()
}

impl User {
    fn claims(&self, kind: &str, life: Option<u32>) -> Result<Claims> {
        let exp = life.map(|seconds| host::now().as_secs() + u64::from(seconds));
        Ok(Claims {
            kind: Some(kind.into()),
            sub: Some(self.sub.clone()),
            user_id: Some(self.user_id.clone()),
            iat: Some(revocation::issue_time(&self.user_id)?),
            exp,
            ..Claims::default()
        })
    }
}

impl Auth {
    pub(crate) fn answer(&self, request: &Request) -> Result<Answer, EarlyExit> {
        match &*request.path() {
            "/token" => self.sign(request, true),
            "/token/sign" => self.sign(request, false),
            "/token/refresh" => self.refresh(request),
            // As in mod-authtoken, this token is never recorded, so it cannot be used.
            "/refreshtoken" => created(
                json!({ "refreshToken": tokens::seal(&self.refresh_claims(&body(request)?)?)? }),
            ),
            "/token/invalidate" => {
                refresh::revoke(&presented_refresh_token(request)?.1)?;
                Ok(Answer::empty(204))
            }
            "/token/invalidate-all" => {
                revocation::revoke_all_tokens(&user_to_log_out(request)?)?;
                Ok(Answer::empty(204))
            }
            _ => refuse(404, "No such route"),
        }
    }

    fn sign(&self, request: &Request, is_legacy: bool) -> Result<Answer, EarlyExit> {
        let Payload { sub, user_id, dummy, extra_permissions } = body::<SignBody>(request)?.payload;
        if is_legacy && !self.legacy_tokens {
            return refuse(404, "Legacy tokens are off for this tenant");
        }
        if dummy {
            // The host gives this attribute to the login module of a consortium's central tenant.
            if request
                .caller()
                .is_some_and(|caller| caller.attribute("oribi.central-login").is_some())
            {
                return refuse(403, "A login at the central tenant can mint only a user's tokens");
            }
            let exp =
                (!is_legacy).then(|| host::now().as_secs() + u64::from(self.access_token_seconds));
            let kind = Some(if is_legacy { "dummy" } else { "dummy-expiring" }.into());
            let claims = Claims {
                kind,
                sub: Some(sub),
                dummy: Some(true),
                extra_permissions,
                exp,
                ..Claims::default()
            };
            return created(json!({ "token": tokens::sign(&claims)? }));
        }
        let Some(user_id) = user_id else { return refuse(400, "missing field `user_id`") };
        let user = User { sub, user_id };
        // Whoever has just logged in gets the permissions that they have now.
        lookup::evict_user(&user.user_id);
        if is_legacy {
            return created(
                json!({ "token": tokens::sign(&user.claims("legacy-access", None)?)? }),
            );
        }
        self.issue_pair(request, &user, &Generation::of(&user.user_id)?)
    }

    fn refresh(&self, request: &Request) -> Result<Answer, EarlyExit> {
        let (user, token_id) = presented_refresh_token(request)?;
        // The user is checked before the token is used up, so that a failed look-up does not end the
        // session.
        lookup::check_active(&user.user_id)?;
        let Some(generation) = refresh::consume(&user.user_id, &token_id)? else {
            return refuse(401, "Invalid token");
        };
        self.issue_pair(request, &user, &generation)
    }

    fn refresh_claims(&self, user: &User) -> Result<Claims> {
        Ok(Claims {
            jti: Some(uuid()?),
            prn: Some("refresh".into()),
            ..user.claims("refresh", Some(self.refresh_token_seconds))?
        })
    }

    fn issue_pair(
        &self,
        request: &Request,
        user: &User,
        generation: &Generation,
    ) -> Result<Answer, EarlyExit> {
        let (access, refresh) =
            (user.claims("access", Some(self.access_token_seconds))?, self.refresh_claims(user)?);
        // A token is still valid during the second of its `exp`.
        let life = Duration::from_secs(u64::from(self.refresh_token_seconds) + 1);
        generation.record(refresh.jti.as_deref().unwrap_or_default(), life)?;
        created(json!({
            "accessToken": tokens::sign(&access)?,
            "refreshToken": tokens::seal(&refresh)?,
            "accessTokenExpiration": access.exp.map(iso_8601),
            "refreshTokenExpiration": refresh.exp.map(iso_8601),
            "tenantId": request.tenant(),
        }))
    }
}

/// The user whose tokens are to be revoked. That is the caller, unless the caller is the gateway's own
/// directory, which names the user in the body.
fn user_to_log_out(request: &Request) -> Result<String, EarlyExit> {
    #[derive(Deserialize)]
    #[serde(rename_all = "camelCase")]
    struct Named {
        user_id: String,
    }
    let may_mint = |caller: &Identity| caller.permissions.iter().any(|name| name == MINTING[2].1);
    match request.caller() {
        Some(caller) if caller.kind == CallerKind::Service && may_mint(&caller) => {
            Ok(body::<Named>(request)?.user_id)
        }
        Some(caller) if caller.kind == CallerKind::User && token_type(&caller).is_some() => {
            caller.user_id.map_or_else(|| refuse(401, "Invalid token"), Ok)
        }
        _ => refuse(401, "Invalid token"),
    }
}

/// The user and the id of the current refresh token in the body, which must be this tenant's.
fn presented_refresh_token(request: &Request) -> Result<(User, String), EarlyExit> {
    if let Verdict::Valid(claims) = tokens::verify(&body::<RefreshBody>(request)?.refresh_token)?
        && let Claims {
            kind: Some(kind),
            tenant: Some(tenant),
            sub: Some(sub),
            user_id: Some(user_id),
            jti: Some(id),
            ..
        } = Claims::parse(&claims)?
        && kind == "refresh"
        && tenant == request.tenant()
    {
        return Ok((User { sub, user_id }, id));
    }
    refuse(401, "Invalid token")
}
