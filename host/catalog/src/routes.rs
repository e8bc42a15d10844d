//! Finds the filters and the handler that serve a method and a path.

use std::sync::Arc;

use foldhash::HashMap;

use crate::{
    InterfaceType, ModuleDescriptor, ModuleId, ModuleSet, PermissionsApi, ProxyType, RoutingEntry,
    Service, ServiceRoute, list, permissions::system_set_name, service::ServiceTable,
};

const MAX_CHAIN_LENGTH: usize = 100;

/// A routing entry and its module.
#[derive(Debug)]
pub struct Route {
    pub module: ModuleId,
    pub entry: RoutingEntry,
    /// This is present for a service's route. Its `entry` then holds only the permissions.
    pub of_service: Option<Box<ServiceBinding>>,
    role: Role,
    /// The name of the `SYS#` set that stands for the entry's `modulePermissions`, if it has any.
    system_set: Option<[String; 1]>,
}

/// The service that a route belongs to, and the route as that service lists it.
#[derive(Debug)]
pub struct ServiceBinding {
    pub service: Arc<Service>,
    pub route: ServiceRoute,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Role {
    Handler,
    /// A handler in an interface of the type `multiple`.
    OneOfMultiple,
    Filter,
}

impl Route {
    /// A route for a call that the gateway makes on its own.
    pub fn system(module: &ModuleId, entry: &RoutingEntry) -> Self {
        Self::new(module, entry, Role::Handler)
    }

    fn new(module: &ModuleId, entry: &RoutingEntry, role: Role) -> Self {
        let has_permissions = !list(&entry.module_permissions).is_empty();
        let system_set = has_permissions.then(|| [system_set_name(module, entry)]);
        Self { module: module.clone(), entry: entry.clone(), of_service: None, role, system_set }
    }

    pub fn allows(&self, method: &str) -> bool {
        self.of_service.as_ref().map_or(self.entry.allows(method), |own| own.route.allows(method))
    }

    pub fn matches(&self, method: &str, path: &str) -> bool {
        match &self.of_service {
            Some(own) => own.route.allows(method) && own.route.path.matches(path),
            None => self.entry.matches(method, path),
        }
    }

    /// The pattern of its path, as it was written.
    pub fn pattern(&self) -> &str {
        self.of_service.as_ref().map_or(self.entry.pattern_or_path(), |own| own.route.path.as_str())
    }

    /// The methods that it takes, with `*` for all.
    pub fn methods(&self) -> Vec<String> {
        match &self.of_service {
            Some(own) => own.route.methods.clone().unwrap_or_else(|| vec!["*".into()]),
            None => list(&self.entry.methods).iter().map(ToString::to_string).collect(),
        }
    }

    /// Whether a client must name its module to reach it.
    pub fn is_one_of_multiple(&self) -> bool {
        self.role == Role::OneOfMultiple
    }

    pub fn is_handler(&self) -> bool {
        self.role != Role::Filter
    }
}

pub(crate) fn of(module: &ModuleDescriptor) -> Vec<Arc<Route>> {
    let handlers = list(&module.provides).iter().flat_map(|interface| {
        let role = match interface.interface_type.unwrap_or_default() {
            InterfaceType::Proxy | InterfaceType::Internal => Some(Role::Handler),
            InterfaceType::Multiple => Some(Role::OneOfMultiple),
            InterfaceType::System => None,
        };
        list(&interface.handlers).iter().filter_map(move |entry| Some((entry, role?)))
    });
    let filters = list(&module.filters).iter().map(|entry| (entry, Role::Filter));
    handlers
        .chain(filters)
        .map(|(entry, role)| Arc::new(Route::new(&module.id, entry, role)))
        .collect()
}

pub(crate) fn of_service(id: &ModuleId, service: &Arc<Service>) -> Vec<Arc<Route>> {
    let make = |route: ServiceRoute| {
        let permissions_required = Some(route.permissions.clone());
        let entry = RoutingEntry { permissions_required, ..RoutingEntry::default() };
        let of_service = Some(Box::new(ServiceBinding { service: service.clone(), route }));
        Arc::new(Route { of_service, ..Route::new(id, &entry, Role::Handler) })
    };
    service.effective_routes().into_iter().map(make).collect()
}

/// One step of a chain.
#[derive(Debug, Clone)]
pub struct ChainEntry {
    pub route: Arc<Route>,
    /// The path after a redirect, if there was one.
    pub path: Option<Arc<str>>,
}

/// The filters and handlers of one request, in level order.
pub type Chain = Vec<ChainEntry>;

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum RouteError {
    #[error("No suitable module found for path and tenant")]
    NotFound,
    /// Services have the path, but only for these methods.
    #[error("This path takes only the methods {0}")]
    MethodNotAllowed(String),
    #[error("Redirect loop: {0}")]
    RedirectLoop(String),
    #[error("Redirecting {from} to {to} FAILED. No suitable module found")]
    RedirectFailed { from: String, to: String },
}

/// Routes by the literal prefix of their pattern.
#[derive(Debug, Default)]
struct Buckets {
    /// Each route comes with its number, which counts from 0 in the order of adding.
    by_prefix: HashMap<Box<str>, Vec<(usize, Arc<Route>)>>,
    count: usize,
    longest_prefix: usize,
}

impl Buckets {
    fn add(&mut self, route: &Arc<Route>) {
        let prefix =
            route.entry.path_pattern.as_ref().map_or("/", |pattern| pattern.literal_prefix());
        let prefix = if prefix.is_empty() { "/" } else { prefix };
        self.longest_prefix = self.longest_prefix.max(prefix.len());
        self.by_prefix.entry(prefix.into()).or_default().push((self.count, route.clone()));
        self.count += 1;
    }

