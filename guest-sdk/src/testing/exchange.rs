//! A request and its response, as a test gives them to a filter and finds them afterwards.

use std::{
    collections::BTreeMap,
    net::{IpAddr, Ipv4Addr},
};

use crate::{Answer, CallingModule, Header, Identity};

/// A request and its response. Hooks edit it in place, so one can be passed to several in turn.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Exchange {
    /// The HTTP method.
    pub method: String,
    /// The path, not decoded.
    pub path: String,
    /// The query, without its `?`.
    pub query: Option<String>,
    /// The request's header lines.
    pub headers: Vec<Header>,
    /// The request's body.
    pub body: Vec<u8>,
    /// The client's address.
    pub peer: IpAddr,
    /// The credential that the gateway found in the request.
    pub token: Option<String>,
    /// Who is calling. [`Host::authenticate`](super::Host::authenticate) sets it.
    pub caller: Option<Identity>,
    /// The module that made the request, if one did.
    pub calling_module: Option<CallingModule>,
    /// The id of the module that handles the request.
    pub module: Option<String>,
    /// The pattern of its route. It starts as the path itself.
    pub route: String,
    /// The groups of instances that its backend has.
    pub groups: Vec<String>,
    /// The group that the filter has chosen.
    pub group: Option<String>,
    /// The permissions that its route requires.
    pub required_permissions: Vec<String>,
    /// The permissions that were granted. [`Host::authorize`](super::Host::authorize) sets them.
    pub permissions: Vec<String>,
    /// The handler's response. It starts as an empty 200.
    pub response: Answer,
    /// The size of the chunks that [`Host::transform`](super::Host::transform) cuts a body into.
    pub chunk_bytes: usize,
    pub(super) notes: BTreeMap<String, Vec<u8>>,
    /// The state that was passed to `stream_body`, and whether that call was on the response.
    pub(super) stream: Option<(Vec<u8>, bool)>,
    pub(super) has_access_line: bool,
    pub(super) requests_made: u32,
}

impl Exchange {
    pub(super) const MAX_CHUNK_BYTES: usize = 64 << 10;

    /// A request from 127.0.0.1 with no headers, body or credential. The target may have a query.
    pub fn new(method: &str, target: &str) -> Self {
        let (path, query) = target.split_once('?').map_or((target, None), |it| (it.0, Some(it.1)));
        Self {
            method: method.into(),
            path: path.into(),
            query: query.map(Into::into),
            headers: Vec::new(),
            body: Vec::new(),
            peer: Ipv4Addr::LOCALHOST.into(),
            token: None,
            caller: None,
            calling_module: None,
            module: None,
            route: path.into(),
            groups: Vec::new(),
            group: None,
            required_permissions: Vec::new(),
            permissions: Vec::new(),
            response: Answer::empty(200),
            chunk_bytes: Self::MAX_CHUNK_BYTES,
            notes: BTreeMap::new(),
            stream: None,
            has_access_line: false,
            requests_made: 0,
        }
    }

    /// A GET request.
    pub fn get(target: &str) -> Self {
        Self::new("GET", target)
    }

    /// Adds a header line to the request.
    pub fn with_header(mut self, name: &str, value: impl AsRef<[u8]>) -> Self {
        self.headers.push(Header::new(name, value));
        self
    }

    /// Sets the request's body.
    pub fn with_body(self, body: impl AsRef<[u8]>) -> Self {
        Self { body: body.as_ref().into(), ..self }
    }

    /// Sets the handler's response.
    pub fn with_response(self, response: Answer) -> Self {
        Self { response, ..self }
    }

    /// The first value of one of the request's headers, if it is UTF-8.
    pub fn header(&self, name: &str) -> Option<&str> {
        let line = self.headers.iter().find(|line| line.name.eq_ignore_ascii_case(name))?;
        std::str::from_utf8(&line.value).ok()
    }

    /// The headers and the body of the request or of the response.
    pub(super) fn message(&mut self, is_response: bool) -> (&mut Vec<Header>, &mut Vec<u8>) {
        match is_response {
            true => (&mut self.response.headers, &mut self.response.body),
            false => (&mut self.headers, &mut self.body),
        }
    }
}
