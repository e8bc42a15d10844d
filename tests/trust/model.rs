//! Random installs and applies, each with a fault at one step after another. At every step, and on
//! every node, an anonymous caller may reach only what was open before or is meant to be open afterwards.
//!
//! `ORIBI_TEST_SEED` replaces the usual seeds.

use std::{
    collections::BTreeSet,
    fs,
    net::SocketAddr,
    sync::{Arc, Mutex},
};

use fastrand::Rng;
use rustix::process::{Pid, Signal, kill_process};

use crate::support::{commands::run, *};

const GUARD: &str = "oribi-iiif";
const AUTH_FILTERS: [&str; 2] = ["gate", "oribi-auth"];
/// Each module, and a path that only it serves. `b` requires `a`, and the auth filter `gate` `people`.
const ROUTES: [(&str, &str); 6] = [
    ("a-1", "/a1"),
    ("a-2", "/a2"),
    ("b-1", "/b"),
    ("people-1", "/people1"),
    ("people-2", "/people2"),
    ("images-1", "/iiif/picture"),
];
const OPERATIONS_FOR_A_TENANT: usize = 5;

type Paths = BTreeSet<&'static str>;

fn product(id: &str) -> &str {
    id.rsplit_once('-')
        .filter(|(_, end)| end.starts_with(char::is_numeric))
        .map_or(id, |(name, _)| name)
}

/// The paths that an anonymous caller may reach in a tenant with these modules.
fn open_with(modules: &[String]) -> Paths {
    let has = |wanted: &str| modules.iter().any(|id| product(id) == wanted);
    let is_open = |(id, path): &&(&str, &str)| {
        modules.iter().any(|module| module == id)
            && !AUTH_FILTERS.into_iter().any(has)
            && !(path.starts_with("/iiif") && has(GUARD))
    };
    ROUTES.iter().filter(is_open).map(|(_, path)| *path).collect()
}

#[derive(Clone, Copy, PartialEq)]
enum Fault {
    Error,
    Crash(u32),
}

/// What the modules' stand-in shares with the test.
#[derive(Default)]
struct Watch {
    nodes: Vec<SocketAddr>,
    tenant: String,
    allowed: Paths,
    /// The fault, and how many calls to modules pass before it.
    fault: Option<(Fault, usize)>,
    violations: Vec<String>,
    open_seen: usize,
    withheld_seen: usize,
}

impl Watch {
    fn paths_that_get(&self, node: SocketAddr, status: u16) -> Paths {
        let gets_it = |path: &&str| {
            let answer = RequestBuilder::new(node, "GET", path).tenant(&self.tenant).try_send();
            answer.is_some_and(|answer| answer.status == status)
        };
        ROUTES.iter().map(|(_, path)| *path).filter(gets_it).collect()
    }

    fn check(&mut self, moment: &str) {
        for node in self.nodes.clone() {
            let open = self.paths_that_get(node, 200);
            self.open_seen += open.len();
            let wrong = open.difference(&self.allowed);
            self.violations.extend(wrong.map(|path| format!("{path} was open {moment}")));
        }
    }

    /// A step of an install has reached its module.
    fn answer(&mut self, call: &Message) -> Vec<u8> {
        self.check(&format!("during {}", call.text()));
        match self.fault.take() {
            Some((Fault::Error, 0)) => respond(500, &[], "the injected fault"),
            Some((Fault::Crash(pid), 0)) => {
                kill_process(Pid::from_raw(pid as i32).unwrap(), Signal::KILL).unwrap();
                Vec::new()
            }
            later => {
                self.fault = later.map(|(fault, calls)| (fault, calls - 1));
                respond(200, &[], "")
            }
        }
    }
}

#[derive(Debug)]
enum Operation {
    /// An id that starts with `-` is to be disabled.
    Install {
        ids: Vec<String>,
        query: &'static str,
    },
    Apply {
        modules: Vec<String>,
        filters: Vec<String>,
        flags: &'static str,
    },
}