    /// The matching routes, those with the longest literal prefix first.
    fn matching<'a>(
        &'a self,
        method: &str,
        path: &str,
    ) -> impl Iterator<Item = &'a (usize, Arc<Route>)> {
        let is_prefix =
            |length: &usize| *length == path.len() || path.as_bytes()[length - 1] == b'/';
        (1..=path.len().min(self.longest_prefix))
            .rev()
            .filter(is_prefix)
            .filter_map(|length| self.by_prefix.get(&path[..length]))
            .flatten()
            .filter(move |(_, route)| route.entry.matches(method, path))
    }
}

/// The routes of one set of modules. Tenants with the same set share a table.
#[derive(Debug, Default)]
pub struct RouteTable {
    handlers: Buckets,
    /// A request goes to a service only if no module has a handler for it.
    services: ServiceTable,
    filters: Buckets,
    auth_filters: Vec<Arc<Route>>,
    uses_system_sets: bool,
}

impl RouteTable {
    pub fn new(modules: &ModuleSet) -> Self {
        let mut by_id_text: Vec<_> = modules.values().collect();
        by_id_text.sort_by_key(|module| module.id.as_str());

        let mut table = Self::default();
        let (services, modules): (Vec<_>, Vec<_>) =
            by_id_text.into_iter().partition(|module| module.service().is_some());
        for module in modules {
            for route in module.routes() {
                if route.is_handler() {
                    table.handlers.add(route);
                } else {
                    table.filters.add(route);
                }
                if route.entry.phase == Some(crate::Phase::Auth) {
                    table.auth_filters.push(route.clone());
                }
            }
            if let Some(interface) = module.system_interface(PermissionsApi::INTERFACE) {
                table.uses_system_sets = interface.version.as_str() != "1.0";
            }
        }
        for route in services.into_iter().flat_map(|service| service.routes()) {
            table.services.add(table.handler_count(), route);
        }
        table
    }

    pub fn has_services(&self) -> bool {
        !self.services.all().is_empty()
    }

    /// Whether any route of a service requires a permission.
    pub fn has_guarded_services(&self) -> bool {
        self.services.has_permissions()
    }

    /// The permissions of the other routes that a service could take a request for, if it reads paths
    /// more leniently than the gateway does. `chosen` is the route that the gateway found.
    pub fn permissions_of_lenient_matches(
        &self,
        chosen: &Arc<Route>,
        method: &str,
        path: &str,
    ) -> Vec<&String> {
        let others = self.services.lenient_matches(chosen, method, path).into_iter();
        others.flat_map(|route| list(&route.entry.permissions_required)).collect()
    }

    /// The HTTP filters of the `auth` phase, whatever they match.
    pub fn auth_filters(&self) -> &[Arc<Route>] {
        &self.auth_filters
    }

    /// Whether some route requires the permission, or desires it by its name or a prefix.
    pub fn asks_for(&self, permission: &str) -> bool {
        let is_meant = |pattern: &String| match pattern.split_once('*') {
            Some((prefix, _)) => !prefix.is_empty() && permission.starts_with(prefix),
            None => pattern == permission,
        };
        let routes =
            self.handlers.by_prefix.values().chain(self.filters.by_prefix.values()).flatten();
        let routes = routes.map(|(_, route)| route).chain(self.services.all());
        let mut asked = routes.flat_map(|route| {
            list(&route.entry.permissions_required)
                .iter()
                .chain(list(&route.entry.permissions_desired))
        });
        asked.any(is_meant)
    }

    /// Whether some handler gives its module a permission whose name starts with `prefix`.
    pub fn has_module_permission(&self, prefix: &str) -> bool {
        let routes = self.handlers.by_prefix.values().flatten();
        let mut granted = routes.flat_map(|(_, route)| list(&route.entry.module_permissions));
        granted.any(|name| name.starts_with(prefix))
    }

