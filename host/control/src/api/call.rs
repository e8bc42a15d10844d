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
    pub async fn state(&self) -> StateGuard<'_> {
        if self.method.is_safe() {
            self.control.state_to_read().await
        } else {
            self.control.state().await
        }
    }

    /// The tenant that the path is about.
    pub fn tenant(&self) -> String {
        self.param("tenantId")
    }

    /// Whatever the content type says, since `curl -d` calls everything a form.
    pub fn json<T: DeserializeOwned>(&self) -> Result<T> {
        Ok(oribi_input::from_json(&self.request.body)?)
    }

    pub fn json_or_default<T: DeserializeOwned + Default>(&self) -> Result<T> {
        if self.request.body.trim_ascii().is_empty() { Ok(T::default()) } else { self.json() }
    }

    /// Waits for the tenant's other installs.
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

/// Which versions a listing or a plan may use.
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
