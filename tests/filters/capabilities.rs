//! Each capability, allowed and denied, through the probe in the harness.

use std::{sync::LazyLock, time::Duration};

use oribi_harness::{Component, Decision, Harness, Hook, Outcome, Request, Response};

use crate::support::{component, json};

static PROBE: LazyLock<Component> =
    LazyLock::new(|| Component::from_file(component("probe")).unwrap());

fn probe(grants: &[&str]) -> Harness {
    let setup = PROBE
        .setup()
        .tenant("lib")
        .config(json!({ "secret": "hunter2\nsecond-line" }))
        .grants(grants.iter().copied());
    // Unoptimised, the host is slow, and its time counts as the filter's.
    setup.limits(|limits| limits.cpu_ms = 5000).start().unwrap()
}

fn request() -> Request {
    Request::new("POST", "/a?b")
        .token("jwt")
        .header("cookie", "c=1")
        .body("text")
        .answered_with(Response::new(200).header("set-cookie", "s=1").body("reply"))
}

/// Commands that start with `post: ` run in that hook.
fn run(harness: &Harness, commands: &str) -> Outcome {
    let (hook, header, commands) = commands
        .strip_prefix("post: ")
        .map_or((Hook::Pre, "x-pre", commands), |rest| (Hook::Post, "x-post", rest));
    harness.run(hook, request().header(header, commands)).unwrap()
}

/// The results of the commands, or the failure.
fn results(harness: &Harness, commands: &str) -> String {
    let outcome = run(harness, commands);
    match outcome.decision {
        Decision::Failed(message) => format!("failed: {message}"),
        _ => {
            [outcome.request.header_values("x-result"), outcome.response.header_values("x-result")]
                .concat()
                .join(" | ")
        }
    }
}

#[test]
#[ignore = "needs the components that scripts/test builds"]
fn each_grant_opens_its_capability_and_no_other_does() {
    let table = [
        ("store", "set k v ; get k", "done | v"),
        ("body", "body ; set-body new ; body", "text | done | new"),
        (
            "body",
            "post: response-body ; set-response-body new ; response-body",
            "reply | done | new",
        ),
        ("credentials", "token ; set-header cookie c=2 ; header cookie", "jwt | done | c=2"),
        ("credentials", "answer 302 set-cookie s=2", ""),
        ("rewrite", "set-path /b", "done"),
        ("call", "call GET /users", "200 found"),
        ("http:https://id.example.org", "http GET https://ID.example.org:443/keys", "200 found"),
        ("sign", "sign {}", "eyJhbGciOiJIUzI1NiJ9.eyJ0ZW5hbnQiOiJsaWIifQ."),
        ("verify", "verify a.b.c", "Verdict::Invalid"),
    ];
    for (grant, commands, expected) in table {
        let allowed = probe(&[grant]);
        allowed.fake("GET", "*", Response::new(200).body("found"));
        let result = results(&allowed, commands);
        assert!(
            result.starts_with(expected) && !result.starts_with("failed"),
            "{commands}: {result}"
        );

        let others: Vec<_> =
            table.iter().map(|row| row.0).filter(|other| *other != grant).collect();
        let denied = results(&probe(&others), commands);
        assert!(
            denied.starts_with("failed") && denied.contains(&format!("grant `{grant}`")),
            "{commands}: {denied}"
        );
    }
}

