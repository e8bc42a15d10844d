//! A tenant's access services, roles, providers and settings.
//!
//! The whole catalog is one entry of the store, so that a change and the check of its references are
//! atomic.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use oribi_sdk::{network::Range, prelude::*};
use serde_with::skip_serializing_none;

use crate::text::Text;

pub const KEY: &str = "catalog";
/// Every change evicts its cache entries, so this TTL matters only if a node misses the notice of an
/// eviction.
pub const CACHE_TTL: Duration = Duration::from_secs(60);

pub type Roles = BTreeSet<String>;

#[derive(Default, Serialize, Deserialize)]
pub struct Catalog {
    pub services: Vec<AccessService>,
    pub roles: Vec<Role>,
    pub providers: Vec<Provider>,
    pub settings: Settings,
}

/// A way to log in, as viewers offer it to users (an access service of IIIF Auth).
#[skip_serializing_none]
#[derive(Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
pub struct AccessService {
    pub name: String,
    #[serde(default)]
    pub profile: Profile,
    pub provider: String,
    /// The name of the institution.
    pub label: Option<Text>,
    pub heading: Option<Text>,
    pub note: Option<Text>,
    pub confirm_label: Option<Text>,
    pub logout_label: Option<Text>,
    pub error_heading: Option<Text>,
    pub error_note: Option<Text>,
}

/// How a viewer uses an access service: after the user's click (`Active`), without asking the user
/// (`Kiosk`), or not at all, because access is decided by other means (`External`).
#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Profile {
    #[default]
    Active,
    Kiosk,
    External,
}

#[skip_serializing_none]
#[derive(Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
pub struct Role {
    pub id: String,
    pub name: Option<Text>,
    /// The access service that viewers are told to use to get this role.
    pub access_service: String,
}

/// How the users of an access service are authenticated.
#[skip_serializing_none]
#[derive(Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
pub struct Provider {
    pub id: String,
    pub default: Method,
    /// Methods that replace the default one, by the host name of a public URL.
    #[serde(default)]
    pub hosts: BTreeMap<String, Method>,
    pub gesture_title: Option<Text>,
    pub gesture_message: Option<Text>,
}

#[derive(Clone, Serialize, Deserialize)]
#[serde(tag = "kind", deny_unknown_fields, rename_all = "lowercase")]
pub enum Method {
    Clickthrough {},
    Oidc(Box<Oidc>),
    Ip { ranges: Vec<Range> },
}

#[skip_serializing_none]
#[derive(Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
pub struct Oidc {
    pub issuer: String,
    pub client_id: String,
    pub client_secret: Option<String>,
    pub client_authentication: Option<oribi_sdk::openid::ClientAuthentication>,
    #[serde(default)]
    pub scopes: Vec<String>,
    #[serde(default = "rs256")]
    pub algorithms: Vec<String>,
    /// The claim that decides the roles, by its name or a JSON pointer.
    pub claim_type: String,
    #[serde(default)]
    pub mapping: BTreeMap<String, Roles>,
    #[serde(default)]
    pub unknown_value_behaviour: UnknownValue,
    #[serde(default)]
    pub fallback_mapping: Roles,
}

fn rs256() -> Vec<String> {
    vec!["RS256".into()]
}

/// Which roles a user gets if `mapping` has none of their claim's values: none (`Throw`), those of the
/// access service's roles that the values name (`UseClaim`), or `fallback_mapping` (`Fallback`).
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub enum UnknownValue {
    #[default]
    Throw,
    UseClaim,
    Fallback,
}

#[derive(Clone, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "camelCase")]
pub struct Settings {
    /// Whether an asset that no rule matches is open to everyone. Otherwise it gets 404.
    pub open_by_default: bool,
    /// Whether the logins of Auth 1.0 and 0.9 are served. Their clickthrough needs no click.
    pub legacy_logins: bool,
    /// Whether `info.json` answers 401 to users who may not see the image, as Auth 1.0 viewers need.
    pub legacy_info_status: bool,
    pub legacy_version: LegacyVersion,
    /// Viewers in these domains count as part of this site. If one of the domains includes the gateway's
    /// host, the session cookie is set for that domain.
    pub cookie_domains: Vec<String>,
    /// How long a session lasts unused.
    pub session_seconds: u32,
    pub token_seconds: u32,
    pub denied_heading: Text,
    pub denied_note: Text,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub enum LegacyVersion {
    #[serde(rename = "1.0")]
    One,
    #[serde(rename = "0.9")]
    ZeroNine,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            open_by_default: false,
            legacy_logins: true,
            legacy_info_status: false,
            legacy_version: LegacyVersion::One,
            cookie_domains: Vec::new(),
            session_seconds: 600,
            token_seconds: 300,
            denied_heading: Text::english("This image is restricted"),
            denied_note: Text::english("Log in with an account that may see it."),
        }
    }
}

impl Provider {
    pub fn method_at(&self, host: &str) -> &Method {
        self.hosts.get(host).unwrap_or(&self.default)
    }

    pub fn methods(&self) -> impl Iterator<Item = &Method> {
        self.hosts.values().chain([&self.default])
    }

    pub fn algorithm_lists(&self) -> impl Iterator<Item = &[String]> {
        self.methods().filter_map(|method| match method {
            Method::Oidc(config) => Some(config.algorithms.as_slice()),
            _ => None,
        })
    }

    pub fn ranges(&self) -> impl Iterator<Item = &Range> {
        self.methods().flat_map(|method| match method {
            Method::Ip { ranges } => ranges.as_slice(),
            _ => &[],
        })
    }
}

impl Catalog {
    pub fn load() -> Result<Self> {
        Self::parse(&cache::get_or_load(KEY, CACHE_TTL, || {
            store::get(KEY).map(Option::unwrap_or_default)
        })?)
    }

    pub fn parse(stored: &[u8]) -> Result<Self> {
        if stored.is_empty() { Ok(Self::default()) } else { Ok(serde_json::from_slice(stored)?) }
    }

    pub fn service(&self, name: &str) -> Option<(&AccessService, &Provider)> {
        let service = self.services.iter().find(|service| service.name == name)?;
        Some((service, self.providers.iter().find(|provider| provider.id == service.provider)?))
    }

    pub fn has_role(&self, id: &str) -> bool {
        self.roles.iter().any(|role| role.id == id)
    }

    /// The roles that a login to this service gives, unless its provider decides.
    pub fn roles_of(&self, service: &AccessService) -> Roles {
        self.roles
            .iter()
            .filter(|role| role.access_service == service.name)
            .map(|role| role.id.clone())
            .collect()
    }

    /// The distinct services that are advertised for any of these roles.
    pub fn services_for<'a>(&'a self, roles: &'a Roles) -> impl Iterator<Item = &'a AccessService> {
        self.services.iter().filter(|service| !self.roles_of(service).is_disjoint(roles))
    }
}
