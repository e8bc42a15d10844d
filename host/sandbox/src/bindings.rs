//! The code generated from `wit/`, and the names under which the rest of the host knows it.

use std::fmt;

wasmtime::component::bindgen!({
    path: "wit",
    world: "host-view",
    imports: {
        "oribi:filter/store": async,
        "oribi:filter/outbound": async,
        "oribi:filter/secrets": async,
        "oribi:filter/cache.get-or-reserve": async,
        "oribi:filter/exchange.[method]request.body": async,
        "oribi:filter/exchange.[method]response.body": async,
    },
    exports: { default: async },
    additional_derives: [PartialEq],
});

pub(crate) use self::{exports::oribi::filter as hooks, oribi::filter as imports};
pub use self::{
    hooks::{
        authorize::{Approval, Needs},
        identify::NamedTenant,
        log::Summary,
        transform::{Chunk, Output},
    },
    imports::{
        logging::Level,
        types::{Answer, CallerKind, CallingModule, Error, ErrorKind, Header, Identity},
    },
};

/// The attribute of an identity that names the home tenant of a user who has switched.
pub const ORIGIN_ATTRIBUTE: &str = "oribi.origin";

impl Error {
    pub fn denied(message: impl fmt::Display) -> Self {
        Self { kind: ErrorKind::Denied, message: message.to_string() }
    }

    pub fn invalid(message: impl fmt::Display) -> Self {
        Self { kind: ErrorKind::Invalid, message: message.to_string() }
    }

    pub fn limit(message: impl fmt::Display) -> Self {
        Self { kind: ErrorKind::Limit, message: message.to_string() }
    }

    pub fn unavailable(message: impl fmt::Display) -> Self {
        Self { kind: ErrorKind::Unavailable, message: message.to_string() }
    }
}

#[allow(clippy::derivable_impls, reason = "the type is generated")]
impl Default for Needs {
    fn default() -> Self {
        Self {
            required: Vec::new(),
            desired: Vec::new(),
            module_permissions: Vec::new(),
            extra: Vec::new(),
        }
    }
}

impl Identity {
    /// The user's home tenant, if the request has switched from there to the current tenant.
    pub fn home_tenant(&self) -> Option<&str> {
        self.attributes
            .iter()
            .find(|(name, _)| name == ORIGIN_ATTRIBUTE)
            .map(|(_, home)| home.as_str())
    }

    /// An identity with no user id, permissions, expiry or attributes.
    pub fn new(kind: CallerKind, subject: &str, tenant: &str) -> Self {
        Self {
            kind,
            subject: subject.into(),
            user_id: None,
            tenant: tenant.into(),
            permissions: Vec::new(),
            module_permissions: Vec::new(),
            expires: None,
            attributes: Vec::new(),
        }
    }
}
