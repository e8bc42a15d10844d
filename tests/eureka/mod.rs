//! The gateway in place of Kong and the sidecars of FOLIO's Eureka platform.

mod addresses;
mod calls;
mod following;
mod installs;
mod kong;
mod manual;
mod operators;
mod real_parts;
mod real_realm;
mod tokens;

use crate::support::{eureka::*, *};

const CORE: &str = "app-core-1.0.0";
const NOTES_APP: &str = "app-notes-1.0.0";
const NOTES: &str = "mod-notes-1.0.0";
const SCHEDULER: &str = "mod-scheduler-1.0.0";

/// A module with a system user, a timer and `_tenant`.
fn notes_module(version: &str) -> Value {
    let desiring = json!({ "permissionsDesired": ["notes.domain.*"], "modulePermissions": ["notes.domain.own", "other"] });
    let mut notes = module(
        &format!("mod-notes-{version}"),
        json!([
            guarded_by("GET,PUT", "/notes/{id}", "notes.item"),
            with(guarded_by("GET", "/notes", "notes.list"), desiring),
            handler("GET", "/open")
        ]),
    );
    let timer = json!({ "methods": ["POST"], "pathPattern": "/notes/expire", "unit": "millisecond", "delay": "20" });
    let tenant = json!([{ "methods": ["POST"], "pathPattern": "/_/tenant" }, { "methods": ["GET", "DELETE"], "pathPattern": "/_/tenant/{id}" }]);
    notes["provides"].as_array_mut().unwrap().extend([
        system_interface("_timer", "1.0", json!([timer])),
        system_interface("_tenant", "2.0", tenant),
    ]);
    with(
        notes,
        json!({ "metadata": { "user": { "type": "system", "permissions": ["notes.list"] } } }),
    )
}

fn core_modules() -> [Value; 4] {
    let users = json!([
        guarded_by("GET", "/users-keycloak/users/{id}", "users-keycloak.item.get"),
        guarded_by(
            "GET",
            "/users-keycloak/users/{id}/permissions",
            "users-keycloak.users.permissions.collection.get"
        ),
        guarded_by("GET", "/users", "users.collection.get"),
    ]);
    [
        module("mod-users-keycloak-1.0.0", users),
        module(
            "mod-login-keycloak-1.0.0",
            json!([handler("POST", "/authn/logout"), handler("POST", "/authn/token")]),
        ),
        module(SCHEDULER, json!([guarded_by("GET", "/scheduler/timers", "scheduler.get")])),
        module(
            "mod-okapi-facade-1.0.0",
            json!([
                handler("GET", "/_/proxy/tenants/{tenantId}/modules"),
                handler("GET", "/_/version")
            ]),
        ),
    ]
}

/// Every module, each below the path of its id. Users hold `notes.domain.all`, and are active unless
/// their name is `gone`. Only `shadow` is a shadow user, from `diku`. A look-up of `slow` times out.
fn modules_backend() -> Backend {
    Backend::new(|request| match request.path().split_once("/users-keycloak/users/id-of-") {
        Some((_, rest)) if rest.starts_with("slow") => {
            std::thread::sleep(TIMEOUT / 4);
            Vec::new()
        }
        Some((_, "shadow")) => {
            let fields = json!({ "originaltenantid": "diku" });
            respond(
                200,
                &[],
                json!({ "username": "shadow", "type": "shadow", "customFields": fields }),
            )
        }
        Some((_, rest)) if rest.ends_with("/permissions") => {
            respond(200, &[], json!({ "permissions": ["notes.domain.all"] }))
        }
        Some((_, name)) => respond(200, &[], json!({ "username": name, "active": name != "gone" })),
        None if request.path().ends_with("/users") => {
            respond(200, &[], json!({ "users": [{ "id": "id-of-ann", "username": "ann" }] }))
        }
        None if request.text().contains("must-fail") => respond(500, &[], "no schema"),
        None => respond(
            200,
            &[("cache-control", "max-age=60"), ("x-system-token", "the module's")],
            &request.target,
        ),
    })
}

