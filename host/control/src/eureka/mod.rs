//! Keeps the gateway in sync with the three managers of FOLIO's Eureka platform, which say what tenants
//! there are and which modules each has.

mod application;
mod catalog;
mod changes;
mod installs;
mod keycloak;
mod manager_routes;
mod managers;
mod poller;
mod reading;

use std::{fmt::Display, sync::Arc, time::Duration};

use oribi_gateway::upstream::Endpoint;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};

pub use self::{
    application::Application,
    keycloak::{KeycloakError, KeycloakSettings, USERS_MODULE},
    managers::{ManagerError, Managers},
    reading::ManagerLists,
};
pub(crate) use self::{
    installs::Installs,
    manager_routes::as_modules,
    poller::{Health, Poller},
};
pub use crate::state::eureka::tenant_name_problem;

#[derive(Clone)]
pub struct EurekaSettings {
    pub applications: Arc<Endpoint>,
    pub tenants: Arc<Endpoint>,
    pub entitlements: Arc<Endpoint>,
    /// The time between two readings.
    pub poll: Duration,
    /// Whether clients reach the managers' own routes through the gateway.
    pub serves_manager_routes: bool,
}

/// Makes text from a manager safe for one log line, by truncating it and replacing control characters.
fn one_line(text: &str) -> String {
    const MAX_CHARACTERS: usize = 1000;
    text.chars()
        .take(MAX_CHARACTERS)
        .map(|it| if it.is_control() { char::REPLACEMENT_CHARACTER } else { it })
        .collect()
}

/// Percent-encodes an id for use as one segment of a path.
pub(crate) fn escaped(id: &str) -> impl Display {
    const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.');
    utf8_percent_encode(id, ESCAPED)
}
