//! The one interface through which the pipeline tells what it does with a request.

use std::{fmt::Display, sync::Arc, time::Duration};

use oribi_catalog::{ModuleId, Route};
use serde_json::Value;

pub(crate) trait Observer: Send + Sync {
    fn observe(&self, event: Event);
}

pub(crate) enum Event<'a> {
    /// The request is taken to name this tenant, which may not exist.
    TenantNamed {
        id: &'a str,
        found_by: &'a str,
    },
    /// The request is about to be routed. After a tenant switch, this happens a second time.
    Routing,
    Routed(&'a Route),
    PermissionsRequired(&'a [String]),
    /// Every auth filter has been asked, and the host lets the request go on.
    Granted,
    /// A Wasm or HTTP filter has run. With no `time`, a dry run has left it out.
    FilterCalled {
        filter: &'a ModuleId,
        tenant: &'a str,
        hook: &'a str,
        decision: &'a dyn Display,
        time: Option<Duration>,
    },
    /// A tenant switch was allowed or refused. This is its audit record.
    SwitchChecked(&'a Value),
    /// A dry run has come to the handler, which it does not call.
    HandlerReached,
}

/// Passes a request's events to its observer. Most requests have none.
#[derive(Clone, Default)]
pub(crate) struct Reporter(Option<Arc<dyn Observer>>);

impl Reporter {
    pub fn to(observer: Arc<dyn Observer>) -> Self {
        Self(Some(observer))
    }

    #[inline]
    pub fn report(&self, event: Event) {
        if let Some(observer) = &self.0 {
            observer.observe(event);
        }
    }
}
