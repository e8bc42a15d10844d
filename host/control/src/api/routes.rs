//! Every admin route. The built-in module's descriptor is made from this table, so a route cannot
//! exist without its permission.

use std::collections::BTreeSet;

use futures_util::future::BoxFuture;
use http::StatusCode;
use oribi_sandbox::message::Reply;

use super::{
    OKAPI_VERSION, bootstrap, call::Call, consortia, deployment, discovery, env, filters, installs,
    json, metrics, modules, tenant_filters, tenant_modules, tenants, timers,
};
use crate::{Installation, error::Result};

pub struct Route {
    pub method: &'static str,
    pub pattern: &'static str,
    pub required: &'static [&'static str],
    /// What a caller needs instead, on a path about their own tenant.
    pub own_tenant: Option<&'static [&'static str]>,
    pub handler: fn(Call) -> BoxFuture<'static, Result<Reply>>,
}

macro_rules! routes {
    (@own) => { None };
    (@own $names:expr) => { Some(&$names) };
    ($($method:ident $pattern:literal => $handler:path, $required:tt $(own $own:tt)?;)*) => {
        &[$(Route {
            method: stringify!($method),
            pattern: $pattern,
            required: &$required,
            own_tenant: routes!(@own $($own)?),
            handler: |call| Box::pin($handler(call)),
        }),*]
    };
}

