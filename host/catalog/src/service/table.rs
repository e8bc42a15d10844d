//! Finds the most specific route among those of a tenant's services.
//!
//! Routes are compared segment by segment from the left. A literal segment goes before one that
//! mixes text and variables, that before a plain variable, and that before `*`. Among the routes of
//! one path, one that lists the method goes before one that takes any.

use std::sync::Arc;

use foldhash::HashMap;

use super::{
    ServiceRoute, is_head, lenient_readings,
    pattern::{PathPattern, Segment},
};
use crate::{Module, Route, list};

/// A route and its number among the handlers of its table.
type Numbered = (usize, Arc<Route>);

/// A tree of patterns, with a level for each segment.
#[derive(Debug)]
pub(super) struct Tree<T> {
    literals: HashMap<Box<str>, Self>,
    /// The segments that have variables, in the order in which they are tried.
    variables: Vec<(Segment, Self)>,
    ending_here: Vec<T>,
    taking_rest: Vec<T>,
}

impl<T> Default for Tree<T> {
    fn default() -> Self {
        let (ending_here, taking_rest) = Default::default();
        Self { literals: HashMap::default(), variables: Vec::new(), ending_here, taking_rest }
    }
}

impl<T> Tree<T> {
    /// The items whose patterns differ from this one at most in the names of their variables.
    pub fn at(&mut self, pattern: &PathPattern) -> &mut Vec<T> {
        self.at_segments(&pattern.segments, pattern.takes_rest)
    }

    fn at_segments(&mut self, segments: &[Segment], takes_rest: bool) -> &mut Vec<T> {
        let node = segments.iter().fold(self, |node, segment| match segment.as_literal() {
            Some(text) => node.literals.entry(text.into()).or_default(),
            None => {
                let place = node.variables.partition_point(|(it, _)| it.rank() < segment.rank());
                if node.variables.get(place).is_none_or(|(it, _)| it != segment) {
                    node.variables.insert(place, (segment.clone(), Self::default()));
                }
                &mut node.variables[place].1
            }
        });
        if takes_rest { &mut node.taking_rest } else { &mut node.ending_here }
    }

    /// Offers the items of each pattern that matches to `pick`, the most specific first, until that
    /// returns something. `path` is empty or starts with a slash.
    fn search<'a, R>(
        &'a self,
        path: &str,
        pick: &mut impl FnMut(&'a [T]) -> Option<R>,
    ) -> Option<R> {
        let found = match path.strip_prefix('/') {
            None => pick(&self.ending_here),
            Some(_) if self.literals.is_empty() && self.variables.is_empty() => None,
            Some(path) => {
                let (text, rest) = path.split_at(path.find('/').unwrap_or(path.len()));
                let matching = self.variables.iter().filter(|(segment, _)| segment.matches(text));
                let mut nodes = self.literals.get(text).into_iter().chain(matching.map(|it| &it.1));
                nodes.find_map(|node| node.search(rest, pick))
            }
        };
        found.or_else(|| pick(&self.taking_rest))
    }
}

#[derive(Debug, Default)]
pub(crate) struct ServiceTable {
    routes: Tree<Numbered>,
    /// The same routes, by their normalized patterns without any stripped prefix. A path's readings are
    /// looked up here.
    normalized: Tree<Numbered>,
    all: Vec<Arc<Route>>,
    has_permissions: bool,
}

fn settings((_, route): &Numbered) -> Option<&ServiceRoute> {
    route.of_service.as_ref().map(|of_service| &of_service.route)
}

/// The best of the routes that share a path.
fn for_method<'a>(routes: &'a [Numbered], method: &str) -> Option<&'a Numbered> {
    let find = |is_fit: &dyn Fn(&ServiceRoute) -> bool| {
        routes.iter().find(|numbered| settings(numbered).is_some_and(is_fit))
    };
    find(&|route| route.lists(method))
        .or_else(|| is_head(method).then(|| find(&|route| route.lists("GET")))?)
        .or_else(|| find(&|route| route.methods.is_none()))
}

impl ServiceTable {
    pub fn add(&mut self, number: usize, route: &Arc<Route>) {
        let numbered = (number, route.clone());
        let Some(ServiceRoute { path, permissions, strip_prefix, .. }) = settings(&numbered) else {
            return;
        };
        let stripped = strip_prefix.as_ref().map_or(0, |prefix| prefix.matches('/').count());
        self.has_permissions |= !permissions.is_empty();
        self.routes.at(path).push(numbered.clone());
        self.normalized
            .at_segments(&path.normalized_segments(stripped), path.takes_rest)
            .push(numbered.clone());
        self.all.push(route.clone());
    }

    pub fn all(&self) -> &[Arc<Route>] {
        &self.all
    }

    pub fn has_permissions(&self) -> bool {
        self.has_permissions
    }

