//! `oribi-sso`, step by step. `programs` has a real browser and a real provider.

use std::{sync::mpsc, thread};

use super::{
    sso_provider::{Provider, query_of},
    *,
};

/// The tenant `lib` at the prefix `/lib`, whose wiki needs a login.
struct Site {
    gateway: Gateway,
    provider: Provider,
    wiki: Backend,
}

impl Site {
    fn start(config: Value) -> Self {
        let (wiki, provider) = (Backend::saying("wiki"), Provider::start());
        let routes = json!([{ "path": "/*" }, { "path": "/edit/*", "permissions": ["wiki.edit"] }]);
        let gateway =
            in_front_of(&wiki, json!({ "routes": routes }), &["--trusted-proxies=127.0.0.1"]);
        gateway.put_addresses("lib", json!({ "prefixes": ["/lib"] })).is(200, "");
        let site = Self { gateway, provider, wiki };
        site.configure(config);
        site
    }

    fn configure(&self, config: Value) {
        self.gateway.enable_filter("lib", "oribi-sso", self.provider.settings(config));
    }

    /// `target` may also be a whole URL.
    fn get(&self, target: &str, cookies: &str) -> RequestBuilder {
        self.gateway
            .get_without_tenant(target.trim_start_matches(&self.gateway.url()))
            .header("cookie", cookies)
    }

    fn open(&self, target: &str, cookies: &str) -> Message {
        self.get(target, cookies).header("accept", "text/html,*/*").send()
    }

    /// The answer to the browser's return from the provider.
    fn try_login(&self, target: &str) -> Message {
        let redirect = self.open(target, "").is(302, "");
        self.open(
            &self.provider.approve(redirect.header("location").unwrap()),
            &cookies_of(&redirect),
        )
    }

    /// The session's cookie.
    #[track_caller]
    fn log_in(&self) -> String {
        cookies_of(&self.try_login("/lib/edit/").is(302, "")).split(';').next().unwrap().into()
    }
}

fn mapped() -> Value {
    json!({ "rolesClaim": "groups", "roles": { "editors": ["wiki.edit"] } })
}