pub const ROUTES: &[Route] = routes! {
    POST "/_/proxy/modules" => modules::create,
        ["okapi.proxy.modules.post"];
    POST "/_/proxy/import/modules" => modules::import,
        ["okapi.proxy.modules.post"];
    GET "/_/proxy/modules" => modules::list,
        ["okapi.proxy.modules.list"];
    GET "/_/proxy/modules/{moduleId}" => modules::get,
        ["okapi.proxy.modules.get"];
    DELETE "/_/proxy/modules/{moduleId}" => modules::delete,
        ["okapi.proxy.modules.delete"];
    POST "/_/proxy/cleanup/modules" => modules::clean_up,
        ["okapi.proxy.cleanup.modules"];
    POST "/_/proxy/pull/modules" => modules::pull,
        ["okapi.proxy.pull.modules.post"];

    POST "/_/proxy/tenants" => tenants::create,
        ["okapi.proxy.tenants.post"];
    GET "/_/proxy/tenants" => tenants::list,
        ["okapi.proxy.tenants.list"];
    GET "/_/proxy/tenants/{tenantId}" => tenants::get,
        ["okapi.proxy.tenants.get"];
    PUT "/_/proxy/tenants/{tenantId}" => tenants::put,
        ["okapi.proxy.tenants.put"];
    DELETE "/_/proxy/tenants/{tenantId}" => tenants::delete,
        ["okapi.proxy.tenants.delete"];

    POST "/_/proxy/tenants/{tenantId}/modules" => tenant_modules::enable,
        ["okapi.proxy.tenants.modules.post"];
    GET "/_/proxy/tenants/{tenantId}/modules" => tenant_modules::list,
        ["okapi.proxy.tenants.modules.list"] own [];
    DELETE "/_/proxy/tenants/{tenantId}/modules" => tenant_modules::disable_all,
        ["okapi.proxy.tenants.modules.delete"];
    GET "/_/proxy/tenants/{tenantId}/modules/{moduleId}" => tenant_modules::get,
        ["okapi.proxy.tenants.modules.enabled.get"] own [];
    POST "/_/proxy/tenants/{tenantId}/modules/{moduleId}" => tenant_modules::enable,
        ["okapi.proxy.tenants.modules.enabled.post"];
    DELETE "/_/proxy/tenants/{tenantId}/modules/{moduleId}" => tenant_modules::disable,
        ["okapi.proxy.tenants.modules.enabled.delete"];
    GET "/_/proxy/tenants/{tenantId}/interfaces" => tenant_modules::interfaces,
        ["okapi.proxy.tenants.interfaces.list"] own [];
    GET "/_/proxy/tenants/{tenantId}/interfaces/{interfaceId}" => tenant_modules::providers,
        ["okapi.proxy.tenants.interfaces.get"] own [];

    POST "/_/proxy/tenants/{tenantId}/install" => installs::install,
        ["okapi.proxy.tenants.install.post"];
    POST "/_/proxy/tenants/{tenantId}/upgrade" => installs::upgrade,
        ["okapi.proxy.tenants.upgrade.post"];
    GET "/_/proxy/tenants/{tenantId}/install" => installs::list,
        ["okapi.proxy.tenants.install.list"];
    DELETE "/_/proxy/tenants/{tenantId}/install" => installs::delete_finished,
        ["okapi.proxy.tenants.install.delete"];
    GET "/_/proxy/tenants/{tenantId}/install/{installId}" => installs::get,
        ["okapi.proxy.tenants.install.get"];
    DELETE "/_/proxy/tenants/{tenantId}/install/{installId}" => installs::delete,
        ["okapi.proxy.tenants.install.delete"];

    GET "/_/proxy/tenants/{tenantId}/timers" => timers::list,
        ["okapi.proxy.tenants.timers.list"] own [];
    GET "/_/proxy/tenants/{tenantId}/timers/{timerId}" => timers::get,
        ["okapi.proxy.tenants.timers.get"] own [];
    PATCH "/_/proxy/tenants/{tenantId}/timers" => timers::patch,
        ["okapi.proxy.tenants.timers.patch"] own ["okapi.proxy.self.timers.patch"];
    PATCH "/_/proxy/tenants/{tenantId}/timers/{timerId}" => timers::patch,
        ["okapi.proxy.tenants.timers.patch"] own ["okapi.proxy.self.timers.patch"];

    GET "/_/proxy/tenants/{tenantId}/filters" => tenant_filters::list,
        ["okapi.proxy.tenants.filters.list"];
    GET "/_/proxy/tenants/{tenantId}/filters/{product}" => tenant_filters::get,
        ["okapi.proxy.tenants.filters.get"];
    PUT "/_/proxy/tenants/{tenantId}/filters/{product}" => tenant_filters::put,
        ["okapi.proxy.tenants.filters.put"];
    DELETE "/_/proxy/tenants/{tenantId}/filters/{product}" => tenant_filters::delete,
        ["okapi.proxy.tenants.filters.delete"];

    POST "/_/proxy/tenants/{tenantId}/bootstrap" => bootstrap::run, ["okapi.bootstrap.post"];

    GET "/_/proxy/tenants/{tenantId}/limits" => tenants::limits, ["okapi.proxy.tenants.limits.get"];
    PUT "/_/proxy/tenants/{tenantId}/limits" => tenants::set_limits, ["okapi.proxy.tenants.limits.put"];
    POST "/_/import" => import, ["okapi.import.post"];
    GET "/_/metrics" => metrics::get, ["okapi.metrics.get"];

    GET "/_/consortia" => consortia::list, ["okapi.consortia.list"];
    GET "/_/consortia/{consortiumId}" => consortia::get, ["okapi.consortia.get"];
    PUT "/_/consortia/{consortiumId}" => consortia::put, ["okapi.consortia.put"];
    DELETE "/_/consortia/{consortiumId}" => consortia::delete, ["okapi.consortia.delete"];

    GET "/_/filters" => filters::list,
        ["okapi.filters.list"];
    POST "/_/filters" => filters::upload,
        ["okapi.filters.post"];
    GET "/_/filters/{moduleId}" => filters::get,
        ["okapi.filters.get"];
    DELETE "/_/filters/{moduleId}" => filters::delete,
        ["okapi.filters.delete"];

    POST "/_/discovery/modules" => discovery::create,
        ["okapi.discovery.post"];
    GET "/_/discovery/modules" => discovery::get,
        ["okapi.discovery.get"];
    GET "/_/discovery/modules/{serviceId}" => discovery::get,
        ["okapi.discovery.get"];
    GET "/_/discovery/modules/{serviceId}/{instanceId}" => discovery::get,
        ["okapi.discovery.get"];
    DELETE "/_/discovery/modules" => discovery::delete,
        ["okapi.discovery.delete"];
    DELETE "/_/discovery/modules/{serviceId}" => discovery::delete,
        ["okapi.discovery.delete"];
    DELETE "/_/discovery/modules/{serviceId}/{instanceId}" => discovery::delete,
        ["okapi.discovery.delete"];
    GET "/_/discovery/health" => discovery::health,
        ["okapi.discovery.health.get"];
    GET "/_/discovery/health/{serviceId}" => discovery::health,
        ["okapi.discovery.health.get"];
    GET "/_/discovery/health/{serviceId}/{instanceId}" => discovery::health,
        ["okapi.discovery.health.get"];
    PUT "/_/discovery/modules/{serviceId}/{instanceId}" => discovery::put,
        ["okapi.discovery.put"];

    GET "/_/discovery/nodes" => deployment::nodes,
        ["okapi.discovery.nodes.get"];
    GET "/_/discovery/nodes/{nodeId}" => deployment::node,
        ["okapi.discovery.nodes.get"];
    PUT "/_/discovery/nodes/{nodeId}" => deployment::name_node,
        ["okapi.discovery.nodes.put"];
    POST "/_/deployment/modules" => deployment::create,
        ["okapi.deployment.post"];
    GET "/_/deployment/modules" => deployment::list,
        ["okapi.deployment.get"];
    GET "/_/deployment/modules/{instanceId}" => deployment::get,
        ["okapi.deployment.get"];
    DELETE "/_/deployment/modules/{instanceId}" => deployment::delete,
        ["okapi.deployment.delete"];

    POST "/_/env" => env::put,
        ["okapi.env.post"];
    GET "/_/env" => env::list,
        ["okapi.env.list"];
    GET "/_/env/{id}" => env::get,
        ["okapi.env.get"];
    DELETE "/_/env/{id}" => env::delete,
        ["okapi.env.delete"];

    GET "/_/version" => version, ["okapi.version.get"] own [];
    GET "/_/proxy/health" => health, [];
};

async fn import(call: Call) -> Result<Reply> {
    let (installation, mut locks): (Installation, _) = (call.json()?, Vec::new());
    // In one order, so that two imports cannot wait for each other.
    for id in
        BTreeSet::from_iter(installation.tenants.iter().map(|tenant| tenant.descriptor.id.clone()))
    {
        locks.push(call.control.lock_tenant(&id).await?);
    }
    installation
        .commit(&mut *call.state().await, call.snapshot.settings.admin_token.is_some())
        .await?;
    json::no_content()
}

async fn version(_: Call) -> Result<Reply> {
    Ok(Reply::text(StatusCode::OK, OKAPI_VERSION))
}

/// Okapi's answer is always the empty list: that there is an answer is the news.
async fn health(_: Call) -> Result<Reply> {
    json::ok(&[(); 0][..])
}
