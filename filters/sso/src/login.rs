//! The login flow: the redirect to the provider, and the callback from it.
//!
//! A login in progress is kept in a cookie, so that anonymous clients cannot fill the store. The cookie has
//! a random secret and the page to return to. The state, the nonce and the PKCE verifier are different
//! hashes of that secret, so none of them reveals the others.

use std::time::Duration;

use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use oribi_sdk::{
    host::Level,
    openid::{Login, Provider},
    outbound::encode,
    prelude::*,
    secret,
};

use crate::{
    page::Page,
    session,
    site::{Site, redirect},
    user::User,
};

const LOGIN_SECONDS: u64 = 30 * 60;
/// A browser may have this many logins in progress, in several tabs. Older ones are dropped.
const MAX_LOGINS: usize = 4;
/// How many code exchanges may run at once. Anyone can send a code, and each exchange occupies an instance
/// of the filter until the provider answers. The limit leaves most instances for users who are signed in.
const MAX_EXCHANGES: usize = 16;
/// After this long, the slot of an exchange that has not ended is freed.
const EXCHANGE_TIMEOUT: Duration = Duration::from_secs(12);
const MAX_QUOTED_CHARACTERS: usize = 100;

struct PendingLogin {
    secret: String,
    return_to: String,
}

impl PendingLogin {
    fn derived(&self, purpose: &str) -> String {
        secret::hash(format!("{purpose} {}", self.secret))
    }

    fn cookie_name(&self, site: &Site) -> String {
        format!("{}-{:.8}", site.cookie_name("login"), self.derived("state"))
    }

    fn cookie_value(&self) -> String {
        format!("{}.{}", self.secret, URL_SAFE_NO_PAD.encode(&self.return_to))
    }

    /// The logins that the browser has in progress for this tenant, the oldest first.
    fn all(site: &Site) -> Vec<Self> {
        let read = |(name, value): (String, String)| {
            let (secret, return_to) = value.split_once('.')?;
            let return_to = String::from_utf8(URL_SAFE_NO_PAD.decode(return_to).ok()?).ok()?;
            let pending =
                Self { secret: secret.into(), return_to: site.local_target(&return_to)?.into() };
            (name == pending.cookie_name(site)).then_some(pending)
        };
        site.request.cookies().into_iter().filter_map(read).collect()
    }

    fn removed_from(&self, site: &Site, answer: Answer) -> Answer {
        answer.with_header("set-cookie", site.cookie(&self.cookie_name(site), "", 0))
    }
}

/// Answers a browser that has asked for a page, and has no session.
pub fn send_to_provider(site: &Site) -> Result<Answer> {
    let query = site.request.query().map(|query| format!("?{query}")).unwrap_or_default();
    let wanted = site.request.path() + &query;
    let page = site.local_target(&wanted).unwrap_or("/");
    match site.request.base_url() {
        // The cookie must be set on the host to which the provider sends the browser back.
        Some(used) if used != site.base => {
            Ok(redirect(&format!("{}?returnTo={}", site.url("login"), encode(page))))
        }
        _ => begin(site, page),
    }
}

pub fn begin(site: &Site, return_to: &str) -> Result<Answer> {
    let Some(return_to) = site.local_target(return_to) else {
        return Page::BadReturnUrl.answer();
    };
    let pending = PendingLogin { secret: secret::generate()?, return_to: return_to.into() };
    let url = Provider::discover(&site.config.issuer)?.login_url(Login {
        client_id: &site.config.client_id,
        redirect_uri: &site.url("callback"),
        scopes: &site.config.scopes,
        state: &pending.derived("state"),
        nonce: &pending.derived("nonce"),
        verifier: &pending.derived("verifier"),
    })?;
    let cookie = site.cookie(&pending.cookie_name(site), &pending.cookie_value(), LOGIN_SECONDS);
    let older = PendingLogin::all(site).into_iter().rev().skip(MAX_LOGINS - 1).take(4 * MAX_LOGINS);
    let answer = redirect(&url).with_header("set-cookie", cookie);
    Ok(older.fold(answer, |answer, old| old.removed_from(site, answer)))
}

pub fn finish(site: &Site) -> Result<Answer> {
    let state = site.request.parameter("state");
    let pending = PendingLogin::all(site).into_iter().find(|it| Some(it.derived("state")) == state);
    let Some(pending) = pending else {
        return Page::UnknownLogin.answer();
    };
    let mut slots = (0..MAX_EXCHANGES).map(|number| format!("exchange/{number}"));
    let Some(slot) = slots.find(|slot| cache::get(slot).is_none()) else {
        return Page::Busy.answer();
    };
    cache::set(&slot, "", EXCHANGE_TIMEOUT)?;
    let outcome = start_session(site, &pending);
    cache::remove(&slot);
    let answer = outcome?.or_else(|cause| {
        host::log(Level::Warn, format!("A login has failed: {cause}"));
        Page::LoginFailed.answer()
    })?;
    Ok(pending.removed_from(site, answer))
}

/// Exchanges the callback's code and starts a session. The inner error says why the login is refused.
fn start_session(site: &Site, pending: &PendingLogin) -> Result<Result<Answer, String>> {
    let (config, parameter) = (site.config, |name| site.request.parameter(name));
    if parameter("iss").is_some_and(|issuer| issuer != config.issuer) {
        return Ok(Err("the answer is from another issuer".into()));
    }
    let Some(code) = parameter("code") else {
        let said = parameter("error").unwrap_or("nothing".into());
        return Ok(Err(format!(
            "the provider gave no code, and said {said:.MAX_QUOTED_CHARACTERS$}"
        )));
    };
    let provider = Provider::discover(&config.issuer)?;
    let (callback, verifier) = (site.url("callback"), pending.derived("verifier"));
    let Some(tokens) = provider.exchange_code(config.client(), &code, &callback, &verifier)? else {
        return Ok(Err("the provider refused the code".into()));
    };
    let user = match User::of(config, &provider, &tokens, Some(&pending.derived("nonce")))? {
        Ok(user) if user.is_allowed(config) => user,
        Ok(_) => return Page::NoAccess.answer().map(Ok),
        Err(cause) => return Ok(Err(cause)),
    };
    let cookie = session::start(site, user, tokens)?;
    Ok(Ok(redirect(&[&*site.base, &pending.return_to].concat()).with_header("set-cookie", cookie)))
}
