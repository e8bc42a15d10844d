//! Login sessions. The cookie holds a random secret, and the store has the session under that secret's
//! hash.

use std::time::Duration;

use oribi_sdk::{prelude::*, secret};

use crate::{
    catalog::{CACHE_TTL, Roles, Settings},
    origin::Origin,
    site::Site,
};

pub const PREFIX: &str = "session/";
/// A session in use is extended at most this many times in each `sessionSeconds`, so that not every tile
/// request writes to the store.
const EXTENSIONS: u64 = 5;
/// How long an ended session stays in the store, so that its viewer can be told that it has expired.
const RETENTION_SECONDS: u64 = 600;
/// How many session cookies of a request are read. There can be several, since other hosts of the domain
/// can set cookies with the same names.
const MAX_COOKIES: usize = 8;
const MAX_ORIGINS: usize = 16;

/// The version of IIIF Auth that a login came through. Each has a cookie of its own.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum Version {
    Current,
    /// 1.0 and 0.9.
    Legacy,
}

impl Version {
    pub const ALL: [Self; 2] = [Self::Current, Self::Legacy];

    fn cookie_prefix(self) -> &'static str {
        match self {
            Self::Current => "oribi-auth2-",
            Self::Legacy => "oribi-token-",
        }
    }

    /// The value of a `Set-Cookie`. With no secret, it deletes the cookie.
    pub fn cookie(self, site: &Site, settings: &Settings, secret: Option<&str>) -> String {
        let domain = settings.cookie_domains.iter().find(|domain| site.origin.is_within(domain));
        let domain = domain.map(|domain| format!("; Domain={domain}")).unwrap_or_default();
        let (value, life) = secret.map_or(("", 0), |secret| (secret, settings.session_seconds));
        let (prefix, tenant) = (self.cookie_prefix(), &site.tenant);
        format!(
            "{prefix}{tenant}={value}; Max-Age={life}; Path=/{domain}; Secure; HttpOnly; SameSite=None"
        )
    }
}

/// Whether the user did anything to log in. If not, any site may have begun the login, and that site must
/// not inherit the roles of an earlier session.
#[derive(Clone, Copy, PartialEq)]
pub enum Consent {
    Given,
    NotAsked,
}

/// A session as it is stored. Times are in seconds since 1970.
#[derive(Clone, Serialize, Deserialize)]
pub struct Session {
    pub roles: Roles,
    /// The origins of the viewers that the user logged in from. Only these can get access tokens.
    pub origins: Vec<Origin>,
    pub created: u64,
    /// When it was last extended.
    pub checked: u64,
    pub expires: u64,
}

/// A session cookie that came with a request, and its session if the store has one.
pub struct SessionCookie {
    pub version: Version,
    secret: String,
    pub id: String,
    pub session: Option<Session>,
}

pub fn now() -> u64 {
    host::now().as_secs()
}

fn key(id: &str) -> String {
    format!("{PREFIX}{id}")
}

impl Session {
    pub fn find(id: &str) -> Result<Option<Self>> {
        let key = key(id);
        let stored = cache::get_or_load(&key, CACHE_TTL, || {
            store::get(&key).map(Option::unwrap_or_default)
        })?;
        Ok((!stored.is_empty()).then(|| serde_json::from_slice(&stored)).transpose()?)
    }

    pub fn is_live(&self) -> bool {
        self.expires > now()
    }

    fn store_ttl(&self) -> Option<Duration> {
        Some(Duration::from_secs(self.expires.saturating_sub(now()) + RETENTION_SECONDS))
    }

    /// Changes a live session, unless `change` returns `None`. The write is a compare-and-swap, so it never
    /// undoes a concurrent logout.
    fn update(id: &str, change: impl Fn(Self) -> Option<Self>) -> Result<bool> {
        let key = key(id);
        let is_changed = loop {
            let Some(stored) = store::get(&key)? else { break false };
            let live = Some(serde_json::from_slice::<Self>(&stored)?).filter(Self::is_live);
            let Some(new) = live.and_then(&change) else { break false };
            if store::swap(&key, Some(&stored), serde_json::to_vec(&new)?, new.store_ttl())? {
                break true;
            }
        };
        cache::remove(&key);
        Ok(is_changed)
    }