impl Operation {
    fn random(random: &mut Rng, enabled: &[String]) -> Self {
        let mut names =
            Vec::from_iter(ROUTES.map(|(id, _)| id).into_iter().chain(AUTH_FILTERS).chain([GUARD]));
        random.shuffle(&mut names);
        let mut products = BTreeSet::new();
        names.retain(|name| products.insert(product(name)));
        names.truncate(random.usize(2..=5));
        if random.u8(..3) == 0 {
            let is_filter =
                |name: &String| !ROUTES.iter().any(|(id, _)| id == name) && random.u8(..4) > 0;
            let (filters, modules) = names.into_iter().map(String::from).partition(is_filter);
            return Self::Apply { modules, filters, flags: ["", " --prune"][random.usize(..2)] };
        }
        let action = |name: &str| match enabled.iter().any(|id| product(id) == product(name))
            && random.u8(..3) > 0
        {
            true => format!("-{}", product(name)),
            false => name.into(),
        };
        let ids = names.into_iter().map(action).collect();
        Self::Install {
            ids,
            query: ["", "ignoreErrors=true", "parallel=3", "depCheck=false"][random.usize(..4)],
        }
    }

    fn names(&self, module: &str) -> bool {
        let (Self::Install { ids, .. } | Self::Apply { modules: ids, .. }) = self;
        ids.iter().any(|id| product(id) == product(module))
    }

    /// The modules that the tenant is meant to have afterwards, if this is not refused outright.
    fn intended(&self, gateway: &Gateway, tenant: &str) -> Option<Vec<String>> {
        let mut modules = gateway.enabled(tenant);
        match self {
            Self::Install { ids, query } => {
                let ids = Vec::from_iter(ids.iter().map(String::as_str));
                let plan = gateway.install(tenant, &format!("{query}&simulate=true"), &ids);
                for step in Some(plan).filter(|plan| plan.status == 200)?.json().as_array()? {
                    let id = step["id"].as_str()?;
                    modules.retain(|old| product(old) != product(id));
                    modules.extend((step["action"] != "disable").then(|| id.into()));
                }
            }
            // It takes no protection away, and may bring whatever its modules require.
            Self::Apply { modules: listed, filters, .. } => {
                modules.extend(listed.iter().chain(filters).cloned());
                modules.extend(ROUTES.map(|(id, _)| id.to_owned()));
            }
        }
        Some(modules)
    }

    fn perform(&self, gateway: &Gateway, tenant: &str) {
        match self {
            Self::Install { ids, query } => {
                let install =
                    gateway.request("POST", &format!("/_/proxy/tenants/{tenant}/install?{query}"));
                install
                    .json(install_body(&Vec::from_iter(ids.iter().map(String::as_str))))
                    .try_send();
            }
            Self::Apply { modules, filters, flags } => {
                let filters =
                    Value::from_iter(filters.iter().map(|product| (product.clone(), json!({}))));
                // `--prune` would remove the instances that the file lacks.
                let instances = gateway.read("/_/discovery/modules");
                let instances = instances.as_array().unwrap().iter();
                let instances = Value::from_iter(
                    instances.map(|it| (it["srvcId"].as_str().unwrap(), json!([it["url"]]))),
                );
                let tenants = json!({ tenant: { "modules": modules, "filters": filters } });
                let file = json!({ "instances": instances, "tenants": tenants });
                fs::write(gateway.path("wanted.json"), file.to_string()).unwrap();
                run(gateway, &format!("apply wanted.json{flags}"));
            }
        }
    }
}

struct Model {
    nodes: Vec<Gateway>,
    watch: Arc<Mutex<Watch>>,
    random: Rng,
    faults: usize,
}

