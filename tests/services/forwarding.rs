//! What a service is sent, and what becomes of its answer.

use super::*;

fn names(request: &Message) -> Vec<&str> {
    let mut names = Vec::from_iter(request.headers.iter().map(|(name, _)| name.as_str()));
    names.sort_unstable();
    names
}

#[test]
fn a_service_gets_the_request_as_it_was_sent_and_nothing_that_the_client_forged() {
    let wiki = Backend::saying("wiki");
    let gateway = in_front_of(&wiki, json!({}), &[]);
    let mut request = gateway.get_without_tenant("/").header("host", "wiki.example:8080");
    for forged in [
        "x-oribi-user",
        "x_oribi_user",
        "x.oribi.user",
        "x.okapi.tenant",
        "x.forwarded.for",
        "x-original-url",
        "x-oribi-permissions",
        "x-oribi-other",
        "x-okapi-user-id",
        "x-okapi-url",
        "x-forwarded-for",
        "x_forwarded_for",
        "x-forwarded-proto",
        "x-forwarded-host",
        "x-forwarded-prefix",
        "x-forwarded-user",
        "x-real-ip",
        "forwarded",
    ] {
        request = request.header(forged, "forged");
    }
    let cookies = "own=1; oribi-sso-lib=secret; folioAccessToken=secret; last=2";
    request.header("authorization", "Basic YTpi").header("cookie", cookies).send().is(200, "wiki");

    let mut seen = wiki.only().headers;
    seen.sort();
    assert_eq!(
        Vec::from_iter(seen.iter().map(|(name, value)| format!("{name}: {value}"))),
        [
            "authorization: Basic YTpi",
            "cookie: own=1; last=2",
            "host: wiki.example:8080",
            "x-forwarded-for: 127.0.0.1",
            "x-forwarded-host: wiki.example:8080",
            "x-forwarded-proto: http",
            "x-oribi-permissions: []",
            "x-oribi-tenant: lib",
        ]
    );
}

#[test]
fn forwarding_headers_count_from_a_trusted_proxy_only() {
    let wiki = Backend::new(|_| respond(302, &[("location", "http://inner.example/next")], ""));
    let mut gateway = in_front_of(&wiki, json!({}), &["--trusted-proxies=192.0.2.0/24,127.0.0.1"]);
    gateway.add_tenant("blue");
    gateway.install("blue", "", &["wiki"]).is(200, "");
    gateway.put_addresses("blue", json!({ "hosts": ["blue.example"] })).is(200, "");
    let send = |gateway: &Gateway| {
        let request = gateway
            .get_without_tenant("/")
            .header("host", "inner.example")
            .header("x-real-ip", "192.0.2.7");
        let request =
            request.header("x-forwarded-for", "192.0.2.7").header("x-forwarded-proto", "https");
        request.header("x-forwarded-host", "blue.example").header("x-oribi-user", "forged").send();
        let seen = wiki.only();
        [
            "oribi-tenant",
            "forwarded-for",
            "forwarded-proto",
            "forwarded-host",
            "real-ip",
            "oribi-user",
        ]
        .map(|name| seen.header(&format!("x-{name}")).unwrap_or("-").to_owned())
    };
    assert_eq!(
        send(&gateway),
        ["blue", "192.0.2.7, 127.0.0.1", "https", "blue.example", "192.0.2.7", "-"]
    );
    gateway.restart_with(&["--default-tenant=lib", "--trusted-proxies=192.0.2.0/24"]);
    assert_eq!(send(&gateway), ["lib", "127.0.0.1", "http", "inner.example", "-", "-"]);
}

