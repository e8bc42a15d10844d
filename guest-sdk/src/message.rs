//! The request and response that hooks get, and helpers to build headers, answers and identities.

use serde::{Serialize, de::DeserializeOwned};

use crate::{
    Answer, CallerKind, CallingModule, Error, Header, Identity, Result, imports::exchange,
};

/// The request that a hook is called for.
///
/// Credential headers seem absent, and cannot be written, without
/// [`Grant::Credentials`](crate::Grant::Credentials) and outside `authenticate`. No filter can
/// write `X-Okapi-*`, `Host`, or a framing or hop-by-hop header.
pub struct Request<'a>(pub(crate) &'a exchange::Request);

/// The response that `post` is called for. Its headers follow the same rules as a [`Request`]'s.
pub struct Response<'a>(pub(crate) &'a exchange::Response);

fn lossy_text(bytes: Vec<u8>) -> String {
    String::from_utf8(bytes)
        .unwrap_or_else(|error| String::from_utf8_lossy(error.as_bytes()).into())
}

macro_rules! header_and_body_methods {
    () => {
        /// The first value of a header, with bytes that are not UTF-8 replaced.
        pub fn header(&self, name: &str) -> Option<String> {
            self.header_bytes(name).map(lossy_text)
        }

        /// The first value of a header, as it came.
        pub fn header_bytes(&self, name: &str) -> Option<Vec<u8>> {
            self.0.header(name)
        }

        /// All values of a header, with bytes that are not UTF-8 replaced.
        pub fn header_values(&self, name: &str) -> Vec<String> {
            self.0.header_values(name).into_iter().map(lossy_text).collect()
        }

        /// Every header line.
        pub fn headers(&self) -> Vec<Header> {
            self.0.headers()
        }

        /// Replaces all values of a header.
        pub fn set_header(&self, name: &str, value: impl AsRef<[u8]>) -> Result<()> {
            self.0.set_header(name, value.as_ref()).map_err(Error)
        }

        /// Adds a value to a header, after any others.
        pub fn append_header(&self, name: &str, value: impl AsRef<[u8]>) -> Result<()> {
            self.0.append_header(name, value.as_ref()).map_err(Error)
        }

        /// Removes all values of a header.
        pub fn remove_header(&self, name: &str) -> Result<()> {
            self.0.remove_header(name).map_err(Error)
        }

        /// The whole body, up to the filter's limit. Needs [`Grant::Body`](crate::Grant::Body),
        /// except in `serve`. A body that nobody asks for streams past.
        pub fn body(&self) -> Result<Vec<u8>> {
            self.0.body().map_err(Error)
        }

        /// Replaces the body. Needs [`Grant::Body`](crate::Grant::Body).
        pub fn set_body(&self, body: impl AsRef<[u8]>) -> Result<()> {
            self.0.set_body(body.as_ref()).map_err(Error)
        }

        /// Has the body pass through the filter's [`Transform`](crate::Transform), whose first call
        /// gets `state`. Needs [`Grant::Body`](crate::Grant::Body). It is refused for a 206, and for
        /// a `Content-Encoding` other than gzip, deflate and zstd.
        pub fn stream_body(&self, state: impl AsRef<[u8]>) -> Result<()> {
            self.0.stream_body(state.as_ref()).map_err(Error)
        }
    };
}

