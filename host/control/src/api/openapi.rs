//! `/_/openapi.json`, made from the table of routes and from the types that they read and write.

use http::StatusCode;
use oribi_http::Reply;
use schemars::{JsonSchema, Schema, SchemaGenerator, generate::SchemaSettings};
use serde_json::{Map, Value, json};

use super::{all_routes, call::Call, json::ok, routes::Route};
use crate::error::{Result, not_found};

/// The media type and the schema of a body.
pub type Body = fn(&mut SchemaGenerator) -> (&'static str, Schema);
/// A query parameter's name, type and meaning.
pub type QueryParam = (&'static str, &'static str, &'static str);

/// The OpenAPI description of one route.
pub struct Doc {
    pub summary: &'static str,
    pub query: &'static [&'static [QueryParam]],
    /// The request body, if the route has one.
    pub takes: Option<Body>,
    pub responses: &'static [(u16, Option<Body>)],
}

pub const fn doc(summary: &'static str, responses: &'static [(u16, Option<Body>)]) -> Doc {
    Doc { summary, query: &[], takes: None, responses }
}

impl Doc {
    pub const fn takes(self, body: Body) -> Self {
        Self { takes: Some(body), ..self }
    }

    pub const fn query(self, query: &'static [&'static [QueryParam]]) -> Self {
        Self { query, ..self }
    }
}

pub fn json<T: JsonSchema>(generator: &mut SchemaGenerator) -> (&'static str, Schema) {
    ("application/json", generator.subschema_for::<T>())
}

pub fn text(generator: &mut SchemaGenerator) -> (&'static str, Schema) {
    ("text/plain", generator.subschema_for::<String>())
}

pub fn wasm(_: &mut SchemaGenerator) -> (&'static str, Schema) {
    ("application/wasm", schemars::json_schema!({ "type": "string", "format": "binary" }))
}

pub fn any(_: &mut SchemaGenerator) -> (&'static str, Schema) {
    ("*/*", schemars::json_schema!({}))
}

/// Any route may answer with one of these statuses, with the cause as plain text.
const ERROR_STATUSES: [u16; 8] = [400, 401, 403, 404, 409, 413, 429, 503];

pub async fn get(call: Call) -> Result<Reply> {
    // This route is declared with `path`, which matches by prefix, so longer paths arrive here too.
    if call.request.path != call.request.pattern {
        return Err(not_found("No such admin route"));
    }
    let settings = SchemaSettings::draft2020_12()
        .with(|settings| settings.definitions_path = "/components/schemas".into());
    let (mut generator, mut paths) = (settings.into_generator(), json!({}));
    for route in all_routes() {
        paths[route.pattern][route.method.to_lowercase()] = operation(route, &mut generator);
    }
    let token = json!({
        "type": "apiKey",
        "in": "header",
        "name": "X-Okapi-Token",
        "description": "The admin token, or a token of supertenant with the route's permissions.",
    });
    ok(&json!({
        "openapi": "3.1.0",
        "info": { "title": "Oribi's admin API", "version": env!("CARGO_PKG_VERSION") },
        "paths": paths,
        "components": { "schemas": generator.take_definitions(true), "securitySchemes": { "token": token } },
    }))
}

fn operation(
    Route { pattern, required, doc, .. }: &Route,
    generator: &mut SchemaGenerator,
) -> Value {
    let names =
        pattern.split('/').filter_map(|segment| segment.strip_prefix('{')?.strip_suffix('}'));
    let in_path = names.map(|name| json!({ "name": name, "in": "path", "required": true, "schema": { "type": "string" } }));
    let in_query = doc.query.iter().copied().flatten().map(|(name, kind, meaning)| {
        json!({ "name": name, "in": "query", "description": meaning, "schema": { "type": kind } })
    });
    let mut responses = Map::new();
    for (status, body) in doc
        .responses
        .iter()
        .copied()
        .chain(ERROR_STATUSES.map(|status| (status, Some(text as Body))))
    {
        let reason = StatusCode::from_u16(status).ok().and_then(|status| status.canonical_reason());
        let response =
            responses.entry(status.to_string()).or_insert(json!({ "description": reason }));
        if let Some((media_type, schema)) = body.map(|body| body(generator)) {
            response["content"][media_type]["schema"] = schema.into();
        }
    }
    let mut operation = json!({
        "summary": doc.summary,
        "parameters": in_path.chain(in_query).collect::<Value>(),
        "responses": responses,
    });
    if !required.is_empty() {
        operation["security"] = json!([{ "token": required }]);
    }
    if let Some((media_type, schema)) = doc.takes.map(|body| body(generator)) {
        operation["requestBody"]["content"][media_type]["schema"] = schema.into();
    }
    operation
}
