//! The management API. The gateway has checked its permissions before a request gets here.

mod entries;
mod rules;
mod sessions;
mod validate;

use oribi_sdk::prelude::*;
use percent_encoding::percent_decode_str;
use serde::de::DeserializeOwned;
use serde_json::Value;

use crate::catalog::{AccessService, Provider, Role};

pub const PREFIX: &str = "/iiif-auth/";
const MAX_BODY_BYTES: usize = 64 << 10;
const DEFAULT_LIMIT: u32 = 100;

const PERMISSIONS: [(&str, &str); 3] = [
    ("iiif-auth.get", "read services, roles, rules and sessions"),
    ("iiif-auth.edit", "change them, and revoke sessions"),
    ("iiif-auth.check", "check a user's roles, as an orchestrator"),
];

pub fn descriptor() -> Value {
    let [read, edit, check] = PERMISSIONS.map(|(name, _)| name);
    let route = |methods: &[&str], pattern: &str, required: &[&str]| json!({ "methods": methods, "pathPattern": pattern, "permissionsRequired": required });
    let managed = format!("{PREFIX}*");
    let handlers = [
        route(&["GET", "POST", "OPTIONS"], "/auth/*", &[]),
        route(&["OPTIONS"], "/iiif/*", &[]),
        route(&["GET"], "/probe/*", &[check]),
        route(&["GET"], &managed, &[read]),
        route(&["POST", "PUT", "DELETE"], &managed, &[edit]),
    ];
    let permission =
        |(name, shown)| json!({ "permissionName": name, "displayName": format!("IIIF - {shown}") });
    let mut sets = Vec::from(PERMISSIONS.map(permission));
    sets.push(json!({
        "permissionName": "iiif-auth.all",
        "displayName": "IIIF - all",
        "subPermissions": [read, edit, check],
        "visible": true,
    }));
    json!({ "provides": [{ "id": "iiif-auth", "version": "1.0", "handlers": handlers }], "permissionSets": sets })
}

/// Why a request did not succeed: a refusal with its status and message, or a failure of the filter.
enum ApiError {
    Refuse(u16, String),
    Fail(Error),
}

impl<E: Into<Error>> From<E> for ApiError {
    fn from(error: E) -> Self {
        Self::Fail(error.into())
    }
}

type ApiResult<T = Answer> = Result<T, ApiError>;

fn not_found() -> ApiError {
    ApiError::Refuse(404, "Not found".into())
}

fn ensure(holds: bool, status: u16, cause: impl Into<String>) -> ApiResult<()> {
    if holds { Ok(()) } else { Err(ApiError::Refuse(status, cause.into())) }
}

fn body<T: DeserializeOwned>(request: &Request) -> ApiResult<T> {
    let too_large =
        || ApiError::Refuse(413, format!("A body may have at most {MAX_BODY_BYTES} bytes"));
    let bytes =
        request.body().ok().filter(|bytes| bytes.len() <= MAX_BODY_BYTES).ok_or_else(too_large)?;
    serde_json::from_slice(&bytes).map_err(|error| ApiError::Refuse(400, error.to_string()))
}

fn created(request: &Request, id: &str, shown: &impl Serialize) -> ApiResult {
    let location = format!("{}/{}", request.path(), oribi_sdk::outbound::encode(id));
    Ok(Answer::json(201, shown)?.with_header("location", location))
}

/// Lists one page of the store's entries under `prefix`. To get the following page, the client sends the
/// response's `next` as the parameter `after`.
fn page(
    request: &Request,
    prefix: &str,
    name: &str,
    show: impl Fn(&str, &[u8]) -> Result<Option<Value>>,
) -> ApiResult {
    let limit = request.parameter("limit").map_or(Some(DEFAULT_LIMIT), |limit| limit.parse().ok());
    let limit = limit.filter(|limit| (1..=1000).contains(limit));
    let limit =
        limit.ok_or_else(|| ApiError::Refuse(400, "limit: must be from 1 to 1000".into()))?;
    let after = request.parameter("after").map(|after| format!("{prefix}{after}"));
    let entries = store::entries(prefix, after.as_deref(), limit)?;
    let shown =
        entries.iter().filter_map(|(key, value)| show(&key[prefix.len()..], value).transpose());
    let next = entries.last().map(|(key, _)| &key[prefix.len()..]);
    Ok(Answer::json(200, &json!({ name: shown.collect::<Result<Vec<_>>>()?, "next": next }))?)
}

pub fn answer(config: &crate::Iiif, request: &Request, path: &str) -> Result<Answer> {
    let (collection, id) =
        path.split_once('/').map_or((path, None), |(collection, id)| (collection, Some(id)));
    let id = id.map(|id| percent_decode_str(id).decode_utf8_lossy());
    let outcome = match (collection, id.as_deref()) {
        ("access-services", id) => entries::serve::<AccessService>(request, id),
        ("roles", id) => entries::serve::<Role>(request, id),
        ("providers", id) => entries::serve::<Provider>(request, id),
        ("settings", None) => entries::settings(request),
        ("rules", id) => rules::serve(config, request, id),
        ("sessions", id) => sessions::serve(request, id),
        _ => Err(not_found()),
    };
    outcome.or_else(|error| match error {
        ApiError::Refuse(status, cause) => Ok(Answer::text(status, cause)),
        ApiError::Fail(error) if error.kind() == ErrorKind::Invalid => {
            Ok(Answer::text(400, error.to_string()))
        }
        ApiError::Fail(error) => Err(error),
    })
}
