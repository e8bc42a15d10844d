//! Validates a service beyond what deserializing it checks.

use std::fmt::Display;

use oribi_input::addresses::check_origin;
use url::Url;

use super::{
    Cors, Service, ServiceRoute, UpstreamTls, openapi,
    table::{Tree, share_a_method},
};
use crate::list;

const MAX_NAME_BYTES: usize = 64;
pub(super) const MAX_ROUTES: usize = 10_000;
pub(super) const MAX_URL_BYTES: usize = 2048;
/// The limit for each list of URLs, groups, methods, permissions, origins or header names.
pub(super) const MAX_LIST_ITEMS: usize = 100;
const MAX_WORD_BYTES: usize = 255;
const MAX_PEM_BYTES: usize = 1 << 20;
const MAX_SECONDS: u32 = 24 * 60 * 60;

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{field}: {cause}")]
pub struct InvalidService {
    field: String,
    cause: String,
}

impl InvalidService {
    pub fn new(field: impl Display, cause: impl Display) -> Self {
        Self { field: field.to_string(), cause: cause.to_string() }
    }
}

type Checked = Result<(), InvalidService>;

fn ensure(holds: bool, field: impl Display, cause: impl Display) -> Checked {
    if holds { Ok(()) } else { Err(InvalidService::new(field, cause)) }
}

/// Checks a list that must not be empty. `check` returns the cause if an item is wrong.
fn check_list(
    field: impl Display,
    items: &[String],
    check: impl Fn(&str) -> Result<(), String>,
) -> Checked {
    let cause = format_args!("must list 1 to {MAX_LIST_ITEMS} items");
    ensure((1..=MAX_LIST_ITEMS).contains(&items.len()), &field, cause)?;
    items.iter().enumerate().try_for_each(|(index, item)| {
        check(item).map_err(|cause| InvalidService::new(format_args!("{field}[{index}]"), cause))
    })
}

impl Service {
    /// The service as it is stored: checked, with its methods in upper case, and with the routes of
    /// its OpenAPI document in place of the document.
    pub fn checked(mut self) -> Result<Self, InvalidService> {
        check_name(&self.name).map_err(|cause| InvalidService::new("name", cause))?;
        check_list("urls", &self.urls, check_url)?;
        let cause = format_args!("may be at most {MAX_LIST_ITEMS}");
        ensure(self.groups.len() <= MAX_LIST_ITEMS, "groups", cause)?;
        for (group, urls) in &self.groups {
            check_word(group).map_err(|cause| InvalidService::new("groups", cause))?;
            check_list(format_args!("groups.{group}"), urls, check_url)?;
        }
        let cause = format_args!("must be 1 to {MAX_SECONDS} seconds");
        ensure((1..=MAX_SECONDS).contains(&self.timeout.unwrap_or(1)), "timeout", cause)?;
        self.cors.as_ref().map(check_cors).transpose()?;
        self.tls.as_ref().map(|tls| self.check_tls(tls)).transpose()?;
        self.routes = checked_routes(self.routes.take(), self.openapi.take())?;
        Ok(self)
    }

    fn check_tls(&self, UpstreamTls { roots, certificate, key }: &UpstreamTls) -> Checked {
        let mut urls = self.urls.iter().chain(self.groups.values().flatten());
        let cause = "has no effect, since no URL starts with https://";
        ensure(urls.any(|url| url.starts_with("https://")), "tls", cause)?;
        let cause = "certificate and key go together. Give both, or neither";
        ensure(certificate.is_some() == key.is_some(), "tls", cause)?;
        for (field, pem) in [("roots", roots), ("certificate", certificate), ("key", key)] {
            let fits = pem.as_ref().is_none_or(|pem| pem.len() <= MAX_PEM_BYTES);
            let cause = format_args!("is larger than the limit of {MAX_PEM_BYTES} bytes");
            ensure(fits, format_args!("tls.{field}"), cause)?;
            // Only `key` is masked when a service is shown or exported.
            let has_key = pem.as_ref().is_some_and(|pem| pem.contains("PRIVATE KEY"));
            let cause = "holds a private key. Give only the certificates here";
            ensure(field == "key" || !has_key, format_args!("tls.{field}"), cause)?;
        }
        Ok(())
    }
}

fn check_name(name: &str) -> Result<(), String> {
    let is_plain = name.starts_with(|first: char| first.is_ascii_lowercase())
        && name.bytes().all(|byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'-' | b'_'));
    if !is_plain || name.len() > MAX_NAME_BYTES {
        return Err(format!(
            "must start with a letter, and have up to {MAX_NAME_BYTES} lower-case letters, digits, - and _"
        ));
    }
    match Service::id_of(name) {
        None => Err("a digit after - would start a version. Write app2 or app_2 for app-2".into()),
        Some(id) if id.is_reserved() => {
            Err(format!("{name} is reserved for the gateway's modules"))
        }
        Some(_) => Ok(()),
    }
}

