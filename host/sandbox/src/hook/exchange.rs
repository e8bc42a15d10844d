//! The request and response that the gateway and its filters work on.

use std::{
    net::{IpAddr, Ipv4Addr},
    sync::Arc,
};

use http::{HeaderMap, HeaderValue, Method};
use oribi_catalog::ModuleId;
use oribi_http::{Payload, Reply, forwarded::PublicUrl};

use crate::{CallChain, CallerKind, CallingModule, Identity, TenantSwitch, TraceContext};

/// One request on its way through the gateway. It moves into an instance for each hook.
pub struct Exchange {
    pub id: String,
    pub tenant: Arc<str>,
    pub peer: IpAddr,
    pub public_url: PublicUrl,
    pub method: Method,
    /// The path that is routed and authorised.
    pub path: String,
    /// What a `pre` filter made of the path, for the chosen backend only.
    pub rewritten_path: Option<String>,
    pub query: Option<String>,
    pub headers: HeaderMap,
    pub body: Payload,
    pub token: Option<HeaderValue>,
    pub caller: Option<Arc<Identity>>,
    /// The tenant's module that made the request, if it came to that module's own address.
    pub calling_module: Option<Box<CallingModule>>,
    /// No other request caused this one, even if its request id names a parent.
    pub starts_chain: bool,
    /// Present if the request, or one that caused it, has switched tenant.
    pub switch: Option<Box<TenantSwitch>>,
    pub module: Option<ModuleId>,
    /// The matched route. It is `None` before routing, and in a tenant with no Wasm filters.
    pub route: Option<Arc<RouteInfo>>,
    /// What filters have asked of the host. Few requests have any choices, so they are boxed.
    pub choices: Option<Box<Choices>>,
    /// The granted permissions among the required and desired.
    pub permissions: Vec<String>,
    pub response: Reply,
    /// Filters can make outbound requests only if this is set.
    pub call_chain: Option<CallChain>,
    pub notes: Vec<Note>,
}

/// What filters may know about a request's route.
#[derive(Debug, Clone, Default)]
pub struct RouteInfo {
    pub pattern: String,
    pub required_permissions: Vec<String>,
    /// The names of its backend's groups of instances.
    pub groups: Vec<String>,
}

/// What filters have asked the host to do with a request.
#[derive(Debug, Clone, Default)]
pub struct Choices {
    /// The group of instances that is to handle it.
    pub group: Option<String>,
    /// The hook in progress wants its body to pass through `transform`, starting with this state.
    pub stream_state: Option<Vec<u8>>,
    /// The request's body passes through some filter's `transform`.
    pub transforms_request: bool,
}

/// A value that a filter passes from one of its hooks to a later one, within the same request.
#[derive(Clone)]
pub struct Note {
    pub filter: ModuleId,
    pub key: String,
    pub value: Vec<u8>,
}

impl Default for Exchange {
    fn default() -> Self {
        Self {
            id: String::new(),
            tenant: Arc::default(),
            peer: Ipv4Addr::LOCALHOST.into(),
            public_url: PublicUrl::default(),
            method: Method::GET,
            path: String::new(),
            rewritten_path: None,
            query: None,
            headers: HeaderMap::new(),
            body: Payload::default(),
            token: None,
            caller: None,
            calling_module: None,
            starts_chain: false,
            switch: None,
            module: None,
            route: None,
            choices: None,
            permissions: Vec::new(),
            response: Reply::default(),
            call_chain: None,
            notes: Vec::new(),
        }
    }
}

impl Exchange {
    /// The path for the backend.
    pub fn current_path(&self) -> &str {
        self.rewritten_path.as_deref().unwrap_or(&self.path)
    }

    /// The group of instances that a filter has chosen.
    pub fn group(&self) -> Option<&str> {
        self.choices.as_ref()?.group.as_deref()
    }

    /// Whether the latest hook has asked to stream a body.
    pub fn wants_stream(&self) -> bool {
        self.choices.as_ref().is_some_and(|choices| choices.stream_state.is_some())
    }

    /// Whether the client brought a token, or was recognised without one.
    pub fn has_credential(&self) -> bool {
        self.token.is_some()
            || self.caller.as_ref().is_some_and(|caller| caller.kind != CallerKind::Anonymous)
    }

    /// The caller, if that is a filter or the host making a subrequest.
    pub fn calling_service(&self) -> Option<&Identity> {
        self.caller.as_deref().filter(|caller| caller.kind == CallerKind::Service)
    }

    pub fn is_dry_run(&self) -> bool {
        self.call_chain.as_ref().is_some_and(|call_chain| call_chain.is_dry_run)
    }

    /// Whether an auth filter, or the host on its behalf, made the request to look something up.
    pub fn is_for_auth(&self) -> bool {
        self.call_chain.as_ref().is_some_and(|call_chain| call_chain.is_for_auth)
    }

    pub fn trace_context(&self) -> Option<TraceContext> {
        self.call_chain.as_ref()?.trace
    }

    pub fn set_trace_context(&mut self, context: TraceContext) {
        if let Some(call_chain) = &mut self.call_chain {
            call_chain.trace = Some(context);
        }
    }

    /// Saves the state that [`Exchange::roll_back`] needs in order to undo later edits.
    pub fn checkpoint(&mut self) -> Box<Self> {
        self.body.forget_replaced();
        self.response.body.forget_replaced();
        Box::new(self.duplicate())
    }

    pub fn roll_back(&mut self, checkpoint: Self) {
        (self.rewritten_path, self.query, self.headers) =
            (checkpoint.rewritten_path, checkpoint.query, checkpoint.headers);
        (self.response.status, self.response.headers) =
            (checkpoint.response.status, checkpoint.response.headers);
        self.choices = checkpoint.choices;
        self.body.restore_replaced();
        self.response.body.restore_replaced();
    }

    /// A copy for a shadow filter or a checkpoint. It can make no requests, and lacks any body that is
    /// still streaming.
    pub(crate) fn duplicate(&self) -> Self {
        Self {
            id: self.id.clone(),
            tenant: self.tenant.clone(),
            peer: self.peer,
            public_url: self.public_url.clone(),
            method: self.method.clone(),
            path: self.path.clone(),
            rewritten_path: self.rewritten_path.clone(),
            query: self.query.clone(),
            headers: self.headers.clone(),
            body: self.body.try_clone().unwrap_or_else(Payload::gone),
            token: self.token.clone(),
            caller: self.caller.clone(),
            calling_module: self.calling_module.clone(),
            starts_chain: self.starts_chain,
            switch: self.switch.clone(),
            module: self.module.clone(),
            route: self.route.clone(),
            choices: self.choices.clone(),
            permissions: self.permissions.clone(),
            response: Reply {
                status: self.response.status,
                headers: self.response.headers.clone(),
                body: self.response.body.try_clone().unwrap_or_else(Payload::gone),
            },
            call_chain: None,
            notes: self.notes.clone(),
        }
    }
}
