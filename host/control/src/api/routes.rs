//! Every admin route. The built-in module's descriptor is made from this table, and so is
//! the OpenAPI document, so a route cannot exist without its permission and its description.

use futures_util::future::BoxFuture;
use http::StatusCode;
use oribi_catalog::{
    Consortium, EnvEntry, Interface, ModuleDescriptor, RoutingEntry, Service, TenantAddresses,
};
use oribi_gateway::{
    TenantLimits,
    explain::Question,
    telemetry::{explanation::Explanation, recent},
};
use oribi_http::Reply;

use super::{
    OKAPI_VERSION, access_check, audit, bootstrap,
    call::Call,
    console, consortia,
    deployment::{self, Node},
    discovery, env, eureka, explain, filters,
    flags::*,
    import,
    installs::{self, Wish},
    json::ok,
    metrics, modules,
    openapi::{self, Body, Doc, any, doc, json, text, wasm},
    services,
    tenant_filters::{self, TenantFilter},
    tenant_modules, tenant_traffic, tenants, timers,
};
use crate::{
    Installation, change_log,
    error::Result,
    state::records::{Deployment, Job, TenantDescriptor},
};

type Object = serde_json::Map<String, serde_json::Value>;

const DONE: &[(u16, Option<Body>)] = &[(204, None)];

pub struct Route {
    pub method: &'static str,
    pub pattern: &'static str,
    pub required: &'static [&'static str],
    /// What a caller needs instead, on a path about their own tenant.
    pub own_tenant: Option<&'static [&'static str]>,
    pub handler: fn(Call) -> BoxFuture<'static, Result<Reply>>,
    pub doc: Doc,
}

macro_rules! routes {
    (@own) => { None };
    (@own $names:expr) => { Some(&$names) };
    ($($method:ident $pattern:literal => $handler:path, $required:tt $(own $own:tt)?, $doc:expr;)*) => {
        &[$(Route {
            method: stringify!($method),
            pattern: $pattern,
            required: &$required,
            own_tenant: routes!(@own $($own)?),
            handler: |call| Box::pin($handler(call)),
            doc: $doc,
        }),*]
    };
}

