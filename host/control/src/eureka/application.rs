//! Parses an application descriptor from mgr-applications. Only the fields that Eureka uses for routing
//! and authorization are taken from its modules, so a field that only Okapi knows has no effect here
//! either.

use std::sync::Arc;

use oribi_catalog::{
    Interface, InterfaceType, InterfaceVersion, Method, Module, ModuleDescriptor, ModuleId,
    Pattern, RoutingEntry,
};
use serde::{Deserialize, de::IgnoredAny};
use serde_json::{Map, Value, value::RawValue};

use super::one_line;

pub struct Application {
    /// The back-end modules that can be served.
    pub modules: Vec<Arc<Module>>,
    /// The sorted ids of the modules that the application lists.
    pub named: Vec<ModuleId>,
    /// An error message for each back-end module that cannot be served.
    pub problems: Vec<String>,
    /// The modules that declare filters. Eureka runs none.
    pub with_filters: Vec<ModuleId>,
}

#[derive(Debug, thiserror::Error)]
pub(super) enum BadApplication {
    #[error(transparent)]
    Json(#[from] serde_json::Error),
    #[error("it is the application {0:?}")]
    OtherId(String),
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct RawApplication<'a> {
    id: String,
    modules: Option<Vec<ListedModule>>,
    #[serde(borrow)]
    module_descriptors: Option<Vec<&'a RawValue>>,
}

#[derive(Deserialize)]
pub(super) struct ListedModule {
    id: Option<String>,
    name: Option<String>,
    version: Option<String>,
}

impl ListedModule {
    pub fn ids(modules: &Option<Vec<Self>>) -> Vec<ModuleId> {
        let mut ids =
            Vec::from_iter(modules.iter().flatten().filter_map(|it| it.id()?.parse().ok()));
        ids.sort();
        ids
    }

