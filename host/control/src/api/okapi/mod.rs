//! The routes of Okapi's admin API. Their paths, permissions, statuses and texts are Okapi's, because
//! existing scripts and clients depend on them.

mod deployment;
mod discovery;
mod env;
pub(super) mod installs;
pub(super) mod modules;
pub(super) mod tenant_modules;
mod tenants;
mod timers;

use http::StatusCode;
use oribi_catalog::{EnvEntry, Interface, ModuleDescriptor, RoutingEntry};
use oribi_http::Reply;

use self::{deployment::Node, installs::InstallEntry};
use super::{
    call::Call,
    json::ok,
    openapi::{doc, json, text},
    query_params::*,
    routes::{NO_CONTENT, Object, Route, routes},
};
use crate::{
    error::Result,
    state::records::{Deployment, Job, TenantDescriptor},
};

/// The release of Okapi whose API this is. Scripts and clients choose their calls by it.
pub const OKAPI_VERSION: &str = "7.2.0";

pub const ROUTES: &[Route] = routes! {
    POST "/_/proxy/modules" => modules::create, ["okapi.proxy.modules.post"],
        doc("Register a descriptor", &[(201, Some(json::<ModuleDescriptor>))])
            .takes(json::<ModuleDescriptor>).query(&[CHECK, VERSIONS]);
    POST "/_/proxy/import/modules" => modules::import, ["okapi.proxy.modules.post"],
        doc("Register several descriptors", NO_CONTENT).takes(json::<Vec<ModuleDescriptor>>).query(&[CHECK, VERSIONS]);
    GET "/_/proxy/modules" => modules::list, ["okapi.proxy.modules.list"],
        doc("List descriptors", &[(200, Some(json::<Vec<ModuleDescriptor>>)), (200, Some(text))])
            .query(&[LISTING, VERSIONS]);
    GET "/_/proxy/modules/{moduleId}" => modules::get, ["okapi.proxy.modules.get"],
        doc("Read a descriptor", &[(200, Some(json::<ModuleDescriptor>))]);
    DELETE "/_/proxy/modules/{moduleId}" => modules::delete, ["okapi.proxy.modules.delete"],
        doc("Remove a descriptor that nothing needs", NO_CONTENT);
    POST "/_/proxy/cleanup/modules" => modules::clean_up, ["okapi.proxy.cleanup.modules"],
        doc("Remove old snapshots", NO_CONTENT).query(&[CLEANUP]);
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
        doc("Remove a tenant", NO_CONTENT);

    POST "/_/proxy/tenants/{tenantId}/modules" => tenant_modules::enable,
        ["okapi.proxy.tenants.modules.post"],
        doc("Enable a module, in place of any in the path", &[(201, Some(json::<InstallEntry>))])
            .takes(json::<InstallEntry>).query(&[CHANGE]);
    GET "/_/proxy/tenants/{tenantId}/modules" => tenant_modules::list,
        ["okapi.proxy.tenants.modules.list"] own [],
        doc("List a tenant's modules", &[(200, Some(json::<Vec<ModuleDescriptor>>)), (200, Some(text))])
            .query(&[LISTING, VERSIONS, ENTITLED]);
    DELETE "/_/proxy/tenants/{tenantId}/modules" => tenant_modules::disable_all,
        ["okapi.proxy.tenants.modules.delete"],
        doc("Disable all modules", NO_CONTENT).query(&[CHANGE]);
    GET "/_/proxy/tenants/{tenantId}/modules/{moduleId}" => tenant_modules::get,
        ["okapi.proxy.tenants.modules.enabled.get"] own [],
        doc("Whether a module is enabled", &[(200, Some(json::<ModuleDescriptor>))]);
    POST "/_/proxy/tenants/{tenantId}/modules/{moduleId}" => tenant_modules::enable,
        ["okapi.proxy.tenants.modules.enabled.post"],
        doc("Enable a module, in place of any in the path", &[(201, Some(json::<InstallEntry>))])
            .takes(json::<InstallEntry>).query(&[CHANGE]);
    DELETE "/_/proxy/tenants/{tenantId}/modules/{moduleId}" => tenant_modules::disable,
        ["okapi.proxy.tenants.modules.enabled.delete"],
        doc("Disable a module", NO_CONTENT).query(&[CHANGE]);
    GET "/_/proxy/tenants/{tenantId}/interfaces" => tenant_modules::interfaces,
        ["okapi.proxy.tenants.interfaces.list"] own [],
        doc("List a tenant's interfaces", &[(200, Some(json::<Vec<Interface>>))]).query(&[INTERFACES]);
    GET "/_/proxy/tenants/{tenantId}/interfaces/{interfaceId}" => tenant_modules::providers,
        ["okapi.proxy.tenants.interfaces.get"] own [],
        doc("List the providers of an interface", &[(200, Some(json::<Vec<ModuleDescriptor>>))])
            .query(&[INTERFACES]);

    POST "/_/proxy/tenants/{tenantId}/install" => installs::install, ["okapi.proxy.tenants.install.post"],
        doc("Enable and disable modules, with their dependencies", &[(200, Some(json::<Vec<InstallEntry>>)), (201, Some(json::<Vec<InstallEntry>>))])
            .takes(json::<Vec<InstallEntry>>).query(&[INSTALL, CHANGE, VERSIONS]);
    POST "/_/proxy/tenants/{tenantId}/upgrade" => installs::upgrade, ["okapi.proxy.tenants.upgrade.post"],
        doc("Move all modules to their newest versions", &[(200, Some(json::<Vec<InstallEntry>>)), (201, Some(json::<Vec<InstallEntry>>))])
            .query(&[INSTALL, CHANGE, VERSIONS]);
    GET "/_/proxy/tenants/{tenantId}/install" => installs::list, ["okapi.proxy.tenants.install.list"],
        doc("List install jobs", &[(200, Some(json::<Vec<Job>>))]);
    DELETE "/_/proxy/tenants/{tenantId}/install" => installs::delete_finished,
        ["okapi.proxy.tenants.install.delete"],
        doc("Remove finished jobs", NO_CONTENT);
    GET "/_/proxy/tenants/{tenantId}/install/{installId}" => installs::get,
        ["okapi.proxy.tenants.install.get"],
        doc("Read a job", &[(200, Some(json::<Job>))]);
    DELETE "/_/proxy/tenants/{tenantId}/install/{installId}" => installs::delete,
        ["okapi.proxy.tenants.install.delete"],
        doc("Remove a finished job", NO_CONTENT);

    GET "/_/proxy/tenants/{tenantId}/timers" => timers::list, ["okapi.proxy.tenants.timers.list"] own [],
        doc("List timers", &[(200, Some(json::<Vec<timers::Timer>>))]);
    GET "/_/proxy/tenants/{tenantId}/timers/{timerId}" => timers::get,
        ["okapi.proxy.tenants.timers.get"] own [],
        doc("Read a timer", &[(200, Some(json::<timers::Timer>))]);
    PATCH "/_/proxy/tenants/{tenantId}/timers" => timers::patch,
        ["okapi.proxy.tenants.timers.patch"] own ["okapi.proxy.self.timers.patch"],
        doc("Change a timer's timing", NO_CONTENT).takes(json::<timers::Patch>);
    PATCH "/_/proxy/tenants/{tenantId}/timers/{timerId}" => timers::patch,
        ["okapi.proxy.tenants.timers.patch"] own ["okapi.proxy.self.timers.patch"],
        doc("Change a timer's timing", NO_CONTENT).takes(json::<RoutingEntry>);

    POST "/_/discovery/modules" => discovery::create, ["okapi.discovery.post"],
        doc("Register or launch an instance", &[(201, Some(json::<Deployment>))]).takes(json::<Deployment>);
    GET "/_/discovery/modules" => discovery::get, ["okapi.discovery.get"],
        doc("Read instances", &[(200, Some(json::<Vec<Deployment>>))]);
    GET "/_/discovery/modules/{serviceId}" => discovery::get, ["okapi.discovery.get"],
        doc("Read instances", &[(200, Some(json::<Vec<Deployment>>))]);
    GET "/_/discovery/modules/{serviceId}/{instanceId}" => discovery::get, ["okapi.discovery.get"],
        doc("Read instances", &[(200, Some(json::<Deployment>))]);
    DELETE "/_/discovery/modules" => discovery::delete, ["okapi.discovery.delete"],
        doc("Remove instances", NO_CONTENT);
    DELETE "/_/discovery/modules/{serviceId}" => discovery::delete, ["okapi.discovery.delete"],
        doc("Remove instances", NO_CONTENT);
    DELETE "/_/discovery/modules/{serviceId}/{instanceId}" => discovery::delete, ["okapi.discovery.delete"],
        doc("Remove instances", NO_CONTENT);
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
        doc("Stop a launched module", NO_CONTENT);

    POST "/_/env" => env::put, ["okapi.env.post"],
        doc("Set a variable for launched modules", &[(201, Some(json::<EnvEntry>))]).takes(json::<EnvEntry>);
    GET "/_/env" => env::list, ["okapi.env.list"],
        doc("List variables", &[(200, Some(json::<Vec<EnvEntry>>))]);
    GET "/_/env/{id}" => env::get, ["okapi.env.get"],
        doc("Read a variable", &[(200, Some(json::<EnvEntry>))]);
    DELETE "/_/env/{id}" => env::delete, ["okapi.env.delete"],
        doc("Remove a variable", NO_CONTENT);

    GET "/_/version" => version, ["okapi.version.get"] own [],
        doc("The version of Okapi's API that this is", &[(200, Some(text))]);
    GET "/_/proxy/health" => health, [],
        doc("Answers while the gateway does", &[(200, Some(json::<Vec<Object>>))]);
};

async fn version(_: Call) -> Result<Reply> {
    Ok(Reply::text(StatusCode::OK, OKAPI_VERSION))
}

/// Always answers with an empty list, as Okapi does. Getting an answer is what shows that the gateway is
/// up.
async fn health(_: Call) -> Result<Reply> {
    ok(&[(); 0][..])
}
