//! A real Keycloak, which `scripts/test` installs. It keeps its realms in memory.

use std::{process::Command, time::Duration};

use super::*;

/// How long Keycloak may take to start. On two busy cores it needs minutes.
const START_TIME: Duration = Duration::from_secs(360);

pub struct Keycloak(Peer);

impl Keycloak {
    pub fn start() -> Self {
        let folder =
            env::var("ORIBI_TEST_KEYCLOAK").expect("scripts/test installs Keycloak and says where");
        let keycloak = Self(Peer::start_within(START_TIME, |port| {
            let mut command = Command::new("sh");
            command.arg(format!("{folder}/bin/kc.sh")).args([
                "start",
                "--optimized",
                "--cache=local",
            ]);
            command.args([
                "--http-enabled=true",
                "--hostname-strict=false",
                "--http-host=127.0.0.1",
            ]);
            command
                .arg(format!("--http-port={port}"))
                .env("JAVA_OPTS_APPEND", "-XX:TieredStopAtLevel=1");
            command.envs([
                ("KC_BOOTSTRAP_ADMIN_CLIENT_ID", "admin"),
                ("KC_BOOTSTRAP_ADMIN_CLIENT_SECRET", PASSWORD),
                // FOLIO's image of Keycloak has this setting too, since FOLIO's tokens name no audience.
                ("KC_SPI_LOGIN_PROTOCOL__OPENID_CONNECT__ALLOW_TOKEN_INTROSPECTION_WITHOUT_AUDIENCE_CHECK", "true"),
            ]);
            command
        }));
        within(START_TIME, || (keycloak.admin_grant().status == 200).then_some(()));
        keycloak
    }

    pub fn url(&self) -> String {
        self.0.url()
    }

    /// Builds a request to Keycloak. `target` is a path, or a whole URL of this server.
    pub fn request(&self, method: &str, target: &str) -> RequestBuilder {
        RequestBuilder::new(self.0.address, method, target.trim_start_matches(&self.url()))
    }

    pub fn form(&self, target: &str, fields: &[(&str, &str)]) -> RequestBuilder {
        let body = form_urlencoded::Serializer::new(String::new()).extend_pairs(fields).finish();
        self.request("POST", target)
            .header("content-type", "application/x-www-form-urlencoded")
            .body(body)
    }

    pub fn grant(&self, realm: &str, fields: &[(&str, &str)]) -> Message {
        self.form(&format!("/realms/{realm}/protocol/openid-connect/token"), fields).send()
    }

    fn admin_grant(&self) -> Message {
        self.grant(
            "master",
            &[
                ("grant_type", "client_credentials"),
                ("client_id", "admin"),
                ("client_secret", PASSWORD),
            ],
        )
    }

    /// A request to `/admin/realms`, or to a `path` below it.
    pub fn manage(&self, method: &str, path: &str, body: Value) -> Message {
        let bearer =
            format!("Bearer {}", self.admin_grant().json()["access_token"].as_str().unwrap());
        self.request(method, &format!("/admin/realms{path}"))
            .header("authorization", &bearer)
            .json(body)
            .send()
    }
}
