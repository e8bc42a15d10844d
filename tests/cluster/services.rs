//! Services, and browsers' sessions, on several nodes.

use std::thread;

use super::*;
use crate::services::sso_provider::Provider;

#[test]
#[ignore = "needs PostgreSQL"]
fn a_service_its_edits_and_the_log_of_them_reach_every_node() {
    let (postgres, [old, new]) = (Postgres::start(), ["old", "new"].map(Backend::saying));
    let [one, two] = [postgres.node(), postgres.node()];
    one.add_tenant("lib");
    one.add_service("lib", "wiki", &old.url(), json!({}));
    one.put_addresses("lib", json!({ "prefixes": ["/lib"] })).is(200, "");
    two.request("GET", "/lib/a").send_until(200, "old");
    two.put_service("wiki", json!({ "urls": [new.url()] })).is(200, "");
    eventually(|| (one.request("GET", "/lib/a").send().text() == "new").then_some(()));
    one.install("lib", "", &["-wiki"]).is(200, "");
    one.admin("DELETE", "/_/services/wiki", Value::Null).is(204, "");
    assert_eq!(two.read("/_/services"), json!([]));
    eventually(|| (field(&two.read("/_/changes"), "path").len() == 7).then_some(()));
}

#[test]
#[ignore = "needs PostgreSQL"]
fn nodes_share_a_browsers_session_and_never_renew_it_twice() {
    let (postgres, wiki, provider) =
        (Postgres::start(), Backend::saying("wiki"), Provider::start());
    let nodes = [postgres.node(), postgres.node()];
    nodes[0].add_tenant("lib");
    nodes[0].add_service("lib", "wiki", &wiki.url(), json!({}));
    nodes[0].enable_filter("lib", "oribi-sso", provider.settings(json!({})));
    provider.state.lock().unwrap().expires_in = 1;
    let get = |node: usize, target: &str, cookies: &str| {
        let request = nodes[node].get(target.trim_start_matches("http://wiki.example"));
        request.header("host", "wiki.example").header("cookie", cookies)
    };
    let redirect = get(1, "/oribi-sso/login", "").send_until(302, "");
    let callback = provider.approve(redirect.header("location").unwrap());
    let cookies = cookies_of(&get(0, &callback, &cookies_of(&redirect)).send().is(302, ""));

    thread::scope(|scope| {
        for request in [0, 1, 0, 1].map(|node| get(node, "/", &cookies)) {
            let renewals = || provider.state.lock().unwrap().renewals;
            scope.spawn(move || {
                while renewals() < 5 {
                    request.send().is(200, "wiki");
                }
            });
        }
    });
    get(0, "/oribi-sso/logout", &cookies).header("sec-fetch-site", "none").send().is(302, "");
    get(1, "/", &cookies).send_until(401, "Sign in first");
}
