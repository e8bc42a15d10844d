//! The access and logout services: the pages that a viewer opens in a new tab.

use oribi_sdk::{host::Level, prelude::*};

use crate::{
    catalog::{AccessService, Catalog, Method, Profile, Provider, Roles},
    decision::allows_address,
    oidc,
    origin::Origin,
    page::{Action, Page},
    session::{Consent, Session, SessionCookie, Version},
    site::Site,
    text::Text,
    ticket::{Awaited, Ticket},
    token,
};

/// The login routes of one version of IIIF Auth.
pub struct Login<'a> {
    pub site: &'a Site<'a>,
    pub version: Version,
}

/// A login to one access service.
struct ServiceLogin<'a> {
    site: &'a Site<'a>,
    version: Version,
    catalog: &'a Catalog,
    service: &'a AccessService,
    provider: &'a Provider,
    origin: Option<Origin>,
}

impl Login<'_> {
    /// Routes a GET request. `path` holds the segments after the tenant.
    pub fn serve(&self, path: &[&str]) -> Result<Answer> {
        match path {
            ["token"] => token::serve(self.site, self.version),
            [name] => self.begin(name),
            [name, "logout"] => self.log_out(name),
            _ => self.unknown(),
        }
    }

    fn notice(&self, status: u16, heading: &str, note: &str) -> Result<Answer> {
        Page::new(None, heading, note, Action::Close).render(self.site, status)
    }

    fn unknown(&self) -> Result<Answer> {
        self.notice(404, "There is no such login", "Go back to the viewer, and reload it.")
    }

    fn expired(&self) -> Result<Answer> {
        self.notice(400, "This login has lapsed", "It took too long, was used already, or began in another browser. Go back to the viewer, and try again.")
    }

    fn service_login<'a>(
        &'a self,
        catalog: &'a Catalog,
        name: &str,
        version: Version,
        origin: Option<Origin>,
    ) -> Option<ServiceLogin<'a>> {
        let (service, provider) =
            catalog.service(name).filter(|(service, _)| service.profile != Profile::External)?;
        Some(ServiceLogin { site: self.site, version, catalog, service, provider, origin })
    }

    fn begin(&self, name: &str) -> Result<Answer> {
        let given = self.site.request.parameter("origin");
        let origin = given.as_deref().and_then(Origin::parse);
        // The parameter is optional only on the legacy routes, because Auth 0.9 viewers do not send it.
        if origin.is_none() && (given.is_some() || self.version == Version::Current) {
            return self.notice(
                400,
                "The viewer did not say where it is",
                "Its origin parameter must be a scheme and a host, and nothing more.",
            );
        }
        let catalog = Catalog::load()?;
        self.service_login(&catalog, name, self.version, origin)
            .map_or_else(|| self.unknown(), |service_login| service_login.begin())
    }

    /// Handles the form that the user submits on the confirmation page.
    pub fn confirm(&self) -> Result<Answer> {
        let body = self.site.request.body()?;
        let code = form_urlencoded::parse(&body)
            .find(|(name, _)| name == "singleUseToken")
            .map(|(_, code)| code.into());
        let Some(Ticket { version, service, origin, awaits: Awaited::Gesture(roles) }) =
            Ticket::redeem(self.site, code)?
        else {
            return self.expired();
        };
        let catalog = Catalog::load()?;
        self.service_login(&catalog, &service, version, origin).map_or_else(
            || self.unknown(),
            |service_login| service_login.start_session(roles, Consent::Given),
        )
    }

    /// Handles the browser's return from an OpenID provider.
    pub fn oidc_callback(&self, name: &str) -> Result<Answer> {
        let ticket = Ticket::redeem(self.site, self.site.request.parameter("state"))?;
        let Some(ticket) = ticket.filter(|ticket| ticket.service == name) else {
            return self.expired();
        };
        let catalog = Catalog::load()?;
        let Some(service_login) = self.service_login(&catalog, name, ticket.version, ticket.origin)
        else {
            return self.unknown();
        };
        match (service_login.method(), ticket.awaits) {
            (Method::Oidc(config), Awaited::Provider { issuer, nonce, verifier })
                if issuer == config.issuer =>
            {
                match oidc::finish(
                    self.site,
                    config,
                    &catalog.roles_of(service_login.service),
                    &service_login.callback_url(),
                    &nonce,
                    &verifier,
                ) {
                    Ok(Ok(roles)) if service_login.is_from_our_domain() => {
                        service_login.start_session(roles, Consent::Given)
                    }
                    Ok(Ok(roles)) => service_login.ask_for_gesture(roles),
                    Ok(Err(reason)) => service_login.deny(403, &reason),
                    Err(error) => service_login.fail(&error),
                }
            }
            _ => self.expired(),
        }
    }

    /// Ends the sessions of both versions of IIIF Auth, since either cookie gives access to images.
    fn log_out(&self, name: &str) -> Result<Answer> {
        let catalog = Catalog::load()?;
        for cookie in SessionCookie::all(self.site.request, &self.site.tenant)? {
            cookie.session.map_or(Ok(false), |_| Session::end(&cookie.id))?;
        }
        let label = catalog.service(name).and_then(|(service, _)| service.label.as_ref());
        let note = "Restricted images are hidden again. You can close this tab.";
        let page =
            Page::new(label, "You are logged out", note, Action::Close).render(self.site, 200)?;
        let deletions =
            Version::ALL.map(|version| version.cookie(self.site, &catalog.settings, None));
        Ok(deletions.into_iter().fold(page, |page, cookie| page.with_header("set-cookie", cookie)))
    }
}

