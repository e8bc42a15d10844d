//! Finds the plan for a request. Tenants with the same modules share one router and its plans.

use std::{
    collections::HashMap,
    sync::{Arc, OnceLock, Weak},
};

use http::HeaderValue;
use oribi_catalog::{
    ChainEntry, ModuleId, ModuleSet, OKAPI_PRODUCT, Phase, ProxyType, Route, RouteError, RouteTable,
};

use super::plan::{Backend, FilterLayout, ModuleStep, Plan};

/// Different HTTP filters may match different requests to one handler, and each such set of filters
/// has its own plan. Beyond this number, a plan is made for the one request and not kept.
const MAX_PLANS_PER_HANDLER: usize = 8;

pub(crate) struct Router {
    modules: ModuleSet,
    table: RouteTable,
    layout: FilterLayout,
    natives: Arc<[ModuleId]>,
    /// The plans of each handler of the table. A plan is made when the first request needs it, so
    /// that an install, which passes through many sets of modules, does not plan every route of each.
    plans: Box<[PlanSlot]>,
}

type PlanSlot = OnceLock<Box<ReadyPlan>>;

struct ReadyPlan {
    /// The HTTP filters that matched the request for which the plan was made.
    filters: Box<[Arc<Route>]>,
    plan: Arc<Plan>,
    next: PlanSlot,
}

impl Router {
    fn new(modules: &ModuleSet, layout: FilterLayout, natives: Arc<[ModuleId]>) -> Self {
        let table = RouteTable::new(modules);
        let plans = (0..table.handler_count()).map(|_| PlanSlot::new()).collect();
        Self { modules: modules.clone(), table, layout, natives, plans }
    }

    pub fn modules(&self) -> &ModuleSet {
        &self.modules
    }

    /// A plan for a handler that was not found by its path. It has no HTTP filters, and is not kept.
    pub fn plan_for(&self, route: Arc<Route>) -> Arc<Plan> {
        Arc::new(Plan::new(
            [self.step(ChainEntry { route, path: None })].into(),
            &self.table,
            &self.layout,
        ))
    }

    pub fn table(&self) -> &RouteTable {
        &self.table
    }

    /// Finds or makes the plan for a request. With `module`, only that module's `multiple` interfaces
    /// are searched.
    pub fn plan(
        &self,
        method: &str,
        path: &str,
        module: Option<&str>,
    ) -> Result<Arc<Plan>, RouteError> {
        let make_plan = || {
            let chain = self.table.chain(method, path, module)?;
            let modules = chain.into_iter().map(|link| self.step(link)).collect();
            Ok(Arc::new(Plan::new(modules, &self.table, &self.layout)))
        };
        let handler = self.table.numbered_handler(method, path, module);
        let Some(mut slot) = handler.and_then(|(number, _)| self.plans.get(*number)) else {
            return make_plan();
        };
        let filters = || self.table.filters(method, path);
        for _ in 0..MAX_PLANS_PER_HANDLER {
            let Some(ready) = slot.get() else {
                let plan = make_plan()?;
                // Where a redirect leads depends on the path, so such a plan fits one request only.
                if filters().all(|filter| filter.entry.proxy_type() != ProxyType::Redirect) {
                    let (filters, next) = (filters().cloned().collect(), PlanSlot::new());
                    let ready = ReadyPlan { filters, plan: plan.clone(), next };
                    let _another_worker_was_first = slot.set(Box::new(ready));
                }
                return Ok(plan);
            };
            if filters().map(Arc::as_ptr).eq(ready.filters.iter().map(Arc::as_ptr)) {
                return Ok(ready.plan.clone());
            }
            slot = &ready.next;
        }
        make_plan()
    }

    /// The handler alone, for the requests on which no filter runs.
    pub fn handler(&self, method: &str, path: &str) -> Option<ModuleStep> {
        let route = self.table.handler(method, path, None)?.clone();
        Some(self.step(ChainEntry { route, path: None }))
    }

    pub fn has_switch_filters(&self) -> bool {
        !self.layout.switching.is_empty()
    }

    /// The HTTP filters that may propose another tenant for a request, in level order.
    pub fn switch_filters(&self, method: &str, path: &str) -> Vec<ModuleStep> {
        let routes = self.table.filters(method, path).filter(|route| self.is_switch_filter(route));
        let mut steps: Vec<_> = routes
            .map(|route| self.step(ChainEntry { route: route.clone(), path: None }))
            .collect();
        steps.sort_by(|a, b| a.entry().level().cmp(b.entry().level()));
        steps
    }

    pub fn backend_of(&self, module: &ModuleId) -> Backend {
        if module.product() == OKAPI_PRODUCT {
            Backend::AdminApi
        } else if self.natives.contains(module) {
            Backend::Native
        } else {
            let position = self.layout.servers.iter().position(|server| server == module);
            position.map_or(Backend::Http, Backend::Wasm)
        }
    }

    fn is_switch_filter(&self, route: &Route) -> bool {
        route.entry.phase == Some(Phase::Pre)
            && !route.is_handler()
            && self.layout.switching.contains(route.module.product())
    }

