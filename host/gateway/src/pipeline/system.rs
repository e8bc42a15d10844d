//! Calls that the gateway makes on its own: installs and timers. They bypass the pipeline, but
//! ask the tenant's auth for a token.

use std::sync::Arc;

use bytes::Bytes;
use http::{HeaderMap, Method, Request, StatusCode};
use oribi_catalog::{Hook, ModuleDescriptor, ModuleId, Route, RoutingEntry};
use oribi_http::{Payload, Query, Reply};
use oribi_sandbox::{Call, CallChain, CallerKind, Decision, Eviction, Exchange, Identity, Needs};

use super::hooks;
use crate::{
    protocol::{
        AuthResult,
        okapi::{system, users},
    },
    snapshot::{Backend, LocalAuth, LocalRequest, Snapshot, Tenant},
    telemetry::observer::Reporter,
    upstream::{self, Endpoint, UpstreamError},
};

const MAX_ANSWER_BYTES: usize = 16 << 20;
const MAX_QUOTED_BYTES: usize = 4096;

pub struct SystemCall<'a> {
    pub tenant: &'a str,
    pub module: &'a ModuleDescriptor,
    pub entry: &'a RoutingEntry,
    pub method: Method,
    pub path: &'a str,
    pub body: Bytes,
    /// The id and headers of the admin request that caused this call.
    pub cause: Option<(&'a str, &'a HeaderMap)>,
    /// The instance to call, if it matters which.
    pub instance: Option<&'a Arc<Endpoint>>,
    /// The permissions of the module's token, in place of those that the entry declares.
    pub module_permissions: Option<&'a [String]>,
}

#[derive(Debug, thiserror::Error)]
pub enum SystemError {
    #[error("No such Tenant {0}")]
    NoTenant(String),
    #[error("No running instances for module {0}. Can not invoke {1}")]
    NoInstance(ModuleId, String),
    #[error("{call} failed with {}: {body}", .status.as_u16())]
    Refused { call: String, status: StatusCode, body: String },
    #[error("{call} failed with {error}")]
    Transport { call: String, error: UpstreamError },
    #[error("{call} failed with {cause}")]
    Other { call: String, cause: String },
}

impl<'a> SystemCall<'a> {
    /// A call with no body, to the entry's own path on any instance.
    pub fn new(
        tenant: &'a str,
        module: &'a ModuleDescriptor,
        entry: &'a RoutingEntry,
        method: &'static str,
    ) -> Self {
        let (method, path) = (method.parse().unwrap_or(Method::POST), entry.pattern_or_path());
        Self {
            tenant,
            module,
            entry,
            method,
            path,
            body: Bytes::new(),
            cause: None,
            instance: None,
            module_permissions: None,
        }
    }

    fn label(&self, module: &ModuleId) -> String {
        format!("{} request for {module} {}", self.method, self.path)
    }

    fn other(&self, module: &ModuleId, cause: impl ToString) -> SystemError {
        SystemError::Other { call: self.label(module), cause: cause.to_string() }
    }

    /// Reads the reply into memory, and makes an error of any but a 2xx.
    async fn accept(&self, module: &ModuleId, mut reply: Reply) -> Result<Reply, SystemError> {
        let body =
            reply.body.read(MAX_ANSWER_BYTES).await.map_err(|error| self.other(module, error))?;
        if reply.status.is_success() {
            return Ok(reply);
        }
        let body = String::from_utf8_lossy(&body[..body.len().min(MAX_QUOTED_BYTES)]).into();
        Err(SystemError::Refused { call: self.label(module), status: reply.status, body })
    }
}

/// Calls a module on the gateway's own behalf. Any status but 2xx is an error, and the reply's body is
/// buffered.
pub async fn system_call(
    snapshot: &Arc<Snapshot>,
    call: &SystemCall<'_>,
) -> Result<Reply, SystemError> {
    let tenant =
        snapshot.tenant(call.tenant).ok_or_else(|| SystemError::NoTenant(call.tenant.into()))?;
    let (module, mut exchange) = (&call.module.id, exchange_for(snapshot, tenant, call));
    if let Some(native) = snapshot.native(module) {
        let request = LocalRequest {
            snapshot: snapshot.clone(),
            id: exchange.id,
            tenant: exchange.tenant,
            peer: exchange.peer,
            method: exchange.method,
            path: exchange.path,
            pattern: call.entry.pattern_or_path().into(),
            query: Query::default(),
            headers: exchange.headers,
            body: call.body.clone(),
            auth: LocalAuth { is_operator: true, ..LocalAuth::default() },
            is_dry_run: false,
        };
        return call.accept(module, native.handle(request).await).await;
    }
    if let Backend::Wasm(position) = tenant.router.backend_of(module) {
        let server = &tenant.filters(Hook::Serve)[position];
        return match hooks::run(server, Call::Serve, &mut exchange, &Reporter::default()).await {
            Ok(Decision::Answer(reply)) => call.accept(module, *reply).await,
            Ok(_) => Err(call.other(module, "no answer")),
            Err(failure) => Err(call.other(module, failure)),
        };
    }
    let auth = ask_for_token(snapshot, tenant, call, &mut exchange).await?;
    system::add_credentials(&mut exchange.headers, module, &auth);
    let outcome =
        send(snapshot, call, module, call.instance, exchange.headers, call.body.clone()).await;
    if users::deactivates_users(call.path) {
        snapshot.evict_everywhere(Eviction::UsersButNotSets(tenant.id.to_string()));
    }
    outcome
}

