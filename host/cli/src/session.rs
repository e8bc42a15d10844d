//! The sessions that `oribi login` keeps for the other commands, one for each gateway.
//!
//! They are in a file that only its owner can read. It holds tokens, and never a password.

use std::{
    collections::BTreeMap,
    env,
    fs::{self, DirBuilder, File},
    io::{self, Write},
    os::unix::fs::DirBuilderExt,
    path::PathBuf,
};

use chrono::{DateTime, Utc};
use http::header::SET_COOKIE;
use oribi_gateway::{ACCESS_COOKIE, REFRESH_COOKIE};
use oribi_http::cookies::{pairs, value_in};
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::{
    client::{Response, percent_encoded},
    error::{Error, Result, file_error},
};

/// An access token is renewed when it has less than this many seconds left.
const RENEWAL_MARGIN: i64 = 20;

#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Session {
    pub tenant: String,
    pub username: String,
    pub access_token: String,
    refresh_token: String,
    /// When the access token expires, in seconds since 1970.
    expires: i64,
}

impl Session {
    /// Reads the response to a login or a refresh, which has the tokens in its cookies.
    pub fn from_response(tenant: &str, username: &str, response: &Response) -> Option<Self> {
        let cookie = |name| {
            let mut lines = response.headers.get_all(SET_COOKIE).into_iter();
            let value = lines.find_map(|line| value_in(pairs(line).next()?, name))?;
            String::from_utf8(value.into()).ok()
        };
        let body: Value = serde_json::from_str(&response.text).ok()?;
        Some(Self {
            tenant: tenant.into(),
            username: username.into(),
            access_token: cookie(ACCESS_COOKIE)?,
            refresh_token: cookie(REFRESH_COOKIE)?,
            expires: DateTime::parse_from_rfc3339(body["accessTokenExpiration"].as_str()?)
                .ok()?
                .timestamp(),
        })
    }

    pub fn needs_renewal(&self) -> bool {
        self.expires.saturating_sub(RENEWAL_MARGIN) <= Utc::now().timestamp()
    }

    /// The `Cookie` header of a request that renews or ends the session.
    pub fn refresh_cookie(&self) -> String {
        format!("{REFRESH_COOKIE}={}", self.refresh_token)
    }
}

/// The path of one of a tenant's `/authn` routes. The `/_/invoke` form is never routed to a service, so a
/// service that takes every path cannot receive the password or the token.
pub fn authn_path(tenant: &str, route: &str) -> String {
    format!("/_/invoke/tenant/{}/authn/{route}", percent_encoded(tenant))
}

fn folder() -> Option<PathBuf> {
    let absolute = |name| env::var_os(name).map(PathBuf::from).filter(|path| path.is_absolute());
    let config = absolute("XDG_CONFIG_HOME").or_else(|| Some(absolute("HOME")?.join(".config")));
    Some(config?.join("oribi"))
}

fn read_all(file: &PathBuf) -> Result<BTreeMap<String, Session>> {
    match fs::read(file) {
        // The parser's message could quote a token.
        Ok(bytes) => serde_json::from_slice(&bytes)
            .map_err(|_| file_error(file)("it is damaged. Delete it, and log in again")),
        Err(error)
            if matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::NotADirectory) =>
        {
            Ok(BTreeMap::new())
        }
        Err(error) => Err(file_error(file)(error)),
    }
}

pub fn stored(url: &str) -> Result<Option<Session>> {
    let Some(folder) = folder() else { return Ok(None) };
    Ok(read_all(&folder.join(SessionFile::NAME))?.remove(url))
}

/// An exclusive lock on the sessions file. A refresh token works only once, so two commands must not
/// renew a session at the same time.
pub struct SessionFile {
    folder: PathBuf,
    _lock: File,
}

impl SessionFile {
    const NAME: &str = "sessions.json";

    pub fn lock() -> Result<Self> {
        let nowhere = "a session cannot be kept, since neither XDG_CONFIG_HOME nor HOME is set";
        let folder = folder().ok_or_else(|| Error::Usage(nowhere.into()))?;
        let open = || {
            DirBuilder::new().recursive(true).mode(0o700).create(&folder)?;
            let lock = File::create(folder.join("sessions.lock"))?;
            tokio::task::block_in_place(|| lock.lock()).map(|()| lock)
        };
        let _lock = open().map_err(file_error(&folder))?;
        Ok(Self { folder, _lock })
    }

    /// Replaces or removes the session of one gateway.
    pub fn put(&self, url: &str, session: Option<&Session>) -> Result<()> {
        let file = self.folder.join(Self::NAME);
        let mut all = read_all(&file)?;
        match session {
            Some(session) => all.insert(url.into(), session.clone()),
            None => all.remove(url),
        };
        // The temporary file is readable only by its owner, and the rename replaces the old file
        // atomically.
        let write = || -> io::Result<()> {
            let mut new = tempfile::NamedTempFile::new_in(&self.folder)?;
            new.write_all(&serde_json::to_vec_pretty(&all)?)?;
            new.persist(&file).map(drop).map_err(io::Error::from)
        };
        write().map_err(file_error(&file))
    }
}
