//! The demo's backends: a calendar, a message of the day, its database, and users with their
//! permissions. One HTTP server plays them all.

use std::{collections::BTreeMap, convert::Infallible, sync::Arc};

use http::{Request, Response, StatusCode, request::Parts};
use http_body_util::{BodyExt, Full, Limited};
use hyper::{
    body::{Bytes, Incoming},
    server::conn::http1,
    service::service_fn,
};
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use serde_json::{Value, json};
use tokio::net::TcpListener;

use super::client::Client;
use crate::error::Result;

const MAX_BODY_BYTES: usize = 1 << 20;
/// The calls are kept for the walk-through only.
const MAX_CALLS_KEPT: usize = 100;

pub struct User {
    pub name: &'static str,
    pub id: &'static str,
    permissions: &'static [&'static str],
}

pub const JOE: User = User {
    name: "joe",
    id: "11111111-1111-4111-8111-111111111111",
    permissions: &["motd.show", "motd.staff"],
};
pub const ANN: User =
    User { name: "ann", id: "22222222-2222-4222-8222-222222222222", permissions: &["motd.show"] };

pub fn descriptors() -> [Value; 4] {
    let get = |path: &str, required: &[&str]| {
        json!({
            "methods": ["GET"],
            "pathPattern": path,
            "permissionsRequired": required,
        })
    };
    let interface = |id: &str, version: &str, handlers: Value| {
        json!({
            "id": id,
            "version": version,
            "handlers": handlers,
        })
    };
    let mut motd = get("/motd", &["motd.show"]);
    motd["permissionsDesired"] = json!(["motd.staff"]);
    motd["modulePermissions"] = json!(["db.motd.read"]);
    [
        json!({ "id": "accounts-1.0.0", "provides": [
            interface("users", "16.0", json!([get("/users/{id}", &["users.item.get"])])),
            interface("permissions", "5.3", json!([
                get("/perms/users/{id}/permissions", &["perms.users.get"]),
                get("/perms/permissions", &["perms.permissions.collection.get"]),
            ])),
            { "id": "_tenantPermissions", "version": "2.0", "interfaceType": "system",
              "handlers": [{ "methods": ["POST"], "pathPattern": "/_/tenantpermissions" }] },
        ] }),
        json!({
            "id": "cal-1.0.0",
            "provides": [interface("date", "1.0", json!([get("/date", &[])]))],
        }),
        json!({
            "id": "db-1.0.0",
            "provides": [interface("db", "1.0", json!([get("/db/motd", &["db.motd.read"])]))],
        }),
        json!({
            "id": "motd-1.0.0",
            "requires": [{ "id": "db", "version": "1.0" }],
            "provides": [interface("motd", "1.0", json!([motd]))],
        }),
    ]
}

pub struct Modules {
    pub url: String,
    /// The permission sets that installs announced, by name.
    sets: Mutex<BTreeMap<String, Value>>,
    calls: Mutex<Vec<Parts>>,
}

fn header<'a>(request: &'a Parts, name: &str) -> &'a str {
    request.headers.get(name).and_then(|value| value.to_str().ok()).unwrap_or_default()
}

impl Modules {
    pub async fn start() -> Result<Arc<Self>> {
        let listener = TcpListener::bind("127.0.0.1:0").await?;
        let modules = Arc::new(Self {
            url: format!("http://{}", listener.local_addr()?),
            sets: Mutex::default(),
            calls: Mutex::default(),
        });
        let shared = modules.clone();
        tokio::spawn(async move {
            while let Ok((stream, _)) = listener.accept().await {
                let modules = shared.clone();
                let service = service_fn(move |request| modules.clone().serve(request));
                tokio::spawn(http1::Builder::new().serve_connection(TokioIo::new(stream), service));
            }
        });
        Ok(modules)
    }

    /// The requests that the backends have had since this was last called.
    pub fn take_calls(&self) -> Vec<Parts> {
        std::mem::take(&mut self.calls.lock())
    }

    async fn serve(
        self: Arc<Self>,
        request: Request<Incoming>,
    ) -> Result<Response<Full<Bytes>>, Infallible> {
        let (head, body) = request.into_parts();
        let body = Limited::new(body, MAX_BODY_BYTES)
            .collect()
            .await
            .map(|body| body.to_bytes())
            .unwrap_or_default();
        if let Some(mut calls) =
            Some(self.calls.lock()).filter(|calls| calls.len() < MAX_CALLS_KEPT)
        {
            calls.push(head.clone());
        }
        let (status, text) =
            self.answer(&head, &body).await.unwrap_or_else(|error| (500, error.to_string()));
        let mut response = Response::new(Full::from(text));
        *response.status_mut() = StatusCode::from_u16(status).unwrap_or_default();
        Ok(response)
    }

    async fn answer(&self, request: &Parts, body: &[u8]) -> Result<(u16, String)> {
        let user = |id: &str| [JOE, ANN].into_iter().find(|user| user.id == id);
        let query = percent_encoding::percent_decode_str(request.uri.query().unwrap_or_default())
            .decode_utf8_lossy();
        let text = match request.uri.path().split('/').skip(1).collect::<Vec<_>>()[..] {
            ["date"] => Some(format!("{}\n", chrono::Utc::now().date_naive())),
            ["motd"] => return motd(request).await,
            ["db", "motd"] if query == "for=staff" => {
                Some("Staff meeting at ten, in the map room.\n".into())
            }
            ["db", "motd"] => Some("Welcome to our library. We close at eight.\n".into()),
            ["users", id] => user(id)
                .map(|user| json!({ "id": id, "username": user.name, "active": true }).to_string()),
            ["perms", "users", id, "permissions"] => {
                user(id).map(|user| json!({ "permissionNames": user.permissions }).to_string())
            }
            ["perms", "permissions"] => {
                let sets = self.sets.lock();
                let asked_for = sets
                    .iter()
                    .filter(|(name, _)| query.contains(&format!("\"{name}\"")))
                    .map(|(_, set)| set);
                Some(json!({ "permissions": asked_for.collect::<Vec<_>>() }).to_string())
            }
            ["_", "tenantpermissions"] => {
                let announced: Value = serde_json::from_slice(body).unwrap_or_default();
                let sets = announced["perms"].as_array().into_iter().flatten();
                self.sets.lock().extend(
                    sets.filter_map(|set| {
                        Some((set["permissionName"].as_str()?.into(), set.clone()))
                    }),
                );
                Some(String::new())
            }
            _ => None,
        };
        Ok(text.map_or((404, "Not found\n".into()), |text| (200, text)))
    }
}

/// Asks the database through the gateway, with the token that this module was lent.
async fn motd(request: &Parts) -> Result<(u16, String)> {
    let audience = if header(request, "x-okapi-permissions").contains("\"motd.staff\"") {
        "staff"
    } else {
        "patrons"
    };
    let passed_on = ["x-okapi-tenant", "x-okapi-token", "x-okapi-request-id"]
        .map(|name| (name, header(request, name)));
    Client::new(header(request, "x-okapi-url"))?
        .send("GET", &format!("/db/motd?for={audience}"), &passed_on, String::new())
        .await
}