    fn step(&self, link: ChainEntry) -> ModuleStep {
        let Route { module, entry, of_service, .. } = &*link.route;
        let pattern = entry.path_pattern.as_ref();
        ModuleStep {
            backend: if of_service.is_some() { Backend::Service } else { self.backend_of(module) },
            pattern: pattern.and_then(|pattern| HeaderValue::from_str(pattern.as_str()).ok()),
            may_veto: self.layout.vetoing.contains(module.product()),
            is_switch_filter: self.is_switch_filter(&link.route),
            is_eureka: self.layout.is_eureka,
            link,
        }
    }
}

/// The routers that tenants are using, so that a new tenant can share one.
pub struct RouterCache {
    natives: Arc<[ModuleId]>,
    routers: HashMap<(Vec<ModuleId>, FilterLayout), Weak<Router>>,
}

impl RouterCache {
    /// `natives` are the modules besides the admin API that are part of the binary.
    pub fn new(natives: impl IntoIterator<Item = ModuleId>) -> Self {
        Self { natives: natives.into_iter().collect(), routers: HashMap::new() }
    }

    /// Call this when a module id may come to mean another descriptor.
    pub fn clear(&mut self) {
        self.routers.clear();
    }

    pub(super) fn router_for(&mut self, modules: &ModuleSet, layout: FilterLayout) -> Arc<Router> {
        let key = (modules.keys().cloned().collect(), layout);
        self.routers.get(&key).and_then(Weak::upgrade).unwrap_or_else(|| {
            let router = Arc::new(Router::new(modules, key.1.clone(), self.natives.clone()));
            self.routers.retain(|_, router| router.strong_count() > 0);
            self.routers.insert(key, Arc::downgrade(&router));
            router
        })
    }
}

#[cfg(test)]
mod tests {
    use oribi_catalog::{Module, ModuleDescriptor};
    use serde_json::{Value, json};

    use super::*;
    use crate::snapshot::Step;

    fn modules(filters: Value) -> ModuleSet {
        let handler =
            json!({ "methods": ["GET"], "pathPattern": "/a/*", "permissionsRequired": ["a.get"] });
        let provides = json!([{ "id": "a", "version": "1.0", "handlers": [handler] }]);
        [
            json!({ "id": "a-1.0.0", "provides": provides }),
            json!({ "id": "f-1.0.0", "filters": filters }),
        ]
        .map(|json| serde_json::from_value::<ModuleDescriptor>(json).unwrap())
        .map(|descriptor| (descriptor.id.clone(), Module::new(descriptor)))
        .into()
    }

    fn filter(phase: &str, level: &str, pattern: &str) -> Value {
        json!({ "methods": ["*"], "pathPattern": pattern, "phase": phase, "level": level,
            "type": "headers", "permissionsRequired": [pattern] })
    }

    fn router(filters: Value, layout: FilterLayout) -> Arc<Router> {
        RouterCache::new([]).router_for(&modules(filters), layout)
    }

    #[test]
    fn tenants_share_a_router_only_if_their_filters_are_laid_out_alike() {
        let (mut cache, modules) = (RouterCache::new([]), modules(json!([])));
        let first = cache.router_for(&modules, FilterLayout::default());
        assert!(Arc::ptr_eq(&first, &cache.router_for(&modules, FilterLayout::default())));
        let other = FilterLayout { pre_levels: vec!["40".into()], ..FilterLayout::default() };
        assert!(!Arc::ptr_eq(&first, &cache.router_for(&modules, other)));
    }

    #[test]
    fn a_plan_is_reused_only_for_requests_that_the_same_filters_match() {
        let patterns = Vec::from_iter((0..2 * MAX_PLANS_PER_HANDLER).map(|n| format!("/a/{n}")));
        let filters = patterns.iter().map(|pattern| filter("pre", "40", pattern)).collect();
        let router = router(filters, FilterLayout::default());
        let plan = |path| router.plan("GET", path, None).unwrap();

        assert!(Arc::ptr_eq(&plan("/a/x"), &plan("/a/y")));
        for path in patterns.iter().chain(&patterns) {
            assert_eq!(plan(path).needs.required, [path, "a.get"]);
        }
        assert_eq!(plan("/a/x").needs.required, ["a.get"]);
    }

    #[test]
    fn a_redirected_request_gets_a_plan_for_its_own_path() {
        let redirect = json!({ "methods": ["GET"], "path": "/a/old", "type": "redirect",
            "redirectPath": "/a/new" });
        let router = router(json!([redirect]), FilterLayout::default());
        for end in ["1", "2"] {
            let plan = router.plan("GET", &format!("/a/old/{end}"), None).unwrap();
            let path = plan.handler().unwrap().link.path.as_deref();
            assert_eq!(path, Some(&*format!("/a/new/{end}")));
        }
    }

    #[test]
    fn no_level_puts_a_wasm_filter_before_auth_or_a_post_filter_before_the_handler() {
        let filters = json!([
            filter("pre", "30", "/*"),
            filter("auth", "70", "/*"),
            filter("post", "80", "/*")
        ]);
        let levels = || vec!["00".to_owned(), "99".to_owned()];
        let layout =
            FilterLayout { pre_levels: levels(), post_levels: levels(), ..FilterLayout::default() };
        let plan = router(filters, layout).plan("GET", "/a/1", None).unwrap();

        let [pre, handler, auth, post] = [0, 1, 2, 3].map(Step::Module);
        assert_eq!(*plan.auth_steps, [pre, auth]);
        assert_eq!(
            *plan.steps,
            [Step::Pre(0), Step::Pre(1), handler, Step::Post(0), post, Step::Post(1)]
        );
    }
}