impl ServiceLogin<'_> {
    fn method(&self) -> &Method {
        self.provider.method_at(self.site.origin.host())
    }

    fn callback_url(&self) -> String {
        self.site.service_url(Version::Current, &format!("{}/oauth2/callback", self.service.name))
    }

    fn issue(&self, awaits: Awaited) -> Result<(String, String)> {
        let (service, origin) = (self.service.name.clone(), self.origin.clone());
        Ticket { version: self.version, service, origin, awaits }.issue(self.site)
    }

    fn begin(&self) -> Result<Answer> {
        let roles = self.catalog.roles_of(self.service);
        match self.method() {
            // A 1.0 viewer has shown the terms itself.
            Method::Clickthrough {} if self.version == Version::Legacy => {
                self.start_session(roles, Consent::NotAsked)
            }
            Method::Clickthrough {} => self.ask_for_gesture(roles),
            Method::Ip { .. } if allows_address(self.site, self.provider) => {
                self.start_session(roles, Consent::NotAsked)
            }
            // The tab closes by itself, since a kiosk may have nobody at it.
            Method::Ip { .. } => self
                .page(
                    "No access from here",
                    "This address is not one of the institution's.",
                    Action::CloseAtOnce,
                )
                .render(self.site, 403),
            Method::Oidc(config) => {
                oidc::begin(config, &self.callback_url(), |awaited| self.issue(awaited))
                    .or_else(|error| self.fail(&error))
            }
        }
    }

    fn is_from_our_domain(&self) -> bool {
        let domains = self.catalog.settings.cookie_domains.iter().map(String::as_str);
        let mut ours = domains.chain([self.site.origin.host()]);
        self.origin.as_ref().is_some_and(|origin| ours.any(|domain| origin.is_within(domain)))
    }

    fn page(&self, heading: &str, note: &str, action: Action) -> Page {
        Page::new(self.service.label.as_ref(), heading, note, action)
    }

    /// Shows the confirmation page. Browsers send the session cookie with requests from other sites only
    /// after the user has interacted with a page of this site, which IIIF calls a gesture.
    fn ask_for_gesture(&self, roles: Roles) -> Result<Answer> {
        let (code, cookie) = self.issue(Awaited::Gesture(roles))?;
        let (service, provider) = (self.service, self.provider);
        let is_terms = matches!(self.method(), Method::Clickthrough {});
        let of_terms = |text: &Option<Text>| text.clone().filter(|_| is_terms);
        let label = of_terms(&service.confirm_label).unwrap_or_else(|| Text::english("Continue"));
        let url = self.site.service_url(Version::Current, "gesture");
        let mut page = self.page(
            "One more step",
            "Confirm that you want to see the restricted images.",
            Action::Confirm { url, code, label },
        );
        page.heading =
            of_terms(&service.heading).or(provider.gesture_title.clone()).unwrap_or(page.heading);
        page.note =
            of_terms(&service.note).or(provider.gesture_message.clone()).unwrap_or(page.note);
        page.viewer = self.origin.clone();
        Ok(page.render(self.site, 200)?.with_header("set-cookie", cookie))
    }

    fn start_session(&self, roles: Roles, consent: Consent) -> Result<Answer> {
        let cookie = Session::start(
            self.site,
            &self.catalog.settings,
            self.version,
            roles,
            self.origin.clone(),
            consent,
        )?;
        let page = self.page(
            "You are logged in",
            "You can close this tab, and go back to the viewer.",
            Action::CloseAtOnce,
        );
        Ok(page.render(self.site, 200)?.with_header("set-cookie", cookie))
    }

    fn deny(&self, status: u16, reason: &str) -> Result<Answer> {
        let mut page = self.page("You are not logged in", reason, Action::CloseSoon);
        page.heading = self.service.error_heading.clone().unwrap_or(page.heading);
        page.render(self.site, status)
    }

    fn fail(&self, error: &Error) -> Result<Answer> {
        host::log(Level::Error, format!("a login to {} failed: {error}", self.service.name));
        self.deny(503, "The login service cannot be reached. Try again later.")
    }
}
