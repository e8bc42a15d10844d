//! Random consortia, users and call chains, against a model that shares no code with the gateway.
//!
//! The test plays every module: it takes the token that a backend was given, and makes the next
//! call with it. Between calls it may remove an edge or change an account, so that caches are
//! sometimes warm and sometimes cold. `scripts/mutate-switch` shows that it can fail.

use std::collections::{BTreeMap, BTreeSet};

use fastrand::Rng;

use crate::support::*;

const TENANTS: [&str; 4] = ["a", "b", "c", "d"];
const USERS: [&str; 2] =
    ["11111111-1111-4111-8111-111111111111", "22222222-2222-4222-8222-222222222222"];
const PERMISSIONS: [&str; 2] = ["app.read", "app.write"];
/// Every route has this in its `modulePermissions`. No user holds it.
const MODULE_PERMISSION: &str = "app.lent";
const ROUTES: [(&str, Option<&str>); 6] = [
    ("/x/open", None),
    ("/y/open", None),
    ("/x/read", Some("app.read")),
    ("/y/read", Some("app.read")),
    ("/x/write", Some("app.write")),
    ("/x/lent", Some(MODULE_PERMISSION)),
];
const WORLDS: u64 = 40;
const CHAINS: usize = 16;
const CALLS: usize = 12;

type Name = &'static str;

#[derive(Debug, Clone)]
struct Account {
    is_active: bool,
    shadow_of: Option<Name>,
    holds: BTreeSet<Name>,
}

#[derive(Debug, Clone)]
struct Edge {
    prefix: Name,
    delegates: BTreeMap<Name, Name>,
}

#[derive(Debug, Default)]
struct World {
    members: Vec<Name>,
    edges: BTreeMap<(Name, Name), Edge>,
    accounts: BTreeMap<(Name, Name), Account>,
}

/// What a token stands for.
#[derive(Debug, Clone)]
struct Session {
    user: Name,
    /// The home tenant, and then each one entered.
    route: Vec<Name>,
    is_module_token: bool,
    has_account: bool,
}

impl World {
    fn edge_into(&self, route: &[Name]) -> Option<&Edge> {
        let (home, [.., from, to]) = (route[0], route) else { return None };
        self.edges.get(&if *to == home { (*from, home) } else { (home, *to) })
    }

    fn deactivate_shadows(&mut self, home: Name, user: Name) {
        for tenant in self.members.iter().filter(|_| self.members.contains(&home)) {
            if let Some(account) = self.accounts.get_mut(&(tenant, user)) {
                account.is_active &= account.shadow_of != Some(home);
            }
        }
    }

    /// What the user holds at the end of `route`, if they may be there at all.
    fn holdings(&self, user: Name, route: &[Name]) -> Option<BTreeSet<Name>> {
        let (home, here) = (route[0], *route.last()?);
        let own = self.accounts.get(&(home, user)).filter(|own| own.is_active)?;
        if route.len() == 1 {
            return Some(own.holds.clone());
        }
        let has_every_edge = (2..=route.len()).all(|end| self.edge_into(&route[..end]).is_some());
        if route.len() > 5 || !has_every_edge || own.shadow_of.is_some() {
            return None;
        }
        if here == home {
            return Some(own.holds.clone());
        }
        let delegates = self.edge_into(route)?.delegates.iter();
        let delegated: BTreeSet<_> = delegates
            .filter(|(_, needed)| own.holds.contains(*needed))
            .map(|(given, _)| *given)
            .collect();
        match self.accounts.get(&(here, user)) {
            Some(there) if there.is_active && there.shadow_of == Some(home) => {
                Some(&delegated | &there.holds)
            }
            None if !delegated.is_empty() => Some(delegated),
            _ => None,
        }
    }

