//! The requests and responses that a test gives to a filter, and gets back.

use std::{
    net::{IpAddr, Ipv4Addr},
    time::Duration,
};

use http::{HeaderMap, HeaderName, HeaderValue, StatusCode};
use oribi_http::{Payload, Reply, target};
use oribi_sandbox::{CallingModule, Exchange, Identity, Needs, RouteInfo};

use crate::Error;

type Headers = Vec<(String, Vec<u8>)>;

/// A request to a filter, or one that a filter made.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct Request {
    /// The HTTP method.
    pub method: String,
    /// The path and query, or the URL of a request to another origin.
    pub target: String,
    /// The header lines.
    pub headers: Headers,
    /// The body.
    pub body: Vec<u8>,
    token: Option<String>,
    caller: Option<Identity>,
    calling_module: Option<CallingModule>,
    peer: IpAddr,
    pub(crate) needs: Needs,
    route: Option<String>,
    groups: Vec<String>,
    pub(crate) chunk_bytes: usize,
    response: Response,
}

/// A response: a handler's, a fake's or a filter's.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Response {
    /// The HTTP status.
    pub status: u16,
    /// The header lines.
    pub headers: Headers,
    /// The body.
    pub body: Vec<u8>,
    pub(crate) delay: Duration,
}

macro_rules! header_and_body_methods {
    () => {
        /// Adds a header line.
        pub fn header(mut self, name: &str, value: impl AsRef<[u8]>) -> Self {
            self.headers.push((name.to_ascii_lowercase(), value.as_ref().into()));
            self
        }

        /// Sets the body.
        pub fn body(self, body: impl AsRef<[u8]>) -> Self {
            Self { body: body.as_ref().into(), ..self }
        }

        /// The values of a header that are UTF-8.
        pub fn header_values(&self, name: &str) -> Vec<&str> {
            let named = self.headers.iter().filter(|(own, _)| own.eq_ignore_ascii_case(name));
            named.filter_map(|(_, value)| str::from_utf8(value).ok()).collect()
        }

        /// The first of those.
        pub fn header_value(&self, name: &str) -> Option<&str> {
            self.header_values(name).first().copied()
        }

        /// The body, with bytes that are not UTF-8 replaced.
        pub fn text(&self) -> String {
            String::from_utf8_lossy(&self.body).into()
        }
    };
}

fn names(names: impl IntoIterator<Item = impl Into<String>>) -> Vec<String> {
    names.into_iter().map(Into::into).collect()
}

impl Request {
    /// A request from 127.0.0.1 with no headers, body or credential.
    pub fn new(method: &str, target: &str) -> Self {
        Self {
            method: method.into(),
            target: target.into(),
            headers: Vec::new(),
            body: Vec::new(),
            token: None,
            caller: None,
            calling_module: None,
            peer: Ipv4Addr::LOCALHOST.into(),
            needs: Needs::default(),
            route: None,
            groups: Vec::new(),
            chunk_bytes: usize::MAX,
            response: Response::new(200),
        }
    }

    /// A GET request.
    pub fn get(target: &str) -> Self {
        Self::new("GET", target)
    }

    /// The credential that the gateway found in the request.
    pub fn token(self, token: &str) -> Self {
        Self { token: Some(token.into()), ..self }
    }

    /// Whom `authenticate` recognised, for the hooks after it.
    pub fn caller(self, caller: Identity) -> Self {
        Self { caller: Some(caller), ..self }
    }

    /// The module that made the request, at its own address.
    pub fn made_by(self, module: CallingModule) -> Self {
        Self { calling_module: Some(module), ..self }
    }

    /// The client's address.
    pub fn peer(self, peer: IpAddr) -> Self {
        Self { peer, ..self }
    }

    /// The pattern of its route, such as `/users/{id}`. Without one, that is the path itself.
    pub fn route(self, pattern: &str) -> Self {
        Self { route: Some(pattern.into()), ..self }
    }

    /// The names of the groups of instances that its backend has.
    pub fn groups(self, groups: impl IntoIterator<Item = impl Into<String>>) -> Self {
        Self { groups: names(groups), ..self }
    }

    /// Has a body that the filter streams arrive in pieces of this size. Small ones show whether it
    /// finds what lies across two chunks.
    pub fn in_chunks_of(self, bytes: usize) -> Self {
        Self { chunk_bytes: bytes.max(1), ..self }
    }