    pub fn find(&self, method: &str, path: &str) -> Option<&Numbered> {
        self.routes.search(path, &mut |routes| for_method(routes, method))
    }

    /// The methods that some route lists for the path, in alphabetical order.
    pub fn methods_for(&self, path: &str) -> Vec<&str> {
        let mut methods = Vec::new();
        self.routes.search(path, &mut |routes| {
            let listed = routes.iter().filter_map(settings).flat_map(|route| list(&route.methods));
            methods.extend(listed.map(String::as_str));
            None::<()>
        });
        methods.extend(methods.contains(&"GET").then_some("HEAD"));
        methods.sort_unstable();
        methods.dedup();
        methods
    }

    /// The other routes of the same service that a lenient server could take the request for. They
    /// match a reading of the path that the service gets, and are more specific than `chosen`.
    pub fn lenient_matches(
        &self,
        chosen: &Arc<Route>,
        method: &str,
        path: &str,
    ) -> Vec<&Arc<Route>> {
        let path = chosen.of_service.as_ref().map_or(path, |own| own.route.upstream_path(path));
        let readings = lenient_readings(path);
        let as_sent = readings.is_empty().then_some(path);
        let mut found = Vec::new();
        for reading in readings.iter().map(String::as_str).chain(as_sent) {
            self.add_lenient_matches(chosen, method, reading, &mut found);
        }
        found
    }

    fn add_lenient_matches<'a>(
        &'a self,
        chosen: &Arc<Route>,
        method: &str,
        reading: &str,
        found: &mut Vec<&'a Arc<Route>>,
    ) {
        self.normalized.search(reading.trim_end_matches('/'), &mut |routes| {
            let fitting = routes.iter().filter(|numbered| {
                numbered.1.module == chosen.module
                    && settings(numbered).is_some_and(|route| route.allows(method))
            });
            let own = fitting.clone().find(|(_, route)| Arc::ptr_eq(route, chosen));
            let lists_methods = |it| settings(it).is_some_and(|route| route.methods.is_some());
            let goes_first =
                |other| own.is_none_or(|own| lists_methods(other) && !lists_methods(own));
            for (_, route) in fitting.filter(|other| goes_first(other)) {
                if !found.iter().any(|known| Arc::ptr_eq(known, route)) {
                    found.push(route);
                }
            }
            own
        });
    }
}

/// Whether two routes of one path have a method for which neither goes before the other.
pub(super) fn share_a_method(one: &ServiceRoute, other: &ServiceRoute) -> bool {
    match &one.methods {
        Some(methods) => methods.iter().any(|method| other.lists(method)),
        None => other.methods.is_none(),
    }
}

/// Two services have routes of which neither is more specific.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error(
    "routes: {path} of the service {service} ties with {other_path} of the service {other}, so no \
     tenant can have both. Give one of them another path or other methods"
)]
pub struct Tie {
    service: String,
    path: String,
    other: String,
    other_path: String,
}