    /// The session of the module that serves a call, if one may.
    fn serves(
        &self,
        session: &Session,
        target: Name,
        (path, required): (Name, Option<Name>),
    ) -> Option<Session> {
        let mut route = session.route.clone();
        let mut holds = if session.has_account {
            self.holdings(session.user, &route)?
        } else {
            BTreeSet::new()
        };
        if Some(&target) != route.last() {
            route.push(target);
            self.edge_into(&route)
                .filter(|edge| session.has_account && path.starts_with(edge.prefix))?;
            holds = self.holdings(session.user, &route)?;
        } else if session.is_module_token {
            holds.insert(MODULE_PERMISSION);
        }
        required.is_none_or(|name| holds.contains(name)).then(|| Session {
            route,
            is_module_token: true,
            ..session.clone()
        })
    }
}

struct Experiment {
    gateway: Gateway,
    app: Backend,
    random: Rng,
    world: World,
    /// How many calls were served after each number of hops, and how many were refused.
    tally: BTreeMap<Option<usize>, u32>,
}

impl Experiment {
    fn start() -> Self {
        let (gateway, app) = (Gateway::start(), Backend::saying("served"));
        let route = |(path, required): (Name, Option<Name>)| {
            with(
                handler("GET", path),
                json!({ "permissionsRequired": required.as_slice(), "modulePermissions": [MODULE_PERMISSION] }),
            )
        };
        let sets = PERMISSIONS.map(|name| json!({ "permissionName": name }));
        gateway.register(
            with(module("app-1.0.0", json!(ROUTES.map(route))), json!({ "permissionSets": sets })),
            &app,
        );
        let anywhere = TENANTS.iter().chain(&["supertenant", "nowhere"]);
        let rules: Value =
            anywhere.map(|to| json!({ "header": { "x-to": to }, "to": to })).collect();
        for tenant in TENANTS {
            gateway.add_secured_tenant(tenant);
            gateway.install(tenant, "", &["app"]).is(200, "");
            gateway.enable_filter(tenant, "oribi-tenant", json!({ "config": { "switch": rules } }));
        }
        gateway.install("supertenant", "", &["app"]).is(200, "");
        Self { gateway, app, random: Rng::new(), world: World::default(), tally: BTreeMap::new() }
    }

    fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.random.usize(..choices.len())]
    }

    fn percent(&mut self, chance: u8) -> bool {
        self.random.u8(..100) < chance
    }

    fn home_of(user: Name) -> Name {
        if user == USERS[0] { "a" } else { "b" }
    }

    fn new_world(&mut self) {
        let size = self.pick(&[2, 3, 4, 4]);
        self.world.members = TENANTS[..size].into();
        self.world.edges.clear();
        for (from, to) in TENANTS[..size]
            .iter()
            .flat_map(|from| TENANTS[..size].iter().map(move |to| (*from, *to)))
        {
            let delegates = PERMISSIONS
                .into_iter()
                .filter_map(|given| {
                    let held = self.pick(&PERMISSIONS);
                    self.percent(35).then_some((given, held))
                })
                .collect();
            if from != to && self.percent(75) {
                let prefix = self.pick(&["/", "/", "/x/"]);
                self.world.edges.insert((from, to), Edge { prefix, delegates });
            }
        }
        self.publish_edges();
        for user in USERS {
            // Home comes first, since replacing that account deactivates its shadows.
            let mut tenants = TENANTS;
            tenants.sort_by_key(|tenant| *tenant != Self::home_of(user));
            tenants.into_iter().for_each(|tenant| self.new_account(tenant, user));
        }
    }

    fn publish_edges(&self) {
        let edge = |((from, to), edge): (&(Name, Name), &Edge)| json!({ "from": from, "to": to, "paths": [format!("{}*", edge.prefix)], "delegates": edge.delegates });
        let edges: Value = self.world.edges.iter().map(edge).collect();
        let body = json!({ "central": "a", "members": self.world.members, "edges": edges });
        self.gateway.admin("PUT", "/_/consortia/union", body).is(200, "");
    }

    fn new_account(&mut self, tenant: Name, user: Name) {
        if self.world.accounts.remove(&(tenant, user)).is_some() {
            self.gateway
                .manage(tenant, "DELETE", &format!("/users/{user}"), Value::Null)
                .is(204, "");
            self.world.deactivate_shadows(tenant, user);
        }
        let home = Self::home_of(user);
        let shadow_of = match self.random.u8(..100) {
            _ if tenant == home => None,
            0..25 => return,
            25..80 => Some(home),
            80..90 => Some(self.pick(&TENANTS)),
            _ => None,
        };
        let holds = PERMISSIONS.into_iter().filter(|_| self.percent(55)).collect();
        let account = Account { is_active: self.percent(88), shadow_of, holds };
        // An ordinary user who merely names the home tenant is still no shadow user.
        let record = json!({
            "id": user,
            "active": account.is_active,
            "type": if shadow_of.is_some() { "shadow" } else { "staff" },
            "customFields": { "originaltenantid": shadow_of.unwrap_or(home) },
        });
        self.gateway.add_account(tenant, record, &Vec::from_iter(account.holds.clone()));
        self.world.accounts.insert((tenant, user), account);
    }

    fn disturb(&mut self, session: &Session) {
        let tenant = self.pick(&session.route);
        if self.percent(50) {
            return self.new_account(tenant, session.user);
        }
        let pair = (session.route[0], tenant);
        if self.world.edges.remove(&pair).is_none()
            && pair.0 != pair.1
            && self.world.members.contains(&pair.0)
        {
            self.world.edges.insert(pair, Edge { prefix: "/", delegates: BTreeMap::new() });
        }
        self.publish_edges();
    }

    fn run_chain(&mut self, seed: u64) {
        let user = self.pick(&USERS);
        let start = if self.percent(80) { Self::home_of(user) } else { self.pick(&TENANTS) };
        let mut session = Session {
            user,
            route: vec![start],
            is_module_token: false,
            has_account: self.percent(93),
        };
        let claims_of_start = json!({ "sub": "someone", "user_id": user, "tenant": start, "dummy": !session.has_account });
        let mut token = sign(claims_of_start);
        for _ in 0..CALLS {
            // Few chains get this far, and only they can lose an edge that lies behind them.
            if self.percent(if session.route.len() > 2 { 20 } else { 6 }) {
                self.disturb(&session);
            }
            let (here, route) = (*session.route.last().unwrap(), self.pick(&ROUTES));
            let request = self.gateway.request("GET", route.0).token(&token);
            let (target, request) = match (self.pick(&TENANTS), self.random.u8(..100)) {
                (target, 0..45) => (target, request.tenant(target)),
                (target, 45..95) => (target, request.tenant(here).header("x-to", target)),
                _ => {
                    let target = self.pick(&["supertenant", "nowhere"]);
                    (target, request.tenant(here).header("x-to", target))
                }
            };
            let (answer, seen) = (request.send(), self.app.take());
            let expected = self.world.serves(&session, target, route);
            let context = || {
                format!(
                    "seed {seed}: {session:?} to {target} {route:?} got {:?}\n{:?}",
                    answer.text(),
                    self.world
                )
            };
            assert_eq!(seen.len(), usize::from(expected.is_some()), "{}", context());
            assert!(matches!(answer.status, 200 | 401 | 403), "{}", context());
            // oribi-auth would refuse an inactive user too, but another authorizer might not.
            assert!(!answer.text().contains("auth of the home tenant"), "{}", context());
            *self.tally.entry(expected.as_ref().map(|next| next.route.len() - 1)).or_default() += 1;
            if let Some(next) = expected {
                token = seen[0].header("x-okapi-token").unwrap().into();
                assert_eq!(seen[0].header("x-okapi-tenant"), Some(target), "{}", context());
                assert_eq!(claims(&token)["tenant"], target, "{}", context());
                session = next;
            }
        }
    }
}

#[test]
fn a_request_is_served_exactly_where_the_model_allows() {
    let mut experiment = Experiment::start();
    for seed in 0..WORLDS {
        experiment.random.seed(seed);
        experiment.new_world();
        (0..CHAINS).for_each(|_| experiment.run_chain(seed));
    }
    let tally = &experiment.tally;
    assert!(
        tally.len() == 6 && tally.values().all(|count| *count >= 20),
        "too few of some kind: {tally:?}"
    );
}
