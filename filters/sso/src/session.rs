//! Sessions. The cookie is a random secret, and the store has each session under that secret's hash.

use std::{thread::sleep, time::Duration};

use oribi_sdk::{
    host::Level,
    openid::{Provider, Tokens},
    prelude::*,
    secret,
};

use crate::{config::Sso, site::Site, user::User};

/// How long a node caches a session that it has read.
const CACHE_SECONDS: u64 = 10;
/// A session is renewed when the provider's access token expires, but within these bounds.
const MIN_RENEWAL_SECONDS: u64 = 1;
const MAX_RENEWAL_SECONDS: u64 = 60 * 60;
/// After this long, another node may take over a renewal that has not ended. It is longer than the usual
/// time limit of a filter call.
const RENEWAL_TIMEOUT_SECONDS: u64 = 12;
const RENEWAL_POLL: Duration = Duration::from_millis(50);
/// A user keeps at most this many sessions, the latest ones, so that one user cannot fill the store.
const MAX_SESSIONS_OF_USER: u32 = 100;

/// A session as it is stored. Times are in seconds since 1970.
#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
struct Session {
    user: User,
    /// A hash of the settings with which `user` was read from the tokens. If they change, the session is no
    /// longer valid.
    #[serde(rename = "readBy")]
    config_hash: String,
    started: u64,
    /// The provider asks for this at logout, as `id_token_hint`.
    id_token: String,
    refresh_token: Option<String>,
    renew_at: u64,
    /// The lock on renewal: until this time, one node is renewing the session and the others wait.
    renewing_until: u64,
}

/// The part of a session that requests need, which is what the cache holds.
#[derive(Serialize, Deserialize)]
pub struct SignedIn {
    pub user: User,
    pub ends: u64,
}

fn now() -> u64 {
    host::now().as_secs()
}

fn config_hash(config: &Sso) -> String {
    secret::hash(
        json!([config.issuer, config.client_id, config.user_claim, config.roles_claim]).to_string(),
    )
}

fn renewal_time(tokens: &Tokens) -> u64 {
    now() + tokens.expires_in.unwrap_or(u64::MAX).clamp(MIN_RENEWAL_SECONDS, MAX_RENEWAL_SECONDS)
}

fn key_for(secret: &str) -> String {
    format!("session/{}", secret::hash(secret))
}

/// The store key of the request's session. If there are two session cookies, another host has planted one,
/// so neither is used.
fn key_of(site: &Site) -> Option<String> {
    let (name, cookies) = (site.cookie_name("sso"), site.request.cookies());
    let mut values = cookies.iter().filter(|(own, _)| *own == name).map(|(_, value)| value);
    let only =
        values.next().filter(|value| secret::is_well_formed(value) && values.next().is_none());
    only.map(|secret| key_for(secret))
}

impl Session {
    fn ends(&self, config: &Sso) -> u64 {
        self.started + u64::from(config.session_seconds)
    }

    fn time_left(&self, config: &Sso) -> Option<Duration> {
        Some(Duration::from_secs(self.ends(config).saturating_sub(now()).max(1)))
    }

    /// When the session stops being valid, unless it is renewed.
    fn valid_until(&self, config: &Sso) -> u64 {
        self.ends(config).min(if self.refresh_token.is_some() { self.renew_at } else { u64::MAX })
    }

    /// Refreshes the tokens at the provider, and returns whether the session continues. Even after an error
    /// the session may hold a new refresh token, so the caller must save it.
    fn renew(&mut self, config: &Sso) -> Result<bool> {
        let provider = Provider::discover(&config.issuer)?;
        let refresh_token = self.refresh_token.as_deref().unwrap_or_default();
        let Some(mut tokens) = provider.refresh(config.client(), refresh_token)? else {
            return Ok(false);
        };
        self.refresh_token = tokens.refresh_token.take().or(self.refresh_token.take());
        match self.user.renewed(config, &provider, &tokens)? {
            Ok(user) => self.user = user,
            Err(cause) => {
                host::log(Level::Warn, format!("A session could not be renewed: {cause}"));
                return Ok(false);
            }
        }
        self.renew_at = renewal_time(&tokens);
        if let Some(id_token) = tokens.id_token {
            self.id_token = id_token;
        }
        Ok(true)
    }