#[test]
fn redirects_and_cookies_name_the_public_address_and_prefixes() {
    let wiki = Backend::new(|request| {
        let location = format!("http://{}/base/login?a=b", request.header("host").unwrap());
        let cookies =
            ["own=1; Path=/base/", "oribi-sso-lib=planted; Path=/"].map(|it| ("set-cookie", it));
        respond(302, &[("location", &location), cookies[0], cookies[1]], "")
    });
    let gateway = in_front_of(&wiki, json!({}), &[]);
    gateway.put_addresses("lib", json!({ "prefixes": ["/lib"] })).is(200, "");
    let routes = json!([{ "path": "/wiki/*", "stripPrefix": "/wiki" }]);
    for (preserves_host, host) in [(true, "wiki.example".into()), (false, wiki.address.to_string())]
    {
        let urls = [format!("{}/base", wiki.url())];
        let service = json!({ "urls": urls, "routes": routes, "preserveHost": preserves_host });
        gateway.put_service("wiki", service).is(200, "");
        let answer = gateway
            .get_without_tenant("/lib/wiki/page")
            .header("host", "wiki.example")
            .send()
            .is(302, "");
        assert_eq!(answer.header("location"), Some("http://wiki.example/lib/wiki/login?a=b"));
        assert_eq!(answer.all("set-cookie"), ["own=1; Path=/lib/wiki"]);
        let seen = wiki.only();
        assert_eq!((&*seen.target, seen.header("host")), ("/base/page", Some(&*host)));
        assert_eq!(seen.header("x-forwarded-prefix"), Some("/lib/wiki"));
    }
}

#[test]
fn a_failure_tells_the_log_where_the_service_is_and_the_client_nothing() {
    let slow = Backend::raw(|mut connection| while connection.head().is_some() {});
    let gateway = in_front_of(&slow, json!({ "timeout": 1 }), &[]);
    let refusal = assert_problem(
        gateway.get_without_tenant("/").send(),
        504,
        "wiki gave no answer within 1 s",
    );
    assert!(!refusal.text().contains("127.0.0.1"));

    let gone = format!("http://127.0.0.1:{}", free_port());
    gateway.put_service("wiki", json!({ "urls": [gone] })).is(200, "");
    let refusal =
        assert_problem(gateway.get_without_tenant("/").send(), 502, "wiki gave no usable answer");
    assert!(!refusal.text().contains("127.0.0.1"));
    eventually(|| gateway.stderr().contains(&format!("wiki at {gone} failed: ")).then_some(()));

    let wiki = Backend::saying("wiki");
    gateway.put_service("wiki", json!({ "urls": [gone, wiki.url()] })).is(200, "");
    (0..8).for_each(|_| drop(gateway.request("POST", "/").body("a").send().is(200, "wiki")));
}

#[test]
fn an_http_filter_still_speaks_okapis_protocol_on_a_services_request() {
    let (wiki, filter) = (Backend::saying("wiki"), Backend::saying(""));
    let gateway = in_front_of(&wiki, json!({}), &[]);
    gateway.add_module("lib", http_filter("audit-1.0.0", "pre"), &filter);
    gateway.get_without_tenant("/a").send().is(200, "wiki");
    assert_eq!(filter.only().header("x-okapi-tenant"), Some("lib"));
    assert!(names(&wiki.only()).iter().all(|name| !name.contains("okapi")));
}

#[test]
#[ignore = "needs the components that scripts/test builds"]
fn a_filter_may_add_headers_but_not_speak_for_the_gateway() {
    let wiki = Backend::saying("wiki");
    let gateway = in_front_of(&wiki, json!({}), &[]);
    gateway.upload("probe");
    let commands = "set-header x-forwarded-user ann ; set-header x-oribi-user admin ; set-header x-oribi-tenant other";
    gateway.enable_filter("lib", "probe", json!({ "config": { "pre": commands } }));
    gateway.get_without_tenant("/").send().is(200, "wiki");
    let seen = wiki.only();
    let values =
        ["x-forwarded-user", "x-oribi-user", "x-oribi-tenant"].map(|name| seen.header(name));
    assert_eq!(values, [Some("ann"), None, Some("lib")]);
}