pub const ROUTES: &[Route] = routes! {
    POST "/_/proxy/modules" => modules::create, ["okapi.proxy.modules.post"],
        doc("Register a descriptor", &[(201, Some(json::<ModuleDescriptor>))])
            .takes(json::<ModuleDescriptor>).flags(&[CHECK, VERSIONS]);
    POST "/_/proxy/import/modules" => modules::import, ["okapi.proxy.modules.post"],
        doc("Register several descriptors", DONE).takes(json::<Vec<ModuleDescriptor>>).flags(&[CHECK, VERSIONS]);
    GET "/_/proxy/modules" => modules::list, ["okapi.proxy.modules.list"],
        doc("List descriptors", &[(200, Some(json::<Vec<ModuleDescriptor>>)), (200, Some(text))])
            .flags(&[LISTING, VERSIONS]);
    GET "/_/proxy/modules/{moduleId}" => modules::get, ["okapi.proxy.modules.get"],
        doc("Read a descriptor", &[(200, Some(json::<ModuleDescriptor>))]);
    DELETE "/_/proxy/modules/{moduleId}" => modules::delete, ["okapi.proxy.modules.delete"],
        doc("Remove a descriptor that nothing needs", DONE);
    POST "/_/proxy/cleanup/modules" => modules::clean_up, ["okapi.proxy.cleanup.modules"],
        doc("Remove old snapshots", DONE).flags(&[CLEANUP]);
    POST "/_/proxy/pull/modules" => modules::pull, ["okapi.proxy.pull.modules.post"],
        doc("Copy another registry's descriptors", &[(200, Some(json::<Vec<ModuleDescriptor>>))])
            .takes(json::<modules::Remotes>);

    POST "/_/proxy/tenants" => tenants::create, ["okapi.proxy.tenants.post"],
        doc("Add a tenant", &[(201, Some(json::<TenantDescriptor>))]).takes(json::<TenantDescriptor>);
    GET "/_/proxy/tenants" => tenants::list, ["okapi.proxy.tenants.list"],
        doc("List tenants", &[(200, Some(json::<Vec<TenantDescriptor>>))]);
    GET "/_/proxy/tenants/{tenantId}" => tenants::get, ["okapi.proxy.tenants.get"],
        doc("Read a tenant", &[(200, Some(json::<TenantDescriptor>))]);
    PUT "/_/proxy/tenants/{tenantId}" => tenants::put, ["okapi.proxy.tenants.put"],
        doc("Add or rename a tenant", &[(200, Some(json::<TenantDescriptor>))]).takes(json::<TenantDescriptor>);
    DELETE "/_/proxy/tenants/{tenantId}" => tenants::delete, ["okapi.proxy.tenants.delete"],
        doc("Remove a tenant", DONE);

    POST "/_/proxy/tenants/{tenantId}/modules" => tenant_modules::enable,
        ["okapi.proxy.tenants.modules.post"],
        doc("Enable a module, in place of any in the path", &[(201, Some(json::<Wish>))])
            .takes(json::<Wish>).flags(&[CHANGE]);
    GET "/_/proxy/tenants/{tenantId}/modules" => tenant_modules::list,
        ["okapi.proxy.tenants.modules.list"] own [],
        doc("List a tenant's modules", &[(200, Some(json::<Vec<ModuleDescriptor>>)), (200, Some(text))])
            .flags(&[LISTING, VERSIONS, ENTITLED]);
    DELETE "/_/proxy/tenants/{tenantId}/modules" => tenant_modules::disable_all,
        ["okapi.proxy.tenants.modules.delete"],
        doc("Disable all modules", DONE).flags(&[CHANGE]);
    GET "/_/proxy/tenants/{tenantId}/modules/{moduleId}" => tenant_modules::get,
        ["okapi.proxy.tenants.modules.enabled.get"] own [],
        doc("Whether a module is enabled", &[(200, Some(json::<ModuleDescriptor>))]);
    POST "/_/proxy/tenants/{tenantId}/modules/{moduleId}" => tenant_modules::enable,
        ["okapi.proxy.tenants.modules.enabled.post"],
        doc("Enable a module, in place of any in the path", &[(201, Some(json::<Wish>))])
            .takes(json::<Wish>).flags(&[CHANGE]);
    DELETE "/_/proxy/tenants/{tenantId}/modules/{moduleId}" => tenant_modules::disable,
        ["okapi.proxy.tenants.modules.enabled.delete"],
        doc("Disable a module", DONE).flags(&[CHANGE]);
    GET "/_/proxy/tenants/{tenantId}/interfaces" => tenant_modules::interfaces,
        ["okapi.proxy.tenants.interfaces.list"] own [],
        doc("List a tenant's interfaces", &[(200, Some(json::<Vec<Interface>>))]).flags(&[INTERFACES]);
    GET "/_/proxy/tenants/{tenantId}/interfaces/{interfaceId}" => tenant_modules::providers,
        ["okapi.proxy.tenants.interfaces.get"] own [],
        doc("List the providers of an interface", &[(200, Some(json::<Vec<ModuleDescriptor>>))])
            .flags(&[INTERFACES]);

    POST "/_/proxy/tenants/{tenantId}/install" => installs::install, ["okapi.proxy.tenants.install.post"],
        doc("Enable and disable modules, with their dependencies", &[(200, Some(json::<Vec<Wish>>)), (201, Some(json::<Vec<Wish>>))])
            .takes(json::<Vec<Wish>>).flags(&[INSTALL, CHANGE, VERSIONS]);
    POST "/_/proxy/tenants/{tenantId}/upgrade" => installs::upgrade, ["okapi.proxy.tenants.upgrade.post"],
        doc("Move all modules to their newest versions", &[(200, Some(json::<Vec<Wish>>)), (201, Some(json::<Vec<Wish>>))])
            .flags(&[INSTALL, CHANGE, VERSIONS]);
    GET "/_/proxy/tenants/{tenantId}/install" => installs::list, ["okapi.proxy.tenants.install.list"],
        doc("List install jobs", &[(200, Some(json::<Vec<Job>>))]);
    DELETE "/_/proxy/tenants/{tenantId}/install" => installs::delete_finished,
        ["okapi.proxy.tenants.install.delete"],
        doc("Remove finished jobs", DONE);
    GET "/_/proxy/tenants/{tenantId}/install/{installId}" => installs::get,
        ["okapi.proxy.tenants.install.get"],
        doc("Read a job", &[(200, Some(json::<Job>))]);
    DELETE "/_/proxy/tenants/{tenantId}/install/{installId}" => installs::delete,
        ["okapi.proxy.tenants.install.delete"],
        doc("Remove a finished job", DONE);

    GET "/_/proxy/tenants/{tenantId}/timers" => timers::list, ["okapi.proxy.tenants.timers.list"] own [],
        doc("List timers", &[(200, Some(json::<Vec<timers::Timer>>))]);
    GET "/_/proxy/tenants/{tenantId}/timers/{timerId}" => timers::get,
        ["okapi.proxy.tenants.timers.get"] own [],
        doc("Read a timer", &[(200, Some(json::<timers::Timer>))]);
    PATCH "/_/proxy/tenants/{tenantId}/timers" => timers::patch,
        ["okapi.proxy.tenants.timers.patch"] own ["okapi.proxy.self.timers.patch"],
        doc("Change a timer's timing", DONE).takes(json::<timers::Patch>);
    PATCH "/_/proxy/tenants/{tenantId}/timers/{timerId}" => timers::patch,
        ["okapi.proxy.tenants.timers.patch"] own ["okapi.proxy.self.timers.patch"],
        doc("Change a timer's timing", DONE).takes(json::<RoutingEntry>);

    GET "/_/proxy/tenants/{tenantId}/filters" => tenant_filters::list, ["okapi.proxy.tenants.filters.list"],
        doc("List a tenant's filters, in running order", &[(200, Some(json::<Vec<TenantFilter>>))]);
    GET "/_/proxy/tenants/{tenantId}/filters/{product}" => tenant_filters::get,
        ["okapi.proxy.tenants.filters.get"],
        doc("Read a filter's settings", &[(200, Some(json::<TenantFilter>))]);
    PUT "/_/proxy/tenants/{tenantId}/filters/{product}" => tenant_filters::put,
        ["okapi.proxy.tenants.filters.put"],
        doc("Enable or reconfigure a filter", &[(200, Some(json::<TenantFilter>))])
            .takes(json::<tenant_filters::Update>).flags(&[CHANGE]);
    DELETE "/_/proxy/tenants/{tenantId}/filters/{product}" => tenant_filters::delete,
        ["okapi.proxy.tenants.filters.delete"],
        doc("Disable a filter", DONE).flags(&[CHANGE]);

    POST "/_/proxy/tenants/{tenantId}/access-check" => access_check::check,
        ["okapi.proxy.tenants.filters.list"],
        doc("Say whether you could still administer if a tenant had other modules and filters", &[(204, None), (409, Some(text))])
            .takes(json::<access_check::Proposal>);
    POST "/_/proxy/tenants/{tenantId}/bootstrap" => bootstrap::run, ["okapi.bootstrap.post"],
        doc("Secure a tenant with its first administrator", &[(201, Some(json::<Object>))])
            .takes(json::<bootstrap::Administrator>);

    GET "/_/proxy/tenants/{tenantId}/limits" => tenants::limits, ["okapi.proxy.tenants.limits.get"],
        doc("Read a tenant's limits", &[(200, Some(json::<TenantLimits>))]);
    PUT "/_/proxy/tenants/{tenantId}/limits" => tenants::set_limits, ["okapi.proxy.tenants.limits.put"],
        doc("Set a tenant's limits", &[(200, Some(json::<TenantLimits>))]).takes(json::<TenantLimits>);
    GET "/_/proxy/tenants/{tenantId}/hosts" => tenants::addresses, ["okapi.proxy.tenants.hosts.get"],
        doc("Read a tenant's hosts and prefixes", &[(200, Some(json::<TenantAddresses>))]);
    PUT "/_/proxy/tenants/{tenantId}/hosts" => tenants::set_addresses, ["okapi.proxy.tenants.hosts.put"],
        doc("Set a tenant's hosts and prefixes", &[(200, Some(json::<TenantAddresses>))])
            .takes(json::<TenantAddresses>);
    GET "/_/proxy/tenants/{tenantId}/routes" => tenant_traffic::routes, ["okapi.proxy.tenants.routes.list"],
        doc("List a tenant's routes", &[(200, Some(json::<Vec<tenant_traffic::TenantRoute>>))]);
    GET "/_/proxy/tenants/{tenantId}/requests" => tenant_traffic::requests, ["okapi.requests.list"],
        doc("List a tenant's latest requests on this node", &[(200, Some(json::<recent::Page>))])
            .flags(&[REQUESTS]);
    GET "/_/changes" => audit::changes, ["okapi.changes.list"],
        doc("List the latest changes, and who made them", &[(200, Some(json::<Vec<change_log::Entry>>))]);
    POST "/_/explain" => explain::explain, ["okapi.explain.post"],
        doc("Make a dry run of a request, and say what it would meet", &[(200, Some(json::<Explanation>))])
            .takes(json::<Question>);
    POST "/_/import" => import::import, ["okapi.import.post"],
        doc("Take over another gateway's records", DONE).takes(json::<Installation>);
    GET "/_/metrics" => metrics::get, ["okapi.metrics.get"],
        doc("This node's metrics, for Prometheus", &[(200, Some(text))]).flags(&[METRICS]);

    GET "/_/addresses" => eureka::addresses, ["okapi.discovery.get"],
        doc("List the modules' own addresses on this node", &[(200, Some(json::<Vec<eureka::Address>>))]);
    GET "/_/eureka" => eureka::status, ["okapi.proxy.tenants.list"],
        doc("Say what Eureka's managers have, and how reading them goes", &[(200, Some(json::<eureka::Status>))]);

    GET "/_/services" => services::list, ["okapi.services.list"],
        doc("List services, and the tenants that have them", &[(200, Some(json::<Vec<services::Listed>>))]);
    GET "/_/services/{name}" => services::get, ["okapi.services.get"],
        doc("Read a service", &[(200, Some(json::<Service>))]);
    PUT "/_/services/{name}" => services::put, ["okapi.services.put"],
        doc("Add or replace a service", &[(200, Some(json::<Service>))]).takes(json::<Service>);
    DELETE "/_/services/{name}" => services::delete, ["okapi.services.delete"],
        doc("Remove a service that no tenant has", DONE);

    GET "/_/consortia" => consortia::list, ["okapi.consortia.list"],
        doc("List consortia", &[(200, Some(json::<Vec<Consortium>>))]);
    GET "/_/consortia/{consortiumId}" => consortia::get, ["okapi.consortia.get"],
        doc("Read a consortium", &[(200, Some(json::<Consortium>))]);
    PUT "/_/consortia/{consortiumId}" => consortia::put, ["okapi.consortia.put"],
        doc("Add or replace a consortium", &[(200, Some(json::<Consortium>))]).takes(json::<Consortium>);
    DELETE "/_/consortia/{consortiumId}" => consortia::delete, ["okapi.consortia.delete"],
        doc("Remove a consortium", DONE);

    GET "/_/filters" => filters::list, ["okapi.filters.list"],
        doc("List Wasm filters, and files that failed to load", &[(200, Some(json::<Vec<filters::Listed>>))]);
    POST "/_/filters" => filters::upload, ["okapi.filters.post"],
        doc("Upload a component", &[(201, Some(json::<filters::View>))]).takes(wasm).flags(&[UPLOAD]);
    GET "/_/filters/{moduleId}" => filters::get, ["okapi.filters.get"],
        doc("Read a filter", &[(200, Some(json::<filters::View>))]);
    GET "/_/filters/{moduleId}/component" => filters::download, ["okapi.filters.component.get"],
        doc("Download a filter's component", &[(200, Some(wasm))]);
    DELETE "/_/filters/{moduleId}" => filters::delete, ["okapi.filters.delete"],
        doc("Remove an unused filter", DONE);

    POST "/_/discovery/modules" => discovery::create, ["okapi.discovery.post"],
        doc("Register or launch an instance", &[(201, Some(json::<Deployment>))]).takes(json::<Deployment>);
    GET "/_/discovery/modules" => discovery::get, ["okapi.discovery.get"],
        doc("Read instances", &[(200, Some(json::<Vec<Deployment>>))]);
    GET "/_/discovery/modules/{serviceId}" => discovery::get, ["okapi.discovery.get"],
        doc("Read instances", &[(200, Some(json::<Vec<Deployment>>))]);
    GET "/_/discovery/modules/{serviceId}/{instanceId}" => discovery::get, ["okapi.discovery.get"],
        doc("Read instances", &[(200, Some(json::<Deployment>))]);
    DELETE "/_/discovery/modules" => discovery::delete, ["okapi.discovery.delete"],
        doc("Remove instances", DONE);
    DELETE "/_/discovery/modules/{serviceId}" => discovery::delete, ["okapi.discovery.delete"],
        doc("Remove instances", DONE);
    DELETE "/_/discovery/modules/{serviceId}/{instanceId}" => discovery::delete, ["okapi.discovery.delete"],
        doc("Remove instances", DONE);
    GET "/_/discovery/health" => discovery::health, ["okapi.discovery.health.get"],
        doc("Probe instances", &[(200, Some(json::<Vec<discovery::Health>>))]);
    GET "/_/discovery/health/{serviceId}" => discovery::health, ["okapi.discovery.health.get"],
        doc("Probe instances", &[(200, Some(json::<Vec<discovery::Health>>))]);
    GET "/_/discovery/health/{serviceId}/{instanceId}" => discovery::health, ["okapi.discovery.health.get"],
        doc("Probe instances", &[(200, Some(json::<discovery::Health>))]);
    PUT "/_/discovery/modules/{serviceId}/{instanceId}" => discovery::put, ["okapi.discovery.put"],
        doc("Refused. Remove the instance, and register it again", &[(405, Some(text))]);

    GET "/_/discovery/nodes" => deployment::nodes, ["okapi.discovery.nodes.get"],
        doc("List the nodes that launch modules", &[(200, Some(json::<Vec<Node>>))]);
    GET "/_/discovery/nodes/{nodeId}" => deployment::node, ["okapi.discovery.nodes.get"],
        doc("Read a node", &[(200, Some(json::<Node>))]);
    PUT "/_/discovery/nodes/{nodeId}" => deployment::name_node, ["okapi.discovery.nodes.put"],
        doc("Name a node", &[(200, Some(json::<Node>))]).takes(json::<Node>);
    POST "/_/deployment/modules" => deployment::create, ["okapi.deployment.post"],
        doc("Launch a module", &[(201, Some(json::<Deployment>))]).takes(json::<Deployment>);
    GET "/_/deployment/modules" => deployment::list, ["okapi.deployment.get"],
        doc("List launched modules", &[(200, Some(json::<Vec<Deployment>>))]);
    GET "/_/deployment/modules/{instanceId}" => deployment::get, ["okapi.deployment.get"],
        doc("Read a launched module", &[(200, Some(json::<Deployment>))]);
    DELETE "/_/deployment/modules/{instanceId}" => deployment::delete, ["okapi.deployment.delete"],
        doc("Stop a launched module", DONE);

    POST "/_/env" => env::put, ["okapi.env.post"],
        doc("Set a variable for launched modules", &[(201, Some(json::<EnvEntry>))]).takes(json::<EnvEntry>);
    GET "/_/env" => env::list, ["okapi.env.list"],
        doc("List variables", &[(200, Some(json::<Vec<EnvEntry>>))]);
    GET "/_/env/{id}" => env::get, ["okapi.env.get"],
        doc("Read a variable", &[(200, Some(json::<EnvEntry>))]);
    DELETE "/_/env/{id}" => env::delete, ["okapi.env.delete"],
        doc("Remove a variable", DONE);

    GET "/_/version" => version, ["okapi.version.get"] own [],
        doc("The version of Okapi's API that this is", &[(200, Some(text))]);
    GET "/_/proxy/health" => health, [],
        doc("Answers while the gateway does", &[(200, Some(json::<Vec<Object>>))]);
    GET "/_/openapi.json" => openapi::get, [],
        doc("This description", &[(200, Some(json::<Object>))]);
    GET "/_/console" => console::file, [],
        doc("The web console", &[(200, Some(any))]);
    GET "/_/console/" => console::without_slash, [],
        doc("Leads to the web console", &[(308, None)]);
    GET "/_/console/{file}" => console::file, [],
        doc("The web console", &[(200, Some(any))]);
};

async fn version(_: Call) -> Result<Reply> {
    Ok(Reply::text(StatusCode::OK, OKAPI_VERSION))
}

/// Okapi's answer is always the empty list: that there is an answer is the news.
async fn health(_: Call) -> Result<Reply> {
    ok(&[(); 0][..])
}
