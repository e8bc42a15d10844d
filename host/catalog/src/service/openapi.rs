//! Makes routes of the operations in an OpenAPI document: Swagger 2.0, or OpenAPI 3.

use std::fmt::Display;

use serde_json::{Map, Value};

use super::{
    InvalidService, ServiceRoute,
    check::{MAX_LIST_ITEMS, MAX_ROUTES, MAX_URL_BYTES, check_permissions, check_word},
    table::{Tree, share_a_method},
};

pub const MAX_OPENAPI_BYTES: usize = 8 << 20;
/// How often one `$ref` may lead to another.
const MAX_REFERENCES: usize = 8;
const METHODS: [&str; 9] =
    ["get", "put", "post", "delete", "options", "head", "patch", "trace", "query"];
/// The extension field that lists the permissions of an operation, of a path or of the whole document.
const PERMISSIONS_KEY: &str = "x-oribi-permissions";

type Result<T> = std::result::Result<T, InvalidService>;

fn invalid(place: impl Display, cause: impl Display) -> InvalidService {
    InvalidService::new(format_args!("openapi{place}"), cause)
}

pub(super) fn routes(document: Value) -> Result<Vec<ServiceRoute>> {
    let document = parsed(document)?;
    if document.get("openapi").or(document.get("swagger")).is_none() {
        return Err(invalid(
            "",
            "is no OpenAPI document, since it has no field openapi or swagger",
        ));
    }
    let paths = document["paths"].as_object().into_iter().flatten();
    let (mut routes, mut seen, mut size) = (Vec::new(), Tree::default(), 0);
    for (path, item) in paths.filter(|(path, _)| !path.starts_with("x-")) {
        let place = format!(".paths.{path}");
        for route in routes_of_path(&document, path, &resolved(&document, item, &place)?, &place)? {
            size += route.path.as_str().len() + route.permissions.concat().len();
            let same_path: &mut Vec<ServiceRoute> = seen.at(&route.path);
            if let Some(tied) = same_path.iter().find(|other| share_a_method(&route, other)) {
                return Err(invalid(place, format_args!("ties with {}", tied.path)));
            }
            same_path.push(route.clone());
            routes.push(route);
        }
        // Each route has its own copy of the permissions that it inherits.
        if size > MAX_OPENAPI_BYTES {
            let cause = format_args!("gives routes of more than {MAX_OPENAPI_BYTES} bytes in all");
            return Err(invalid("", cause));
        }
        if routes.len() > MAX_ROUTES {
            return Err(invalid("", format_args!("has more than {MAX_ROUTES} routes")));
        }
    }
    if routes.is_empty() { Err(invalid(".paths", "has no operation")) } else { Ok(routes) }
}

fn parsed(document: Value) -> Result<Value> {
    let size = document.as_str().map_or_else(|| document.to_string().len(), str::len);
    if size > MAX_OPENAPI_BYTES {
        return Err(invalid(
            "",
            format_args!("is larger than the limit of {MAX_OPENAPI_BYTES} bytes"),
        ));
    }
    match document {
        Value::String(text) => {
            oribi_input::from_json_or_yaml(text.as_bytes()).map_err(|error| invalid("", error))
        }
        other => Ok(other),
    }
}

/// Returns an object, followed by those that its `$ref` leads to within the document. Other documents
/// are never fetched. If several of the objects have a field, the first one counts.
fn resolved<'a>(document: &'a Value, mut item: &'a Value, place: &str) -> Result<Vec<&'a Value>> {
    let mut chain = Vec::new();
    for _ in 0..MAX_REFERENCES {
        chain.push(item);
        let Some(reference) = item.get("$ref") else { return Ok(chain) };
        let pointer = reference.as_str().and_then(|text| text.strip_prefix('#'));
        let pointer =
            pointer.map(|it| percent_encoding::percent_decode_str(it).decode_utf8_lossy());
        item = pointer.and_then(|pointer| document.pointer(&pointer)).ok_or_else(|| {
            invalid(place, "its $ref names nothing in this document. Bundle the document first")
        })?;
    }
    Err(invalid(place, format_args!("its $ref leads through more than {MAX_REFERENCES} others")))
}

/// Makes the routes of one path. Operations that differ only in their method share a route.
fn routes_of_path(
    document: &Value,
    path: &str,
    item: &[&Value],
    place: &str,
) -> Result<Vec<ServiceRoute>> {
    let field = |key| item.iter().find_map(|it| it.get(key));
    let usual = METHODS.into_iter().filter_map(|method| Some((method, field(method)?)));
    let others = field("additionalOperations").and_then(Value::as_object);
    let others = others.into_iter().flat_map(Map::iter);
    if others.clone().count() + METHODS.len() > MAX_LIST_ITEMS {
        return Err(invalid(place, format_args!("has more than {MAX_LIST_ITEMS} operations")));
    }
    let mut routes = Vec::<ServiceRoute>::new();
    for (method, operation) in usual.chain(others.map(|(method, it)| (method.as_str(), it))) {
        let operation = resolved(document, operation, &format!("{place}.{method}"))?;
        let nearest =
            |key| operation.iter().chain(item).chain([&document]).find_map(|it| it.get(key));
        let base = match nearest("servers") {
            Some(servers) => base_of(&servers[0]).map_err(|cause| invalid(place, cause))?,
            None => document["basePath"].as_str().unwrap_or_default().into(),
        };
        let path = [base.trim_end_matches('/'), path].concat().parse();
        let path = path.map_err(|error| invalid(place, error))?;

        let field = format!("openapi{place}.{method}.{PERMISSIONS_KEY}");
        let names = nearest(PERMISSIONS_KEY).cloned().map(serde_json::from_value).transpose();
        let names = names.map_err(|_| InvalidService::new(&field, "must be a list of names"))?;
        let permissions: Vec<String> = names.unwrap_or_default();
        check_permissions(&field, &permissions)?;

        check_word(method).map_err(|cause| invalid(format_args!("{place}.{method}"), cause))?;
        let method = method.to_ascii_uppercase();
        match routes.iter_mut().find(|it| it.path == path && it.permissions == permissions) {
            Some(alike) => alike.methods.get_or_insert_default().push(method),
            None => {
                let methods = Some(vec![method]);
                routes.push(ServiceRoute { path, methods, permissions, strip_prefix: None });
            }
        }
    }
    Ok(routes)
}

