//! The few pages that people see. They hold only fixed text, so nothing needs escaping.

use oribi_sdk::prelude::*;

const SIGN_IN: &str = r#"<p><a href="login">Sign in</a></p>"#;
const STYLE: &str = ":root { color-scheme: light dark; font: 1rem/1.5 system-ui, sans-serif }
main { max-width: 32rem; margin: 15vh auto; padding: 0 1rem }
button { font: inherit; padding: .4rem 1rem }";

fn page(status: u16, heading: &'static str, text: &'static str, action: &'static str) -> Answer {
    let html = format!(
        r#"<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>{heading}</title>
<style>{STYLE}</style>
<main><h1>{heading}</h1><p>{text}</p>{action}</main>
</html>
"#
    );
    let policy =
        "default-src 'none'; style-src 'unsafe-inline'; base-uri 'none'; frame-ancestors 'none'";
    Answer { body: html.into(), ..Answer::empty(status) }
        .with_header("content-type", "text/html; charset=utf-8")
        .with_header("content-security-policy", policy)
        .with_header("cache-control", "no-store")
        // The URL of a failed login holds its code.
        .with_header("referrer-policy", "strict-origin")
}

pub fn failure(status: u16, text: &'static str) -> Answer {
    page(status, "You are not signed in", text, SIGN_IN)
}

pub fn busy() -> Answer {
    let text = "Too many people are signing in just now. Reload this page in a moment.";
    page(503, "You are not signed in yet", text, "").with_header("retry-after", "1")
}

pub fn no_access() -> Answer {
    page(403, "No access", "Your account has no access to this site.", "")
}

pub fn signed_out() -> Answer {
    page(200, "Signed out", "Your session on this site has ended.", SIGN_IN)
}

/// Another site's link must not sign anybody out by itself.
pub fn confirm_logout() -> Answer {
    let form = r#"<form method="post" action="logout"><button>Sign out</button></form>"#;
    page(200, "Sign out?", "This ends your session on this site.", form)
}