    /// The route's required permissions.
    pub fn requires(mut self, permissions: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.needs.required = names(permissions);
        self
    }

    /// The route's desired permissions, for `authorize`.
    pub fn desires(mut self, permissions: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.needs.desired = names(permissions);
        self
    }

    /// The module permissions of one module on the route, for `authorize`.
    pub fn lends(
        mut self,
        module: &str,
        permissions: impl IntoIterator<Item = impl Into<String>>,
    ) -> Self {
        self.needs.module_permissions.push((module.into(), names(permissions)));
        self
    }

    /// The handler's response, for `post` and `log`.
    pub fn answered_with(self, response: Response) -> Self {
        Self { response, ..self }
    }

    header_and_body_methods!();

    pub(crate) fn to_exchange(&self) -> Result<Exchange, Error> {
        let target = target::parse(&self.target).map_err(bad("target"))?;
        let mut headers = header_map(&self.headers)?;
        oribi_http::credentials::mark_api_keys(&mut headers);
        let route = RouteInfo {
            pattern: self.route.as_deref().unwrap_or(target.path()).into(),
            required_permissions: self.needs.required.clone(),
            groups: self.groups.clone(),
        };
        Ok(Exchange {
            peer: self.peer,
            method: self.method.parse().map_err(bad("method"))?,
            path: target.path().into(),
            query: target.query().map(Into::into),
            headers,
            body: Payload::whole(self.body.clone()),
            token: self
                .token
                .as_deref()
                .map(HeaderValue::from_str)
                .transpose()
                .map_err(bad("token"))?,
            caller: self.caller.clone().map(Into::into),
            calling_module: self.calling_module.clone().map(Into::into),
            route: Some(route.into()),
            response: self.response.to_reply()?,
            ..Exchange::default()
        })
    }

    /// This request as a filter left it.
    pub(crate) fn with_edits_from(self, exchange: &Exchange) -> Self {
        let query = exchange.query.as_ref().map(|query| format!("?{query}")).unwrap_or_default();
        Self {
            target: format!("{}{query}", exchange.current_path()),
            headers: lines(&exchange.headers),
            body: bytes(&exchange.body),
            ..self
        }
    }

    pub(crate) fn from_http(request: &http::Request<Payload>) -> Self {
        Self {
            headers: lines(request.headers()),
            body: bytes(request.body()),
            ..Self::new(request.method().as_str(), &request.uri().to_string())
        }
    }
}

impl Response {
    /// A response with no headers or body.
    pub fn new(status: u16) -> Self {
        Self { status, headers: Vec::new(), body: Vec::new(), delay: Duration::ZERO }
    }

    /// For a fake: a request whose timeout is shorter than this times out. No real time passes.
    pub fn delayed(self, delay: Duration) -> Self {
        Self { delay, ..self }
    }

    /// A response in JSON.
    pub fn json(status: u16, body: &serde_json::Value) -> Self {
        Self::new(status).header("content-type", "application/json").body(body.to_string())
    }

    header_and_body_methods!();

    pub(crate) fn to_reply(&self) -> Result<Reply, Error> {
        let status = StatusCode::from_u16(self.status).map_err(bad("status"))?;
        Ok(Reply {
            status,
            headers: header_map(&self.headers)?,
            body: Payload::whole(self.body.clone()),
        })
    }

    pub(crate) fn from_reply(reply: &Reply) -> Self {
        Self {
            headers: lines(&reply.headers),
            body: bytes(&reply.body),
            ..Self::new(reply.status.as_u16())
        }
    }
}

fn bad<E: std::fmt::Display>(field: &str) -> impl Fn(E) -> Error {
    move |error| Error::Request(format!("{field}: {error}"))
}

fn header_map(headers: &Headers) -> Result<HeaderMap, Error> {
    let mut map = HeaderMap::new();
    for (name, value) in headers {
        let value = HeaderValue::from_bytes(value).map_err(bad(name))?;
        map.try_append(HeaderName::try_from(name).map_err(bad(name))?, value).map_err(bad(name))?;
    }
    Ok(map)
}

fn lines(headers: &HeaderMap) -> Headers {
    headers.iter().map(|(name, value)| (name.as_str().into(), value.as_bytes().into())).collect()
}

fn bytes(body: &Payload) -> Vec<u8> {
    body.as_whole().map(|bytes| bytes.to_vec()).unwrap_or_default()
}
