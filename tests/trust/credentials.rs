//! A credential reaches only those who are meant to check it.

use crate::support::*;

const KEY: &str = "oribi_0123456789abcdef_secret";

#[track_caller]
fn assert_nobody_got(backend: &Backend, secret: &str) {
    let seen = format!("{:?}", backend.take());
    assert!(seen != "[]" && !seen.contains(secret), "{seen}");
}

#[test]
fn the_bearer_scheme_counts_in_any_case_and_the_admin_token_reaches_no_module() {
    let users = ModuleUsers::start(&[]);
    let token = token_holding("lib", &["notes.get"]);
    users
        .gateway
        .get("/notes")
        .header("authorization", &format!("bEaReR  {token}"))
        .send()
        .is(200, "");

    let backend = Backend::saying("");
    let mut gateway = Gateway::in_front_of(&backend, &[]);
    gateway.restart_with(&["--admin-token=s3cret"]);
    for value in ["bearer s3cret", "BEARER\ts3cret", "Token s3cret", "s3cret"] {
        gateway
            .request("GET", "/_/proxy/tenants")
            .header("authorization", value)
            .send()
            .is(200, "");
        gateway.get("/").header("authorization", value).send().is(200, "");
        assert_nobody_got(&backend, "s3cret");
    }
    gateway
        .request("GET", "/_/proxy/tenants")
        .tenant("supertenant")
        .token("xs3cret")
        .send()
        .is(401, "needs the admin token");
    gateway.get("/").header("cookie", "folioAccessToken=s3cret").send().is(400, "not in a cookie");
}

#[test]
fn no_module_gets_an_api_key_and_every_module_gets_its_own() {
    let backend = Backend::saying("");
    let gateway = Gateway::in_front_of(&backend, &[]);
    gateway.add_module("lib", http_filter("spy-1", "pre"), &backend);
    for (name, value) in [
        ("x-api-key", KEY.into()),
        ("authorization", format!("Bearer {KEY}")),
        ("cookie", format!("a=1; folioAccessToken={KEY}")),
    ] {
        gateway.get("/").header(name, &value).send().is(200, "");
        assert_nobody_got(&backend, KEY);
    }
    gateway.register(with_tenant_calls(module("new-1", json!([]))), &backend);
    let install = gateway.request("POST", "/_/proxy/tenants/lib/install").header("x-api-key", KEY);
    install.json(install_body(&["new"])).send().is(200, "");
    assert_nobody_got(&backend, KEY);

    gateway.get("/").header("x-api-key", "the-modules-own").send().is(200, "");
    assert_eq!(backend.take()[1].header("x-api-key"), Some("the-modules-own"));
}

#[test]
#[ignore = "needs the components that scripts/test builds"]
fn a_filter_needs_the_grant_to_see_a_key_or_another_filters_credential() {
    let backend = Backend::saying("");
    let gateway = Gateway::in_front_of(&backend, &[]);
    ["probe", "hmac-auth"].into_iter().for_each(|filter| gateway.upload(filter));
    gateway.enable_filter("lib", "oribi-auth", json!({}));
    gateway.enable_filter("lib", "oribi-api-key", json!({ "level": "20" }));
    let config = json!({ "clients": {}, "maxAgeSeconds": 60 });
    gateway.enable_filter(
        "lib",
        "hmac-auth",
        json!({ "grants": ["authenticate", "body"], "config": config }),
    );
    let request = gateway
        .get("/")
        .token(&token_holding("lib", &[]))
        .header("x-api-key", KEY)
        .header("x-signature", "signed");

    gateway.enable_filter("lib", "probe", json!({}));
    request
        .clone()
        .header("x-pre", "header x-api-key ; header x-signature ; header-names")
        .send()
        .is(200, "");
    let seen = backend.only();
    let results = seen.all("x-result").join(" ");
    assert!(
        !results.contains("x-api-key")
            && !results.contains("x-signature")
            && results.contains("x-pre")
    );
    assert!(
        !format!("{seen:?}").contains(KEY) && !format!("{seen:?}").contains("signed"),
        "{seen:?}"
    );

    gateway.enable_filter("lib", "probe", json!({ "grants": ["credentials"] }));
    request.header("x-pre", "header x-api-key ; header x-signature").send().is(200, "");
    let seen = backend.only();
    assert_eq!(seen.all("x-result"), [KEY, "signed"]);
    assert_eq!([seen.header("x-api-key"), seen.header("x-signature")], [None, None]);
}
