//! The demo's backends: a calendar, a message of the day, its database, another tenant's notes,
//! and the museum's images. One HTTP server plays them all.

use std::{convert::Infallible, sync::Arc};

use http::{HeaderValue, Request, Response, StatusCode, header::CONTENT_TYPE, request::Parts};
use http_body_util::Full;
use hyper::{
    body::{Bytes, Incoming},
    server::conn::http1,
    service::service_fn,
};
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use serde_json::{Value, json};
use tokio::net::TcpListener;

use super::museum;
use crate::{client::Client, error::Result};

/// Only the walk-through reads the recorded calls, so recording stops at this many.
const MAX_CALLS_KEPT: usize = 100;

/// A module with one route. `permissions` are those that it defines, the required one first.
fn module(product: &str, path: &str, permissions: &[&str]) -> Value {
    let handler = json!({
        "methods": ["GET"],
        "pathPattern": path,
        "permissionsRequired": permissions.first().as_slice(),
    });
    let define = |name| json!({ "permissionName": name, "displayName": name });
    json!({
        "id": format!("{product}-1.0.0"),
        "provides": [{ "id": product, "version": "1.0", "handlers": [handler] }],
        "permissionSets": permissions.iter().map(define).collect::<Value>(),
    })
}

pub fn descriptors() -> Vec<Value> {
    let mut motd = module("motd", "/motd", &["motd.show", "motd.staff"]);
    motd["requires"] = json!([{ "id": "db", "version": "1.0" }]);
    let handler = &mut motd["provides"][0]["handlers"][0];
    handler["permissionsDesired"] = json!(["motd.staff"]);
    handler["modulePermissions"] = json!(["db.motd.read"]);
    vec![
        module("cal", "/date", &[]),
        module("db", "/db/motd", &["db.motd.read"]),
        motd,
        module("notes", "/notes", &["notes.get"]),
        museum::descriptor(),
    ]
}

pub struct Modules {
    pub url: String,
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
        let (head, _) = request.into_parts();
        if let Some(mut calls) =
            Some(self.calls.lock()).filter(|calls| calls.len() < MAX_CALLS_KEPT)
        {
            calls.push(head.clone());
        }
        if let Some((kind, body)) = museum::answer(head.uri.path()) {
            let mut response = Response::new(Full::from(body));
            response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(kind));
            return Ok(response);
        }
        let (status, text) = answer(&head).await.unwrap_or_else(|error| (500, error.to_string()));
        let mut response = Response::new(Full::from(text));
        *response.status_mut() = StatusCode::from_u16(status).unwrap_or_default();
        Ok(response)
    }
}

async fn answer(request: &Parts) -> Result<(u16, String)> {
    let text = match (request.uri.path(), request.uri.query()) {
        ("/date", _) => format!("{}\n", chrono::Utc::now().date_naive()),
        ("/motd", _) => return motd(request).await,
        ("/db/motd", Some("for=staff")) => "Staff meeting at ten, in the map room.\n".into(),
        ("/db/motd", _) => "Welcome to our library. We close at eight.\n".into(),
        ("/notes", _) => format!(
            "Notes kept in {}: the atlas is at the binder's.\n",
            header(request, "x-okapi-tenant")
        ),
        _ => return Ok((404, "Not found\n".into())),
    };
    Ok((200, text))
}

/// Calls the database module through the gateway, with the token that holds this module's permissions.
async fn motd(request: &Parts) -> Result<(u16, String)> {
    let audience = if header(request, "x-okapi-permissions").contains("\"motd.staff\"") {
        "staff"
    } else {
        "patrons"
    };
    let passed_on = ["x-okapi-tenant", "x-okapi-token", "x-okapi-request-id"]
        .map(|name| (name, header(request, name)));
    Client::new(header(request, "x-okapi-url"), None)?
        .send("GET", &format!("/db/motd?for={audience}"), &passed_on, Default::default())
        .await
        .map(|answer| (answer.status, answer.text))
}
