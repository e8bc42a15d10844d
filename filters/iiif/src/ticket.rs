//! A ticket stores a login in progress. Its code works once, for a short time, and only in the browser that
//! began the login.

use std::time::Duration;

use oribi_sdk::{prelude::*, secret};

use crate::{catalog::Roles, origin::Origin, session::Version, site::Site};

const GESTURE_TTL: Duration = Duration::from_secs(300);
const PROVIDER_TTL: Duration = Duration::from_secs(900);

#[derive(Serialize, Deserialize)]
pub struct Ticket {
    pub version: Version,
    pub service: String,
    pub origin: Option<Origin>,
    pub awaits: Awaited,
}

/// The step that a login is waiting for.
#[derive(Serialize, Deserialize)]
pub enum Awaited {
    /// A click on the confirmation page, which then gives these roles.
    Gesture(Roles),
    /// The browser's return from an OpenID provider.
    Provider { issuer: String, nonce: String, verifier: String },
}

fn cookie_name(site: &Site) -> String {
    format!("__Host-oribi-login-{}", site.tenant)
}

fn browser_id(site: &Site) -> Option<String> {
    let name = cookie_name(site);
    let mut cookies = site.request.cookies().into_iter();
    cookies
        .find(|(own, value)| *own == name && secret::is_well_formed(value))
        .map(|(_, value)| value)
}

/// The key includes the browser's id, so another browser can neither find the ticket nor use it up.
fn key(code: &str, browser_id: &str) -> String {
    format!("ticket/{}", secret::hash([browser_id, code].concat()))
}

impl Ticket {
    /// Stores the ticket. Returns its code, and the `Set-Cookie` value that ties it to this browser. Logins
    /// in several tabs share that cookie.
    pub fn issue(&self, site: &Site) -> Result<(String, String)> {
        let (code, browser_id) =
            (secret::generate()?, browser_id(site).map_or_else(secret::generate, Ok)?);
        let time = if let Awaited::Gesture(_) = self.awaits { GESTURE_TTL } else { PROVIDER_TTL };
        store::set(&key(&code, &browser_id), serde_json::to_vec(self)?, Some(time))?;
        let (name, life) = (cookie_name(site), PROVIDER_TTL.as_secs());
        Ok((
            code,
            format!("{name}={browser_id}; Max-Age={life}; Path=/; Secure; HttpOnly; SameSite=Lax"),
        ))
    }

    pub fn redeem(site: &Site, code: Option<String>) -> Result<Option<Self>> {
        let Some((code, browser_id)) = code.zip(browser_id(site)) else { return Ok(None) };
        Ok(store::take(&key(&code, &browser_id))?
            .map(|bytes| serde_json::from_slice(&bytes))
            .transpose()?)
    }
}
