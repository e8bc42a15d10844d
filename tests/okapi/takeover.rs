//! `oribi import okapi`, from Okapi's API and from its tables.

use crate::support::*;

fn import(target: &Gateway, arguments: &[&str]) -> Result<String, String> {
    let output =
        oribi().args(["import", "okapi", "--to", &target.url()]).args(arguments).output().unwrap();
    let text = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
    assert!(!text.contains("hunter2"), "{text}");
    if output.status.success() { Ok(text) } else { Err(text) }
}

fn notes() -> Value {
    let timer = with(handler("POST", "/tick"), json!({ "delay": "9", "unit": "hour" }));
    let mut descriptor = module("mod_notes-1.0.0", json!([handler("GET", "/notes")]));
    descriptor["provides"].as_array_mut().unwrap().extend([
        system_interface("_timer", "1.0", json!([timer])),
        system_interface("_tenant", "2.0", json!([handler("POST", "/_/tenant")])),
    ]);
    descriptor
}

#[test]
fn an_api_is_only_read_and_no_module_is_called() {
    // Oribi speaks Okapi's API, so one stands in for it, behind a relay that notes the methods.
    let (source, target, backend) = (Gateway::start(), Gateway::start(), Backend::saying("ok"));
    source.add_tenant("lib");
    source.add_module("lib", notes(), &backend);
    source
        .admin("POST", "/_/env", json!({ "name": "DB_PASSWORD", "value": "hunter2%20" }))
        .is(201, "");
    source
        .admin(
            "PATCH",
            "/_/proxy/tenants/lib/timers/mod_notes_0",
            json!({ "delay": "2", "unit": "day" }),
        )
        .is(204, "");
    let address = source.address;
    let relay = Backend::new(move |request| {
        respond(
            200,
            &[],
            RequestBuilder::new(address, &request.method, &request.target).send().text(),
        )
    });
    backend.take();

    let preview = import(&target, &["--url", &relay.url(), "--dry-run"]).unwrap();
    assert!(
        preview.contains("missing: tenant lib: timer mod_notes_0")
            && preview.contains("Nothing was changed"),
        "{preview}"
    );
    assert_eq!(field(&target.read("/_/proxy/tenants"), "id"), ["supertenant"]);
    for _ in 0..2 {
        assert!(
            import(&target, &["--url", &relay.url()]).unwrap().ends_with("Oribi has the same.\n")
        );
    }
    for path in [
        "proxy/modules?full=true",
        "proxy/tenants/lib/modules",
        "proxy/tenants/lib/timers",
        "discovery/modules",
        "env",
    ] {
        assert_eq!(target.read(&format!("/_/{path}")), source.read(&format!("/_/{path}")));
    }
    assert!(
        backend.take().is_empty() && relay.take().iter().all(|request| request.method == "GET")
    );
    target.get("/notes").send().is(200, "ok");
}

/// Okapi's tables, in a database that refuses every later write.
fn okapi_database(backend: &Backend, refresh_tokens: &[(&Value, bool)]) -> Postgres {
    let authtoken = json!({ "id": "mod-authtoken-2.16.0", "filters": [with(handler("*", "/*"), json!({ "phase": "auth", "type": "headers" }))] });
    let okapi = json!({ "id": "okapi-6.1.0", "provides": [{ "id": "okapi", "version": "1.9", "interfaceType": "internal" }] });
    let timer =
        |id| json!({ "id": id, "modified": true, "routingEntry": { "delay": "2", "unit": "day" } });
    let tenant = |id, enabled| json!({ "descriptor": { "id": id }, "enabled": enabled });
    let postgres = Postgres::start();
    for (table, column, rows) in [
        ("modules", "modulejson", vec![notes(), authtoken, okapi, json!({ "id": "unusable" })]),
        (
            "tenants",
            "tenantjson",
            vec![
                tenant("supertenant", json!({ "okapi-6.1.0": true })),
                tenant("old_lib", json!({ "mod_notes-1.0.0": true })),
                tenant("lib", json!({ "mod_notes-1.0.0": true, "mod-authtoken-2.16.0": true })),
            ],
        ),
        (
            "deployments",
            "json",
            vec![json!({ "instId": "one", "srvcId": "mod_notes-1.0.0", "url": backend.url() })],
        ),
        ("env", "json", vec![json!({ "name": "DB_PASSWORD", "value": "hunter2" })]),
        ("timers", "json", vec![timer("old_lib_mod_notes_0"), timer("malformed"), json!(7)]),
    ] {
        postgres.query(&format!(
            "CREATE TABLE {table} AS SELECT value AS {column} FROM jsonb_array_elements('{}')",
            json!(rows)
        ));
    }
    postgres.query("CREATE SCHEMA lib_mod_authtoken; CREATE TABLE lib_mod_authtoken.refresh_tokens (id uuid, user_id uuid, is_revoked boolean, expires_at int8)");
    for (claims, is_revoked) in refresh_tokens {
        let (id, expires) = (claims["jti"].as_str().unwrap(), &claims["exp"]);
        postgres.query(&format!("INSERT INTO lib_mod_authtoken.refresh_tokens VALUES ('{id}', NULL, {is_revoked}, {expires})"));
    }
    postgres.query("ALTER DATABASE postgres SET default_transaction_read_only = on");
    postgres
}