impl Model {
    fn new(nodes: Vec<Gateway>, seed: u64) -> Self {
        let watch = Arc::new(Mutex::new(Watch::default()));
        let shared = watch.clone();
        let backend = Backend::new(move |request| match request.header("x-okapi-filter") {
            Some("auth /*") => respond(401, &[], "closed"),
            None if request.path().starts_with("/_/tenant") => {
                shared.lock().unwrap().answer(request)
            }
            _ => respond(200, &[], ""),
        });
        let modules = ROUTES.map(|(id, path)| {
            let descriptor = module(id, json!([guarded_by("GET", path, "read")]));
            if id == "b-1" { requiring(descriptor, "a") } else { descriptor }
        });
        for descriptor in
            modules.into_iter().chain([requiring(http_filter("gate-1", "auth"), "people")])
        {
            nodes[0].register(with_tenant_calls(descriptor), &backend);
        }
        Self { nodes, watch, random: Rng::with_seed(seed), faults: 0 }
    }

    /// Tries one operation again and again, each time with a fault one step further on, until it
    /// goes through or is given up half done.
    fn try_at_each_step(&mut self, tenant: &str) {
        // An admin request brings its node up to date.
        let enabled = Vec::from_iter(self.nodes.iter().map(|node| node.enabled(tenant))).remove(0);
        let operation = Operation::random(&mut self.random, &enabled);
        let mut watch = self.watch.lock().unwrap();
        watch.tenant = tenant.into();
        let [open, withheld] =
            [200, 503].map(|status| watch.paths_that_get(self.nodes[0].address, status));
        watch.withheld_seen += withheld.len();
        watch.allowed = open;
        drop(watch);

        for attempt in 0..10 {
            let at = self.random.usize(..self.nodes.len());
            let Some(intended) = operation.intended(&self.nodes[at], tenant) else { return };
            // What an earlier plan left withheld opens only if the operator names it.
            let stays_withheld = |path: &&str| {
                withheld.contains(path)
                    && ROUTES.iter().any(|(id, own)| own == path && !operation.names(id))
            };
            let fault = if self.random.u8(..16) == 0 {
                Fault::Crash(self.nodes[at].pid())
            } else {
                Fault::Error
            };
            let mut watch = self.watch.lock().unwrap();
            watch.nodes = self.nodes.iter().map(|node| node.address).collect();
            watch
                .allowed
                .extend(open_with(&intended).into_iter().filter(|path| !stays_withheld(path)));
            watch.fault = Some((fault, attempt.min(1)));
            drop(watch);

            operation.perform(&self.nodes[at], tenant);
            let has_failed = self.watch.lock().unwrap().fault.take().is_none();
            if has_failed && fault != Fault::Error {
                self.nodes[at].crash_and_restart();
            }
            let mut watch = self.watch.lock().unwrap();
            watch.nodes = self.nodes.iter().map(|node| node.address).collect();
            watch.check("afterwards");
            assert!(
                watch.violations.is_empty(),
                "{enabled:?}, then {operation:?}: {:#?}",
                watch.violations
            );
            self.faults += usize::from(has_failed);
            if !has_failed || self.random.u8(..6) == 0 {
                return;
            }
        }
    }
}

fn explore(nodes: Vec<Gateway>, usual_seed: u64, tenants: usize) {
    let seed = std::env::var("ORIBI_TEST_SEED").map_or(usual_seed, |seed| seed.parse().unwrap());
    let mut model = Model::new(nodes, seed);
    for tenant in (0..tenants).map(|number| format!("t{number}")) {
        model.nodes[0].add_tenant(&tenant);
        (0..OPERATIONS_FOR_A_TENANT).for_each(|_| model.try_at_each_step(&tenant));
    }
    let watch = model.watch.lock().unwrap();
    let seen = [model.faults, watch.open_seen, watch.withheld_seen];
    println!("Faults, open modules and withheld ones: {seen:?}");
    assert!(seen[0] >= 4 * tenants && !seen.contains(&0), "it has met too few: {seen:?}");
}

#[test]
fn no_step_or_fault_opens_a_tenant_on_one_node() {
    explore(vec![Gateway::start()], 1, 30);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn no_step_or_fault_opens_a_tenant_on_two_nodes() {
    let postgres = Postgres::start();
    explore(vec![postgres.node(), postgres.node()], 2, 15);
}