/// The names of the variables for all secrets that the platform needs.
fn secret_variables() -> impl Iterator<Item = String> {
    let of_tenant = |tenant| {
        let names = [
            format!("{tenant}_LOGIN_APPLICATION"),
            "IMPERSONATION_CLIENT".into(),
            "MOD_NOTES".into(),
        ];
        names.map(|name| format!("ORIBI_SECRET_{tenant}__{name}"))
    };
    ["DIKU", "OTHER_LIB"]
        .into_iter()
        .flat_map(of_tenant)
        .chain(["ORIBI_SECRET_MASTER__FOLIO_BACKEND_ADMIN_CLIENT".into()])
}

/// The tenants `diku` and `other_lib`, which both have the core and the notes.
struct Platform {
    gateway: Gateway,
    managers: Managers,
    modules: Backend,
    flags: Vec<String>,
}

impl Platform {
    /// With the stand-in for Keycloak, and the secrets of both tenants in variables.
    fn start(more_flags: &[&str]) -> (Self, Realms) {
        let (realms, names) = (Realms::start(), Vec::from_iter(secret_variables()));
        let variables = Vec::from_iter(names.iter().map(|name| (name.as_str(), Some(PASSWORD))));
        (Self::with(&realms.server.url(), more_flags, &variables), realms)
    }

    fn with(keycloak_url: &str, more_flags: &[&str], variables: &[(&str, Option<&str>)]) -> Self {
        let (managers, modules) = (Managers::start(), modules_backend());
        let mut records = managers.records();
        records.add_application(application(CORE, &core_modules()));
        records.add_application(application(NOTES_APP, &[notes_module("1.0.0")]));
        records.add_application(application("app-notes-2.0.0", &[notes_module("2.0.0")]));
        ["diku", "other_lib"]
            .iter()
            .for_each(|tenant| records.add_tenant(tenant, &[CORE, NOTES_APP]));
        drop(records);
        let mut flags = vec![
            format!("--keycloak-url={keycloak_url}"),
            format!("--module-url={}/{{id}}", modules.url()),
        ];
        flags.extend(
            managers
                .flags()
                .into_iter()
                .chain(private_listeners())
                .chain(more_flags.iter().map(|it| it.to_string())),
        );
        let variables = [variables, &[("ORIBI_EUREKA_POLL", Some("0.1"))]].concat();
        let gateway =
            Gateway::with_variables(&Vec::from_iter(flags.iter().map(String::as_str)), &variables);
        Self { gateway, managers, modules, flags }
    }

    /// A client's GET in `diku`.
    fn get(&self, path: &str) -> RequestBuilder {
        self.gateway.request("GET", path).tenant("diku")
    }

    /// What the open route of the notes answers in a tenant. It starts with the module's id.
    fn open_in(&self, tenant: &str) -> Message {
        self.gateway.request("GET", "/open").tenant(tenant).send()
    }

    /// The last request that a module got. Earlier ones are the filter's look-ups.
    #[track_caller]
    fn received(&self) -> Message {
        self.modules.take().pop().expect("no module was called")
    }

    fn link(&self, from: &str, to: &str, paths: &[&str]) {
        let consortium = json!({ "central": from, "members": [to], "edges": [{ "from": from, "to": to, "paths": paths }] });
        self.gateway.admin("PUT", "/_/consortia/all", consortium).is(200, "");
    }
}

/// Checks that an answer is a refusal in Eureka's shape.
#[track_caller]
fn assert_error(answer: Message, status: u16, code: &str, message: &str) -> Message {
    let answer = answer.is(status, message);
    assert_eq!(
        (&answer.json()["errors"][0]["code"], &answer.json()["total_records"]),
        (&json!(code), &json!(1))
    );
    assert_eq!(answer.header("content-type"), Some("application/json"));
    answer
}

#[track_caller]
fn assert_unauthorized(request: RequestBuilder) {
    assert_error(request.send(), 401, "authorization_error", "Unauthorized");
}

#[track_caller]
fn assert_denied(request: RequestBuilder) {
    assert_error(request.send(), 403, "authorization_error", "Access Denied");
}
