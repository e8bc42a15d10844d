//! A stand-in for Eureka's three managers, with the same paging and JSON as the real ones.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::{Arc, Mutex, MutexGuard},
};

use crate::support::*;

type Interceptor = Box<dyn FnMut(&Message, &mut Records) -> Option<Vec<u8>> + Send>;

#[derive(Default)]
pub struct Records {
    /// The tenants' names by their ids. They are listed in the order of the ids.
    pub tenants: BTreeMap<String, String>,
    pub applications: BTreeMap<String, Value>,
    /// Pairs of a tenant's id and an application's id.
    pub entitlements: BTreeSet<(String, String)>,
    pub discovery: BTreeMap<String, String>,
    /// A function that sees each request first, and may answer in place of the stand-in.
    pub interceptor: Option<Interceptor>,
}

pub struct Managers {
    pub server: Backend,
    records: Arc<Mutex<Records>>,
}

fn id_of(tenant: &str) -> String {
    let hash = hex::encode(hmac_sha256(b"tenants", tenant.as_bytes()));
    format!("{}-{}-4000-8000-{}", &hash[..8], &hash[8..12], &hash[12..24])
}

/// An application as an operator posts it.
pub fn application(id: &str, descriptors: &[Value]) -> Value {
    let named = |id: &str| {
        let (name, version) = id.rsplit_once('-').unwrap();
        json!({ "id": id, "name": name, "version": version })
    };
    let modules = Value::from_iter(descriptors.iter().map(|it| named(it["id"].as_str().unwrap())));
    with(named(id), json!({ "modules": modules, "moduleDescriptors": descriptors }))
}

/// An application as the manager serves it: every list that a descriptor lacks is filled in, even those
/// that Okapi does not know.
fn as_served(mut application: Value) -> Value {
    fn each(list: &mut Value) -> impl Iterator<Item = &mut serde_json::Map<String, Value>> {
        list.as_array_mut().into_iter().flatten().map(|it| it.as_object_mut().unwrap())
    }
    for module in each(&mut application["moduleDescriptors"]) {
        for interface in each(module.entry("provides").or_insert(json!([]))) {
            interface.entry("permissionSets").or_insert(json!([]));
            for handler in each(interface.entry("handlers").or_insert(json!([]))) {
                for list in [
                    "permissionsRequired",
                    "permissionsDesired",
                    "modulePermissions",
                    "permissionsRequiredTenant",
                ] {
                    handler.entry(list).or_insert(json!([]));
                }
            }
        }
    }
    application
}

impl Records {
    pub fn add_tenant(&mut self, name: &str, applications: &[&str]) {
        self.tenants.insert(id_of(name), name.into());
        applications.iter().for_each(|application| self.entitle(name, application));
    }

    pub fn remove_tenant(&mut self, name: &str) {
        self.tenants.remove(&id_of(name));
        self.entitlements.retain(|(tenant, _)| *tenant != id_of(name));
    }

    pub fn add_application(&mut self, application: Value) {
        self.applications
            .insert(application["id"].as_str().unwrap().into(), as_served(application));
    }

    pub fn entitle(&mut self, tenant: &str, application: &str) {
        self.entitlements.insert((id_of(tenant), application.into()));
    }

    pub fn revoke(&mut self, tenant: &str, application: &str) {
        self.entitlements.remove(&(id_of(tenant), application.into()));
    }

    fn answer(&self, request: &Message) -> Vec<u8> {
        let query = request.target.split_once('?').unwrap_or_default().1;
        let query = BTreeMap::from_iter(form_urlencoded::parse(query.as_bytes()).into_owned());
        let number =
            |name, default| query.get(name).map_or(default, |text: &String| text.parse().unwrap());
        let (limit, offset) = (number("limit", 10), number("offset", 0));
        let descriptor = |application: &Value| {
            let is_full = query.get("full").is_some_and(|it| it == "true");
            let fields = application
                .as_object()
                .unwrap()
                .iter()
                .filter(|(name, _)| is_full || !name.ends_with("Descriptors"));
            Value::from_iter(fields.map(|(name, value)| (name.clone(), value.clone())))
        };
        let error = |status, code| {
            respond(status, &[], json!({ "errors": [{ "code": code }], "total_records": 1 }))
        };
        let page = |name: &str, all: &mut dyn ExactSizeIterator<Item = Value>| {
            let total = all.len();
            respond(
                200,
                &[],
                json!({ name: Value::from_iter(all.skip(offset).take(limit)), "totalRecords": total }),
            )
        };
        match request.path() {
            _ if request.method != "GET" => respond(201, &[], "{}"),
            _ if !(1..=500).contains(&limit) => error(400, "validation_error"),
            "/tenants" => {
                let dates = json!({ "createdDate": "2026-01-01T00:00:00.000+00:00", "updatedDate": "2026-01-01T00:00:00.000+00:00" });
                let tenant = |(id, name)| json!({ "id": id, "name": name, "type": "default", "secure": false, "attributes": [], "metadata": dates });
                page("tenants", &mut self.tenants.iter().map(tenant))
            }
            "/entitlements" => page(
                "entitlements",
                &mut self
                    .entitlements
                    .iter()
                    .map(|(tenant, id)| json!({ "applicationId": id, "tenantId": tenant })),
            ),
            "/applications" => {
                page("applicationDescriptors", &mut self.applications.values().map(descriptor))
            }
            "/modules/discovery" => page(
                "discovery",
                &mut self.discovery.iter().map(|(id, url)| json!({ "id": id, "location": url })),
            ),
            path => {
                match path.strip_prefix("/applications/").and_then(|id| self.applications.get(id)) {
                    Some(application) => respond(200, &[], descriptor(application)),
                    None => error(404, "not_found_error"),
                }
            }
        }
    }
}

impl Managers {
    pub fn start() -> Self {
        let records = Arc::new(Mutex::new(Records::default()));
        let shared = records.clone();
        let server = Backend::new(move |request| {
            let mut records = shared.lock().unwrap();
            let mut interceptor = records.interceptor.take();
            let answer = interceptor.as_mut().and_then(|it| it(request, &mut records));
            records.interceptor = interceptor;
            answer.unwrap_or_else(|| records.answer(request))
        });
        Self { server, records }
    }

    pub fn records(&self) -> MutexGuard<'_, Records> {
        self.records.lock().unwrap()
    }

    pub fn intercept(
        &self,
        interceptor: impl FnMut(&Message, &mut Records) -> Option<Vec<u8>> + Send + 'static,
    ) {
        self.records().interceptor = Some(Box::new(interceptor));
    }

    pub fn flags(&self) -> [String; 3] {
        ["applications", "tenants", "entitlements"]
            .map(|name| format!("--eureka-{name}={}", self.server.url()))
    }
}