/// No error quotes the URL, which may hold a password.
fn check_url(text: &str) -> Result<(), String> {
    if !text.starts_with("http://") && !text.starts_with("https://") {
        return Err("must be a URL that starts with http:// or https://".into());
    }
    if text.len() > MAX_URL_BYTES || !text.bytes().all(|byte| byte.is_ascii_graphic()) {
        return Err(format!("must be up to {MAX_URL_BYTES} ASCII characters, with no space"));
    }
    let url = Url::parse(text).map_err(|error| format!("is no URL: {error}"))?;
    if text.contains(['?', '#']) || !url.username().is_empty() || url.password().is_some() {
        return Err("must have no user name, password, query or fragment".into());
    }
    Ok(())
}

/// Methods and header names are tokens (RFC 9110 §5.6.2).
pub(super) fn check_word(text: &str) -> Result<(), String> {
    let is_token = |byte: u8| byte.is_ascii_alphanumeric() || b"!#$%&'+-.^_`|~".contains(&byte);
    match text {
        "*" => Err("* is not needed. Leave the list out to allow all".into()),
        _ if (1..=MAX_WORD_BYTES).contains(&text.len()) && text.bytes().all(is_token) => Ok(()),
        _ => Err(format!("must be one word of up to {MAX_WORD_BYTES} bytes")),
    }
}

pub(super) fn check_permissions(field: impl Display, names: &[String]) -> Checked {
    let check = |name: &str| {
        let is_unfit = |c: char| c == '*' || c.is_control() || c.is_whitespace();
        match (1..=MAX_WORD_BYTES).contains(&name.len()) && !name.contains(is_unfit) {
            true => Ok(()),
            false => {
                Err(format!("must be a name of up to {MAX_WORD_BYTES} bytes, with no space or *"))
            }
        }
    };
    if names.is_empty() { Ok(()) } else { check_list(field, names, check) }
}

fn check_cors(cors: &Cors) -> Checked {
    if cors.origins == ["*"] {
        let cause = "would let any page act as the user. List the origins in place of *";
        ensure(!cors.credentials, "cors.credentials", cause)?;
    } else {
        let check = |origin: &str| check_origin(origin).map_err(|error| error.to_string());
        check_list("cors.origins", &cors.origins, check)?;
    }
    let exposed = Some(&cors.expose_headers).filter(|names| !names.is_empty());
    let lists = [cors.methods.as_ref(), cors.headers.as_ref(), exposed];
    for (field, words) in ["methods", "headers", "exposeHeaders"].into_iter().zip(lists) {
        words.map(|it| check_list(format_args!("cors.{field}"), it, check_word)).transpose()?;
    }
    let cause = format_args!("may be at most {MAX_SECONDS} seconds");
    ensure(cors.max_age.unwrap_or(0) <= MAX_SECONDS, "cors.maxAge", cause)
}

/// Checks the listed routes, and adds those of the OpenAPI document. Where an operation of the document
/// has the same path and method as a listed route, the listed route wins.
fn checked_routes(
    mut listed: Option<Vec<ServiceRoute>>,
    document: Option<serde_json::Value>,
) -> Result<Option<Vec<ServiceRoute>>, InvalidService> {
    let too_many = format_args!("a service may have at most {MAX_ROUTES} routes");
    ensure(list(&listed).len() <= MAX_ROUTES, "routes", too_many)?;
    let mut seen = Tree::<(usize, ServiceRoute)>::default();
    for (index, route) in listed.iter_mut().flatten().enumerate() {
        check_route(route, index)?;
        let same_path = seen.at(&route.path);
        if let Some((earlier, tied)) = same_path.iter().find(|it| share_a_method(route, &it.1)) {
            let cause = format_args!(
                "{} ties with {} of routes[{earlier}]. Give one of them another path or other methods",
                route.path, tied.path
            );
            return Err(InvalidService::new(format_args!("routes[{index}]"), cause));
        }
        same_path.push((index, route.clone()));
    }
    for mut route in document.map(openapi::routes).transpose()?.into_iter().flatten() {
        let same_path = seen.at(&route.path);
        let is_listed = |method: &String| same_path.iter().any(|it| it.1.allows(method));
        route.methods.iter_mut().for_each(|methods| methods.retain(|method| !is_listed(method)));
        if !list(&route.methods).is_empty() {
            listed.get_or_insert_default().push(route);
        }
    }
    ensure(list(&listed).len() <= MAX_ROUTES, "openapi", too_many)?;
    let cause = "is empty. Leave it out for a service that takes every path";
    ensure(listed.as_ref().is_none_or(|routes| !routes.is_empty()), "routes", cause)?;
    Ok(listed)
}

