//! The HTML pages that people see. Their text is in the askama template `templates/page.html`.

use askama::Template;
use oribi_sdk::prelude::*;

const POLICY: &str =
    "default-src 'none'; style-src 'unsafe-inline'; base-uri 'none'; frame-ancestors 'none'";

#[derive(Clone, Copy, PartialEq, Template)]
#[template(path = "page.html")]
pub enum Page {
    /// `returnTo` is not a page of this tenant.
    BadReturnUrl,
    /// The browser has no login cookie that matches the callback's `state`.
    UnknownLogin,
    LoginFailed,
    /// Too many codes are being exchanged at the provider at once.
    Busy,
    NoAccess,
    SignedOut,
    /// Asks before signing out, so that a link on another site cannot sign anybody out.
    ConfirmLogout,
}

impl Page {
    fn status(self) -> u16 {
        match self {
            Self::SignedOut | Self::ConfirmLogout => 200,
            Self::BadReturnUrl | Self::UnknownLogin => 400,
            Self::LoginFailed | Self::NoAccess => 403,
            Self::Busy => 503,
        }
    }

    fn heading(self) -> &'static str {
        match self {
            Self::BadReturnUrl | Self::UnknownLogin | Self::LoginFailed => "You are not signed in",
            Self::Busy => "You are not signed in yet",
            Self::NoAccess => "No access",
            Self::SignedOut => "Signed out",
            Self::ConfirmLogout => "Sign out?",
        }
    }

    pub fn answer(self) -> Result<Answer> {
        let answer = Answer { body: self.render()?.into(), ..Answer::empty(self.status()) }
            .with_header("content-type", "text/html; charset=utf-8")
            .with_header("content-security-policy", POLICY)
            .with_header("cache-control", "no-store")
            // The URL of a failed login holds its authorization code, which must not leak in `Referer`.
            .with_header("referrer-policy", "strict-origin");
        Ok(if self == Self::Busy { answer.with_header("retry-after", "1") } else { answer })
    }
}