#[test]
fn a_browser_logs_in_and_returns_and_the_service_never_sees_its_cookie() {
    let site = Site::start(mapped());
    for client in [
        site.get("/lib/a", ""),
        site.get("/lib/a", "").header("accept", "text/html").header("sec-fetch-mode", "cors"),
    ] {
        assert_problem(client.send(), 401, "/lib/oribi-sso/login");
    }
    assert!(site.wiki.take().is_empty());

    let back = site.try_login("/lib/edit/a%20b?c=d").is(302, "");
    assert_eq!(
        back.header("location").unwrap(),
        format!("{}/lib/edit/a%20b?c=d", site.gateway.url())
    );
    let [session, ended_login] = back.all("set-cookie")[..] else { panic!("{back:?}") };
    assert!(
        session.starts_with("oribi-sso-lib=")
            && session.ends_with("Path=/; Max-Age=43200; HttpOnly; SameSite=Lax")
    );
    assert!(ended_login.contains("Max-Age=0"));

    let cookie = session.split(';').next().unwrap();
    let own =
        site.get("/lib/edit/a", &format!("own=1; {cookie}")).header("authorization", "Bearer own");
    own.send().is(200, "wiki");
    let seen = site.wiki.only();
    assert_eq!(
        ["x-oribi-user", "x-oribi-permissions", "cookie", "authorization"]
            .map(|it| seen.header(it).unwrap()),
        ["ann", r#"["wiki.edit"]"#, "own=1", "Bearer own"]
    );

    // Another tenant does not know the session, also under its own cookie's name.
    site.gateway.add_tenant("other");
    site.gateway.install("other", "", &["wiki"]).is(200, "");
    site.gateway.enable_filter("other", "oribi-sso", site.provider.settings(mapped()));
    site.get("/", &cookie.replace("-lib=", "-other="))
        .tenant("other")
        .send()
        .is(401, "Sign in first");
}

#[test]
fn over_https_the_cookie_is_bound_to_its_host() {
    let site = Site::start(json!({}));
    let send = |target: &str, cookies: &str| {
        let request = site.get(target.trim_start_matches("https://wiki.example"), cookies);
        request.header("host", "wiki.example").header("x-forwarded-proto", "https").send()
    };
    let redirect = send("/oribi-sso/login", "").is(302, "");
    let callback = site.provider.approve(redirect.header("location").unwrap());
    assert!(callback.starts_with("https://wiki.example/oribi-sso/callback?"));
    let back = send(&callback, &cookies_of(&redirect)).is(302, "");
    let line = back.all("set-cookie")[0];
    assert!(line.starts_with("__Host-oribi-sso-lib=") && line.ends_with("; Secure"));
    let cookie = line.split(';').next().unwrap();
    send("/", cookie).is(200, "wiki");
    send("/", cookie.trim_start_matches("__Host-")).is(401, "Sign in first");

    site.configure(json!({ "publicUrl": "https://wiki.example" }));
    let detour = site.open("/a?b", "").is(302, "");
    assert_eq!(
        detour.header("location"),
        Some("https://wiki.example/oribi-sso/login?returnTo=%2Fa%3Fb")
    );
}

#[test]
fn a_login_returns_only_to_the_tenants_own_pages() {
    let site = Site::start(json!({}));
    let (origin, encode) = (site.gateway.url(), |text: &str| {
        String::from_iter(form_urlencoded::byte_serialize(text.as_bytes()))
    });
    let login = |target: &str| format!("/lib/oribi-sso/login?returnTo={}", encode(target));
    for target in [
        "https://other.example/",
        "//other.example",
        "/\\other.example",
        "/\t/other.example",
        "@other.example",
        "/../other",
        "/%2E%2e/other",
        "javascript:1",
        &format!("{origin}/other"),
        &format!("{origin}/library"),
        &format!("{origin}/lib/../other"),
        "/oribi-sso/logout",
    ] {
        assert_eq!(
            site.open(&login(target), "").is(400, "this site's own").header("location"),
            None,
            "{target}"
        );
    }
    for target in ["/a?b=/../#c", &format!("{origin}/lib/a?b=/../#c")] {
        let back = site.try_login(&login(target)).is(302, "");
        assert_eq!(back.header("location").unwrap(), format!("{origin}/lib/a?b=/../#c"));
    }
}

#[test]
fn a_return_counts_only_for_the_browser_that_began_and_with_a_right_token() {
    let site = Site::start(json!({}));
    let [mine, theirs] = [(); 2].map(|()| site.open("/lib/", "").is(302, ""));
    let callback = site.provider.approve(theirs.header("location").unwrap());
    for cookies in [String::new(), cookies_of(&mine)] {
        site.open(&callback, &cookies).is(400, "began in another browser");
    }
    site.open(&format!("{callback}&iss=https://other.example"), &cookies_of(&theirs))
        .is(403, "did not succeed");
    let both = format!("{}; {}", cookies_of(&mine), cookies_of(&theirs));
    site.open(&callback, &both).is(302, "");
    site.open(&callback, &both).is(403, "did not succeed");

    let usual = site.provider.state.lock().unwrap().claims.clone();
    for (claims, cause) in [
        (json!({ "nonce": "other" }), "of another login"),
        (json!({ "aud": "other" }), "another audience"),
        (json!({ "azp": "other" }), "another client"),
        (json!({ "exp": 1 }), "has expired"),
        (json!({ "preferred_username": "admin " }), "missing, unverified or unusable"),
    ] {
        site.provider.state.lock().unwrap().claims = with(usual.clone(), claims);
        assert!(
            !cookies_of(&site.try_login("/lib/").is(403, "did not succeed"))
                .contains("oribi-sso-lib")
        );
        eventually(|| site.gateway.stderr().contains(cause).then_some(()));
    }
}

#[test]
fn roles_and_email_domains_decide_who_gets_in() {
    let site = Site::start(json!({ "rolesClaim": "groups" }));
    let cookie = site.log_in();
    site.get("/lib/", &cookie).send().is(200, "wiki");
    assert_eq!(site.wiki.only().header("x-oribi-permissions"), Some(r#"["editors","other"]"#));
    assert_problem(site.get("/lib/edit/", &cookie).send(), 403, "wiki.edit");

    site.configure(json!({ "rolesClaim": "groups", "allowedRoles": ["staff"] }));
    assert_problem(site.get("/lib/", &cookie).send(), 403, "no access");
    site.try_login("/lib/").is(403, "No access");

    site.configure(json!({ "userClaim": "email", "allowedEmailDomains": ["example.org"] }));
    site.get("/lib/", &cookie).send().is(401, "Sign in first");
    for (email, is_verified, status, part) in [
        ("ann@example.org", false, 403, "The login did not succeed"),
        ("ann@example.org@evil.example", true, 403, "Your account has no access"),
        ("ann@Example.org", true, 302, ""),
    ] {
        site.provider.set_claims(json!({ "email": email, "email_verified": is_verified }));
        site.try_login("/lib/").is(status, part);
    }
}

#[test]
fn anonymous_paths_need_no_login_unless_their_route_needs_a_permission() {
    let paths = json!(["/static/*", "/edit/*", "/{owner}/info"]);
    let site = Site::start(with(mapped(), json!({ "anonymousPaths": paths })));
    for path in ["/lib/static/a%2Fb", "/lib/ann/info"] {
        site.get(path, "").header("authorization", "Basic YTpi").send().is(200, "wiki");
        assert_eq!(site.wiki.only().header("x-oribi-user"), None);
    }
    for path in ["/lib/edit/a", "/lib/private%2Fa/info", "/lib/;/info", "/lib/static"] {
        site.open(path, "").is(302, "");
    }
    site.get("/lib/static/a", &site.log_in()).send().is(200, "wiki");
    assert_eq!(site.wiki.only().header("x-oribi-user"), Some("ann"));
}

#[test]
fn a_page_of_another_origin_cannot_borrow_the_session() {
    let site = Site::start(json!({ "origins": ["https://app.example"] }));
    let cookie = site.log_in();
    let part_for = |status| if status == 401 { "Sign in first" } else { "wiki" };
    for (origin, relation, status) in [
        (&*site.gateway.url(), "", 200),
        ("https://app.example", "cross-site", 200),
        ("null", "same-origin", 200),
        ("null", "same-site", 401),
        ("null", "", 401),
        ("http://127.0.0.1:1", "", 401),
    ] {
        let request = site.get("/lib/", &cookie).header("origin", origin);
        let request =
            if relation.is_empty() { request } else { request.header("sec-fetch-site", relation) };
        assert!(request.send().matches(status, part_for(status)), "{origin} {relation}");
    }
    for (mode, page, status) in [
        ("navigate", "https://blog.example/", 200),
        ("no-cors", "https://app.example/", 200),
        ("no-cors", "https://app.example.org/", 401),
    ] {
        let request = site.get("/lib/", &cookie).header("sec-fetch-site", "same-site");
        request
            .header("sec-fetch-mode", mode)
            .header("referer", page)
            .send()
            .is(status, part_for(status));
    }
    let logout = || site.get("/lib/oribi-sso/logout", &cookie);
    logout().send().is(200, "Sign out?");
    logout().header("sec-fetch-site", "cross-site").send().is(200, "Sign out?");
    site.get("/lib/", &cookie).send().is(200, "wiki");
}

#[test]
fn a_session_is_renewed_once_for_many_requests_and_ends_with_the_providers() {
    let site = Site::start(mapped());
    let state = || site.provider.state.lock().unwrap();
    state().expires_in = 1;
    let cookie = site.log_in();
    let get = |path| site.get(path, &cookie);

    state().is_down = true;
    get("/lib/").send_until(503, "failed in authenticate");
    state().is_down = false;
    // A refresh token that was used twice would end the session.
    thread::scope(|scope| {
        (0..20).for_each(|_| drop(scope.spawn(|| get("/lib/edit/").send().is(200, ""))))
    });
    assert!(state().renewals > 0);

    site.provider.set_claims(json!({ "groups": [] }));
    get("/lib/edit/").send_until(403, "requires permission: wiki.edit");
    state().refresh_tokens.clear();
    get("/lib/").send_until(401, "Sign in first");
}

#[test]
fn a_renewal_with_no_id_token_reads_the_roles_at_user_info_and_survives_its_outage() {
    let site = Site::start(mapped());
    let state = || site.provider.state.lock().unwrap();
    state().expires_in = 1;
    let cookie = site.log_in();
    let edit = site.get("/lib/edit/", &cookie);
    for (status, wanted, part) in [(500, 503, "failed in authenticate"), (200, 200, "")] {
        state().user_info_status = Some(status);
        edit.send_until(wanted, part);
    }
    site.provider.set_claims(json!({ "groups": [] }));
    edit.send_until(403, "requires permission: wiki.edit");
}

#[test]
fn a_users_latest_hundred_logins_count() {
    let site = Site::start(json!({}));
    let cookies = Vec::from_iter((0..101).map(|_| site.log_in()));
    site.get("/lib/", &cookies[0]).send().is(401, "Sign in first");
    site.get("/lib/", &cookies[1]).send().is(200, "wiki");
}

#[test]
fn anonymous_callers_who_wait_for_the_provider_do_not_stall_those_who_are_signed_in() {
    let site = Site::start(json!({}));
    let (cookie, redirect) = (site.log_in(), site.open("/lib/", "").is(302, ""));
    let callback = site.provider.approve(redirect.header("location").unwrap());
    let (sender, answers) = mpsc::channel();
    thread::scope(|scope| {
        // The provider answers nobody while this is held.
        let _stalled = site.provider.state.lock().unwrap();
        for _ in 0..80 {
            scope.spawn(|| sender.send(site.open(&callback, &cookies_of(&redirect))));
        }
        assert!(answers.iter().take(40).all(|answer| answer.matches(503, "not signed in yet")));
        site.get("/lib/", &cookie).send().is(200, "wiki");
    });
    // A failure of the filter would have been a 503 too.
    assert!(!site.gateway.stderr().contains("timeMs"));
    site.log_in();
}

#[test]
fn a_session_outlives_a_crash_and_ends_at_logout_or_when_its_time_is_up() {
    let mut site = Site::start(json!({}));
    let cookie = site.log_in();
    site.gateway.crash_and_restart();
    site.get("/lib/", &cookie).send().is(200, "wiki");
    let logout = site.get("/lib/oribi-sso/logout", &cookie).header("sec-fetch-site", "same-origin");
    let redirect = logout.send().is(302, "");
    assert!(
        redirect.header("set-cookie").unwrap().starts_with("oribi-sso-lib=; Path=/; Max-Age=0")
    );
    site.get("/lib/", &cookie).send().is(401, "Sign in first");
    let at_provider = query_of(redirect.header("location").unwrap());
    assert!(at_provider["id_token_hint"].starts_with("eyJ"));
    site.open(&at_provider["post_logout_redirect_uri"], "").is(200, "Signed out");

    site.configure(json!({ "sessionSeconds": 2 }));
    let cookie = site.log_in();
    site.get("/lib/", &cookie).send_until(401, "Sign in first");
}

#[test]
fn a_config_that_cannot_work_is_refused_with_its_field() {
    let site = Site::start(json!({}));
    for (config, error) in [
        (json!({ "issuer": "id.example" }), "issuer: must be a URL"),
        (json!({ "publicUrl": "https://wiki.example/" }), "publicUrl: must be"),
        (json!({ "anonymousPaths": ["static"] }), "anonymousPaths[0]: must start with /"),
        (json!({ "anonymousPaths": ["/{a}.git"] }), "anonymousPaths[0]: a variable such as"),
        (json!({ "allowedRoles": ["staff"] }), "rolesClaim: "),
        (json!({ "origins": ["app.example"] }), "config.origins.0: "),
    ] {
        site.gateway.put_filter("lib", "oribi-sso", site.provider.settings(config)).is(400, error);
    }
}
