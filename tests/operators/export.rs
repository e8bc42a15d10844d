//! An export that is applied to an empty gateway gives the same export.

use std::fs;

use super::{command, finish, library, notes_descriptor, run};
use crate::{consortia::switching::edge, support::*};

/// Applies the export of `source` to a new gateway, and returns that with the export's text.
fn copy_of(source: &Gateway, flags: &str, secrets: &[(&str, &str)]) -> (Gateway, String) {
    let copy = Gateway::start();
    let export = |gateway: &Gateway| {
        finish(command(gateway, &format!("export{flags}")).current_dir(copy.path(""))).is(0, "")
    };
    let text = export(source);
    fs::write(copy.path("gateway.toml"), &text).unwrap();
    let apply = |line| finish(command(&copy, line).envs(secrets.iter().copied()));
    apply("apply gateway.toml").is(0, "");
    assert_eq!(export(&copy), text);
    apply("apply gateway.toml --prune --delete-tenants").is(0, "Nothing to change.");
    (copy, text)
}

#[test]
fn an_export_warns_of_a_password_in_a_descriptor() {
    let gateway = Gateway::start();
    let launch = json!({ "exec": "true", "env": [{ "name": "DB_PASSWORD", "value": "a" }] });
    let descriptor = json!({ "id": "notes-1.0.0", "launchDescriptor": launch });
    gateway.admin("POST", "/_/proxy/modules", descriptor).is(201, "");
    run(&gateway, "export").is(0, "may hold passwords, in the launch descriptors of notes-1.0.0");
}

#[test]
fn services_modules_tenants_and_consortia_come_back_with_their_secrets() {
    let (notes, certificate) = (Backend::saying("a note"), Certificate::of("a"));
    let gateway = library(&notes, &[]);
    let odd = json!({ "metadata": { "nothing": null, "text": "'''\"\"\"${A}\u{202e}\u{7f}\\" } });
    gateway.register(with(notes_descriptor("2.0.0"), odd), &notes);
    gateway.add_module("lib", http_filter("veto-1.0.0", "pre"), &notes);
    gateway.enable_filter("lib", "veto", json!({ "onFailure": "closed" }));
    gateway.admin("PUT", "/_/proxy/tenants/lib/limits", json!({ "rate": 50 })).is(200, "");
    let branch = json!({ "id": "branch", "name": "Två\n\"rader\" \u{1b}" });
    gateway.admin("POST", "/_/proxy/tenants", branch).is(201, "");
    let edges = [edge("branch", "lib", "/notes*")];
    let consortium = json!({ "central": "lib", "members": ["branch"], "edges": edges });
    gateway.admin("PUT", "/_/consortia/union", consortium).is(200, "");

    let [chain, key] =
        [certificate.chain(), certificate.key()].map(|it| fs::read_to_string(it).unwrap());
    let settings = json!({
        "groups": { "next": ["https://next.example"] },
        "routes": [{ "path": "/wiki/*", "methods": ["GET"], "permissions": ["wiki.read"], "stripPrefix": "/wiki" }],
        "cors": { "origins": ["*"] },
        "tls": { "certificate": chain, "key": key, "roots": chain },
        "preserveHost": false,
        "timeout": 5,
    });
    gateway.add_service("branch", "wiki", &notes.url(), settings);
    gateway
        .put_addresses("branch", json!({ "hosts": ["b.example"], "prefixes": ["/b"] }))
        .is(200, "");
    let config = json!({
        "issuer": "https://id.example", "clientId": "${NOT_A_VARIABLE}", "clientSecret": "hush-hush", "userClaim": null,
    });
    let sso = json!({ "config": config, "grants": ["http:https://id.example"], "limits": { "cpuMs": 7 }, "level": "36" });
    gateway.enable_filter("branch", "oribi-sso", sso);

    let secrets = [("BRANCH_ORIBI_SSO_CLIENT_SECRET", "hush-hush"), ("WIKI_TLS_KEY", &key)];
    let (copy, text) = copy_of(&gateway, "", &secrets);
    assert!(!text.contains("hush") && !text.contains("PRIVATE"), "{text}");
    assert!(text.contains("clientSecret = \"${BRANCH_ORIBI_SSO_CLIENT_SECRET}\""), "{text}");
    for path in [
        "services",
        "consortia",
        "proxy/modules?full=true",
        "proxy/tenants",
        "proxy/tenants/lib/modules",
        "proxy/tenants/lib/limits",
        "proxy/tenants/lib/filters/veto",
        "proxy/tenants/branch/hosts",
        "proxy/tenants/branch/filters",
    ] {
        assert_eq!(copy.read(&format!("/_/{path}")), gateway.read(&format!("/_/{path}")), "{path}");
    }
    run(&copy, "apply gateway.toml").is(1, "is not set");
    copy_of(&Gateway::start(), "", &[]);
}

#[test]
#[ignore = "needs the components that scripts/test builds"]
fn uploaded_filters_come_back_from_the_file_or_from_a_folder() {
    let gateway = Gateway::start();
    gateway.add_tenant("lib");
    ["probe", "probe-2", "hmac-auth", "redact"].iter().for_each(|name| gateway.upload(name));
    let probe = json!({ "version": "1.0.0", "shadow": "2.0.0", "onFailure": "open", "config": { "secret": "s" } });
    gateway.enable_filter("lib", "probe", probe);
    let secrets = [("LIB_PROBE_SECRET", "s")];

    let (copy, _) = copy_of(&gateway, "", &secrets);
    assert_eq!(copy.read("/_/filters"), gateway.read("/_/filters"));
    let (_, text) = copy_of(&gateway, " --files parts --only-used", &secrets);
    assert!(
        text.contains(r#"components = ["parts/probe-1.0.0.wasm", "parts/probe-2.0.0.wasm"]"#),
        "{text}"
    );
}
