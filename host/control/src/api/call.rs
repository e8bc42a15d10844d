//! An admin request as its handler sees it.

use std::{ops::Deref, sync::Arc};

use oribi_catalog::{Inclusion, VersionFilter};
use oribi_gateway::LocalRequest;
use oribi_http::Query;
use serde::de::DeserializeOwned;

use crate::{
    Control,
    error::{Result, invalid},
    install::{Installer, Options},
    state::StateGuard,
};

pub struct Call {
    pub control: Arc<Control>,
    pub request: LocalRequest,
}

impl Deref for Call {
    type Target = LocalRequest;

    fn deref(&self) -> &LocalRequest {
        &self.request
    }
}

impl Call {
    /// Locks the state: for reading if the request's method is safe, and otherwise for a commit.
    pub async fn state(&self) -> StateGuard<'_> {
        if self.method.is_safe() {
            self.control.state_to_read().await
        } else {
            self.control.state().await
        }
    }

    /// The id of the tenant in the path, which need not be the caller's own tenant.
    pub fn tenant(&self) -> String {
        self.param("tenantId")
    }

    /// Parses the body as JSON. The content type is ignored, since `curl -d` labels every body as a form.
    pub fn json<T: DeserializeOwned>(&self) -> Result<T> {
        Ok(oribi_input::from_json(&self.request.body)?)
    }

    pub fn json_or_default<T: DeserializeOwned + Default>(&self) -> Result<T> {
        if self.request.body.trim_ascii().is_empty() { Ok(T::default()) } else { self.json() }
    }

    /// Starts an install for the tenant in the path, once that tenant's other installs have ended.
    pub async fn installer(&self) -> Result<Installer> {
        Installer::new(
            &self.control,
            &self.tenant(),
            Options::parse(&self.query)?,
            &self.request.id,
            &self.request.headers,
        )
        .await
    }
}

/// Reads `preRelease` and `npmSnapshot`, which say what versions a listing or a plan may use.
pub fn versions(query: &Query) -> Result<VersionFilter> {
    let inclusion = |name| match query.get(name) {
        None | Some("true") => Ok(Inclusion::Included),
        Some("false") => Ok(Inclusion::Excluded),
        Some("only") => Ok(Inclusion::Only),
        Some(other) => Err(invalid(format!(
            "Expected \"true\", \"false\", \"only\" or undefined/null for parameter {name}, but got: {other}"
        ))),
    };
    Ok(VersionFilter {
        pre_release: inclusion("preRelease")?,
        npm_snapshot: inclusion("npmSnapshot")?,
    })
}