    /// Ends a session, and with it its access tokens. Returns whether the session was live.
    pub fn end(id: &str) -> Result<bool> {
        Self::update(id, |session| Some(Self { expires: 0, ..session }))
    }

    /// Starts a session in place of the browser's earlier one, and returns its `Set-Cookie` value. The new
    /// session inherits the earlier roles and origins if [`Consent`] allows that.
    pub fn start(
        site: &Site,
        settings: &Settings,
        version: Version,
        roles: Roles,
        origin: Option<Origin>,
        consent: Consent,
    ) -> Result<String> {
        let now = now();
        let expires = now + u64::from(settings.session_seconds);
        let mut new = Self {
            roles,
            origins: Vec::from_iter(origin.clone()),
            created: now,
            checked: now,
            expires,
        };
        let earlier = SessionCookie::all(site.request, &site.tenant)?;
        let earlier: Vec<_> = earlier.iter().filter(|cookie| cookie.version == version).collect();
        let may_inherit = |old: &&Session| {
            consent == Consent::Given
                || origin.as_ref().is_none_or(|origin| old.origins.contains(origin))
        };
        for old in earlier.iter().filter_map(|cookie| cookie.live()).filter(may_inherit) {
            new.roles.extend(old.roles.iter().cloned());
            let others: Vec<_> = old
                .origins
                .iter()
                .filter(|origin| !new.origins.contains(origin))
                .cloned()
                .collect();
            new.origins.extend(others);
        }
        new.origins.truncate(MAX_ORIGINS);
        let secret = secret::generate()?;
        store::set(&key(&secret::hash(&secret)), serde_json::to_vec(&new)?, new.store_ttl())?;
        earlier.iter().try_for_each(|cookie| Self::end(&cookie.id).map(drop))?;
        Ok(version.cookie(site, settings, Some(&secret)))
    }

    fn is_due_for_extension(&self) -> bool {
        now().saturating_sub(self.checked)
            >= (self.expires.saturating_sub(self.checked) / EXTENSIONS).max(1)
    }
}

impl SessionCookie {
    pub fn all(request: &Request, tenant: &str) -> Result<Vec<Self>> {
        let ours = request.cookies().into_iter().filter_map(|(name, secret)| {
            let is_it =
                |version: &Version| name.strip_prefix(version.cookie_prefix()) == Some(tenant);
            Some((Version::ALL.into_iter().find(is_it)?, secret))
        });
        let look_up = |(version, secret): (Version, String)| {
            let id = secret::hash(&secret);
            let session = if secret::is_well_formed(&secret) { Session::find(&id)? } else { None };
            Ok(Self { version, secret, id, session })
        };
        ours.take(MAX_COOKIES).map(look_up).collect()
    }

    pub fn live(&self) -> Option<&Session> {
        self.session.as_ref().filter(|session| session.is_live())
    }

    pub fn is_due_for_extension(&self) -> bool {
        self.live().is_some_and(Session::is_due_for_extension)
    }

    /// Returns the cookie to send again, if this request is the one that extended the session.
    pub fn extend(&self, site: &Site, settings: &Settings) -> Result<Option<String>> {
        let extended = |session: Session| {
            let (checked, is_due) = (now(), session.is_due_for_extension());
            is_due.then(|| Session {
                checked,
                expires: checked + u64::from(settings.session_seconds),
                ..session
            })
        };
        let is_extended = self.is_due_for_extension() && Session::update(&self.id, extended)?;
        Ok(is_extended.then(|| self.version.cookie(site, settings, Some(&self.secret))))
    }
}
