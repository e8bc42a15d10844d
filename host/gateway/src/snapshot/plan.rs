//! The plan of a route: its steps in order, and the permissions that they ask for.
//!
//! A plan names Wasm filters by their position among a tenant's filters for a hook. So it serves
//! every tenant that has the same modules and the same [`FilterLayout`].

use std::{collections::BTreeSet, sync::Arc, time::Duration};

use http::HeaderValue;
use oribi_catalog::{
    ChainEntry, ModuleId, Phase, ProxyType, RouteTable, RoutingEntry, ServiceBinding, list,
};
use oribi_sandbox::{Needs, RouteInfo};

/// What a plan depends on besides the tenant's modules.
#[derive(Clone, Default, PartialEq, Eq, Hash)]
pub(crate) struct FilterLayout {
    /// The levels of the Wasm `pre` filters, in running order.
    pub pre_levels: Vec<String>,
    /// The levels of the Wasm `post` filters, in running order.
    pub post_levels: Vec<String>,
    /// The Wasm filters that serve routes of their own.
    pub servers: Vec<ModuleId>,
    /// The products whose HTTP `pre` and `post` filters may refuse a request.
    pub vetoing: BTreeSet<String>,
    /// The products whose HTTP `pre` filters may propose another tenant.
    pub switching: BTreeSet<String>,
    pub is_eureka: bool,
}

/// What serves a module's routes.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Backend {
    AdminApi,
    /// Another module that is part of the binary.
    Native,
    /// The Wasm filter at this position among the tenant's `serve` filters.
    Wasm(usize),
    /// A module that speaks Okapi's protocol.
    Http,
    Service,
}

/// A call to one module, as a handler or as an HTTP filter.
#[derive(Clone)]
pub(crate) struct ModuleStep {
    pub link: ChainEntry,
    pub backend: Backend,
    /// The route's `pathPattern`, ready to be sent in a header.
    pub pattern: Option<HeaderValue>,
    /// The tenant lets this HTTP `pre` or `post` filter refuse a request.
    pub may_veto: bool,
    /// This HTTP `pre` filter runs in the switch stage, and not among the steps.
    pub is_switch_filter: bool,
    /// Its module speaks Eureka's protocol.
    pub is_eureka: bool,
}

impl ModuleStep {
    pub fn module(&self) -> &ModuleId {
        &self.link.route.module
    }

    pub fn entry(&self) -> &RoutingEntry {
        &self.link.route.entry
    }

    pub fn of_service(&self) -> Option<&ServiceBinding> {
        self.link.route.of_service.as_deref()
    }

    /// The path without the prefix that a service's route strips.
    pub fn upstream_path<'a>(&self, path: &'a str) -> &'a str {
        self.of_service().map_or(path, |own| own.route.upstream_path(path))
    }

    fn pattern(&self) -> &str {
        self.of_service()
            .map_or_else(|| self.entry().pattern_or_path(), |own| own.route.path.as_str())
    }

    /// How long its backend may take to start an answer, if it has a limit of its own.
    pub fn timeout(&self) -> Option<Duration> {
        self.of_service()?.service.timeout.map(|seconds| Duration::from_secs(seconds.into()))
    }

    pub fn is_handler(&self) -> bool {
        self.link.route.is_handler()
    }

    pub fn is_auth_filter(&self) -> bool {
        self.entry().phase == Some(Phase::Auth) && !self.is_handler()
    }

    pub fn is_pre_or_post_filter(&self) -> bool {
        matches!(self.entry().phase, Some(Phase::Pre | Phase::Post)) && !self.is_handler()
    }

    pub fn needs_instance(&self) -> bool {
        matches!(self.backend, Backend::Http | Backend::Service) && !self.is_redirect()
    }

    fn is_redirect(&self) -> bool {
        self.entry().proxy_type() == ProxyType::Redirect
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Step {
    /// The module at this position in [`Plan::modules`].
    Module(usize),
    /// The Wasm filter at this position among the tenant's `pre` filters.
    Pre(usize),
    /// The Wasm filter at this position among the tenant's `post` filters.
    Post(usize),
}

#[derive(Clone)]
pub(crate) struct Plan {
    /// The handlers and HTTP filters that match the request, in level order.
    pub modules: Box<[ModuleStep]>,
    /// The steps up to and including the last HTTP auth filter.
    pub auth_steps: Box<[Step]>,
    /// The steps that follow, once the host has checked that auth has granted the request.
    pub steps: Box<[Step]>,
    /// The union of what the modules ask for.
    pub needs: Needs,
    /// What filters may know about the route.
    pub route_info: Arc<RouteInfo>,
    pub has_http_auth: bool,
    /// Some module asks for other permissions when the path is about the caller's own tenant.
    pub has_own_tenant_permissions: bool,
    /// How many of the modules are sent a body.
    pub body_readers: usize,
}

impl Plan {
    pub fn new(modules: Box<[ModuleStep]>, table: &RouteTable, layout: &FilterLayout) -> Self {
        let mut auth_steps = running_order(&modules, layout);
        let is_auth =
            |step: &Step| matches!(step, Step::Module(at) if modules[*at].is_auth_filter());
        let steps =
            auth_steps.split_off(auth_steps.iter().rposition(is_auth).map_or(0, |last| last + 1));
        let is_called = |step: &Step| match step {
            Step::Module(at) => !modules[*at].is_redirect() && !modules[*at].is_switch_filter,
            Step::Pre(_) | Step::Post(_) => true,
        };
        let reads_body = |step: &&ModuleStep| {
            !matches!(step.entry().proxy_type(), ProxyType::Headers | ProxyType::Redirect)
        };
        let needs = needs_of(&modules, table, |_| None);
        let handler = modules.iter().find(|step| step.is_handler());
        let service = handler.and_then(ModuleStep::of_service);
        Self {
            auth_steps: auth_steps.into_iter().filter(is_called).collect(),
            steps: steps.into_iter().filter(is_called).collect(),
            route_info: Arc::new(RouteInfo {
                pattern: handler.map(ModuleStep::pattern).unwrap_or_default().into(),
                required_permissions: needs.required.clone(),
                groups: service
                    .into_iter()
                    .flat_map(|it| it.service.groups.keys())
                    .cloned()
                    .collect(),
            }),
            needs,
            has_http_auth: modules.iter().any(ModuleStep::is_auth_filter),
            has_own_tenant_permissions: modules
                .iter()
                .any(|step| step.entry().permissions_required_tenant.is_some()),
            body_readers: modules.iter().filter(reads_body).count(),
            modules,
        }
    }

    /// The first handler. A request has several only if a filter has redirected it.
    pub fn handler(&self) -> Option<&ModuleStep> {
        self.modules.iter().find(|step| step.is_handler())
    }

    /// This plan with further permissions required, unless it requires them all already.
    pub fn also_requiring<'a>(&self, names: impl Iterator<Item = &'a String>) -> Option<Self> {
        let new = Vec::from_iter(names.filter(|name| !self.needs.required.contains(name)).cloned());
        let mut plan = (!new.is_empty()).then(|| self.clone())?;
        add_new(&mut plan.needs.required, &new);
        Arc::make_mut(&mut plan.route_info).required_permissions.clone_from(&plan.needs.required);
        Some(plan)
    }

    /// This plan with `permissionsRequiredTenant` in place of `permissionsRequired` wherever the path
    /// is about `tenant`.
    pub fn for_own_tenant(&self, table: &RouteTable, tenant: &str, path: &str) -> Self {
        let needs = needs_of(&self.modules, table, |step| {
            step.entry().own_tenant_permissions(tenant, step.link.path.as_deref().unwrap_or(path))
        });
        Self { needs, ..self.clone() }
    }
}

