//! The admin routes that Oribi adds to Okapi's: filters, services, consortia, Eureka and monitoring.

mod access_check;
mod bootstrap;
mod console;
mod consortia;
mod eureka;
mod explain;
mod filters;
mod import;
mod metrics;
mod services;
mod tenant_filters;
mod tenant_settings;
mod tenant_traffic;

use oribi_catalog::{Consortium, Service, TenantAddresses};
use oribi_gateway::{
    TenantLimits,
    explain::ExplainRequest,
    telemetry::{explanation::Explanation, recent},
};

use self::tenant_filters::TenantFilter;
use super::{
    audit,
    openapi::{self, any, doc, json, text, wasm},
    query_params::*,
    routes::{NO_CONTENT, Object, Route, routes},
};
use crate::{Installation, change_log};

pub const ROUTES: &[Route] = routes! {
    GET "/_/proxy/tenants/{tenantId}/filters" => tenant_filters::list, ["okapi.proxy.tenants.filters.list"],
        doc("List a tenant's filters, in running order", &[(200, Some(json::<Vec<TenantFilter>>))]);
    GET "/_/proxy/tenants/{tenantId}/filters/{product}" => tenant_filters::get,
        ["okapi.proxy.tenants.filters.get"],
        doc("Read a filter's settings", &[(200, Some(json::<TenantFilter>))]);
    PUT "/_/proxy/tenants/{tenantId}/filters/{product}" => tenant_filters::put,
        ["okapi.proxy.tenants.filters.put"],
        doc("Enable or reconfigure a filter", &[(200, Some(json::<TenantFilter>))])
            .takes(json::<tenant_filters::Update>).query(&[CHANGE]);
    DELETE "/_/proxy/tenants/{tenantId}/filters/{product}" => tenant_filters::delete,
        ["okapi.proxy.tenants.filters.delete"],
        doc("Disable a filter", NO_CONTENT).query(&[CHANGE]);

    POST "/_/proxy/tenants/{tenantId}/access-check" => access_check::check,
        ["okapi.proxy.tenants.filters.list"],
        doc("Say whether you could still administer if a tenant had other modules and filters", &[(204, None), (409, Some(text))])
            .takes(json::<access_check::Proposal>);
    POST "/_/proxy/tenants/{tenantId}/bootstrap" => bootstrap::run, ["okapi.bootstrap.post"],
        doc("Secure a tenant with its first administrator", &[(201, Some(json::<Object>))])
            .takes(json::<bootstrap::Administrator>);

    GET "/_/proxy/tenants/{tenantId}/limits" => tenant_settings::limits, ["okapi.proxy.tenants.limits.get"],
        doc("Read a tenant's limits", &[(200, Some(json::<TenantLimits>))]);
    PUT "/_/proxy/tenants/{tenantId}/limits" => tenant_settings::set_limits, ["okapi.proxy.tenants.limits.put"],
        doc("Set a tenant's limits", &[(200, Some(json::<TenantLimits>))]).takes(json::<TenantLimits>);
    GET "/_/proxy/tenants/{tenantId}/hosts" => tenant_settings::addresses, ["okapi.proxy.tenants.hosts.get"],
        doc("Read a tenant's hosts and prefixes", &[(200, Some(json::<TenantAddresses>))]);
    PUT "/_/proxy/tenants/{tenantId}/hosts" => tenant_settings::set_addresses, ["okapi.proxy.tenants.hosts.put"],
        doc("Set a tenant's hosts and prefixes", &[(200, Some(json::<TenantAddresses>))])
            .takes(json::<TenantAddresses>);
    GET "/_/proxy/tenants/{tenantId}/routes" => tenant_traffic::routes, ["okapi.proxy.tenants.routes.list"],
        doc("List a tenant's routes", &[(200, Some(json::<Vec<tenant_traffic::TenantRoute>>))]);
    GET "/_/proxy/tenants/{tenantId}/requests" => tenant_traffic::requests, ["okapi.requests.list"],
        doc("List a tenant's latest requests on this node", &[(200, Some(json::<recent::Page>))])
            .query(&[REQUESTS]);
    GET "/_/changes" => audit::changes, ["okapi.changes.list"],
        doc("List the latest changes, and who made them", &[(200, Some(json::<Vec<change_log::Entry>>))]);
    POST "/_/explain" => explain::explain, ["okapi.explain.post"],
        doc("Make a dry run of a request, and say what it would meet", &[(200, Some(json::<Explanation>))])
            .takes(json::<ExplainRequest>);
    POST "/_/import" => import::import, ["okapi.import.post"],
        doc("Take over another gateway's records", NO_CONTENT).takes(json::<Installation>);
    GET "/_/metrics" => metrics::get, ["okapi.metrics.get"],
        doc("This node's metrics, for Prometheus", &[(200, Some(text))]).query(&[METRICS]);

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
        doc("Remove a service that no tenant has", NO_CONTENT);

    GET "/_/consortia" => consortia::list, ["okapi.consortia.list"],
        doc("List consortia", &[(200, Some(json::<Vec<Consortium>>))]);
    GET "/_/consortia/{consortiumId}" => consortia::get, ["okapi.consortia.get"],
        doc("Read a consortium", &[(200, Some(json::<Consortium>))]);
    PUT "/_/consortia/{consortiumId}" => consortia::put, ["okapi.consortia.put"],
        doc("Add or replace a consortium", &[(200, Some(json::<Consortium>))]).takes(json::<Consortium>);
    DELETE "/_/consortia/{consortiumId}" => consortia::delete, ["okapi.consortia.delete"],
        doc("Remove a consortium", NO_CONTENT);

    GET "/_/filters" => filters::list, ["okapi.filters.list"],
        doc("List Wasm filters, and files that failed to load", &[(200, Some(json::<Vec<filters::Listed>>))]);
    POST "/_/filters" => filters::upload, ["okapi.filters.post"],
        doc("Upload a component", &[(201, Some(json::<filters::View>))]).takes(wasm).query(&[UPLOAD]);
    GET "/_/filters/{moduleId}" => filters::get, ["okapi.filters.get"],
        doc("Read a filter", &[(200, Some(json::<filters::View>))]);
    GET "/_/filters/{moduleId}/component" => filters::download, ["okapi.filters.component.get"],
        doc("Download a filter's component", &[(200, Some(wasm))]);
    DELETE "/_/filters/{moduleId}" => filters::delete, ["okapi.filters.delete"],
        doc("Remove an unused filter", NO_CONTENT);
    GET "/_/openapi.json" => openapi::get, [],
        doc("This description", &[(200, Some(json::<Object>))]);
    GET "/_/console" => console::file, [],
        doc("The web console", &[(200, Some(any))]);
    GET "/_/console/" => console::without_slash, [],
        doc("Leads to the web console", &[(308, None)]);
    GET "/_/console/{file}" => console::file, [],
        doc("The web console", &[(200, Some(any))]);
};
