//! Reads the managers' lists of tenants, entitlements, applications and module locations.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use http::StatusCode;
use oribi_catalog::ModuleId;
use serde::Deserialize;

use super::{ManagerError, Managers, application::ListedModule, escaped};

#[derive(Default, PartialEq)]
pub struct ManagerLists {
    /// The tenants, by name.
    pub tenants: BTreeMap<String, ListedTenant>,
    /// The back-end modules of each application, whether or not a tenant has it.
    pub applications: BTreeMap<String, Vec<ModuleId>>,
    /// Discovery's URL of each module.
    pub locations: BTreeMap<ModuleId, String>,
}

#[derive(PartialEq)]
pub struct ListedTenant {
    pub description: Option<String>,
    /// The ids of the applications to which the tenant is entitled.
    pub applications: BTreeSet<String>,
}

#[derive(Deserialize)]
struct Tenant {
    id: String,
    name: String,
    description: Option<String>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Entitlement {
    tenant_id: String,
    application_id: String,
}

#[derive(Deserialize)]
struct BriefApplication {
    id: String,
    modules: Option<Vec<ListedModule>>,
}

#[derive(Deserialize)]
struct Discovery {
    id: String,
    location: Option<String>,
}

impl ManagerLists {
    /// The locations that do not point at the gateway's install listener, whose URLs end in the module's
    /// id.
    pub fn foreign_locations(&self) -> impl Iterator<Item = (&ModuleId, &String)> {
        self.locations.iter().filter(|(module, url)| {
            !url.trim_end_matches('/').ends_with(&format!("/{}", escaped(module.as_str())))
        })
    }
}

impl Managers {
    /// Reads all of the lists. Entitlements come first: one is created after its tenant and its
    /// application, so the later reads will include those.
    ///
    /// The modules that an entitlement lists are not used: during an upgrade, that list loses one
    /// after the other until the new version of the application is shown.
    pub async fn read(&self) -> Result<ManagerLists, ManagerError> {
        let managers = &self.settings;
        let entitlements = self
            .list(&managers.entitlements, "/entitlements", |it: &Entitlement| {
                (&it.tenant_id, &it.application_id)
            })
            .await?;
        let tenants =
            self.list(&managers.tenants, "/tenants", |it: &Tenant| (&it.name, "")).await?;
        let applications = match self
            .list(&managers.applications, "/applications", |it: &BriefApplication| (&it.id, ""))
            .await
        {
            // The gateway can do without this list, which only lets modules get addresses before they are
            // used.
            Err(ManagerError::Refused { status: StatusCode::NOT_FOUND, .. }) => Vec::new(),
            listed => listed?,
        };
        let discovery = self
            .list(&managers.applications, "/modules/discovery", |it: &Discovery| (&it.id, ""))
            .await?;

        let mut entitled = HashMap::<_, BTreeSet<_>>::new();
        for Entitlement { tenant_id, application_id } in entitlements {
            entitled.entry(tenant_id).or_default().insert(application_id);
        }
        let tenant = |Tenant { id, name, description }| {
            (
                name,
                ListedTenant {
                    description,
                    applications: entitled.remove(&id).unwrap_or_default(),
                },
            )
        };
        let application = |BriefApplication { id, modules }| (id, ListedModule::ids(&modules));
        Ok(ManagerLists {
            tenants: tenants.into_iter().map(tenant).collect(),
            applications: applications.into_iter().map(application).collect(),
            locations: discovery
                .into_iter()
                .filter_map(|it| Some((it.id.parse().ok()?, it.location?)))
                .collect(),
        })
    }
}