impl Request<'_> {
    /// The value of `X-Okapi-Request-Id`.
    pub fn id(&self) -> String {
        self.0.id()
    }

    /// The id of the request's current tenant.
    pub fn tenant(&self) -> String {
        self.0.tenant()
    }

    /// The IP address at the other end of the socket.
    pub fn peer(&self) -> String {
        self.0.peer()
    }

    /// The client's IP address: the peer's, or the one that the gateway's `--trusted-proxies` name.
    pub fn client(&self) -> String {
        self.0.client()
    }

    /// Where the client finds this tenant, such as `https://example.org/ourlib`. With the path added,
    /// it is the URL that the client asked for. It is absent if the request has no usable `Host`.
    pub fn base_url(&self) -> Option<String> {
        self.0.base_url()
    }

    /// The HTTP method.
    pub fn method(&self) -> String {
        self.0.method()
    }

    /// The path as sent, not decoded.
    pub fn path(&self) -> String {
        self.0.path()
    }

    /// The query as sent, without its `?`.
    pub fn query(&self) -> Option<String> {
        self.0.query()
    }

    /// The first value of a query parameter, decoded.
    pub fn parameter(&self, name: &str) -> Option<String> {
        let query = self.query()?;
        form_urlencoded::parse(query.as_bytes())
            .find(|(key, _)| key == name)
            .map(|(_, value)| value.into())
    }

    /// Every cookie's name and value. A name may come more than once.
    pub fn cookies(&self) -> Vec<(String, String)> {
        let lines = self.header_values("cookie");
        let pairs = lines
            .iter()
            .flat_map(|line| line.split(';'))
            .filter_map(|pair| pair.trim().split_once('='));
        pairs.map(|(name, value)| (name.into(), value.into())).collect()
    }

    /// The credential from `X-Okapi-Token`, `Authorization` or the access cookie.
    pub fn token(&self) -> Result<Option<String>> {
        self.0.token().map_err(Error)
    }

    /// The caller, once `authenticate` has run in a tenant that has a Wasm auth filter.
    pub fn caller(&self) -> Option<Identity> {
        self.0.caller()
    }

    /// The module that made the request, if it is one of the tenant's and used its own address.
    pub fn calling_module(&self) -> Option<CallingModule> {
        self.0.made_by()
    }

    /// The id of the module that handles the request, once it is routed.
    pub fn module(&self) -> Option<String> {
        self.0.module()
    }

    /// The pattern of the request's route, such as `/users/{id}`, once it is routed.
    pub fn route(&self) -> Option<String> {
        self.0.route()
    }

    /// The names of the groups of instances that the route's backend has, besides its usual ones.
    pub fn groups(&self) -> Vec<String> {
        self.0.groups()
    }

    /// Sends the request to one of [`groups`](Self::groups), or with `None` to the usual instances.
    /// Only in `pre`, with [`Grant::Group`](crate::Grant::Group).
    pub fn set_group(&self, group: Option<&str>) -> Result<()> {
        self.0.set_group(group).map_err(Error)
    }

    /// The permissions that the request's route requires, once it is routed.
    pub fn required_permissions(&self) -> Vec<String> {
        self.0.required_permissions()
    }

    /// The required and desired permissions that were granted, once `authorize` has run.
    pub fn permissions(&self) -> Vec<String> {
        self.0.permissions()
    }

    /// Changes the path that the chosen backend sees. Only in `pre`, with
    /// [`Grant::Rewrite`](crate::Grant::Rewrite).
    pub fn set_path(&self, path: &str) -> Result<()> {
        self.0.set_path(path).map_err(Error)
    }

    /// Replaces the query with a percent-encoded one. Only in `pre`.
    pub fn set_query(&self, query: Option<&str>) -> Result<()> {
        self.0.set_query(query).map_err(Error)
    }

    /// What this filter noted in an earlier hook of the same request.
    pub fn note(&self, key: &str) -> Option<Vec<u8>> {
        self.0.note(key)
    }

    /// Keeps a value for this filter's later hooks, which may run in another instance.
    pub fn set_note(&self, key: &str, value: impl AsRef<[u8]>) -> Result<()> {
        self.0.set_note(key, value.as_ref()).map_err(Error)
    }

    header_and_body_methods!();
}

impl Response<'_> {
    /// The HTTP status.
    pub fn status(&self) -> u16 {
        self.0.status()
    }

    /// Replaces the status with one from 200 to 599.
    pub fn set_status(&self, status: u16) -> Result<()> {
        self.0.set_status(status).map_err(Error)
    }

    header_and_body_methods!();
}

impl Header {
    /// One header line.
    pub fn new(name: &str, value: impl AsRef<[u8]>) -> Self {
        Self { name: name.into(), value: value.as_ref().into() }
    }
}

impl Answer {
    /// An answer with no body.
    pub fn empty(status: u16) -> Self {
        Self { status, headers: Vec::new(), body: Vec::new() }
    }

    /// An answer in plain text.
    pub fn text(status: u16, text: impl Into<String>) -> Self {
        Self { body: text.into().into(), ..Self::empty(status) }
            .with_header("content-type", "text/plain; charset=utf-8")
    }

    /// An answer in JSON.
    pub fn json(status: u16, value: &impl Serialize) -> Result<Self> {
        Ok(Self { body: serde_json::to_vec(value)?, ..Self::empty(status) }
            .with_header("content-type", "application/json"))
    }

    /// Adds a header line.
    pub fn with_header(mut self, name: &str, value: impl AsRef<[u8]>) -> Self {
        self.headers.push(Header::new(name, value));
        self
    }

    /// The first value of a header, if it is UTF-8.
    pub fn header(&self, name: &str) -> Option<&str> {
        std::str::from_utf8(
            &self.headers.iter().find(|header| header.name.eq_ignore_ascii_case(name))?.value,
        )
        .ok()
    }

    /// Reads the body as JSON.
    pub fn parse<T: DeserializeOwned>(&self) -> Result<T> {
        Ok(serde_json::from_slice(&self.body)?)
    }
}

impl Identity {
    /// A user of the request's tenant. The authorizer looks up the account and its permissions.
    pub fn user(request: &Request, username: &str, user_id: &str) -> Self {
        Self {
            kind: CallerKind::User,
            user_id: Some(user_id.into()),
            ..Self::external(request, username, Vec::new())
        }
    }

    /// A party with no account, which holds just these permissions.
    pub fn external(request: &Request, subject: &str, permissions: Vec<String>) -> Self {
        Self {
            kind: CallerKind::External,
            subject: subject.into(),
            user_id: None,
            tenant: request.tenant(),
            permissions,
            module_permissions: Vec::new(),
            expires: None,
            attributes: Vec::new(),
        }
    }

    /// The user's own tenant, if the request has switched to this one.
    pub fn home_tenant(&self) -> Option<&str> {
        self.attribute("oribi.origin")
    }

    /// The value of one of the `attributes`.
    pub fn attribute(&self, name: &str) -> Option<&str> {
        self.attributes.iter().find(|(key, _)| key == name).map(|(_, value)| value.as_str())
    }
}