/// Sends an install call of Eureka's manager on to its module. It has no token, and the answer is
/// the module's own, whatever its status.
pub async fn forward_install_call(
    snapshot: &Snapshot,
    request: &LocalRequest,
    call: &SystemCall<'_>,
) -> Result<Reply, SystemError> {
    let tenant =
        snapshot.tenant(call.tenant).ok_or_else(|| SystemError::NoTenant(call.tenant.into()))?;
    let module = &call.module.id;
    let (_, headers) = system::new_request(
        tenant,
        call.path,
        Some((&request.id, &HeaderMap::new())),
        snapshot.url_for(module),
    );
    send_ignoring_status(snapshot, call, module, None, headers, call.body.clone()).await
}

fn exchange_for(snapshot: &Arc<Snapshot>, tenant: &Tenant, call: &SystemCall) -> Box<Exchange> {
    let path = call.path.split('?').next().unwrap_or_default();
    let (id, headers) =
        system::new_request(tenant, path, call.cause, snapshot.url_for(&call.module.id));
    Box::new(Exchange {
        id,
        tenant: tenant.id.clone(),
        method: call.method.clone(),
        path: path.into(),
        headers,
        caller: Some(Identity::new(CallerKind::System, "system", &tenant.id).into()),
        module: Some(call.module.id.clone()),
        call_chain: Some(CallChain::root(snapshot.clone(), false)),
        ..Exchange::default()
    })
}

/// Gets the call's token from the tenant's auth filters. If the tenant has no HTTP auth filter and the
/// called module is one, that module is asked too.
async fn ask_for_token(
    snapshot: &Snapshot,
    tenant: &Tenant,
    call: &SystemCall<'_>,
    exchange: &mut Box<Exchange>,
) -> Result<AuthResult, SystemError> {
    let module = &call.module.id;
    let route = Route::system(module, call.entry);
    let module_permissions = call.module_permissions.or(tenant.routes().module_permissions(&route));
    let module_permissions = module_permissions.map(|names| (module.to_string(), names.to_vec()));
    let needs =
        Needs { module_permissions: module_permissions.into_iter().collect(), ..Needs::default() };
    let (mut auth, failed) = (AuthResult::default(), |failure| call.other(module, failure));
    for binding in tenant.filters(Hook::Authorize) {
        let decision =
            hooks::run(binding, Call::Authorize(&needs), exchange, &Reporter::default()).await;
        match decision.map_err(failed)? {
            Decision::Grant(approval) => auth.add_approval(binding, approval).map_err(failed)?,
            Decision::Answer(refusal) => {
                call.accept(&binding.id, *refusal).await?;
                return Err(call.other(&binding.id, "a refusal"));
            }
            _ => return Err(call.other(&binding.id, "no decision")),
        }
    }

    let enabled = tenant.routes().auth_filters().first().map(|route| &route.module);
    if let Some(filter) = enabled.or(call.module.auth_filter().map(|_| module)) {
        let mut headers = exchange.headers.clone();
        system::ask_for_token(&mut headers, &needs);
        let reply = send(snapshot, call, filter, None, headers, Bytes::new()).await?;
        // mod-authtoken runs its own `_tenant` only if it gets back the very permission that it gave.
        if filter == module {
            auth = AuthResult::default();
        }
        system::read_token(filter, &reply.headers, &mut auth)
            .map_err(|cause| call.other(filter, cause))?;
    }
    Ok(auth)
}

async fn send(
    snapshot: &Snapshot,
    call: &SystemCall<'_>,
    module: &ModuleId,
    instance: Option<&Arc<Endpoint>>,
    headers: HeaderMap,
    body: Bytes,
) -> Result<Reply, SystemError> {
    call.accept(
        module,
        send_ignoring_status(snapshot, call, module, instance, headers, body).await?,
    )
    .await
}

async fn send_ignoring_status(
    snapshot: &Snapshot,
    call: &SystemCall<'_>,
    module: &ModuleId,
    instance: Option<&Arc<Endpoint>>,
    mut headers: HeaderMap,
    body: Bytes,
) -> Result<Reply, SystemError> {
    let instance = instance
        .or_else(|| snapshot.instance_of(module))
        .ok_or_else(|| SystemError::NoInstance(module.clone(), call.path.into()))?;
    system::add_own_url(&mut headers, instance);
    let mut request = Request::new(Payload::whole(body));
    *request.method_mut() = call.method.clone();
    *request.uri_mut() =
        instance.target(call.path, None).map_err(|error| call.other(module, error))?;
    *request.headers_mut() = headers;
    let sent = upstream::send(instance, request, snapshot.settings.system_call_timeout).await;
    sent.map_err(|error| SystemError::Transport { call: call.label(module), error })
}