    fn id(&self) -> Option<String> {
        self.id
            .clone()
            .or_else(|| Some(format!("{}-{}", self.name.as_ref()?, self.version.as_ref()?)))
    }
}

#[derive(Deserialize)]
struct RawModule {
    id: ModuleId,
    name: Option<String>,
    provides: Option<Vec<RawInterface>>,
    filters: Option<Vec<IgnoredAny>>,
    metadata: Option<WithUser>,
    extensions: Option<WithUser>,
    user: Option<Value>,
}

#[derive(Deserialize)]
struct WithUser {
    user: Option<Value>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct RawInterface {
    id: String,
    version: InterfaceVersion,
    interface_type: Option<InterfaceType>,
    handlers: Option<Vec<RawHandler>>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct RawHandler {
    methods: Option<Vec<Method>>,
    path_pattern: Option<Pattern>,
    path: Option<String>,
    permissions_required: Option<Vec<String>>,
    permissions_desired: Option<Vec<String>>,
    module_permissions: Option<Vec<String>>,
}

impl From<RawHandler> for RoutingEntry {
    fn from(raw: RawHandler) -> Self {
        Self {
            methods: raw.methods,
            path_pattern: raw.path_pattern,
            path: raw.path,
            permissions_required: Some(raw.permissions_required.unwrap_or_default()),
            permissions_desired: raw.permissions_desired.filter(|names| !names.is_empty()),
            module_permissions: raw.module_permissions.filter(|names| !names.is_empty()),
            ..Self::default()
        }
    }
}

impl From<RawInterface> for Interface {
    fn from(RawInterface { id, version, interface_type, handlers }: RawInterface) -> Self {
        // `_ramls` and `_jsonSchemas` are for clients, who choose among their providers.
        let is_for_clients = interface_type == Some(InterfaceType::Multiple)
            && id != "_timer"
            && !id.starts_with("_tenant");
        Self {
            interface_type: if id.starts_with('_') && !is_for_clients {
                Some(InterfaceType::System)
            } else {
                interface_type
            },
            handlers: handlers.map(|handlers| handlers.into_iter().map(Into::into).collect()),
            id,
            version,
            scope: None,
        }
    }
}

impl From<RawModule> for ModuleDescriptor {
    fn from(raw: RawModule) -> Self {
        let user = [raw.metadata, raw.extensions].into_iter().find_map(|it| it?.user).or(raw.user);
        Self {
            id: raw.id,
            name: raw.name,
            provides: raw.provides.map(|provides| provides.into_iter().map(Into::into).collect()),
            metadata: user.map(|user| Map::from_iter([("user".into(), user)])),
            tags: None,
            requires: None,
            optional: None,
            filters: None,
            permission_sets: None,
            env: None,
            ui_descriptor: None,
            launch_descriptor: None,
            replaces: None,
            extensions: None,
        }
    }
}

impl Application {
    /// A module that cannot be used is left out and reported in `problems`. The others are still served.
    pub(super) fn parse(id: &str, json: &[u8]) -> Result<Self, BadApplication> {
        let raw: RawApplication = serde_json::from_slice(json)?;
        if raw.id != id {
            return Err(BadApplication::OtherId(raw.id));
        }
        let mut application = Self {
            named: ListedModule::ids(&raw.modules),
            modules: Vec::new(),
            problems: Vec::new(),
            with_filters: Vec::new(),
        };
        let problem = |module: &str, cause: &str| {
            one_line(&format!("the module {module} of {id} is not served: {cause}"))
        };
        let mut undescribed =
            Vec::from_iter(raw.modules.iter().flatten().filter_map(ListedModule::id));
        for json in raw.module_descriptors.into_iter().flatten().map(RawValue::get) {
            let module = serde_json::from_str::<ListedModule>(json)
                .ok()
                .and_then(|it| it.id)
                .unwrap_or_default();
            undescribed.retain(|id| *id != module);
            if let Err(cause) = application.add(json) {
                application.problems.push(problem(&module, &cause));
            }
        }
        application
            .problems
            .extend(undescribed.iter().map(|it| problem(it, "it has no descriptor")));
        Ok(application)
    }

    fn add(&mut self, json: &str) -> Result<(), String> {
        let raw: RawModule = serde_json::from_str(json).map_err(|error| error.to_string())?;
        if raw.id.is_reserved() {
            return Err("its name is kept for the gateway's own modules".into());
        }
        self.with_filters.extend(raw.filters.iter().flatten().next().map(|_| raw.id.clone()));
        let descriptor = ModuleDescriptor::from(raw);
        descriptor.validate().map_err(|error| error.to_string())?;
        self.modules.push(Module::new(descriptor));
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn parse(modules: Value) -> Application {
        let raw = json!({ "id": "app-1.0.0", "modules": [{ "name": "mod-a", "version": "1.0.0" }], "moduleDescriptors": modules });
        Application::parse("app-1.0.0", raw.to_string().as_bytes()).unwrap()
    }

    fn module(id: &str, handler: Value) -> Value {
        json!({ "id": id, "provides": [{ "id": "a", "version": "1.0", "permissionSets": [], "handlers": [handler] }] })
    }

    /// In Okapi, that empty list would open the route to everybody in the tenant.
    #[test]
    fn an_empty_list_of_permissions_for_the_own_tenant_opens_nothing() {
        let handler = json!({ "methods": ["GET"], "pathPattern": "/a", "permissionsRequired": ["a.get"], "permissionsRequiredTenant": [] });
        let application = parse(json!([module("mod-a-1.0.0", handler)]));
        let handler = application.modules[0].handlers().next().unwrap();
        assert_eq!(handler.own_tenant_permissions("diku", "/a"), None);
    }

    #[test]
    fn a_system_user_is_found_in_each_of_its_three_places() {
        let user = json!({ "type": "system", "permissions": ["a.get"] });
        for (field, value) in [
            ("metadata", json!({ "user": user })),
            ("extensions", json!({ "user": user })),
            ("user", user),
        ] {
            let application = parse(json!([{ "id": "mod-a-1.0.0", field: value }]));
            assert_eq!(
                Vec::from_iter(application.modules[0].system_user().unwrap()),
                ["a.get"],
                "{field}"
            );
        }
    }

    #[test]
    fn a_module_that_cannot_be_used_is_named_and_the_others_stay() {
        let application = parse(json!([
            module("mod-b-1.0.0", json!({ "methods": ["FETCH"], "pathPattern": "/b" })),
            { "id": "oribi-auth-9.0.0" },
            { "id": "mod-c-1.0.0" },
        ]));
        assert_eq!(
            Vec::from_iter(application.modules.iter().map(|it| it.id.as_str())),
            ["mod-c-1.0.0"]
        );
        let causes = [
            "unknown method `FETCH`",
            "kept for the gateway's own",
            "mod-a-1.0.0 of app-1.0.0 is not served: it has no descriptor",
        ];
        assert_eq!(application.problems.len(), causes.len());
        application
            .problems
            .iter()
            .zip(causes)
            .for_each(|(problem, cause)| assert!(problem.contains(cause), "{problem}"));
    }
}
