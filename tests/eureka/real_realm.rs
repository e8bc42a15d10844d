//! Sets up a realm in a real Keycloak as mgr-tenants and mod-roles-keycloak do.

use super::*;

pub struct Realm<'a> {
    keycloak: &'a Keycloak,
    name: &'static str,
    /// The path of the login client's resources, policies and permissions.
    resource_server: String,
}

/// A confidential client's secret is this prefix, followed by the client's id.
pub const SECRET_PREFIX: &str = "secret-of-";
const METHODS: [&str; 6] = ["GET", "POST", "PUT", "DELETE", "PATCH", "OPTIONS"];

fn client(id: &str) -> Value {
    let mapper = |name: &str, kind: &str, config: Value| {
        let config = with(
            config,
            json!({ "lightweight.claim": "true", "access.token.claim": "true", "id.token.claim": "true" }),
        );
        json!({ "name": name, "protocol": "openid-connect", "protocolMapper": format!("oidc-{kind}-mapper"), "config": config })
    };
    json!({
        "clientId": id,
        "secret": format!("{SECRET_PREFIX}{id}"),
        "directAccessGrantsEnabled": true,
        "serviceAccountsEnabled": true,
        "authorizationServicesEnabled": true,
        "attributes": { "client.use.lightweight.access.token.enabled": "true" },
        "protocolMappers": [
            mapper("Subject", "sub", json!({})),
            mapper("username", "usermodel-property", json!({ "user.attribute": "username", "claim.name": "sub" })),
            mapper("user_id", "usermodel-attribute", json!({ "user.attribute": "user_id", "claim.name": "user_id" })),
        ],
    })
}

impl<'a> Realm<'a> {
    /// `resources` are patterns, each with its methods.
    pub fn create(
        keycloak: &'a Keycloak,
        name: &'static str,
        resources: &[(&str, &[&str])],
    ) -> Self {
        let scopes =
            |methods: &[&str]| Value::from_iter(methods.iter().map(|name| json!({ "name": name })));
        let resources = resources
            .iter()
            .map(|(pattern, methods)| json!({ "name": pattern, "scopes": scopes(methods) }));
        let authorization = json!({ "authorizationSettings": {
            "decisionStrategy": "AFFIRMATIVE", "policyEnforcementMode": "ENFORCING", "scopes": scopes(&METHODS), "resources": Value::from_iter(resources),
        } });
        let login_client = format!("{name}-login-application");
        let clients = [with(client(&login_client), authorization), client("impersonation-client")];
        keycloak.manage("POST", "", json!({ "realm": name, "enabled": true, "accessTokenLifespan": 600, "clients": clients })).is(201, "");

        let mut realm = Self { keycloak, name, resource_server: String::new() };
        let server_of = |realm: &Self, client: &str| {
            format!(
                "/clients/{}/authz/resource-server",
                realm.id_of(&format!("/clients?clientId={client}"))
            )
        };
        realm.resource_server = server_of(&realm, &login_client);
        realm.edit("/authentication/required-actions/VERIFY_PROFILE", json!({ "enabled": false }));
        realm.edit("/users/profile", json!({ "unmanagedAttributePolicy": "ENABLED" }));

        let permissions =
            realm.manage("PUT", "/users-management-permissions", json!({ "enabled": true })).json();
        let management = server_of(&realm, "realm-management");
        let policy = json!({ "name": "impersonation", "clients": [realm.id_of("/clients?clientId=impersonation-client")] });
        let policy = realm.manage("POST", &format!("{management}/policy/client"), policy).json();
        let permission = format!(
            "{management}/permission/scope/{}",
            permissions["scopePermissions"]["impersonate"].as_str().unwrap()
        );
        realm.edit(&permission, json!({ "policies": [policy["id"]] }));
        realm
    }

    #[track_caller]
    pub fn manage(&self, method: &str, path: &str, body: Value) -> Message {
        let answer = self.keycloak.manage(method, &format!("/{}{path}", self.name), body);
        assert!(answer.status < 300, "{method} {path}: {} {}", answer.status, answer.text());
        answer
    }

    pub fn edit(&self, path: &str, changes: Value) {
        self.manage("PUT", path, with(self.manage("GET", path, Value::Null).json(), changes));
    }

    fn id_of(&self, search: &str) -> String {
        field(&self.manage("GET", search, Value::Null).json(), "id").remove(0)
    }

    /// Returns the path of the user. Their id in FOLIO is `id-of-NAME`.
    pub fn add_user(&self, name: &str) -> String {
        let credentials = json!([{ "type": "password", "value": PASSWORD }]);
        let user = json!({ "username": name, "enabled": true, "attributes": { "user_id": [format!("id-of-{name}")] }, "credentials": credentials });
        self.manage("POST", "/users", user);
        self.manage(
            "POST",
            &format!("{}/policy/user", self.resource_server),
            json!({ "name": name, "users": [name] }),
        );
        format!("/users/{}", self.id_of(&format!("/users?exact=true&username={name}")))
    }

    /// Returns the path of the permission.
    pub fn allow(&self, user: &str, method: &str, pattern: &str) -> String {
        let permissions = format!("{}/permission/scope", self.resource_server);
        let permission = json!({ "name": format!("{user} {method} {pattern}"), "resources": [pattern], "scopes": [method], "policies": [user] });
        format!(
            "{permissions}/{}",
            self.manage("POST", &permissions, permission).json()["id"].as_str().unwrap()
        )
    }

    /// The user's access, refresh and ID tokens.
    pub fn log_in(&self, user: &str) -> [String; 3] {
        let client = format!("{}-login-application", self.name);
        let secret = format!("{SECRET_PREFIX}{client}");
        let form = [
            ("grant_type", "password"),
            ("scope", "openid"),
            ("client_id", &client),
            ("client_secret", &secret),
            ("username", user),
            ("password", PASSWORD),
        ];
        let tokens = self.keycloak.grant(self.name, &form).is(200, "").json();
        ["access_token", "refresh_token", "id_token"]
            .map(|name| tokens[name].as_str().unwrap().into())
    }
}
