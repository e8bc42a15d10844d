//! Custom auth: a machine signs each request with a shared secret. `oribi-auth`, enabled beside
//! this filter, then checks the permissions that the config gives that machine.
//!
//! `X-Signature` is the hex HMAC-SHA256 of six parts joined by line feeds: tenant,
//! `X-Signature-Time`, method, path, query and body. A request can be replayed for as long as
//! `maxAgeSeconds` allows.

use std::collections::BTreeMap;

use oribi_sdk::{
    crypto::{Algorithm, Key},
    prelude::*,
};

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
struct HmacAuth {
    /// The clients, by the name that each sends in `X-Signature-Key`.
    clients: BTreeMap<String, Client>,
    /// How far a request's time may be from the gateway's.
    max_age_seconds: u64,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Client {
    /// The shared secret. The gateway keeps it, and this filter never sees it.
    #[schemars(length(min = 16))]
    secret: Key,
    permissions: Vec<String>,
}

impl Filter for HmacAuth {
    fn manifest() -> Manifest {
        manifest!().name("Signed requests").grant(Grant::Body).credential_header("x-signature")
    }
}

impl Authenticate for HmacAuth {
    fn authenticate(&self, request: &Request) -> Result<Authentication> {
        let Some(name) = request.header("x-signature-key") else {
            return Ok(Authentication::NotMine);
        };
        Ok(match self.clients.get(&name) {
            Some(client) if self.is_signed_by(client, request)? => Authentication::Caller(
                Identity::external(request, &name, client.permissions.clone()),
            ),
            _ => Authentication::Refuse(Answer::text(401, "Bad signature")),
        })
    }
}

impl HmacAuth {
    fn is_signed_by(&self, client: &Client, request: &Request) -> Result<bool> {
        let time = request.header("x-signature-time").unwrap_or_default();
        if !time
            .parse()
            .is_ok_and(|time| host::now().as_secs().abs_diff(time) <= self.max_age_seconds)
        {
            return Ok(false);
        }
        let Ok(signature) = hex::decode(request.header("x-signature").unwrap_or_default()) else {
            return Ok(false);
        };
        let query = request.query().unwrap_or_default();
        let head = [request.tenant(), time, request.method(), request.path(), query].join("\n");
        let message = [head.into_bytes(), request.body()?].join(&b'\n');
        client.secret.has_signed(Algorithm::Sha256, message, signature)
    }
}

export!(HmacAuth: authenticate);