/// The path of a server's URL, with the defaults of its variables filled in.
fn base_of(server: &Value) -> std::result::Result<String, String> {
    let mut url = String::new();
    for (index, piece) in server["url"].as_str().unwrap_or_default().split('{').enumerate() {
        let variable = piece.split_once('}').filter(|_| index > 0);
        let default = variable.and_then(|(name, _)| server["variables"][name]["default"].as_str());
        match variable.zip(default) {
            Some(((_, rest), default)) => url.extend([default, rest]),
            None => url.extend([if index > 0 { "{" } else { "" }, piece]),
        }
        if url.len() > MAX_URL_BYTES {
            return Err(format!("its server's URL is longer than {MAX_URL_BYTES} bytes"));
        }
    }
    Ok(match url.split_once("//") {
        Some((_, rest)) => rest.find('/').map_or("", |slash| &rest[slash..]).into(),
        None => format!("/{}", url.trim_start_matches(['.', '/'])),
    })
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn operations_become_routes_below_the_first_servers_path() {
        let document = "
openapi: 3.2.0
servers:
  - url: https://{host}/api/{version}/
    variables: {host: {default: pets.example}, version: {default: v2}}
x-oribi-permissions: [pets.read]
paths:
  x-note: not a path
  /pets:
    parameters: []
    get: {responses: {200: {description: ok}}}
    head: {}
    post: {x-oribi-permissions: [pets.write]}
  /pets/{id}.json:
    $ref: '#/components/pathItems/pet'
components:
  pathItems:
    pet:
      x-oribi-permissions: []
      servers: [{url: /}]
      additionalOperations: {COPY: {}}
";
        assert_eq!(
            json!(routes(document.into()).unwrap()),
            json!([
                { "path": "/api/v2/pets", "methods": ["GET", "HEAD"], "permissions": ["pets.read"] },
                { "path": "/api/v2/pets", "methods": ["POST"], "permissions": ["pets.write"] },
                { "path": "/pets/{id}.json", "methods": ["COPY"] },
            ])
        );
        let swagger =
            json!({ "swagger": "2.0", "basePath": "/v1", "paths": { "/a": { "get": {} } } });
        assert_eq!(routes(swagger).unwrap()[0].path.as_str(), "/v1/a");
    }

    #[test]
    fn permissions_count_on_both_sides_of_a_reference() {
        let document = json!({
            "openapi": "3.1.0",
            "paths": {
                "/a": { "$ref": "#/x-item", PERMISSIONS_KEY: ["beside"] },
                "/b": { "get": { "$ref": "#/x-operation" } },
            },
            "x-item": { "get": {} },
            "x-operation": { PERMISSIONS_KEY: ["behind"] },
        });
        let routes = routes(document).unwrap();
        assert_eq!([&routes[0].permissions[..], &routes[1].permissions], [["beside"], ["behind"]]);
    }

    #[test]
    fn each_fault_is_told_with_its_place() {
        let with = |paths| json!({ "openapi": "3.0.3", "paths": paths });
        let paths = Value::from_iter((0..400).map(|n| (format!("/{n}"), json!({ "get": {} }))));
        let names = Vec::from_iter((0..100).map(|n| format!("{n:0250}")));
        for (document, expected) in [
            (
                json!({ "openapi": "3.0.3", "paths": paths, PERMISSIONS_KEY: names }),
                "openapi: gives routes of more than",
            ),
            (json!({ "paths": {} }), "openapi: is no OpenAPI document"),
            (json!("a: [b"), "openapi: "),
            (
                json!(" ".repeat(MAX_OPENAPI_BYTES + 1)),
                "openapi: is larger than the limit of 8388608",
            ),
            (with(json!({ "/a": {} })), "openapi.paths: has no operation"),
            (with(json!({ "/a b": { "get": {} } })), "openapi.paths./a b: \"/a b\" is no path"),
            (
                with(json!({ "/a": { "$ref": "a.yaml" } })),
                "openapi.paths./a: its $ref names nothing",
            ),
            (with(json!({ "/a": { "$ref": "#/paths/~1a" } })), "openapi.paths./a: its $ref leads"),
            (
                with(json!({ "/{a}": { "get": {} }, "/{b}": { "get": {} } })),
                "openapi.paths./{b}: ties with /{a}",
            ),
            (
                with(json!({ "/a": { "get": { PERMISSIONS_KEY: "a" } } })),
                "openapi.paths./a.get.x-oribi-permissions: must be a list",
            ),
        ] {
            let error = routes(document).unwrap_err().to_string();
            assert!(error.starts_with(expected), "{error}");
        }
    }
}