    /// Lists the session under its user, and ends that user's oldest one if there are too many.
    fn add_to_user_index(&self, config: &Sso, key: &str) -> Result<()> {
        let prefix = format!("user/{}/", secret::hash(&self.user.subject));
        let listed = store::entries(&prefix, None, 2 * MAX_SESSIONS_OF_USER)?;
        for (entry, old_key) in listed.iter().rev().skip(MAX_SESSIONS_OF_USER as usize - 1) {
            remove(&String::from_utf8_lossy(old_key))?;
            store::take(entry)?;
        }
        let entry = format!("{prefix}{:016}/{key}", host::now().as_millis());
        store::set(&entry, key, self.time_left(config))
    }
}

/// Removes a session from the store and the cache, and returns it if there was one.
fn remove(key: &str) -> Result<Option<Session>> {
    let stored = store::take(key)?;
    cache::remove(key);
    Ok(stored.and_then(|json| serde_json::from_slice(&json).ok()))
}

/// Starts a session in place of any that the browser has. Returns the value of its `Set-Cookie`.
pub fn start(site: &Site, user: User, tokens: Tokens) -> Result<String> {
    end(site)?;
    let (config, secret) = (site.config, secret::generate()?);
    let session = Session {
        user,
        config_hash: config_hash(config),
        started: now(),
        renew_at: renewal_time(&tokens),
        id_token: tokens.id_token.unwrap_or_default(),
        refresh_token: tokens.refresh_token,
        renewing_until: 0,
    };
    let key = key_for(&secret);
    session.add_to_user_index(config, &key)?;
    store::set(&key, serde_json::to_vec(&session)?, session.time_left(config))?;
    Ok(site.cookie(&site.cookie_name("sso"), &secret, config.session_seconds.into()))
}

/// Ends the browser's session. Returns its ID token if there was a session, and the `Set-Cookie` value that
/// removes the cookie.
pub fn end(site: &Site) -> Result<(Option<String>, String)> {
    let ended = key_of(site).map(|key| remove(&key)).transpose()?.flatten();
    Ok((ended.map(|session| session.id_token), site.cookie(&site.cookie_name("sso"), "", 0)))
}

pub fn of(site: &Site) -> Result<Option<SignedIn>> {
    let Some(key) = key_of(site) else { return Ok(None) };
    // The requests on one node wait for the first, so that they cause one read and one renewal.
    let json = cache::get_or_load_with_ttl(&key, || {
        let session = current(site.config, &key)?;
        let valid_until =
            Duration::from_secs(session.as_ref().map_or(0, |it| it.valid_until(site.config)));
        let time = valid_until.saturating_sub(host::now()).min(Duration::from_secs(CACHE_SECONDS));
        let signed_in = session.map(|it| SignedIn { ends: it.ends(site.config), user: it.user });
        Ok::<_, Error>((serde_json::to_vec(&signed_in)?, time))
    })?;
    Ok(serde_json::from_slice(&json)?)
}

/// Reads a session, and renews it if that is due. A refresh token may work only once, so one node sets
/// `renewing_until` before it asks the provider, and the others wait for the outcome.
fn current(config: &Sso, key: &str) -> Result<Option<Session>> {
    loop {
        let Some(stored) = store::get(key)? else { return Ok(None) };
        let mut session: Session = serde_json::from_slice(&stored)?;
        if session.config_hash != config_hash(config) || now() >= session.ends(config) {
            return Ok(None);
        }
        if now() < session.valid_until(config) {
            return Ok(Some(session));
        }
        let (time, renewing_until) = (session.time_left(config), now() + RENEWAL_TIMEOUT_SECONDS);
        let marked = serde_json::to_vec(&Session { renewing_until, ..session.clone() })?;
        if now() < session.renewing_until || !store::swap(key, Some(&stored), &marked, time)? {
            sleep(RENEWAL_POLL);
            continue;
        }
        let outcome = session.renew(config);
        if matches!(outcome, Ok(false)) {
            return store::take(key).map(|_| None);
        }
        // The write is a compare-and-swap, so that it cannot undo a logout that came meanwhile.
        let is_kept = store::swap(key, Some(&marked), serde_json::to_vec(&session)?, time)?;
        return outcome.map(|_| is_kept.then_some(session));
    }
}