    /// The HTTP filters that match a request, whether or not it has a handler.
    pub fn filters<'a>(&'a self, method: &str, path: &str) -> impl Iterator<Item = &'a Arc<Route>> {
        self.filters.matching(method, path).map(|(_, route)| route)
    }

    /// A route's `modulePermissions` as the auth filter gets them: as a list, or as one `SYS#` set.
    pub fn module_permissions<'a>(&self, route: &'a Route) -> Option<&'a [String]> {
        match &route.system_set {
            Some(name) if self.uses_system_sets => Some(name),
            _ => route.entry.module_permissions.as_deref(),
        }
    }

    /// Finds the handler for a request. With `module`, only that module's `multiple` interfaces are
    /// searched.
    pub fn handler(&self, method: &str, path: &str, module: Option<&str>) -> Option<&Arc<Route>> {
        self.numbered_handler(method, path, module).map(|(_, route)| route)
    }

    pub fn handler_count(&self) -> usize {
        self.handlers.count + self.services.all().len()
    }

    /// The handler with its number, which is below [`Self::handler_count`].
    pub fn numbered_handler(
        &self,
        method: &str,
        path: &str,
        module: Option<&str>,
    ) -> Option<&(usize, Arc<Route>)> {
        let of_module = self.handlers.matching(method, path).find(|(_, route)| match module {
            Some(id) => route.role == Role::OneOfMultiple && route.module.as_str() == id,
            None => route.role == Role::Handler,
        });
        of_module.or_else(|| module.is_none().then(|| self.services.find(method, path))?)
    }

    /// Finds the filters and handlers for a request, following redirects, and sorts them by level.
    pub fn chain(
        &self,
        method: &str,
        path: &str,
        module: Option<&str>,
    ) -> Result<Chain, RouteError> {
        let mut chain = Chain::new();
        self.extend(&mut chain, method, path, module, &mut Vec::new())?;
        if !chain.iter().any(|link| link.route.is_handler()) {
            let allowed = self.services.methods_for(path);
            return Err(match allowed.is_empty() || module.is_some() {
                true => RouteError::NotFound,
                false => RouteError::MethodNotAllowed(allowed.join(", ")),
            });
        }
        chain.sort_by(|a, b| a.route.entry.level().cmp(b.route.entry.level()));
        Ok(chain)
    }

    /// Adds what matches `path`, and follows redirects. `redirects` holds the redirects that led here.
    fn extend(
        &self,
        chain: &mut Chain,
        method: &str,
        path: &str,
        module: Option<&str>,
        redirects: &mut Vec<Arc<str>>,
    ) -> Result<(), RouteError> {
        let link = |route: &Arc<Route>, redirects: &[Arc<str>]| ChainEntry {
            route: route.clone(),
            path: redirects.last().cloned(),
        };
        for filter in self.filters(method, path) {
            let is_redirect = filter.entry.proxy_type() == ProxyType::Redirect;
            // A filter that matches on both sides of a redirect runs once.
            if is_redirect || !chain.iter().any(|link| Arc::ptr_eq(&link.route, filter)) {
                chain.push(link(filter, redirects));
            }
            if !is_redirect {
                continue;
            }
            let target = redirect_target(&filter.entry, path);
            if redirects.contains(&target) || chain.len() > MAX_CHAIN_LENGTH {
                return Err(RouteError::RedirectLoop(format!(
                    "{} -> {target}",
                    redirects.join(" -> ")
                )));
            }
            let handlers =
                |chain: &Chain| chain.iter().filter(|link| link.route.is_handler()).count();
            let before = handlers(chain);
            redirects.push(target.clone());
            self.extend(chain, method, &target, None, redirects)?;
            redirects.pop();
            if handlers(chain) == before {
                return Err(RouteError::RedirectFailed {
                    from: path.into(),
                    to: target.to_string(),
                });
            }
        }
        // A redirect never leads to a service, and no service gets a request that has a handler
        // already.
        let is_taken = !redirects.is_empty() || chain.iter().any(|link| link.route.is_handler());
        let handler = self.handler(method, path, module);
        let handler = handler.filter(|handler| handler.of_service.is_none() || !is_taken);
        chain.extend(handler.map(|handler| link(handler, redirects)));
        Ok(())
    }
}

fn redirect_target(entry: &RoutingEntry, path: &str) -> Arc<str> {
    let rest = match (&entry.path_pattern, &entry.path) {
        (None, Some(prefix)) => path.strip_prefix(prefix).unwrap_or_default(),
        _ => "",
    };
    format!("{}{rest}", entry.redirect_path.as_deref().unwrap_or_default()).into()
}
