//! Signs browsers in at an OpenID provider, and recognises them by a session cookie from then on.

mod config;
mod login;
mod logout;
mod page;
mod session;
mod site;
mod user;

use oribi_sdk::{paths, prelude::*};

use crate::{config::Sso, page::Page, session::SignedIn, site::Site};

/// The filter's own routes are below this path.
const ROUTES: &str = "/oribi-sso";

impl Filter for Sso {
    fn manifest() -> Manifest {
        let route = |methods: &[&str], name| json!({ "methods": methods, "pathPattern": format!("{ROUTES}/{name}"), "permissionsRequired": [] });
        let handlers = [
            route(&["GET"], "login"),
            route(&["GET"], "callback"),
            route(&["GET", "POST"], "logout"),
            route(&["GET"], "signed-out"),
        ];
        manifest!()
            .name("Single sign-on")
            .descriptor(json!({ "provides": [{ "id": "oribi-sso", "version": "1.0", "handlers": handlers }] }))
            // This filter runs last, since it refuses every caller whom no other filter has recognised.
            .level("35")
            .public_path(&format!("{ROUTES}/*"))
            .grant(Grant::Store)
            .grant(Grant::Verify)
    }

    fn check(&self) -> Result<()> {
        self.check_fields()
    }
}

impl Authenticate for Sso {
    fn authenticate(&self, request: &Request) -> Result<Authentication> {
        if request.module().is_some_and(|id| id == concat!("oribi-sso-", env!("CARGO_PKG_VERSION")))
        {
            return Ok(Authentication::NotMine);
        }
        let site = Site::of(self, request);
        let signed_in = if site.is_untrusted_cross_origin() { None } else { session::of(&site)? };
        Ok(match signed_in {
            Some(SignedIn { user, ends }) if user.is_allowed(self) => {
                Authentication::Caller(Identity { expires: Some(ends), ..user.identity(&site) })
            }
            _ if self.allows_anonymous(request) => Authentication::NotMine,
            Some(_) => Authentication::Refuse(Answer::text(403, "Your account has no access here")),
            None if is_navigation(request) => {
                Authentication::Refuse(login::send_to_provider(&site)?)
            }
            None => Authentication::Refuse(Answer::text(
                401,
                format!("Sign in first, at {}", site.url("login")),
            )),
        })
    }
}

impl Serve for Sso {
    fn serve(&self, request: &Request) -> Result<Answer> {
        let site = Site::of(self, request);
        match request.path().rsplit('/').next() {
            Some("login") => {
                login::begin(&site, &request.parameter("returnTo").unwrap_or("/".into()))
            }
            Some("callback") => login::finish(&site),
            Some("logout") => logout::log_out(&site),
            _ => Page::SignedOut.answer(),
        }
    }
}

impl Sso {
    fn allows_anonymous(&self, request: &Request) -> bool {
        let path = request.path();
        // Some servers read a segment with one of these as several segments, or as none.
        let is_ambiguous =
            || ["%2f", "%5c", "\\", ";", "%3b"].iter().any(|it| path.to_lowercase().contains(it));
        let takes = |pattern: &String| {
            paths::matches(pattern, &path) && !(pattern.contains('{') && is_ambiguous())
        };
        self.anonymous_paths.iter().any(takes) && request.required_permissions().is_empty()
    }
}

/// Whether a browser will show the response as a page. Browsers send `Sec-Fetch-Mode` only over HTTPS or to
/// localhost, so `Accept` decides otherwise.
fn is_navigation(request: &Request) -> bool {
    let wants_a_page = || request.header("accept").is_some_and(|types| types.contains("text/html"));
    matches!(&*request.method(), "GET" | "HEAD")
        && request.header("sec-fetch-mode").map_or_else(wants_a_page, |mode| mode == "navigate")
}

export!(Sso: authenticate, serve);

#[cfg(test)]
mod tests {
    use oribi_sdk::testing::{Exchange, Host};

    use super::*;

    const ISSUER: &str = "https://id.example";

    fn host() -> Host<Sso> {
        let config = json!({ "issuer": ISSUER, "clientId": "wiki", "publicUrl": "https://a.example/lib", "anonymousPaths": ["/files/{name}"] });
        Host::new(config).unwrap()
    }

    #[test]
    fn a_login_cannot_return_to_a_page_outside_the_tenant() {
        for target in [
            "https://b.example/",
            "//b.example",
            "/\\b.example",
            "/%2E%2e/other",
            "/oribi-sso/logout",
        ] {
            let path = format!("/oribi-sso/login?returnTo={}", oribi_sdk::outbound::encode(target));
            let answer = host().serve(&mut Exchange::get(&path)).unwrap();
            assert_eq!(answer.status, 400, "{target}");
            assert!(String::from_utf8(answer.body).unwrap().contains("one of this site's own"));
        }
    }

    #[test]
    fn a_variable_of_an_anonymous_path_matches_no_ambiguous_segment() {
        let decide = |path| host().authenticate(&mut Exchange::get(path)).unwrap();
        assert_eq!(decide("/files/a"), Authentication::NotMine);
        let refusal = Answer::text(401, "Sign in first, at https://a.example/lib/oribi-sso/login");
        for path in ["/files/a%2Fb", "/files/a%5cb", "/files/a;b"] {
            assert_eq!(decide(path), Authentication::Refuse(refusal.clone()), "{path}");
        }
    }
}
