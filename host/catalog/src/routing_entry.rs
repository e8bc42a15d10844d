//! One handler, filter or timer of a descriptor.

use std::str::FromStr;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_with::skip_serializing_none;

use crate::{Pattern, Schedule, SyntaxError, Unit, list, schedule::Delay, text_type};

#[skip_serializing_none]
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct RoutingEntry {
    pub methods: Option<Vec<Method>>,
    pub path_pattern: Option<Pattern>,
    /// The legacy form: a plain string prefix.
    pub path: Option<String>,
    pub rewrite_path: Option<String>,
    pub phase: Option<Phase>,
    pub level: Option<String>,
    #[serde(rename = "type")]
    pub proxy_type: Option<ProxyType>,
    pub redirect_path: Option<String>,
    pub unit: Option<Unit>,
    pub delay: Option<Delay>,
    pub schedule: Option<Schedule>,
    pub permissions_required: Option<Vec<String>>,
    pub permissions_desired: Option<Vec<String>>,
    pub module_permissions: Option<Vec<String>>,
    pub permissions_required_tenant: Option<Vec<String>>,
    #[serde(rename = "delegateCORS", default, skip_serializing_if = "std::ops::Not::not")]
    pub delegate_cors: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Phase {
    Auth,
    Pre,
    Post,
}

impl Phase {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Auth => "auth",
            Self::Pre => "pre",
            Self::Post => "post",
        }
    }

    pub fn default_level(phase: Option<Self>) -> &'static str {
        match phase {
            Some(Self::Auth) => "10",
            Some(Self::Pre) => "40",
            None => "50",
            Some(Self::Post) => "60",
        }
    }
}

/// What a module is sent, and what becomes of its answer.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub enum ProxyType {
    #[default]
    RequestResponse,
    #[serde(rename = "request-response-1.0")]
    RequestResponseBuffered,
    RequestOnly,
    RequestLog,
    Headers,
    Redirect,
    System,
    Internal,
}

/// An HTTP method, or `*` for all.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Method(&'static str);

impl Method {
    const KNOWN: &str = "* GET HEAD POST PUT PATCH DELETE OPTIONS TRACE CONNECT \
        PROPFIND PROPPATCH MKCOL COPY MOVE LOCK UNLOCK MKCALENDAR VERSION-CONTROL REPORT CHECKIN \
        CHECKOUT UNCHECKOUT MKWORKSPACE UPDATE LABEL MERGE BASELINE-CONTROL MKACTIVITY ORDERPATCH \
        ACL SEARCH";

    pub fn as_str(&self) -> &'static str {
        self.0
    }
}

impl FromStr for Method {
    type Err = SyntaxError;

    fn from_str(text: &str) -> Result<Self, SyntaxError> {
        let known = Self::KNOWN.split(' ').find(|method| *method == text);
        known.map(Self).ok_or_else(|| {
            SyntaxError::new(
                text,
                format!("unknown method `{text}` (use `*`, or HTTP's or WebDAV's, in upper case)"),
            )
        })
    }
}

text_type!(Method);

impl RoutingEntry {
    pub fn allows(&self, method: &str) -> bool {
        list(&self.methods).iter().any(|allowed| allowed.0 == method || allowed.0 == "*")
    }

    pub fn matches(&self, method: &str, path: &str) -> bool {
        self.allows(method)
            && match (&self.path_pattern, &self.path) {
                (Some(pattern), _) => pattern.matches(path),
                (None, Some(prefix)) => path.starts_with(prefix),
                (None, None) => false,
            }
    }

    pub fn pattern_or_path(&self) -> &str {
        self.path_pattern.as_ref().map(Pattern::as_str).or(self.path.as_deref()).unwrap_or_default()
    }

    pub fn proxy_type(&self) -> ProxyType {
        self.proxy_type.unwrap_or_default()
    }

    /// The entry's level, or its phase's default. Levels are compared as strings.
    pub fn level(&self) -> &str {
        self.level.as_deref().unwrap_or(Phase::default_level(self.phase))
    }

    /// The method of a call that the gateway makes on its own: the first listed, or POST.
    pub fn default_method(&self) -> &'static str {
        list(&self.methods)
            .first()
            .map(Method::as_str)
            .filter(|method| *method != "*")
            .unwrap_or("POST")
    }

    /// The entry's `permissionsRequiredTenant`, which replaces `permissionsRequired` unless the path's
    /// `{tenantId}` names another tenant than the caller's.
    pub fn own_tenant_permissions(&self, tenant: &str, path: &str) -> Option<&[String]> {
        let (own, pattern) =
            (self.permissions_required_tenant.as_deref()?, self.path_pattern.as_ref()?);
        (!pattern.as_str().contains("{tenantId}")
            || pattern.capture("tenantId", path) == Some(tenant))
        .then_some(own)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_permissions_for_ones_own_tenant_do_not_apply_to_another() {
        let entry = RoutingEntry {
            path_pattern: Some("/tenants/{tenantId}".parse().unwrap()),
            permissions_required_tenant: Some(vec!["own".into()]),
            ..RoutingEntry::default()
        };
        assert_eq!(entry.own_tenant_permissions("lib", "/tenants/lib").unwrap(), ["own"]);
        assert_eq!(entry.own_tenant_permissions("lib", "/tenants/library"), None);
    }
}
