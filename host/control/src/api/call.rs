//! An admin request as its handler sees it.

use std::sync::Arc;

use oribi_catalog::{Inclusion, VersionFilter};
use oribi_gateway::AdminRequest;
use percent_encoding::percent_decode_str;
use serde::de::DeserializeOwned;
use tokio::sync::MutexGuard;

use crate::{
    Control,
    error::{Result, invalid},
    install::{Installer, Options},
    state::State,
};

pub struct Call {
    pub control: Arc<Control>,
    pub request: AdminRequest,
    pub query: Query,
}

impl Call {
    pub fn new(control: Arc<Control>, request: AdminRequest) -> Self {
        let pairs = form_urlencoded::parse(request.query.as_deref().unwrap_or_default().as_bytes());
        Self { query: Query(pairs.into_owned().collect()), control, request }
    }

    pub async fn state(&self) -> MutexGuard<'_, State> {
        self.control.state().await
    }

    /// The decoded segment that `{name}` took, if the route has one.
    pub fn optional_param(&self, name: &str) -> Option<String> {
        let mut segments = self.request.pattern.split('/').zip(self.request.path.split('/'));
        let (_, value) = segments.find(|(part, _)| {
            part.strip_prefix('{').and_then(|rest| rest.strip_suffix('}')) == Some(name)
        })?;
        Some(percent_decode_str(value).decode_utf8_lossy().into())
    }

    pub fn param(&self, name: &str) -> String {
        self.optional_param(name).unwrap_or_default()
    }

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

#[derive(Default)]
pub struct Query(Vec<(String, String)>);

impl Query {
    /// Names match in any case, as in Okapi.
    pub fn get(&self, name: &str) -> Option<&str> {
        self.0
            .iter()
            .find(|(key, _)| key.eq_ignore_ascii_case(name))
            .map(|(_, value)| value.as_str())
    }

    pub fn flag(&self, name: &str, default: bool) -> Result<bool> {
        self.get(name).map_or(Ok(default), |value| {
            value.parse().map_err(|_| invalid(format!("Bad boolean for parameter {name}: {value}")))
        })
    }

    pub fn count(&self, name: &str) -> Result<Option<usize>> {
        self.get(name)
            .map(str::parse)
            .transpose()
            .map_err(|_| invalid(format!("Bad integer for parameter '{name}'")))
    }

    pub fn versions(&self) -> Result<VersionFilter> {
        let inclusion = |name| match self.get(name) {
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
}
