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

/// A request that a test sends to a filter, or one that the filter sent. Start with [`Request::new`] or
/// [`Request::get`], and chain the other methods to add to it.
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

/// An HTTP response: from the backend, from a fake, or from the filter itself.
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

        /// The first value of a header that is UTF-8.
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

    /// Sets the token that the filter sees as the request's credential, as if the gateway had found it in
    /// a header or a cookie.
    pub fn token(self, token: &str) -> Self {
        Self { token: Some(token.into()), ..self }
    }

    /// Sets the caller's identity as if `authenticate` had returned it, to test the hooks that run later.
    pub fn caller(self, caller: Identity) -> Self {
        Self { caller: Some(caller), ..self }
    }

    /// Marks the request as a call by this module, as if it had arrived on the module's private port.
    pub fn made_by(self, module: CallingModule) -> Self {
        Self { calling_module: Some(module), ..self }
    }

    /// Sets the client's IP address.
    pub fn peer(self, peer: IpAddr) -> Self {
        Self { peer, ..self }
    }

    /// Sets the pattern of the matched route, such as `/users/{id}`. The default is the request's path.
    pub fn route(self, pattern: &str) -> Self {
        Self { route: Some(pattern.into()), ..self }
    }

    /// Sets the names of the backend's instance groups, from which the filter may choose one.
    pub fn groups(self, groups: impl IntoIterator<Item = impl Into<String>>) -> Self {
        Self { groups: names(groups), ..self }
    }

    /// Sets the size of the chunks in which a streamed body reaches `transform`. Use a small size to test
    /// that the filter handles text which spans two chunks.
    pub fn in_chunks_of(self, bytes: usize) -> Self {
        Self { chunk_bytes: bytes.max(1), ..self }
    }

    /// Sets the permissions that the route requires.
    pub fn requires(mut self, permissions: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.needs.required = names(permissions);
        self
    }

    /// Sets the route's desired permissions, for `authorize`. The caller need not hold these, but the
    /// backend is told which ones they hold.
    pub fn desires(mut self, permissions: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.needs.desired = names(permissions);
        self
    }

    /// Adds the `modulePermissions` of one module on the route, for `authorize`. These are the extra
    /// permissions that the module gets for its own calls.
    pub fn lends(
        mut self,
        module: &str,
        permissions: impl IntoIterator<Item = impl Into<String>>,
    ) -> Self {
        self.needs.module_permissions.push((module.into(), names(permissions)));
        self
    }

    /// Sets the backend's response, which `post` and `log` see. The default is an empty 200.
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

    /// Returns this request with the filter's edits to its target, headers and body.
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

    /// Sets a fake's simulated latency. If the filter's request has a shorter timeout, it times out. No
    /// real time passes.
    pub fn delayed(self, delay: Duration) -> Self {
        Self { delay, ..self }
    }

    /// A response with a JSON body and the matching `Content-Type`.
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