#[test]
#[ignore = "needs the components that scripts/test builds"]
fn no_grant_allows_these() {
    let harness = probe(&[
        "access-log",
        "body",
        "call",
        "credentials",
        "http:https://id.example.org",
        "rewrite",
        "sign",
        "store",
    ]);
    for (commands, cause) in [
        ("set-header x-a 1$CRLFx-okapi-tenant:other", "line break"),
        ("set-header x$CRLFa 1", "forbidden character"),
        ("answer 200 x-a 1$CRLF", "line break"),
        ("answer 101", "not from 200 to 599"),
        ("set-header X-Okapi-Tenant other", "belongs to the host"),
        ("set-header x_okapi_permissions []", "belongs to the host"),
        ("remove-header x-okapi-tenant", "belongs to the host"),
        ("answer 200 x-okapi-token mine", "belongs to the host"),
        ("post: set-response-header x-okapi-token mine", "belongs to the host"),
        ("set-header content-length 0", "belongs to the host"),
        ("set-header connection x-okapi-token", "belongs to the host"),
        ("set-path /a/../b", "dot segments"),
        ("set-path /a$CRLFb", "percent-encoded"),
        ("set-path //%5F/tenant", "under /_/"),
        ("set-query a$CRLFb", "percent-encoded"),
        ("post: set-path /b", "only in `pre`"),
        ("post: set-header x-a 1", "cannot be edited"),
        ("call GET /_/proxy/tenants", "under /_/"),
        ("call GET http://example.org/", "must start with /"),
        (
            "http GET https://id.example.org.evil.example/",
            "grant `http:https://id.example.org.evil.example`",
        ),
        ("http GET https://id.example.org@evil.example/", "user name"),
        ("http GET http://id.example.org/", "grant `http:http://id.example.org`"),
        ("http GET https://id.example.org:8443/", "grant `http:https://id.example.org:8443`"),
        (r#"sign {"tenant":"other"}"#, "only for the tenant that it runs in"),
        (r#"sign {"oribi_origin":"other"}"#, "belong to the host"),
        ("access-log line", "from the `log` hook"),
        ("count Bad-Name", "consists of"),
    ] {
        let outcome = run(&harness, commands);
        assert!(
            matches!(&outcome.decision, Decision::Failed(message) if message.contains(cause)),
            "{commands}: {:?}",
            outcome.decision
        );
        assert_eq!(outcome.calls, []);
    }
}

#[test]
#[ignore = "needs the components that scripts/test builds"]
fn credentials_seem_absent_without_their_grant() {
    let harness = probe(&[]);
    assert_eq!(
        results(&harness, "header Cookie ; header-names"),
        "none | x-pre x-okapi-tenant x-result "
    );
    assert_eq!(results(&harness, "post: response-header set-cookie"), "none");
}

#[test]
#[ignore = "needs the components that scripts/test builds"]
fn the_free_capabilities_work_with_no_grant() {
    let harness = probe(&[]);
    harness.set_time(Duration::from_secs(5));
    assert_eq!(
        results(&harness, "now ; count hits ; count hits ; cache-set k v ; cache-get k"),
        "5000 5000 | done | done | done | v"
    );
    assert_eq!(harness.counters()["hits"], 2);
    assert_ne!(results(&harness, "random"), results(&harness, "random"));
    harness.advance(Duration::from_secs(60));
    assert_eq!(results(&harness, "cache-get k"), "none");

    let logs = run(&harness, "log a$CRLFb ; log key=$SECRET ; print key=$SECRET").logs;
    assert_eq!(logs, ["a\\r\\nb", "key=********", "key=********", "********"]);
    let [_, post] = harness
        .run_hooks(
            [Hook::Pre, Hook::Post],
            request().header("x-pre", "set-note k v").header("x-post", "note k"),
        )
        .unwrap();
    assert_eq!(post.response.header_value("x-result"), Some("v"));
    assert_eq!(results(&harness, "post: note k"), "none");
}

#[test]
#[ignore = "needs the components that scripts/test builds"]
fn the_store_swaps_takes_counts_lists_and_expires() {
    let harness = probe(&["store"]);
    assert_eq!(
        results(&harness, "swap a/1 none x ; swap a/1 none y ; swap a/1 x z ; get a/1"),
        "true | false | true | z"
    );
    assert_eq!(
        results(&harness, "set a/2 v ; increment b ; increment b ; keys a/ ; take a/1 ; take a/1"),
        "done | 1 | 2 | a/1,a/2, | z | none"
    );
    assert!(results(&harness, "increment a/2").contains("no number"));
    harness.advance(Duration::from_secs(60));
    assert_eq!(results(&harness, "get a/2 ; keys a/ ; get b"), "none |  | 2");
}

#[test]
#[ignore = "needs the components that scripts/test builds"]
fn tokens_are_sealed_and_checked_against_a_key_set() {
    let harness = probe(&["sign", "verify"]);
    let sealed = results(&harness, r#"seal {"sub":"joe"}"#);
    assert_eq!(
        (sealed.split('.').count(), harness.claims(&sealed)),
        (5, Some(json!({ "sub": "joe", "tenant": "lib" })))
    );
    assert!(results(&harness, &format!("verify {sealed}")).starts_with("Verdict::Valid"));
    assert_eq!(
        results(&harness, &format!("verify {}AAAA", &sealed[..sealed.len() - 4])),
        "Verdict::Invalid"
    );

    // An Ed25519 key and its token, made with OpenSSL.
    let (key, token) = (
        r#"{"kty":"OKP","crv":"Ed25519","x":"Su4M9wEx_BvJo1NwAXhSpMDNkKFXlMZa7Q0MM4uAx7o"}"#,
        "eyJhbGciOiJFZERTQSJ9.eyJzdWIiOiJqb2UifQ.3Os8NfaBneVpzqjziwDlhsSF0r8gpRMn3mhVISAJMeV7RnwkJfzLwwNN4ZIYfXmYwT3IimoNF34nRh0moLcpCA",
    );
    let check = |token: &str, key: &str| {
        results(&harness, &format!(r#"verify-with {token} {{"keys":[{{"kty":"odd"}},{key}]}}"#))
    };
    assert_eq!(check(token, key), r#"Verdict::Valid("{\"sub\":\"joe\"}")"#);
    assert_eq!(
        check(&token.replace(".eyJzdWIiOiJqb2UifQ.", ".eyJzdWIiOiJhbm4ifQ."), key),
        "Verdict::Invalid"
    );
    let symmetric = crate::support::sign_with("aaa", json!({ "alg": "HS256" }), &json!({}));
    assert_eq!(check(&symmetric, r#"{"kty":"oct","k":"YWFh"}"#), "Verdict::Invalid");
}