/// Checks that no two of these services have routes that tie, so that one tenant can enable them all.
pub fn check_ties<'a>(modules: impl IntoIterator<Item = &'a Module>) -> Result<(), Tie> {
    let mut seen = Tree::<(&str, &ServiceRoute)>::default();
    for module in modules.into_iter().filter(|module| module.service().is_some()) {
        for own in module.routes().iter().filter_map(|route| route.of_service.as_ref()) {
            let (service, route) = (own.service.name.as_str(), &own.route);
            let same_path = seen.at(&route.path);
            if let Some((other, tied)) = same_path.iter().find(|it| share_a_method(route, it.1)) {
                return Err(Tie {
                    service: service.into(),
                    path: route.path.to_string(),
                    other: other.to_string(),
                    other_path: tied.path.to_string(),
                });
            }
            same_path.push((service, route));
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;
    use crate::{RouteError, RouteTable, Service};

    fn service(name: &str, routes: Value) -> Arc<Module> {
        let json = json!({ "name": name, "urls": ["http://a"], "routes": routes });
        Module::of_service(serde_json::from_value::<Service>(json).unwrap()).unwrap()
    }

    /// Each route is a path, or methods and a path. It requires a permission that is its own text.
    fn table(routes: &[&str]) -> RouteTable {
        let route = |text: &&str| {
            let mut words = Vec::from_iter(text.split(' '));
            let path = words.pop();
            json!({ "path": path, "methods": words.first().map(|_| &words), "permissions": [text] })
        };
        let module = service("wiki", routes.iter().map(route).collect());
        RouteTable::new(&[(module.id.clone(), module)].into())
    }

    fn chosen<'a>(table: &'a RouteTable, method: &str, path: &str) -> &'a str {
        &list(&table.handler(method, path, None).unwrap().entry.permissions_required)[0]
    }

    #[test]
    fn the_most_specific_route_wins_in_whatever_order_they_are_listed() {
        let mut routes = [
            "/*",
            "/a/*",
            "/a",
            "/a/{x}",
            "/a/{x}.json",
            "/a/b",
            "/{x}/b/c",
            "POST /a/b",
            "GET /a/b",
            "PROPFIND /a/*",
        ];
        for _ in 0..2 {
            let table = table(&routes);
            for (method, path, expected) in [
                ("GET", "/", "/*"),
                ("GET", "/a", "/a"),
                ("GET", "/a/", "/a/*"),
                ("GET", "/a/x", "/a/{x}"),
                ("GET", "/a/x.json", "/a/{x}.json"),
                ("GET", "/a/b/c", "/a/*"),
                ("GET", "/z/b/c", "/{x}/b/c"),
                ("PUT", "/a/b", "/a/b"),
                ("post", "/a/b", "POST /a/b"),
                ("HEAD", "/a/b", "GET /a/b"),
                ("PROPFIND", "/a/b/c", "PROPFIND /a/*"),
            ] {
                assert_eq!(chosen(&table, method, path), expected, "{method} {path}");
            }
            routes.reverse();
        }
    }

    #[test]
    fn a_path_that_only_other_methods_have_lists_them() {
        let table = table(&["GET /a/{x}", "PUT DELETE /a/*"]);
        let error = table.chain("POST", "/a/1", None).unwrap_err();
        assert_eq!(error, RouteError::MethodNotAllowed("DELETE, GET, HEAD, PUT".into()));
        assert_eq!(table.chain("POST", "/b", None).unwrap_err(), RouteError::NotFound);
    }

    #[test]
    fn another_spelling_of_a_path_also_needs_the_permissions_of_its_route() {
        let table = table(&["/*", "/admin/*", "POST /Save", "/files/{name}", "/files/a/b"]);
        let extra = |method, path| {
            let route = table.handler(method, path, None).unwrap();
            table.permissions_of_lenient_matches(route, method, path)
        };
        for path in ["/ADMIN/x", "//admin", "/%61dmin", "/admin;x/y", "/admin%2Fx", "/admin\\x"] {
            assert_eq!(chosen(&table, "GET", path), "/*");
            assert_eq!(extra("GET", path), ["/admin/*"]);
        }
        assert_eq!(extra("POST", "/save/"), ["POST /Save"]);
        assert_eq!(extra("GET", "/;%2Fx/admin/y"), ["/admin/*"]);
        assert_eq!(extra("GET", "/FILES/x%2Fy"), ["/files/{name}"]);
        assert_eq!(extra("GET", "/files/a%2Fb"), ["/files/a/b", "/*"]);
        for (method, path) in [("GET", "/save"), ("POST", "/Save"), ("GET", "/admin/X//")] {
            assert!(extra(method, path).is_empty(), "{method} {path}");
        }
    }

    #[test]
    fn routes_are_compared_by_the_paths_that_their_service_gets() {
        let routes = json!([
            { "path": "/*" },
            { "path": "/v1/*", "stripPrefix": "/v1" },
            { "path": "/admin/*", "permissions": ["admin"] },
            { "path": "/wiki/edit/*", "stripPrefix": "/wiki", "permissions": ["edit"] },
        ]);
        let module = service("wiki", routes);
        let table = RouteTable::new(&[(module.id.clone(), module)].into());
        for (path, needed) in [("/v1/admin/x", &["admin"][..]), ("/edit", &["edit"]), ("/v1", &[])]
        {
            let chosen = table.handler("GET", path, None).unwrap();
            assert_eq!(table.permissions_of_lenient_matches(chosen, "GET", path), needed, "{path}");
        }
    }

    #[test]
    fn a_request_that_may_run_as_another_method_also_needs_that_ones_permissions() {
        let table = table(&["/a", "DELETE /a"]);
        let chosen = table.handler("POST", "/a", None).unwrap();
        assert_eq!(table.permissions_of_lenient_matches(chosen, "delete", "/a"), ["DELETE /a"]);
        assert!(table.permissions_of_lenient_matches(chosen, "PUT", "/a").is_empty());
    }

    #[test]
    fn services_tie_only_on_one_path_and_method() {
        let wiki = service("wiki", json!([{ "path": "/a/{x}", "methods": ["GET", "PUT"] }]));
        let with = |route| check_ties([&*wiki, &*service("git", json!([route]))]);
        assert_eq!(with(json!({ "path": "/a/{x}" })), Ok(()));
        assert_eq!(with(json!({ "path": "/a/*", "methods": ["PUT"] })), Ok(()));
        let tie = with(json!({ "path": "/a/{y}", "methods": ["PUT"] })).unwrap_err().to_string();
        assert!(tie.starts_with("routes: /a/{y} of the service git ties with /a/{x} of"), "{tie}");
    }
}