fn check_route(route: &mut ServiceRoute, index: usize) -> Checked {
    let field = |name| format!("routes[{index}].{name}");
    if let Some(methods) = &mut route.methods {
        check_list(field("methods"), methods, check_word)?;
        methods.iter_mut().for_each(|method| method.make_ascii_uppercase());
    }
    check_permissions(field("permissions"), &route.permissions)?;
    if let Some(prefix) = &route.strip_prefix {
        let cause =
            format_args!("must be whole leading segments of {}, with no / at its end", route.path);
        ensure(route.path.starts_with_literal(prefix), field("stripPrefix"), cause)?;
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;

    fn checked(fields: Value) -> Result<Service, InvalidService> {
        let mut json = json!({ "name": "wiki", "urls": ["http://wiki:3000"] });
        json.as_object_mut().unwrap().extend(fields.as_object().unwrap().clone());
        serde_json::from_value::<Service>(json).unwrap().checked()
    }

    #[test]
    fn each_fault_is_told_with_its_field() {
        let route = |route| json!({ "routes": [route] });
        let many = Vec::from_iter((0..=MAX_ROUTES).map(|n| json!({ "path": format!("/{n}") })));
        for (fields, expected) in [
            (json!({ "name": "Wiki" }), "name: must start with a letter"),
            (json!({ "name": "app-2" }), "name: a digit after -"),
            (json!({ "name": "okapi" }), "name: okapi is reserved"),
            (json!({ "name": "oribi-x" }), "name: oribi-x is reserved"),
            (json!({ "urls": [] }), "urls: must list 1 to 100"),
            (json!({ "urls": ["http://a", "ftp://a"] }), "urls[1]: must be a URL that starts"),
            (json!({ "urls": ["localhost:3000"] }), "urls[0]: must be a URL that starts"),
            (json!({ "urls": ["http://a:99999"] }), "urls[0]: is no URL: invalid port"),
            (json!({ "urls": ["http://joe:secret@a"] }), "urls[0]: must have no user name"),
            (json!({ "groups": { "next": ["a"] } }), "groups.next[0]: must be a URL"),
            (json!({ "timeout": 0 }), "timeout: must be 1 to"),
            (
                json!({ "urls": ["https://a"], "tls": { "roots": "-----BEGIN EC PRIVATE KEY-----" } }),
                "tls.roots: holds a private key",
            ),
            (json!({ "routes": [] }), "routes: is empty"),
            (json!({ "routes": many }), "routes: a service may have at most 10000"),
            (route(json!({ "path": "/", "methods": [] })), "routes[0].methods: must list"),
            (route(json!({ "path": "/", "methods": ["A B"] })), "routes[0].methods[0]: must be"),
            (route(json!({ "path": "/", "methods": ["*"] })), "routes[0].methods[0]: * is not"),
            (route(json!({ "path": "/", "permissions": ["a.*"] })), "routes[0].permissions[0]: "),
            (route(json!({ "path": "/ab/*", "stripPrefix": "/a" })), "routes[0].stripPrefix: "),
            (route(json!({ "path": "/a/*", "stripPrefix": "/a/" })), "routes[0].stripPrefix: "),
            (route(json!({ "path": "/{a}/*", "stripPrefix": "/{a}" })), "routes[0].stripPrefix: "),
            (
                json!({ "routes": [
                    { "path": "/{a}", "methods": ["get"] },
                    { "path": "/{b}", "methods": ["PUT", "GET"] },
                ] }),
                "routes[1]: /{b} ties with /{a} of routes[0]",
            ),
            (json!({ "cors": { "origins": ["a.org"] } }), "cors.origins[0]: \"a.org\" would never"),
            (json!({ "cors": { "origins": ["*"], "credentials": true } }), "cors.credentials: "),
            (json!({ "tls": { "roots": "" } }), "tls: has no effect"),
            (json!({ "urls": ["https://a"], "tls": { "key": "" } }), "tls: certificate and key"),
        ] {
            let error = checked(fields).unwrap_err().to_string();
            assert!(error.starts_with(expected), "{error}");
        }
    }

    #[test]
    fn a_listed_route_takes_the_place_of_the_documents() {
        let paths = json!({ "/pets/{id}": { "get": {}, "delete": {} } });
        let guarded = json!({ "path": "/pets/{pet}", "methods": ["DELETE"], "permissions": ["p"] });
        let fields =
            json!({ "openapi": { "openapi": "3.1.0", "paths": paths }, "routes": [guarded] });
        let service = checked(fields).unwrap();
        let read_only = json!({ "path": "/pets/{id}", "methods": ["GET"] });
        assert_eq!(json!(service.routes), json!([guarded, read_only]));
        assert_eq!(service.clone().checked(), Ok(service));
    }
}