#[test]
#[ignore = "needs PostgreSQL, and Python's jwcrypto"]
fn the_tables_are_taken_over_and_nobody_is_logged_out() {
    let (target, backend) = (Gateway::start(), Backend::saying("ok"));
    let [live, revoked] = [1, 2].map(|number| {
        let id = format!("00000000-0000-4000-8000-00000000000{number}");
        json!({ "type": "refresh", "prn": "refresh", "sub": "joe", "user_id": id, "jti": id, "tenant": "lib", "iat": now(), "exp": now() + 9999 })
    });
    let postgres = okapi_database(&backend, &[(&live, false), (&revoked, true)]);
    let take_over =
        || import(&target, &["--from-database", &postgres.url(), "--replace-authtoken"]).unwrap();
    let report = take_over();
    assert!(
        report.contains("1 timer patches and 1 sessions")
            && report.contains("left out the module \"unusable\""),
        "{report}"
    );
    assert_eq!(
        target.read("/_/proxy/tenants/old_lib/timers/mod_notes_0")["routingEntry"]["unit"],
        "day"
    );
    assert_eq!(field(&target.read("/_/proxy/tenants/lib/filters"), "product"), ["oribi-auth"]);
    assert!(backend.take().is_empty());

    target.install("lib", "", &["oribi-directory"]).is(200, "");
    let refresh = |claims: &Value| {
        let token =
            run_python("jose_peer.py", &target, &[SIGNING_KEY, "seal", &claims.to_string()]);
        target
            .request("POST", "/authn/refresh")
            .tenant("lib")
            .header("cookie", &format!("folioRefreshToken={}", token.trim()))
            .send()
    };
    for claims in [&live, &revoked] {
        target.add_account("lib", json!({ "id": claims["user_id"], "active": true }), &[]);
    }
    refresh(&revoked).is(422, "The refresh token is not valid");
    refresh(&live).is(201, "");
    take_over();
    refresh(&live).is(422, "The refresh token is not valid");
}

#[test]
fn an_import_never_opens_a_tenant_or_locks_the_operator_out() {
    let gateway = Gateway::start();
    let auth = json!({ "id": "auth-1", "filters": [with(handler("*", "/*"), json!({ "phase": "auth", "type": "headers" }))] });
    let bring = |tenant, enabled: &[&str]| {
        gateway.admin("POST", "/_/import", json!({ "modules": [auth], "tenants": [{ "descriptor": { "id": tenant }, "enabled": enabled }] }))
    };
    bring("lib", &["absent-1"]).is(400, "module absent-1 not found");
    gateway.admin("GET", "/_/proxy/modules/auth-1", Value::Null).is(404, "auth-1");
    bring("lib", &["auth-1"]).is(204, "");
    bring("lib", &[]).is(409, "no auth filter");
    bring("supertenant", &["auth-1"]).is(400, "ORIBI_ADMIN_TOKEN");
    let refusal = import(&gateway, &["--url", &gateway.url(), "--replace-authtoken"]).unwrap_err();
    assert!(refusal.contains("--authtoken-database"), "{refusal}");
}