/// Puts modules and Wasm filters in level order, within an order that no level may change: auth,
/// then Wasm `pre`, then handlers, then Wasm `post`.
fn running_order(modules: &[ModuleStep], layout: &FilterLayout) -> Vec<Step> {
    let first_handler = modules.iter().position(ModuleStep::is_handler).unwrap_or(modules.len());
    let (before, rest): (Vec<_>, Vec<_>) = modules
        .iter()
        .enumerate()
        .partition(|(at, step)| *at < first_handler || step.is_auth_filter());
    let mut steps = merge(&before, ModuleStep::is_auth_filter, &layout.pre_levels, Step::Pre);
    steps.extend(merge(&rest, ModuleStep::is_handler, &layout.post_levels, Step::Post));
    steps
}

/// Interleaves by level, but puts no Wasm filter before the last module that `must_lead`.
fn merge(
    modules: &[(usize, &ModuleStep)],
    must_lead: fn(&ModuleStep) -> bool,
    filter_levels: &[String],
    filter_step: fn(usize) -> Step,
) -> Vec<Step> {
    let leading = modules.iter().rposition(|(_, step)| must_lead(step)).map_or(0, |last| last + 1);
    let mut modules = modules.iter().enumerate().peekable();
    let mut steps = Vec::new();
    for (filter, level) in filter_levels.iter().enumerate() {
        while let Some((_, (at, _))) = modules.next_if(|(index, (_, step))| {
            *index < leading || step.entry().level() <= level.as_str()
        }) {
            steps.push(Step::Module(*at));
        }
        steps.push(filter_step(filter));
    }
    steps.extend(modules.map(|(_, (at, _))| Step::Module(*at)));
    steps
}

fn needs_of<'a>(
    modules: &'a [ModuleStep],
    table: &RouteTable,
    required_instead: impl Fn(&'a ModuleStep) -> Option<&'a [String]>,
) -> Needs {
    let mut needs = Needs::default();
    for step in modules {
        let (module, entry) = (step.module().as_str(), step.entry());
        let required = required_instead(step).unwrap_or(list(&entry.permissions_required));
        add_new(&mut needs.required, required);
        add_new(&mut needs.desired, list(&entry.permissions_desired));

        let Some(declared) = table.module_permissions(&step.link.route) else { continue };
        if step.is_redirect() {
            add_new(&mut needs.extra, declared);
        } else if let Some((_, names)) =
            needs.module_permissions.iter_mut().find(|(id, _)| id == module)
        {
            add_new(names, declared);
        } else if !matches!(step.backend, Backend::Wasm(_)) {
            needs.module_permissions.push((module.into(), declared.into()));
        }
    }
    needs
}

fn add_new(names: &mut Vec<String>, more: &[String]) {
    for name in more {
        if !names.contains(name) {
            names.push(name.clone());
        }
    }
}
