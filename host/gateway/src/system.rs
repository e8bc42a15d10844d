//! Calls that the gateway makes on its own: installs and timers. They bypass the pipeline, but
//! ask the tenant's auth for a token.

use std::sync::Arc;

use bytes::Bytes;
use http::{
    HeaderMap, HeaderValue, Method, Request, StatusCode,
    header::{ACCEPT, CONTENT_TYPE},
};
use oribi_catalog::{Hook, ModuleDescriptor, ModuleId, Route, RoutingEntry};
use oribi_http::{Payload, Reply};
use oribi_sandbox::{Call, CallChain, CallerKind, Decision, Exchange, Identity, Needs};

use crate::{
    LocalRequest, Query, Snapshot, Standing, Tenant, headers,
    pipeline::Pass,
    upstream::{Endpoint, UpstreamError},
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

impl Snapshot {
    /// The reply is a 2xx, with its body in memory.
    pub async fn system_call(
        self: &Arc<Self>,
        call: &SystemCall<'_>,
    ) -> Result<Reply, SystemError> {
        let tenant = self
            .tenants
            .get(call.tenant)
            .ok_or_else(|| SystemError::NoTenant(call.tenant.into()))?;
        let module = &call.module.id;
        let mut exchange = self.system_exchange(tenant, call);
        if let Some(native) = self.native(module) {
            let request = LocalRequest {
                snapshot: self.clone(),
                id: exchange.id,
                tenant: exchange.tenant,
                peer: exchange.peer,
                method: exchange.method,
                path: exchange.path,
                pattern: call.entry.pattern_or_path().into(),
                query: Query::default(),
                headers: exchange.headers,
                body: call.body.clone(),
                standing: Standing { is_operator: true, ..Standing::default() },
            };
            return call.accept(module, native.handle(request).await).await;
        }
        if let Some(server) = tenant.server(module) {
            return match server
                .run(&Call::Serve, &mut exchange)
                .await
                .map_err(|failure| call.other(module, failure))?
            {
                Decision::Answer(reply) => call.accept(module, reply).await,
                _ => Err(call.other(module, "no answer")),
            };
        }
        let pass = self.system_pass(tenant, call, &mut exchange).await?;
        let mut headers = exchange.headers;
        headers.extend(pass.token_for(module, None).map(|token| (headers::TOKEN, token.clone())));
        headers.extend(pass.permissions.map(|permissions| (headers::PERMISSIONS, permissions)));
        self.system_send(call, module, call.instance, headers, call.body.clone()).await
    }

    fn system_exchange(self: &Arc<Self>, tenant: &Tenant, call: &SystemCall) -> Box<Exchange> {
        let id = headers::request_id(call.cause.map(|(id, _)| id), call.path);
        let inherited = call
            .cause
            .into_iter()
            .flat_map(|(_, headers)| headers)
            .filter(|(name, _)| headers::is_passed_on(name));
        let mut headers: HeaderMap =
            inherited.map(|(name, value)| (name.clone(), value.clone())).collect();
        headers::set(&mut headers, headers::TENANT, &tenant.id);
        headers::set(&mut headers, headers::REQUEST_ID, &id);
        headers.insert(headers::URL, self.settings.url.clone());
        headers.insert(ACCEPT, HeaderValue::from_static("*/*"));
        headers.insert(CONTENT_TYPE, HeaderValue::from_static("application/json; charset=UTF-8"));
        Box::new(Exchange {
            id,
            tenant: tenant.id.clone(),
            method: call.method.clone(),
            path: call.path.into(),
            headers,
            caller: Some(Identity::new(CallerKind::System, "system", &tenant.id)),
            module: Some(call.module.id.clone()),
            call_chain: Some(CallChain::root(self.clone())),
            ..Exchange::default()
        })
    }

    /// Asks the tenant's auth, or the called module if it is to become that, for a token.
    async fn system_pass(
        &self,
        tenant: &Tenant,
        call: &SystemCall<'_>,
        exchange: &mut Box<Exchange>,
    ) -> Result<Pass, SystemError> {
        let module = &call.module.id;
        let route = Route::system(module, call.entry);
        let lent = tenant
            .routes
            .module_permissions(&route)
            .map(|names| (module.to_string(), names.to_vec()));
        let mut pass = Pass::default();

        let needs =
            Needs { module_permissions: lent.clone().into_iter().collect(), ..Needs::default() };
        let question = Call::Authorize(needs);
        for binding in tenant.filters(Hook::Authorize) {
            match binding
                .run(&question, exchange)
                .await
                .map_err(|failure| call.other(module, failure))?
            {
                Decision::Grant(approval) => pass
                    .add_approval(binding, approval)
                    .map_err(|failure| call.other(module, failure))?,
                Decision::Answer(refusal) => {
                    return Err(call
                        .accept(&binding.id, refusal)
                        .await
                        .err()
                        .unwrap_or_else(|| call.other(&binding.id, "a refusal")));
                }
                _ => return Err(call.other(&binding.id, "no decision")),
            }
        }

        let enabled = tenant.routes.auth_filters().first().map(|route| &route.module);
        if let Some(auth) = enabled.or(call.module.auth_filter().map(|_| module)) {
            let mut headers = exchange.headers.clone();
            headers.insert(headers::FILTER, HeaderValue::from_static("auth"));
            headers.insert(
                headers::MODULE_PERMISSIONS,
                headers::json(&std::collections::BTreeMap::from_iter(lent)),
            );
            let reply = self.system_send(call, auth, None, headers, Bytes::new()).await?;
            pass.add_reply(auth, &reply.headers).map_err(|refusal| call.other(auth, refusal))?;
            // Here Okapi falls back on the filter's own token, and not on `_`.
            pass.default_token = reply
                .headers
                .get(headers::TOKEN)
                .filter(|_| reply.headers.contains_key(headers::MODULE_TOKENS))
                .cloned();
        }
        Ok(pass)
    }

    async fn system_send(
        &self,
        call: &SystemCall<'_>,
        module: &ModuleId,
        instance: Option<&Arc<Endpoint>>,
        headers: HeaderMap,
        body: Bytes,
    ) -> Result<Reply, SystemError> {
        let instance = instance
            .or_else(|| self.instance_of(module))
            .ok_or_else(|| SystemError::NoInstance(module.clone(), call.path.into()))?;
        let failed = |error| SystemError::Transport { call: call.label(module), error };
        let mut request = Request::new(Payload::whole(body));
        *request.method_mut() = call.method.clone();
        *request.uri_mut() =
            instance.target(call.path, None).map_err(|error| call.other(module, error))?;
        *request.headers_mut() = headers;
        headers::set(request.headers_mut(), headers::URL_TO, &instance.to_string());
        call.accept(
            module,
            instance.send(request, self.settings.system_call_timeout).await.map_err(failed)?,
        )
        .await
    }
}
