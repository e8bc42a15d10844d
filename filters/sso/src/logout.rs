//! Ends a session here, and then at the provider.

use oribi_sdk::{openid::Provider, prelude::*};

use crate::{
    page::Page,
    session,
    site::{Site, redirect},
};

pub fn log_out(site: &Site) -> Result<Answer> {
    let is_wanted = match site.request.header("sec-fetch-site") {
        Some(relation) => relation == "same-origin" || relation == "none",
        // Over plain HTTP a browser does not say whose link this was, but a form has an `Origin`.
        None => site.request.method() == "POST",
    };
    if !is_wanted || site.is_untrusted_cross_origin() {
        return Page::ConfirmLogout.answer();
    }
    let (id_token, cookie) = session::end(site)?;
    let signed_out = site.url("signed-out");
    // The session has ended here, whether or not the provider can be reached.
    let at_provider = id_token.and_then(|id_token| {
        let provider = Provider::discover(&site.config.issuer).ok()?;
        provider.logout_url(&site.config.client_id, &id_token, &signed_out).ok()?
    });
    Ok(redirect(&at_provider.unwrap_or(signed_out)).with_header("set-cookie", cookie))
}
